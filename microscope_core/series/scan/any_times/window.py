"""The spectral window of arbitrary sample times, and the range of frequencies that those times can measure.

The spectral window is W(f) = Σ w exp(−2πift), with weights w that sum to one. A sinusoid at f₀ shows in a periodogram
at f₀ + f with the relative amplitude |W(f)|. So a peak of the window marks a frequency at which the sampling repeats,
such as once a day for nightly observations, and at which every sinusoid has an alias.

An even grid has |W| = 1 at its sampling rate, and half of that rate is its Nyquist frequency. Uneven times have a limit
only if they too lie on some grid (Eyer and Bartholdi 1999). Otherwise they carry information far above their mean
rate, and the default range is a choice. `default_range` makes it from the window's peaks.

Times may be in any unit, and frequencies are in its inverse. T is the duration of the series. At least two of the times
must differ.
"""

from functools import cached_property
from typing import Self

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.series.scan.any_times.transforms import OVERSAMPLING, FrequencyGrid
from microscope_core.series.scan.maxima import interpolate_maxima
from microscope_core.series.scan.statistics import local_maxima
from microscope_core.times.timeline import MIN_RESOLVING_JITTER

# The window is tabulated at no fewer frequencies than this. That reaches six cycles a day in thirty years of data.
_MIN_TABULATED = 1 << 18
# A maximum of the window counts as a peak from this height on. The highest sidelobe of a plain sinc function is 0.22.
_MIN_PEAK_HEIGHT = 0.3
# Random times raise a peak above the level of significance in one window out of this many.
_WINDOWS_PER_FALSE_PEAK = 10
# The local sampling rate is measured over this many successive samples. For bursts of fewer, it is thus the mean rate
# from burst to burst, and not the far higher one within a burst.
_RATE_SAMPLES = 10
# The default range ends at this multiple of the higher of two frequencies: that at which the sampling repeats, and
# half the local rate.
# For nightly data that is a period of 0.2 days, which takes in RR Lyrae stars and the shortest orbits of planets.
_RANGE_FACTOR = 5
# If the window has no peak, the default range still spans this many times 1/T. Sparse data may hide a daily peak under
# the window's own noise, and this reaches beyond four cycles a day in 1,000 days.
_MIN_RANGE_BINS = 4096
# For speed, the default range is cut back to this many frequencies, though not to below half the local rate.
_QUICK_FREQUENCIES = 1 << 20
# The default range never has more frequencies than this, which take about 1.5 GB.
_MAX_DEFAULT_FREQUENCIES = 3_000_000
# A peak of the window may mark a grid if it is this high, and two peaks are about equally high from this ratio on.
_NEARLY_ONE = 0.97


@frozen(eq=False, slots=False)
class SpectralWindow:
    """|W|, tabulated at 0, 1, 2, … times `step`."""

    step: float
    heights: Floats

    @classmethod
    def of(cls, times: Floats, weights: Floats, highest: float) -> Self:
        """Return the window of these samples, up to the frequency `highest`."""
        grid = FrequencyGrid(float(np.ptp(times)), highest)
        modes = grid.fourier_sums(weights[None] / weights.sum(), times, grid.frequencies)[0]
        return cls(grid.step, np.r_[1.0, np.abs(modes)])

    @classmethod
    def of_uneven_times(cls, times: Floats, weights: Floats) -> Self:
        """Return the window up to a frequency that is high enough to show how the sampling repeats."""
        step = 1 / (OVERSAMPLING * np.ptp(times))
        # If the times lie on a grid of which at least half is filled, its peak lies below twice the local rate.
        count = np.clip(2 * _local_rate(times) / step, _MIN_TABULATED, _QUICK_FREQUENCIES)
        return cls.of(times, weights, float(count * step))

    def __call__(self, frequencies: Floats) -> Floats:
        """Return |W| at the nearest tabulated frequencies. Beyond the table it is taken to be zero."""
        places = np.rint(np.abs(frequencies) / self.step)
        is_tabulated = places < len(self.heights)
        return np.asarray(self.heights[(places * is_tabulated).astype(np.intp)] * is_tabulated)

    @cached_property
    def peaks(self) -> tuple[Floats, Floats]:
        """Return the frequencies and the heights of the peaks above zero frequency, the highest first."""
        places = local_maxima(self.heights, above=_MIN_PEAK_HEIGHT)
        positions, heights = interpolate_maxima(self.heights, places[places > 0])
        order = np.argsort(-heights)
        return positions[order] * self.step, np.minimum(heights[order], 1.0)

    @cached_property
    def significant_peaks(self) -> tuple[Floats, Floats]:
        """Return those `peaks` that are too high to come from random times, for which |W|² is exponential."""
        frequencies, heights = self.peaks
        # The median of an exponential distribution is ln 2 times its mean. One value in each 1/T is enough for it.
        mean_power = np.median(self.heights[::OVERSAMPLING]) ** 2 / np.log(2)
        is_significant = heights**2 > mean_power * np.log(_WINDOWS_PER_FALSE_PEAK * len(self.heights))
        return frequencies[is_significant], heights[is_significant]


