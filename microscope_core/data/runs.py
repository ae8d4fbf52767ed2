"""What each of several runs or segments says, and whether they agree."""

from attrs import field, frozen

from microscope_core.data.arrays import Floats

# The chance under which estimates disagree, about 3.5σ: an analysis makes some twenty tests, and should pass them.
UNLIKELY = 5e-4


@frozen
class Agreement:
    """The χ² of the segments' or the runs' estimates of one parameter, and the chance of a larger one."""

    chi2: float
    dof: int
    p_value: float

    def described(self, name: str) -> str:
        return f"Agreement of the runs on {name}: χ² = {self.chi2:.1f}, dof = {self.dof}, p = {self.p_value:.2g}."


@frozen(eq=False)
class RunEstimate:
    """One run by itself. `values` and `sigmas` are in the design's order, and NaN where the run cannot tell.

    start: its first time, as written. samples: those that were used. rms: of its residual, in the series' unit.
    spectrum: runs with the same number, from 1, have learnt one spectrum together.
    """

    name: str
    start: str
    samples: int
    rms: float
    spectrum: int
    values: Floats = field(repr=False)
    sigmas: Floats = field(repr=False)
