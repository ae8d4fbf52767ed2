"""How near to exact an answer must be, and how much work it may take."""

import math
from typing import Self

from attrs import define, evolve, field, frozen

# Work is counted in passes of a filter over one sample, never in time, so that the same input gives the same answer.
# Any series gets the first, some five seconds of one core. Each cell of data and design adds the second, which is
# twenty times what a session's fit and cleaning take.
_LEAST_WORK, _WORK_PER_CELL = 3e8, 2000
_OUT_OF_WORK = "It took all the work that is allowed; --exact (exact=True in Python) lifts that limit."


@define(eq=False)
class Work:
    """All the solves of one answer draw on it."""

    allowed: float = math.inf
    spent: float = 0.0
    may_refine: bool = True

    def spend(self, passes: float) -> None:
        self.spent += passes if self.allowed < math.inf else 0.0

    def give_up_refining(self, spent: float) -> None:
        """After a try at a finer answer has failed: back to what was `spent` before it, and no more such tries."""
        self.spent, self.may_refine = spent, self.allowed == math.inf

    def allow_cells(self, cells: int) -> None:
        """For a design that has grown by so many."""
        self.allowed += _WORK_PER_CELL * cells

    @property
    def exhausted(self) -> bool:
        """No further round is begun."""
        return self.spent > self.allowed

    def steps(self, usual: int) -> int:
        """For one solve. The last may overdraw by half, to bring an answer to its end."""
        return usual if self.spent < 1.5 * self.allowed else min(usual, 2)

    @property
    def excuse(self) -> str:
        """What to add to the news that something did not converge."""
        return f" {_OUT_OF_WORK}" * self.exhausted


@frozen
class Accuracy:
    """A value may lie `value` σ from exact GLS in the same noise, and a variance may be off by the share `variance`.

    spectrum: the share by which an error bar might still move if the spectrum were learnt for longer.
    parameters: all this holds for so many. Any further ones have been added to stand for a trouble.
    repeatable: the solver keeps to double precision. Processors round differently, and its steps magnify that: in
        single precision, by enough to carry a peak across a threshold.
    """

    value: float = 0.05
    variance: float = 0.01
    spectrum: float = 0.02
    parameters: float = math.inf
    work: Work = field(factory=Work, eq=False)
    repeatable: bool = False

    @classmethod
    def of(cls, shape: tuple[int, ...], *, exact: bool, rough: bool = False) -> Self:
        """For one answer from a design of this shape, (n, k). rough: it is only a start for a better one."""
        if exact:
            return cls(value=1e-6, variance=1e-8, spectrum=0.003)
        count = math.prod(shape[1:])
        usual = cls(parameters=count, work=Work(_LEAST_WORK + _WORK_PER_CELL * shape[0] * (1 + count)))
        return evolve(usual, value=0.5, spectrum=0.1) if rough else usual

    @property
    def exact(self) -> bool:
        """Whether no short cut could meet it."""
        return self.value < 1e-3
