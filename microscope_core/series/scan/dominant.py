"""Find the lines that dominate a series by ordinary least squares, before its noise spectrum is estimated.

A line is a sinusoid. One that holds much of the variance leaks through the gaps into every frequency, so that a
spectrum cannot be estimated beside it, or only slowly. Such lines are therefore removed first, by iterative
prewhitening: take the highest peak of the plain periodogram, fit it, refine its frequency, and repeat on the residual.

A "bin" is the frequency 1/T, where T is the duration of the longest run of samples.
"""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.numerics.smoothing import MAX_LINE_BINS
from microscope_core.series.scan.lines import COLUMNS_PER_LINE, Line, add_lines, line_columns, nearest_lines
from microscope_core.series.scan.maxima import MAX_RIVALS, RIVAL_FRACTION, refine_maxima
from microscope_core.series.scan.statistics import local_maxima

# A dominant line holds at least this fraction of the variance. The search proper copes with weaker ones.
_MIN_VARIANCE_FRACTION = 0.08
# Its power is at least this many times the median over twice the width that a line may have in a spectrum, on each
# side. Noise, even a random walk, does not reach that.
_MIN_HEIGHT = 300.0
# Its power is also at least this many times the median over the nearest `_NEAR_BINS`. A sinusoid's sidelobes allow
# that, and a resonance of the noise does not.
_MIN_SHARPNESS = 25.0
# In bins. The half-width of that nearer range.
_NEAR_BINS = 6
# In bins. A peak below this frequency may be a drift, and is left to the search proper.
_LOWEST_BIN = 8
# The most dominant lines. More than twelve cannot each hold the least fraction of the variance at once.
_MAX_LINES = 12
# The least variance of a residual, relative to the series'. It keeps the lines' errors finite if there is no noise.
MIN_RELATIVE_VARIANCE = 1e-24


@frozen(eq=False)
class PlainSeries:
    """A series of n samples, as ordinary least squares sees it.

    residual: what the regressors leave of the series, in its own unit, shape (n,). It is zero in the gaps.
    valid: which samples are observed.
    times: each sample's time, counted from near the middle of the series.
    gain: the factor by which a signal is multiplied at each sample.
    resolution: the frequency resolution of the whole series.
    nyquist: the frequency that no line may exceed.
    remove_regressors: returns what the regressors leave of some rows, shape (r, n), with zeros in the gaps.
    transform: returns the Fourier transform of one row at 1, 2, 3, … times `frequency_step`.
    frequency_step: the spacing of those frequencies.
    steps_per_bin: the number of such steps in a bin.
    """

    residual: Floats
    valid: Flags
    times: Floats
    gain: Floats
    resolution: float
    nyquist: float
    remove_regressors: Callable[[Floats], Floats]
    transform: Callable[[Floats], Complexes]
    frequency_step: float
    steps_per_bin: float


@frozen(eq=False)
class PlainFit:
    """The ordinary least-squares fit of some lines to a `PlainSeries`. It is a `TunableFit`.

    coefficients, covariance: those of the lines' regressors, three for each line.
    residual: what the lines leave.
    variance: the variance of that residual.
    """

    series: PlainSeries
    lines: tuple[Line, ...]
    coefficients: Floats
    covariance: Floats
    residual: Floats
    variance: float

    @property
    def resolution(self) -> float:
        """Return the frequency resolution."""
        return self.series.resolution

    @property
    def nyquist(self) -> float:
        """Return the frequency that no line may exceed."""
        return self.series.nyquist

    def line_solution(self, index: int) -> tuple[Floats, Floats]:
        """Return the coefficients of one line's three regressors, and their covariance."""
        own = slice(COLUMNS_PER_LINE * index, COLUMNS_PER_LINE * (index + 1))
        return self.coefficients[own], self.covariance[own, own]

    def with_lines(self, lines: Sequence[Line]) -> Self:
        """Return the fit of these lines."""
        series = self.series
        columns = [line_columns(line, series.times, self.resolution, self.nyquist, series.valid) for line in lines]
        rows = series.remove_regressors(np.vstack(columns) * series.gain)
        inverse = np.linalg.pinv(rows @ rows.T, hermitian=True)
        coefficients = inverse @ (rows @ series.residual)
        residual = series.residual - coefficients @ rows
        squares = max(residual @ residual, MIN_RELATIVE_VARIANCE * (series.residual @ series.residual))
        variance = float(squares / np.count_nonzero(series.valid))
        return type(self)(series, tuple(lines), coefficients, variance * inverse, residual, variance)


def fit_dominant_lines(series: PlainSeries) -> PlainFit:
    """Return the fit of the series' dominant lines, of which there are usually none."""
    variance = float(series.residual @ series.residual / np.count_nonzero(series.valid))
    fit = PlainFit(series, (), np.zeros(0), np.zeros((0, 0)), series.residual, variance)
    while len(fit.lines) < _MAX_LINES:
        line = _dominant_line(series, fit.residual)
        # A peak within one resolution of a fitted line is what that line leaves, if its amplitude or phase wanders.
        if line is None or nearest_lines(fit, np.array([line.frequency]))[1][0] < 1:
            break
        fit = add_lines(fit, [line])
    return fit


def _dominant_line(series: PlainSeries, residual: Floats) -> Line | None:
    """Return the sinusoid of the residual's highest peak if it is dominant, and otherwise None."""
    count = np.count_nonzero(series.valid)
    modes = series.transform(residual)
    power = modes.real**2 + modes.imag**2
    peak = int(np.argmax(power))

    def median_around_peak(bins: float) -> float:
        """Return the median power within so many bins of the peak."""
        reach = int(bins * series.steps_per_bin)
        return float(np.median(power[max(peak - reach, 0) : peak + reach + 1]))

    if peak < _LOWEST_BIN * series.steps_per_bin:
        return None
    if 2 * power[peak] / count <= _MIN_VARIANCE_FRACTION * (residual @ residual):
        return None
    if power[peak] < _MIN_HEIGHT * median_around_peak(2 * MAX_LINE_BINS):
        return None
    if power[peak] < _MIN_SHARPNESS * median_around_peak(_NEAR_BINS):
        return None

    def transform_at(frequencies: Floats) -> Complexes:
        """Return the residual's Fourier transform at a few frequencies, by direct sums."""
        return np.array([residual @ np.exp(-2j * np.pi * frequency * series.times) for frequency in frequencies])

    rivals = local_maxima(power, above=RIVAL_FRACTION * power[peak])[:MAX_RIVALS]
    frequencies = (rivals + 1) * series.frequency_step
    if len(rivals) > 1:
        frequencies = refine_maxima(frequencies, lambda trials: np.abs(transform_at(trials)), series.resolution)
    amplitudes = 2 * transform_at(frequencies) / count
    best = np.argmax(np.abs(amplitudes))
    return Line(float(frequencies[best]), np.array([amplitudes[best].real, -amplitudes[best].imag]))
