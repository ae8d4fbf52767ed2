"""The separate estimates from several pieces of data, and the test of whether they agree.

A run is a separately recorded piece of a user's series. The test also serves the mission's segments, which are its
measurement sessions or parts of them.
"""

from attrs import field, frozen

from microscope_core.data.arrays import Floats

# The p-value under which a test of consistency fails. It equals about 3.5σ. An analysis makes some twenty such tests,
# so sound data pass them all 99 times in 100.
FAILING_P_VALUE = 5e-4


@frozen
class Agreement:
    """The χ² test of whether several runs or segments give the same value of one parameter.

    chi2: the χ² of their estimates about a common value.
    dof: its degrees of freedom.
    p_value: the probability of a larger χ² if they all measure the same value.
    """

    chi2: float
    dof: int
    p_value: float

    def describe(self, name: str) -> str:
        """Return a sentence that states the outcome of the test, for the parameter of this name."""
        return f"Agreement of the runs on {name}: χ² = {self.chi2:.1f}, dof = {self.dof}, p = {self.p_value:.2g}."


@frozen(eq=False)
class RunEstimate:
    """The estimates from one run, fitted by itself.

    name: the run's label.
    start: the time of its first sample, as text for the user.
    samples: the number of its samples that were used.
    rms: the rms of its residuals, in the series' unit.
    spectrum: the number, from 1, of its noise spectrum. Runs with the same number share one estimate of the spectrum.
    values: the parameters, in the order of the design's columns. One that this run cannot determine is NaN.
    sigmas: their standard errors, with NaN in the same places.
    """

    name: str
    start: str
    samples: int
    rms: float
    spectrum: int
    values: Floats = field(repr=False)
    sigmas: Floats = field(repr=False)
