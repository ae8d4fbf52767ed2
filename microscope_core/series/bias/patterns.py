"""Finds samples that cannot have been measured, from the values of a series alone.

A measurement holds new noise. A sample that was filled in, held, clipped or copied does not, and shows in one of three
ways:

- It lies on a polynomial through its neighbours, to the data's rounding. So a difference of low order vanishes.
- It has a value that occurs far more often than the values around it. At an end of the range, that is saturation.
- It lies in a stretch that also occurs earlier in the series.

A coarse readout gives all three by chance. So each is judged against a probability that is measured on the series
itself. Counts and rainfall are truly zero for long spells, so a zero that is the natural floor of the data is never
flagged. Each function takes the valid samples only, in order.
"""

import numpy as np
from attrs import frozen
from scipy import special

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.numerics.flags import interval_edges, interval_mask

# A pattern is flagged if chance would give it, anywhere in the series, with a probability under this.
_FALSE_ALARM = 1e-3
# Short patterns are flagged too if they are so many that chance explains under this fraction of them.
_FALSE_DISCOVERIES = 0.05
# A shorter series does not show how often its values repeat by chance.
_MIN_SAMPLES = 32
# The orders of the differences that are tested. They vanish for a held value, a straight line and a cubic spline.
_ORDERS = (1, 2, 4)
# A difference also counts as zero under this fraction of the large ones. That covers values which were stored with few
# significant digits, and so have no fixed step.
_NEGLIGIBLE_DIFFERENCE = 3e-4
# "Large" differences are at this quantile, so that they are not zero even if most of the series was interpolated.
_LARGE_QUANTILE = 0.95
# If differences vanish by chance more often than this, the readout is too coarse for the test.
_MAX_CHANCE = 0.3
# The chance of a vanishing difference is also measured in this many samples on each side of a stretch, because the
# series may be calm there.
_FLANK_SAMPLES = 24
# A pile has this many times more samples than any of the values that it is compared with. The end bin of a rounded
# sinusoid with little noise has up to 2.5 times more than the next.
_PILE_RATIO = 3.0
# A pile at an end of the range is compared with this many of the next values.
_PILE_NEIGHBOURS = 4
# Data with fewer different values than this are categories or small counts, in which any of them may dominate.
_MIN_LEVELS = 12
# A copied stretch has at least this many samples.
_MIN_COPY_LENGTH = 16
# An odd 64-bit constant, 2⁶⁴ over the golden ratio, which mixes the samples of a window into its hash.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@frozen(eq=False)
class Levels:
    """The different values of a series, in rising order, and how often each occurs."""

    values: Floats
    counts: Indices

    @classmethod
    def of(cls, observed: Floats) -> "Levels":
        """Return the levels of these samples."""
        return cls(*np.unique(observed, return_counts=True))

    @property
    def step(self) -> float:
        """Return the least difference between two values. For rounded data, that is the step of the readout."""
        return float(np.diff(self.values).min(initial=np.inf))

    @property
    def has_natural_zero(self) -> bool:
        """Return whether the data have one sign and come down to zero, as counts and rainfall do."""
        if len(self.values) < 2 or (self.values[0] != 0 and self.values[-1] != 0):
            return False
        sizes = np.sort(np.abs(self.values))[1:]
        # Zeros that stand for missing samples lie far from the other values, compared with the spread of those.
        return bool(sizes[0] <= max(np.quantile(sizes, 0.9) - sizes[0], self.step))


def saturation_limits(levels: Levels) -> list[float]:
    """Return those of the least and the greatest value at which the samples pile up, and which the others approach.

    A pile that stands apart from the other values is a constant that marks missing samples, such as −999.
    """
    if len(levels.values) < _MIN_LEVELS:
        return []
    limits = []
    for inwards in (slice(None), slice(None, None, -1)):
        value = float(levels.values[inwards][0])
        count, *neighbours = levels.counts[inwards][: _PILE_NEIGHBOURS + 1]
        if value != 0 and _is_pile(count, max(neighbours), trials=2):
            distances = np.abs(levels.values[inwards][1:] - value)
            others = np.cumsum(levels.counts[inwards][1:])
            median_distance = distances[np.searchsorted(others, others[-1] / 2)]
            if distances[0] <= max(median_distance / 2, 1.5 * levels.step):
                limits.append(value)
    return limits


def filled_samples(observed: Floats, levels: Levels) -> Flags:
    """Return which samples were held, interpolated or set to a constant. Saturated samples are not among them."""
    filled = np.zeros(len(observed), bool)
    if len(observed) < _MIN_SAMPLES or len(levels.values) < 2:
        return filled
    limits = saturation_limits(levels)
    is_exempt = np.isin(observed, [*limits, 0.0] if levels.has_natural_zero else limits)
    for order in _ORDERS:
        filled |= _on_polynomial(observed, order, levels.step, is_exempt)
    counts = np.where(np.isin(levels.values, limits), 0, levels.counts)
    commonest = int(np.argmax(counts))
    if len(counts) >= _MIN_LEVELS and _is_pile(counts[commonest], np.delete(counts, commonest).max(), len(counts)):
        filled |= observed == levels.values[commonest]
    return filled & ~is_exempt


