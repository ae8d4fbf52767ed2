"""The matched filters' outputs, in σ, and the peaks among them that are events of their own."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from attrs import frozen
from scipy import ndimage, special

from microscope_core.data.arrays import Floats, Indices
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.shapes import STEP, MatchedFilter

MEDIAN_OF_NORMAL = 0.6745
# Beside a gap the information is only estimated, so no less than this share of it is believed.
_LEAST_SHARE = 0.3
# The output's level is followed in blocks of this many independent values, whose median is good to 8 %...
_BLOCK_VALUES = 200
# ...and a block counts as louder than the rest above this ratio, which calm noise all but never reaches.
_LOUDER = 1.25
# A real event's shape is not quite the filter's, so its sidelobes may be this much higher.
_SIDELOBE_MARGIN = 1.3
# A leap fills the spectrum with its own low frequencies, which are what tells it from a slow glitch. So a step wins
# against a shape that fits up to this much better.
STEP_FAVOUR = 1.15
# A leap shows in every filter far from itself. Within this many samples, the rest waits until it has been fitted.
_LEAP_REACH = 16_384
_MOST_PEAKS = 20_000


@frozen(eq=False)
class Output:
    """A filter's GLS amplitude over its error, `z`, for each onset; shape (n,).

    kept: the share of the information that the gaps leave at each onset.
    spread: the measured σ, over the spectrum's, by which z has been divided; and `loudness`, a further local factor.
    amplitude_per_z: in the series' unit, where both are one and there is no gap.
    """

    filter: MatchedFilter
    z: Floats
    kept: Floats
    spread: float
    loudness: Floats | float
    amplitude_per_z: float

    @classmethod
    def of(cls, matched: MatchedFilter, residual: Residual, loudness: Floats | float = 1.0) -> Self:
        """loudness: the least local factor. A slow filter has too few independent values to measure its own."""
        kept = matched.kept_share(residual.valid)
        believed = np.maximum(kept, np.float32(_LEAST_SHARE))
        z = matched.shape.correlate(residual.weighted)[: residual.samples].astype(np.float32)
        z *= (kept > 0) / np.sqrt(believed * np.float32(matched.information))
        spread, own = _spread(z, kept, matched)
        loudness = np.maximum(own, loudness)
        z /= spread * loudness
        return cls(matched, z, kept, spread, loudness, residual.unit / matched.information**0.5)

    def expected_peaks(self, threshold: float) -> float:
        """How many of one sign pass the threshold in noise alone: Rice's formula, or one for each sample if fewer."""
        rate = min(self.filter.frequency * np.exp(-(threshold**2) / 2), special.ndtr(-threshold))
        return float(rate * np.count_nonzero(self.kept > _LEAST_SHARE / 2))

    def maxima(self, threshold: float) -> Indices:
        """The highest place of each excursion of |z| beyond the threshold."""
        above = np.flatnonzero(np.abs(self.z) > threshold)
        if not len(above):
            return above
        breaks = np.r_[True, (np.diff(above) > 1) | (self.z[above[1:]] * self.z[above[:-1]] < 0)]
        heights, excursion = np.abs(self.z[above]), np.cumsum(breaks) - 1
        highest = np.flatnonzero(heights == np.maximum.reduceat(heights, np.flatnonzero(breaks))[excursion])
        return above[highest[np.unique(excursion[highest], return_index=True)[1]]]


