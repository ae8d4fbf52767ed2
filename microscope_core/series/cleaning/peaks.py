"""Matched-filter outputs in units of σ, and the choice of those peaks in them that are separate events.

A filter's output z is, at each onset, the generalised least-squares amplitude of its shape (a glitch or a step) in a
fit's residual, over the standard error of that amplitude. The standard error is predicted from the noise spectrum and
the gaps, and then corrected by the measured scatter of z.

One event gives peaks in several filters, and sidelobes round each of them. `separate_peaks` is a greedy selection: it
accepts the strongest peak, discounts every other peak by the sidelobe that the accepted one could have there, and goes
on to the next. The cleaning's `search` turns the accepted peaks into glitches and steps. Positions are in samples.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from attrs import frozen
from scipy import ndimage, special

from microscope_core.data.arrays import Floats, Indices
from microscope_core.numerics.block_regression import NORMAL_MAD
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.shapes import STEP, MatchedFilter

# Beside a gap, the fraction of the information that is left is only an estimate. It is taken to be at least this, so
# that an underestimate cannot inflate z.
MIN_INFORMATION_FRACTION = 0.3
# A sudden step wins against a shape whose z is up to this many times as high. A step raises the estimated spectrum at
# the low frequencies that tell it from a slow glitch, and so lowers its own z.
STEP_PREFERENCE = 1.15
# The scatter of z is followed in blocks of this many independent values, whose median is good to 8 %.
_BLOCK_VALUES = 200
# The noise counts as uneven if a block's scatter is this many times that of the quiet blocks. The factor is 1.25, which
# stationary noise all but never reaches, applied twice.
_UNEVEN_RATIO = 1.25**2
# A real event does not have quite the filter's shape, so its sidelobes are allowed to be this many times as high.
_SIDELOBE_MARGIN = 1.3
# A sidelobe under this fraction of a peak's height is ignored. It is as likely to have lowered the peak as raised it.
_NEGLIGIBLE_SIDELOBE = 0.2
# In samples. A step shows in every filter far from its onset, so peaks within this distance wait until it is fitted.
_STEP_REACH = 16_384
# A peak that is at least this many times as strong as the step need not wait.
_STRONGER_THAN_STEP = 2
# Only this many of the strongest peaks are considered at a time. The selection's cost grows as their number squared.
_MAX_PEAKS = 20_000


@frozen(eq=False)
class FilterOutput:
    """The output of one matched filter over a whole residual.

    filter: the matched filter.
    z: shape (n,), the amplitude over its standard error at each onset, after division by `overall_scale` and
        `local_scale`. It is 0 where the gaps leave no information.
    information_fraction: shape (n,), the fraction of the amplitude's inverse variance that the gaps leave.
    overall_scale: the measured standard error over the one that the spectrum predicts, for the series as a whole.
    local_scale: a further factor of at least 1 where the noise is louder; shape (n,), or a number if it is constant.
    amplitude_per_z: the amplitude, in the series' unit, that gives z = 1 far from gaps when both scales are 1.
    """

    filter: MatchedFilter
    z: Floats
    information_fraction: Floats
    overall_scale: float
    local_scale: Floats | float
    amplitude_per_z: float

    @classmethod
    def of(cls, matched: MatchedFilter, residual: Residual, min_local_scale: Floats | float = 1.0) -> Self:
        """Apply the filter to the residual, and return its output.

        min_local_scale: a lower bound on `local_scale`, for a filter that is too slow to measure its own.
        """
        fraction = matched.information_fraction(residual.valid)
        bounded_fraction = np.maximum(fraction, np.float32(MIN_INFORMATION_FRACTION))
        z = matched.shape.correlate(residual.weighted)[: residual.samples].astype(np.float32)
        # The numerator sets z to zero where there is no information.
        z *= (fraction > 0) / np.sqrt(bounded_fraction * np.float32(matched.information))
        overall_scale, measured_local_scale = _measure_scatter(z, fraction, matched)
        local_scale = np.maximum(measured_local_scale, min_local_scale)
        z /= overall_scale * local_scale
        return cls(matched, z, fraction, overall_scale, local_scale, residual.unit / matched.information**0.5)

    def expected_peaks(self, threshold: float) -> float:
        """Return how many peaks of one sign would pass `threshold` in noise alone.

        Their rate is given by Rice's formula for level crossings, or by the probability that a single sample passes if
        that is lower. Onsets at which the gaps leave very little information are not counted.
        """
        crossing_rate = self.filter.frequency * np.exp(-(threshold**2) / 2)
        rate = min(crossing_rate, special.ndtr(-threshold))
        onsets = np.count_nonzero(self.information_fraction > MIN_INFORMATION_FRACTION / 2)
        return float(rate * onsets)

    def maxima(self, threshold: float) -> Indices:
        """Return the position of the largest |z| in each excursion beyond ±`threshold`, in rising order."""
        above = np.flatnonzero(np.abs(self.z) > threshold)
        if not len(above):
            return above
        follows_break = np.diff(above) > 1
        changes_sign = self.z[above[1:]] * self.z[above[:-1]] < 0
        starts_excursion = np.r_[True, follows_break | changes_sign]
        excursion = np.cumsum(starts_excursion) - 1
        heights = np.abs(self.z[above])
        excursion_heights = np.maximum.reduceat(heights, np.flatnonzero(starts_excursion))
        highest = np.flatnonzero(heights == excursion_heights[excursion])
        # If two samples of one excursion are equally high, the first is taken.
        first_of_each = np.unique(excursion[highest], return_index=True)[1]
        return above[highest[first_of_each]]

    def resolved_maxima(self, threshold: float) -> Indices:
        """Return the `maxima` that follow the previous one by more than the filter's resolution.

        An excursion that dips under the threshold and returns then counts as one peak.
        """
        onsets = self.maxima(threshold)
        return onsets[np.diff(onsets, prepend=-len(self.z)) > self.filter.resolution]


def _measure_scatter(z: Floats, information_fraction: Floats, matched: MatchedFilter) -> tuple[float, Floats | float]:
    """Return the robust standard deviation of z, and a further factor for each onset where the noise is louder.

    The first is 1 if the spectrum is right. The second has shape (n,), or is 1.0 if the noise is even or the filter is
    too slow to tell.
    """
    # Values a quarter of the output's typical period apart are about independent.
    stride = max(1, round(1 / (4 * matched.frequency + 1e-9)))
    is_clear_of_gaps = information_fraction[::stride] > MIN_INFORMATION_FRACTION
    magnitudes = np.where(is_clear_of_gaps, np.abs(z[::stride]) / NORMAL_MAD, np.nan)
    usable = np.flatnonzero(np.isfinite(magnitudes))
    if not len(usable):
        return 1.0, 1.0
    median = float(np.median(magnitudes[usable]))
    # A step's output wanders slowly beneath its fast part, and a median needs many values. In either case the
    # measurement is too rough to follow in time, and is trusted only to raise σ.
    if matched.shape.is_step or len(usable) < _BLOCK_VALUES:
        return max(1.0, median), 1.0

    # The spectrum holds the events' own power and so overstates σ, but the median has an error too. Take the value
    # nearest to 1 between the median and its upper confidence limit.
    upper_limit = median * (1 + 3 / len(usable) ** 0.5)
    overall = float(np.clip(1.0, median, upper_limit)) or 1.0

    blocks = usable[: len(usable) // _BLOCK_VALUES * _BLOCK_VALUES].reshape(-1, _BLOCK_VALUES)
    levels = ndimage.median_filter(np.median(magnitudes[blocks], axis=1), 3, mode="nearest")
    quiet_level = float(np.quantile(levels, 0.25))
    if levels.max() < _UNEVEN_RATIO * quiet_level:
        return overall, 1.0
    # Each block takes the level of its loudest neighbour, so that the edges of a loud stretch are covered.
    block_factors = np.maximum(ndimage.maximum_filter1d(levels, 3) / overall, 1.0)
    block_centres = stride * blocks.mean(axis=1)
    return overall, np.interp(np.arange(len(z)), block_centres, block_factors).astype(np.float32)


@frozen(eq=False)
class Peak:
    """A local extreme of a filter's output.

    output: the output in which the peak lies.
    onset: the peak's position, which is the sample at which the filter's shape starts.
    """

    output: FilterOutput
    onset: int

    @property
    def z(self) -> float:
        """Return the peak's height in measured σ, with its sign. This is what a threshold applies to."""
        return float(self.output.z[self.onset])

    @property
    def nominal_z(self) -> float:
        """Return the peak's height in the σ that the spectrum predicts. Different shapes are compared by this."""
        local_scale = self.output.local_scale
        if isinstance(local_scale, np.ndarray):
            local_scale = local_scale[self.onset]
        return self.z * self.output.overall_scale * float(local_scale)

    @property
    def amplitude(self) -> float:
        """Return the fitted amplitude of the shape, in the series' unit."""
        fraction = max(self.output.information_fraction[self.onset], MIN_INFORMATION_FRACTION)
        return self.nominal_z * self.output.amplitude_per_z / math.sqrt(fraction)


