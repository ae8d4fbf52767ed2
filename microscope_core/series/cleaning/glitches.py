"""Masks for glitches: how long each is, and how far under the sure threshold to go."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from microscope_core.data.arrays import Flags
from microscope_core.numerics.flags import run_edges
from microscope_core.series.cleaning.findings import Glitch
from microscope_core.series.cleaning.peaks import Output, Peak

# In σ. Each step is taken only if it finds more than noise would; the last ones are tried twice, since each refit
# brings more to light. In flight noise, the masks on noise peaks take 2 % of its variance at 3.5σ and 11 % at 3σ,
# which costs more than the glitches between the two.
THRESHOLDS = (5.0, 4.5, 4.0, 4.0, 3.5, 3.5)
# The first step needs so many peaks that calm noise has this chance of them, even were its level 4 % too low;
# once there is a population, the later ones need less.
_FIRST_CHANCE, _LATER_CHANCE, _LEVEL_ERROR = 1e-4, 0.05, 0.04
# A mask ends where what is left of the shape would stand this high, in σ.
_LEFT_BEYOND = 0.5
# In samples. A slow shape is dated by its sharp onset, far better than its resolution says.
_WIDEST_MARGIN = 24
# The masks' ends, stacked, must stand this high in σ before they all grow.
_TAIL_THRESHOLD = 4.0
_FEWEST_STACKED = 10


def glitch_at(peak: Peak, samples: int) -> Glitch:
    """Masked for as long as its shape lasts, and for half the filter's resolution on each side."""
    matched = peak.output.filter
    margin = min(matched.resolution // 2, _WIDEST_MARGIN)
    lasts = round(matched.shape.decay * np.log(abs(peak.z) / _LEFT_BEYOND))
    return Glitch(
        max(peak.place - margin, 0),
        min(peak.place + 1 + max(lasts, margin), samples),
        peak.amplitude,
        abs(peak.z),
        area=peak.amplitude * matched.shape.area,
    )


def excess_of_peaks(outputs: Sequence[Output], threshold: float, *, first: bool) -> list[tuple[Output, int]]:
    """The filter, with each sign, whose peaks beyond the threshold most clearly outnumber those of noise."""
    chances = []
    for output in outputs:
        places = output.maxima(threshold)
        # An excursion that dips under the threshold and returns is one peak.
        places = places[np.diff(places, prepend=-len(output.z)) > output.filter.resolution]
        expected = output.expected_peaks(threshold * (1 - _LEVEL_ERROR * first))
        counts = (np.count_nonzero(sign * output.z[places] > 0) for sign in (1, -1))
        chances.append([(special.gammainc(count, expected) if count else 1.0, -count) for count in counts])
    best = min(range(len(outputs)), key=lambda index: min(chances[index]))
    limit = _FIRST_CHANCE if first else _LATER_CHANCE
    return [(outputs[best], sign) for sign, (chance, _) in zip((1, -1), chances[best], strict=True) if chance < limit]


def trimmed_share(output: Output, threshold: float, noise_peaks: float, gain: float) -> float:
    """The share of the noise's variance that is masked with the glitches, at a frequency where Q is `gain`.

    Each peak of noise takes z² of it along the shape, and z² is threshold² + 2 on average. A signal there loses the
    same share, so the true error is the quoted one over (1 − share).
    """
    rate = noise_peaks / np.count_nonzero(output.kept)
    return float(rate * (threshold**2 + 2) * output.filter.shape.area**2 * gain / output.filter.information)


def longer_tails(impulse: Output, masked: Flags) -> tuple[int, int]:
    """How much further every glitch's mask should reach, before and after.

    What each glitch leaves outside its mask may be lost in the noise, and yet add up to a false signal. So the
    samples just outside all the masks are stacked.
    """
    starts, stops = run_edges(masked).T
    if len(starts) < _FEWEST_STACKED:
        return 0, 0
    growth = max(int(np.median(stops - starts)) // 4, 1)
    running, further = np.r_[0, np.cumsum(impulse.z * np.sqrt(impulse.kept), dtype=float)], []
    for edges, reach in ((starts, -growth), (stops, growth)):
        inside = edges[(edges + reach >= 0) & (edges + reach <= len(masked))]
        sums = running[inside + reach] - running[inside]
        further.append(growth * bool(abs(sums.sum()) > _TAIL_THRESHOLD * np.sqrt(sums @ sums)))
    return further[0], further[1]