def copied_samples(observed: Floats, levels: Levels) -> Flags:
    """Return which samples lie in a stretch that repeats an earlier one, value for value."""
    copied = np.zeros(len(observed), bool)
    if len(observed) < _MIN_SAMPLES or levels.counts[levels.counts > 1].sum() < _MIN_COPY_LENGTH:
        return copied
    # Each run of equal values counts once, since such runs hold no information, and are tested elsewhere.
    starts = np.flatnonzero(np.diff(observed, prepend=np.nan) != 0)
    ranks = np.searchsorted(levels.values, observed[starts])
    if len(ranks) < _MIN_SAMPLES:
        return copied
    # The chance that a window goes on matching is at most that of the commonest change, of either sign.
    chance = np.bincount(np.abs(np.diff(ranks))).max() / (len(ranks) - 1)
    if chance > 2 * _MAX_CHANCE:
        return copied
    length = max(_MIN_COPY_LENGTH, np.log(_FALSE_ALARM / len(ranks) ** 2) / np.log(chance))
    hashes = ranks.astype(np.uint64)
    window = 1
    while window < length:  # each pass joins two windows into one of twice the length
        mixed = hashes * _HASH_MULTIPLIER
        hashes = (mixed ^ (mixed >> np.uint64(29)))[:-window] * _HASH_MULTIPLIER + hashes[window:]
        window *= 2
    is_repeat = np.ones(len(hashes), bool)
    is_repeat[np.unique(hashes, return_index=True)[1]] = False
    in_repeat = interval_mask(len(ranks), np.flatnonzero(is_repeat), window)
    return np.repeat(in_repeat, np.diff(starts, append=len(observed)))


def _is_pile(count: int, rival: int, trials: int) -> bool:
    """Return whether a value occurs far more often than its commonest `rival`, and significantly in `trials` tries."""
    return bool(count > _PILE_RATIO * rival and special.pdtrc(count - 1, rival) * trials < _FALSE_ALARM)


def _on_polynomial(observed: Floats, order: int, step: float, is_exempt: Flags) -> Flags:
    """Return the samples inside stretches over which the differences of this order vanish for too long to be chance.

    step: that of the readout. Rounding moves a difference by up to half of it for each unit of its coefficients.
    is_exempt: the samples that may repeat. A difference that involves one is not counted.
    """
    flags = np.zeros(len(observed), bool)
    sizes = np.abs(np.diff(observed, order))
    is_counted = np.ones(len(sizes), bool)
    if is_exempt.any():
        is_counted = ~interval_mask(len(sizes), np.flatnonzero(is_exempt) - order, order + 1)
    if np.count_nonzero(is_counted) < _MIN_SAMPLES:
        return flags
    large = np.quantile(sizes[is_counted][:: len(sizes) // 4096 + 1], _LARGE_QUANTILE)
    # A held value is repeated exactly. Half a step more keeps the tolerance off the multiples of the step.
    rounding = step * (0.5 if order == 1 else 2 ** (order - 1) + 0.5)
    tolerance = max(rounding, _NEGLIGIBLE_DIFFERENCE * large)
    vanishes = (sizes < tolerance) & is_counted
    if not vanishes.any():
        return flags
    # By chance, a difference is about as likely to fall under the tolerance as in the likeliest other interval of
    # that width. That also holds if the differences are multiples of an unknown step.
    intervals = (sizes[is_counted & ~vanishes & (sizes < 2 * large)] / tolerance).astype(np.intp)
    likeliest = np.bincount(intervals, minlength=1).max() + 1
    chance = likeliest / (len(intervals) + likeliest)
    if chance > _MAX_CHANCE:
        return flags

    starts, stops = interval_edges(vanishes).T
    lengths = stops - starts
    is_small = (sizes < 3 * tolerance) & ~vanishes
    chances = np.maximum(chance, _fraction_in_flanks(is_small, ~vanishes, starts, stops))
    # Neighbouring differences share samples, so one that follows a vanishing one vanishes more easily.
    expected = len(sizes) * chances * np.minimum(order * chances, np.sqrt(chances)) ** (lengths - 1.0)
    at_least_as_long = len(lengths) - np.searchsorted(np.sort(lengths), lengths)
    is_flagged = expected < np.maximum(_FALSE_ALARM, _FALSE_DISCOVERIES * (at_least_as_long - _MIN_COPY_LENGTH))
    # The first sample of a stretch was measured. So was the last, unless the value was held.
    inner_lengths = lengths + max(order - 2, 0)
    return interval_mask(len(observed), starts[is_flagged] + 1, inner_lengths[is_flagged])


def _fraction_in_flanks(selected: Flags, among: Flags, starts: Indices, stops: Indices) -> Floats:
    """Return, for the flanks of each interval, the number of `selected` samples over the number of those `among`.

    One selected sample is discounted, since noise gives one now and then however loud it is.
    """
    before = np.clip(starts[:, None] - np.arange(1, _FLANK_SAMPLES + 1), 0, None)
    after = np.clip(stops[:, None] + np.arange(_FLANK_SAMPLES), None, len(selected) - 1)
    flanks = np.hstack([before, after])
    return np.asarray((selected[flanks].sum(axis=1) - 1) / np.maximum(among[flanks].sum(axis=1), 1))