def bonferroni_threshold(samples: int, filters: int, false_alarm: float) -> float:
    """Return the threshold on |z| that noise alone passes anywhere with a probability of at most `false_alarm`.

    This is the Bonferroni bound for two signs, `samples` onsets and `filters` filters.
    """
    return float(-special.ndtri(false_alarm / (2 * samples * filters)))


def _strength(peak: Peak) -> float:
    """Return the number by which peaks of different shapes are ranked: |nominal z|, with a bonus for a sudden step."""
    preference = STEP_PREFERENCE if peak.output.filter.shape == STEP else 1.0
    return abs(peak.nominal_z) * preference


def _candidate_peaks(searched: Sequence[tuple[FilterOutput, float, float]]) -> list[tuple[Peak, float]]:
    """Return the peaks that pass their threshold, strongest first, each with the margin in σ by which it passes.

    searched: each output, with its threshold for positive peaks and its threshold for negative ones.
    """
    candidates = []
    for output, positive_threshold, negative_threshold in searched:
        for onset in output.maxima(min(positive_threshold, negative_threshold)):
            peak = Peak(output, int(onset))
            threshold = negative_threshold if peak.z < 0 else positive_threshold
            if abs(peak.z) > threshold:
                candidates.append((peak, abs(peak.z) - threshold))
    candidates.sort(key=lambda candidate: -_strength(candidate[0]))
    return candidates[:_MAX_PEAKS]


