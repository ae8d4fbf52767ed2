"""What the search for sinusoids needs from a fit and from its periodogram, whatever the times of the samples.

A line is a sinusoid that has been found and is fitted. A `LineFit` is the generalised least-squares (GLS) fit of a
series on its regressors and its lines. Its `Periodogram` says what one more sinusoid would add, at any frequency.

Each implementation has its own unit of time. Frequencies are in cycles per that unit, and t counts from near the middle
of the series. A "bin" is the frequency resolution, which is about 1/T for a series of duration T.
"""

from collections.abc import Sequence
from typing import Protocol, Self

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.diagnostics import Diagnostic
from microscope_core.series.scan.equations import Equations
from microscope_core.series.scan.lines import Line, TunableFit
from microscope_core.series.scan.statistics import Trials


class LineFit(TunableFit, Protocol):
    """A GLS fit of the regressors and the lines, in noise that is estimated from the series itself."""

    @property
    def dof(self) -> int:
        """The number of valid samples beyond the regressors, without counting the lines."""

    @property
    def size(self) -> int:
        """The number of samples or frequencies that each line has to be evaluated at, which measures its cost."""

    @property
    def is_noise_free(self) -> bool:
        """Whether the lines leave nothing but rounding error."""

    def with_new_noise(self) -> Self:
        """Return this fit with the noise estimated again, now that the lines no longer count as noise."""

    def periodogram(self) -> "Periodogram":
        """Return the periodogram of what this fit leaves."""

    def diagnostics(self) -> Sequence[Diagnostic]:
        """Return the doubts and notes that come from the estimate of the noise."""


class Periodogram(Protocol):
    """The normal equations of one more sinusoid beside a `LineFit`, scaled so that χ² scatters as the data show."""

    @property
    def fit(self) -> LineFit:
        """The fit that the sinusoid would be added to."""

    @property
    def equations(self) -> Equations:
        """The equations at the default frequencies, which are 1, 2, 3, … times a step, with every line fitted."""

    @property
    def hertz(self) -> float:
        """The factor that converts a frequency to Hz."""

    @property
    def unit(self) -> float:
        """The factor that converts an amplitude from the equations to the unit of the series."""

    @property
    def first_time(self) -> float:
        """The time t of the series' first sample."""

    @property
    def duration(self) -> float:
        """The duration of the series."""

    @property
    def time_spread(self) -> float:
        """The standard deviation of the valid samples' times."""

    @property
    def exact_budget(self) -> int:
        """The number of frequencies that can be solved exactly in about the time of one fit."""

    @property
    def noise_is_outdated(self) -> bool:
        """Whether lines that were fitted after the last estimate of the noise have spoilt that estimate."""

    def at(self, frequencies: Floats, *, exactly: bool = False, without: int | None = None) -> Equations:
        """Return the equations at any frequencies. A sinusoid in a line's main lobe takes the place of that line.

        exactly: solve each frequency by itself, with no interpolation.
        without: the index of a line whose place the sinusoid takes at all the frequencies.
        """

    def excess(self, frequencies: Floats) -> Floats:
        """Return the factor by which χ² has been divided, because the data scatter more than their noise implies."""

    def noise_dof(self, line: int | None) -> float:
        """Return the degrees of freedom of the noise level at a line, or elsewhere if `line` is None.

        The result is infinite if χ² needs no correction for the uncertainty of that level.
        """

    def trials(self, frequencies: Floats) -> Trials:
        """Return the chances that noise has of making a high peak in a search of these frequencies."""

    def window(self, offsets: Floats) -> Floats:
        """Return the spectral window |W|: the fraction of a line's amplitude that shows at these offsets from it."""

    def rank_peaks(self, places: Indices) -> Floats:
        """Return the interpolated frequencies of the peaks at these indices of `equations`, the likeliest line first.

        The weakest peaks may be left out.
        """

    def alias_frequencies(self, frequency: float) -> Floats:
        """Return the frequencies to which the sampling copies a line at `frequency`."""

    def hidden_lines(self) -> list[Line]:
        """Return lines that may be insignificant only because the estimate of the noise has absorbed them."""
