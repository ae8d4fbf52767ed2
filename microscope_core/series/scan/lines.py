"""A fitted sinusoid, called a line, and the refinement of its frequency by the Gauss–Newton method.

A line a cos 2πft + b sin 2πft is linear in a and b but not in f. So each line has three regressors: the cosine, the
sine, and the derivative of the line with respect to f. The coefficient of the third is the error of f, to first order.
`tune_frequencies` moves f by that error and fits again, until what remains is well within the error bar.

A "bin" is the fit's frequency resolution, which is about 1/T for a series of duration T. The time t counts from near
the middle of the series, where a change of f hardly changes the phase.
"""

from collections.abc import Sequence
from typing import Protocol, Self, TypeVar

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Flags, Floats, Indices

# The number of regressors of each line.
COLUMNS_PER_LINE = 3
# In bins. The half-width of a line's main lobe: the first null of a sinusoid's periodogram lies there.
MAIN_LOBE = 1.0
# In bins. At the Nyquist frequency the sine is zero at every sample, so a line's frequency is held this far below it.
# The line's three regressors still fit a sinusoid exactly at the Nyquist frequency, to a part in a million.
NYQUIST_MARGIN = 0.05
# In bins. A line that is this near to the Nyquist frequency overlaps its own alias.
NYQUIST_OVERLAP = 1.0
# A frequency is moved if its error changes the fitted waveform by more than this many σ of the noise. The frequency is
# then off by about a third of its own error bar.
_TOLERANCE = 0.3
# The most Gauss–Newton steps. Two or three are usual.
_MAX_STEPS = 8
# In bins. The longest step, beyond which the derivative no longer describes the change.
_MAX_STEP = 0.3
# In bins. A line is not moved nearer than this to another line or to zero frequency, where it would be collinear.
_MIN_SEPARATION = 0.6
# A residual under this fraction of the series' rms is the rounding error of the lines' phases.
_PHASE_ROUNDING = 1e-9
# A residual under this fraction of the largest value is the rounding of the values, which have 16 digits.
_VALUE_ROUNDING = 1e-14


@frozen(eq=False)
class Line:
    """The sinusoid around which a line's three regressors are built.

    frequency: f.
    values: a first guess at a and b in the unit of the series, shape (2,). They must not both be zero.
    first_chi2: the χ² that the line explained when it was found, at which time it still counted as part of the noise.
        It serves to judge the line's significance. It is infinite if no noise had been estimated yet.
    """

    frequency: float
    values: Floats
    first_chi2: float = np.inf


class TunableFit(Protocol):
    """A least-squares fit that includes the three regressors of each of its lines."""

    @property
    def lines(self) -> tuple[Line, ...]:
        """The lines, in the order in which they were found."""

    @property
    def resolution(self) -> float:
        """The width of one bin."""

    @property
    def nyquist(self) -> float:
        """The frequency that no line may exceed. It is infinite if the samples lie on no one grid."""

    def line_solution(self, index: int) -> tuple[Floats, Floats]:
        """Return the coefficients of one line's three regressors, and their covariance, in the unit of the series."""

    def with_lines(self, lines: Sequence[Line]) -> Self:
        """Return the fit with these lines. Each present line, or its replacement, must keep its place in the list."""


FitT = TypeVar("FitT", bound=TunableFit)


def line_columns(line: Line, times: Floats, resolution: float, nyquist: float, valid: Flags) -> Floats:
    """Return the line's cosine, its sine, and its derivative per bin and per unit of amplitude, shape (3, n).

    valid: which of the n samples are observed.
    """
    phases = 2 * np.pi * line.frequency * times
    waves = np.array([np.cos(phases), np.sin(phases)])
    a, b = line.values / np.hypot(*line.values)
    derivative = 2 * np.pi * resolution * times * (b * waves[0] - a * waves[1])
    if nyquist - line.frequency < NYQUIST_OVERLAP * resolution:
        # Here the derivative is nearly a mix of the two waves. Removing that mix keeps the fit well conditioned. It
        # also makes the first two coefficients describe what the samples show, and the scan warns of that.
        derivative -= np.linalg.lstsq(waves.T[valid], derivative[valid])[0] @ waves
    return np.vstack([waves, derivative])


def highest_line_frequency(fit: TunableFit) -> float:
    """Return the highest frequency at which `fit` can hold a line."""
    return fit.nyquist - NYQUIST_MARGIN * fit.resolution