def _spread(z: Floats, kept: Floats, matched: MatchedFilter) -> tuple[float, Floats | float]:
    """The measured σ of z, which is 1 if the spectrum is right; and its factor where the noise is louder."""
    stride = max(1, round(1 / (4 * matched.frequency + 1e-9)))
    sizes = np.where(kept[::stride] > _LEAST_SHARE, np.abs(z[::stride]) / MEDIAN_OF_NORMAL, np.nan)
    known = np.flatnonzero(np.isfinite(sizes))
    # A step's output wanders slowly beneath its fast part, and a median needs many values.
    if matched.shape.is_step or len(known) < _BLOCK_VALUES:
        return (max(1.0, float(np.median(sizes[known]))) if len(known) else 1.0), 1.0
    # The spectrum holds the events' own power, and so overstates σ; but the median has an error too.
    median = float(np.median(sizes[known]))
    overall = float(np.clip(1.0, median, median * (1 + 3 / len(known) ** 0.5))) or 1.0
    blocks = known[: len(known) // _BLOCK_VALUES * _BLOCK_VALUES].reshape(-1, _BLOCK_VALUES)
    levels = ndimage.median_filter(np.median(sizes[blocks], axis=1), 3, mode="nearest")
    quiet = float(np.quantile(levels, 0.25))
    if levels.max() < _LOUDER**2 * quiet:
        return overall, 1.0
    local = np.maximum(ndimage.maximum_filter1d(levels, 3) / overall, 1.0)
    return overall, np.interp(np.arange(len(z)), stride * blocks.mean(axis=1), local).astype(np.float32)


@frozen(eq=False)
class Peak:
    output: Output
    place: int

    @property
    def z(self) -> float:
        return float(self.output.z[self.place])

    @property
    def fit(self) -> float:
        """z by the spectrum alone, which is how shapes are compared."""
        loudness = self.output.loudness
        return (
            self.z * self.output.spread * float(loudness[self.place] if isinstance(loudness, np.ndarray) else loudness)
        )

    @property
    def amplitude(self) -> float:
        return self.fit * self.output.amplitude_per_z / math.sqrt(max(self.output.kept[self.place], _LEAST_SHARE))


def sure_threshold(samples: int, filters: int, false_alarm: float) -> float:
    """In σ: noise alone passes it anywhere in a series with at most this chance."""
    return float(-special.ndtri(false_alarm / (2 * samples * filters)))


def _rank(peak: Peak) -> float:
    return -abs(peak.fit) * (STEP_FAVOUR if peak.output.filter.shape == STEP else 1.0)


def separate_peaks(
    searched: Sequence[tuple[Output, float, float]], known: Sequence[tuple[int, float, MatchedFilter]] = ()
) -> list[Peak]:
    """Strongest first: the peaks that pass their threshold even without the sidelobes of all stronger ones.

    searched: each output with its thresholds for positive and for negative peaks.
    known: the place, height and filter of events that are already being dealt with.
    """
    peaks = [Peak(out, int(place)) for out, up, down in searched for place in out.maxima(min(up, down))]
    needed = {id(out): (up, down) for out, up, down in searched}
    peaks = sorted((p for p in peaks if abs(p.z) > needed[id(p.output)][p.z < 0]), key=_rank)[:_MOST_PEAKS]
    places = np.array([peak.place for peak in peaks], np.intp)
    spare = np.array([abs(peak.z) - needed[id(peak.output)][peak.z < 0] for peak in peaks])
    heights = np.array([abs(peak.z) for peak in peaks])
    outputs = [output for output, _, _ in searched]
    filters = np.array([outputs.index(peak.output) for peak in peaks], np.intp)
    reach = min(len(output.filter.sidelobes) for output in outputs)
    sidelobes = np.array([output.filter.sidelobes[:reach] for output in outputs])

    fits = np.array([abs(peak.fit) for peak in peaks])

    def shade(place: int, height: float, matched: MatchedFilter, fit: float) -> None:
        lags = np.abs(places - place)
        if matched.shape.is_step:
            spare[(lags < _LEAP_REACH) & (fits < 2 * fit)] = 0
        near = np.flatnonzero(lags < sidelobes.shape[1])
        # An event shows in another filter for as long as the slower of the two takes.
        own = matched.sidelobes[np.minimum(lags[near], len(matched.sidelobes) - 1)]
        lobes = _SIDELOBE_MARGIN * height * np.maximum(own, sidelobes[filters[near], lags[near]])
        # A sidelobe far under the peak's own height is as likely to have lowered it as to have raised it.
        spare[near] -= np.where(lobes > 0.2 * heights[near], lobes, 0.0)

    for place, height, matched in known:
        shade(place, height, matched, height)
    found = []
    for index, peak in enumerate(peaks):
        if spare[index] > 0:
            found.append(peak)
            shade(peak.place, abs(peak.z), peak.output.filter, abs(peak.fit))
    return found