def separate_peaks(
    searched: Sequence[tuple[FilterOutput, float, float]], known: Sequence[tuple[int, float, MatchedFilter]] = ()
) -> list[Peak]:
    """Return the peaks that still pass their threshold when the sidelobes of stronger events are discounted.

    The strongest comes first.

    searched: each output, with its threshold for positive peaks and its threshold for negative ones, both above zero.
    known: the onset, |z| and filter of each event that is already being dealt with. Its sidelobes are discounted too.
    """
    candidates = _candidate_peaks(searched)
    peaks = [peak for peak, _ in candidates]
    margins = np.array([margin for _, margin in candidates])
    onsets = np.array([peak.onset for peak in peaks], np.intp)
    heights = np.array([abs(peak.z) for peak in peaks])
    nominal_heights = np.array([abs(peak.nominal_z) for peak in peaks])
    outputs = [output for output, _, _ in searched]
    output_indices = np.array([outputs.index(peak.output) for peak in peaks], np.intp)
    reach = min(len(output.filter.sidelobes) for output in outputs)
    sidelobes = np.array([output.filter.sidelobes[:reach] for output in outputs])

    def discount_sidelobes(onset: int, height: float, matched: MatchedFilter, nominal_height: float) -> None:
        """Lower every peak's margin by as much as one event, seen in the filter `matched`, could have added to it."""
        lags = np.abs(onsets - onset)
        if matched.shape.is_step:
            margins[(lags < _STEP_REACH) & (nominal_heights < _STRONGER_THAN_STEP * nominal_height)] = 0
        near = np.flatnonzero(lags < reach)
        in_event_filter = matched.sidelobes[np.minimum(lags[near], len(matched.sidelobes) - 1)]
        in_peak_filter = sidelobes[output_indices[near], lags[near]]
        # An event shows in another filter for as long as the slower of the two filters responds.
        lobes = _SIDELOBE_MARGIN * height * np.maximum(in_event_filter, in_peak_filter)
        margins[near] -= np.where(lobes > _NEGLIGIBLE_SIDELOBE * heights[near], lobes, 0.0)

    for onset, height, matched in known:
        discount_sidelobes(onset, height, matched, height)
    accepted = []
    for index, peak in enumerate(peaks):
        if margins[index] > 0:
            accepted.append(peak)
            discount_sidelobes(peak.onset, abs(peak.z), peak.output.filter, abs(peak.nominal_z))
    return accepted