def default_range(times: Floats, window: SpectralWindow) -> tuple[float, str]:
    """Return the highest frequency that is searched by default at these uneven times, and the reason, as a phrase."""
    duration = float(np.ptp(times))
    rate = _local_rate(times)
    highest = _RANGE_FACTOR * rate / 2
    reason = f"{_RANGE_FACTOR} times half the usual sampling rate"

    peaks, heights = window.significant_peaks
    # Peaks at lower frequencies come from seasons and pauses, within which the sampling is denser.
    heights = heights[peaks > rate / 2]
    peaks = peaks[peaks > rate / 2]
    if len(peaks):
        # Of harmonics that are about equally high, the lowest is the frequency at which the sampling repeats.
        fundamental = peaks[heights > _NEARLY_ONE * heights[0]].min()
        if _RANGE_FACTOR * fundamental > highest:
            highest = _RANGE_FACTOR * fundamental
            reason = f"{_RANGE_FACTOR} times the frequency {fundamental:.4g} at which the sampling repeats"
    elif _MIN_RANGE_BINS / duration > highest:
        highest = _MIN_RANGE_BINS / duration
        reason = f"{_MIN_RANGE_BINS:,} cycles in the series, since the sampling shows no rhythm"

    step = 1 / (OVERSAMPLING * duration)
    affordable = max(_QUICK_FREQUENCIES * step, rate / 2)
    affordable = min(affordable, _MAX_DEFAULT_FREQUENCIES * step)
    if affordable < highest:
        highest = affordable
        reason = "as far as the default limit on the cost allows"

    # Among few samples, even a perfect grid's peak is not significant, so all the peaks are tested here.
    peaks, heights = window.peaks
    for peak in np.sort(peaks[(heights > _NEARLY_ONE) & (peaks > rate / 2) & (peaks < 2 * highest)]):
        if _lie_on_grid(times, peak):
            return float(peak / 2), "the Nyquist frequency of the grid that all the times lie on"
    return float(highest), reason


def _local_rate(times: Floats) -> float:
    """Return the median sampling rate over a few successive samples. Long pauses do not affect it."""
    distinct = np.unique(times)
    lag = min(_RATE_SAMPLES, len(distinct) - 1)
    return float(lag / np.median(distinct[lag:] - distinct[:-lag]))


def _lie_on_grid(times: Floats, rate: float) -> bool:
    """Return whether the times lie too near to a grid of about this rate to tell a frequency from its aliases.

    They do if their rms distance from it is under `MIN_RESOLVING_JITTER` steps.
    """
    waves = np.exp(2j * np.pi * rate * times)
    displacements = np.angle(waves / waves.mean()) / (2 * np.pi)
    # The rate is known only roughly, and its error makes the displacements drift.
    drift = np.polynomial.Polynomial.fit(times, displacements, 1)
    return bool(np.std(displacements - drift(times)) < MIN_RESOLVING_JITTER)
