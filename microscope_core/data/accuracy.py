"""The tolerances of a fit's iterative solvers, and the compute budget that they may spend on meeting them.

Every `Problem` (a regression to be solved) carries an `Accuracy`. The solvers of generalised least squares (GLS) read
it to choose their approximations, and charge what they compute to its budget.

The cost is counted in passes, where one pass is the cost of filtering one sample. It is never measured as time, so that
the same input gives the same answer on a fast machine and on a slow one.
"""

import math
from typing import Self

from attrs import define, evolve, field, frozen

# The passes that any fit is allowed, however small it is. They take some five seconds on one core.
_LEAST_WORK = 3e8
# The further passes allowed for each cell of the data and of the design matrix. This is twenty times what it takes to
# fit and clean one of the mission's sessions.
_WORK_PER_CELL = 2000
# Solves keep their usual number of iterations until this multiple of the budget is spent, so that the last can finish.
_OVERDRAFT = 1.5
# The iterations that a solve still gets after that, so that it returns some answer at almost no cost.
_ITERATIONS_WHEN_OVERDRAWN = 2
# A tolerance on the values below this many σ is taken as a request for no approximation. It lies far from both the
# usual tolerance, 0.05σ, and the exact one, 1e-6σ.
_EXACT_BELOW = 1e-3


@define(eq=False)
class ComputeBudget:
    """A compute budget, in passes. It is mutable, and all the solves that lead to one answer share it.

    allowed: the size of the budget. Infinity means that there is no limit.
    spent: what has been charged so far. It stays zero if there is no limit.
    may_refine: whether a costlier, more accurate solver may still be tried.
    """

    allowed: float = math.inf
    spent: float = 0.0
    may_refine: bool = True

    def spend(self, passes: float) -> None:
        """Charge this many passes to the budget."""
        if self.allowed < math.inf:
            self.spent += passes

    def give_up_refining(self, spent: float) -> None:
        """Refund a failed attempt at a more accurate solution, and forbid further ones unless there is no limit.

        spent: what had been spent before that attempt.
        """
        self.spent = spent
        self.may_refine = self.allowed == math.inf

    def allow_cells(self, cells: int) -> None:
        """Raise the budget for a design matrix that has grown by this many cells."""
        self.allowed += _WORK_PER_CELL * cells

    @property
    def exhausted(self) -> bool:
        """Whether the budget is used up. A caller may then finish its present iteration, but begins no other."""
        return self.spent > self.allowed

    def iteration_limit(self, usual: int) -> int:
        """Return the most iterations that one solve may take: its `usual` limit, unless the budget is far overdrawn."""
        if self.spent < _OVERDRAFT * self.allowed:
            return usual
        return min(usual, _ITERATIONS_WHEN_OVERDRAWN)

    @property
    def exhaustion_notice(self) -> str:
        """A sentence to append to a message about non-convergence if the budget is used up, and otherwise ""."""
        if not self.exhausted:
            return ""
        return " It took all the work that is allowed; --exact (exact=True in Python) lifts that limit."


@frozen
class Accuracy:
    """How far an answer may lie from that of exact GLS with the same noise model, and what it may cost.

    value: the tolerance on each parameter's value, in units of its σ.
    variance: the tolerance on each parameter's variance, as a fraction.
    spectrum: the estimation of the noise spectrum stops once more iterations would change no σ by over this fraction.
    parameters: the number of leading parameters to which the tolerances apply. Any later ones are nuisance terms that
        were added for a disturbance, such as a step.
    compute_budget: the compute budget.
    repeatable: solve in double precision only. Processors round differently, and the solver's iterations magnify the
        difference. In single precision, that is enough to carry a peak across a detection threshold.
    """

    value: float = 0.05
    variance: float = 0.01
    spectrum: float = 0.02
    parameters: float = math.inf
    compute_budget: ComputeBudget = field(factory=ComputeBudget, eq=False)
    repeatable: bool = False

    @classmethod
    def of(cls, shape: tuple[int, ...], *, exact: bool, rough: bool = False) -> Self:
        """Return the accuracy, with a new budget, for one fit whose design matrix has this shape, (samples, columns).

        exact: allow no approximation, and set no limit on the cost.
        rough: loosen the tolerances, because the answer is only the starting point of a better fit.
        """
        if exact:
            return cls(value=1e-6, variance=1e-8, spectrum=0.003)
        samples = shape[0]
        columns = math.prod(shape[1:])
        allowed_passes = _LEAST_WORK + _WORK_PER_CELL * samples * (1 + columns)  # the data are one more column
        usual = cls(parameters=columns, compute_budget=ComputeBudget(allowed_passes))
        return evolve(usual, value=0.5, spectrum=0.1) if rough else usual

    @property
    def exact(self) -> bool:
        """Whether the tolerance is so tight that the solvers must use no approximation."""
        return self.value < _EXACT_BELOW