def add_lines(fit: FitT, lines: Sequence[Line]) -> FitT:
    """Return the fit with these further lines, and with all its frequencies tuned."""
    highest = highest_line_frequency(fit)
    new_lines = [evolve(line, frequency=min(line.frequency, highest)) for line in lines]
    return tune_frequencies(fit.with_lines([*fit.lines, *new_lines]))


def tune_frequencies(fit: FitT) -> FitT:
    """Return the fit with each line moved to the nearest frequency that fits best.

    A line that would come too near to another stays where it is. Its third regressor still absorbs a small error.
    """
    for _ in range(_MAX_STEPS):
        lines = list(fit.lines)
        for index in range(len(lines)):
            lines[index] = _after_one_step(fit, index, lines)
        if tuple(lines) == fit.lines:  # lines compare by identity, so none has moved
            break
        fit = fit.with_lines(lines)
    return fit


def _after_one_step(fit: TunableFit, index: int, lines: Sequence[Line]) -> Line:
    """Return line number `index` after one Gauss–Newton step, or the same object if it should not move.

    lines: all the lines, of which the earlier ones have already taken their steps.
    """
    line = lines[index]
    coefficients, covariance = fit.line_solution(index)
    values = coefficients[:2]
    # The derivative was built for the phase of the first guess, so the amplitude counts only along that phase.
    amplitude = values @ line.values / np.hypot(*line.values)
    step = float(np.clip(coefficients[2] / amplitude, -_MAX_STEP, _MAX_STEP))
    step = min(step, (highest_line_frequency(fit) - line.frequency) / fit.resolution)
    frequency = line.frequency + step * fit.resolution

    neighbours = np.array([0.0, *(other.frequency for other in lines if other is not line)])
    has_room = np.abs(neighbours - frequency).min() > _MIN_SEPARATION * fit.resolution
    # At the two ends of the series, the step turns the phase by π × step, and on average by half of that. For a long
    # step, the square counts instead, because the derivative cannot absorb the second-order change of the waveform.
    snr = np.sqrt(abs(values @ np.linalg.pinv(covariance[:2, :2]) @ values))
    turn = np.pi * abs(step)
    misfit = snr * max(turn / 2, turn**2)
    return evolve(line, frequency=frequency, values=values) if has_room and misfit > _TOLERANCE else line


def frequency_sigma(fit: TunableFit, index: int) -> float:
    """Return the standard error of one line's frequency."""
    coefficients, covariance = fit.line_solution(index)
    return float(np.sqrt(abs(covariance[2, 2])) / np.hypot(*coefficients[:2]) * fit.resolution)


def nearest_lines(fit: TunableFit, frequencies: Floats) -> tuple[Indices, Floats]:
    """Return the index of the line that is nearest to each |frequency|, and its distance in bins.

    Without any lines, the distances are infinite.
    """
    if not fit.lines:
        return np.zeros(len(frequencies), np.intp), np.full(len(frequencies), np.inf)
    line_frequencies = np.array([line.frequency for line in fit.lines])
    order = np.argsort(line_frequencies)
    rising = line_frequencies[order]
    midpoints = (rising[1:] + rising[:-1]) / 2
    nearest = order[np.searchsorted(midpoints, np.abs(frequencies))]
    return nearest, np.abs(np.abs(frequencies) - line_frequencies[nearest]) / fit.resolution


def main_lobe_lines(fit: TunableFit, frequencies: Floats) -> Indices:
    """Return the index of the line in whose main lobe each frequency lies, or −1 where there is none."""
    nearest, distances = nearest_lines(fit, frequencies)
    return np.where(distances < MAIN_LOBE, nearest, -1)


def lines_before_first_jump(fit: TunableFit, lines: Sequence[Line]) -> int:
    """Return the index of the first of the fit's lines that the new `lines` move by over half a bin, as to an alias.

    If there is none, return the number of lines. An estimate of the noise still holds for the lines before that index.
    """
    for index, (old, new) in enumerate(zip(fit.lines, lines, strict=False)):
        if abs(new.frequency - old.frequency) > fit.resolution / 2:
            return index
    return len(fit.lines)


def is_rounding_error(residual_rms: float, rms_without_lines: float, largest_value: float) -> bool:
    """Return whether the residual that some lines leave is mere rounding error.

    rms_without_lines: the rms of the residual before any line was fitted.
    largest_value: the largest absolute value in the series.
    """
    return residual_rms < max(_PHASE_ROUNDING * rms_without_lines, _VALUE_ROUNDING * largest_value)
