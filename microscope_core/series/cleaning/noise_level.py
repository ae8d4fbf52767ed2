"""Noise that changes its level: when, and by how much at the frequencies that the fit relies on."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen
from scipy import fft, special

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.series.cleaning.findings import Stretch
from microscope_core.series.cleaning.residual import Residual

_BLOCKS = 400
_FEWEST_IN_BLOCK = 8
# The signals' own band has at least this many independent values, so that a third of it gives a level to 7 %.
_REFERENCE_VALUES = 600
# Each wider band reaches this many times as high.
_BAND_RATIO = 4
# The log-likelihood that each change must gain. The luckiest stretch of calm noise gains about 9 for its two.
_CHANGE_PRICE = 11.0
# A smaller ratio of amplitudes is left alone: weighting it would gain under 3 % in σ.
_LEAST_RATIO = 1.3
# Dates from a wider band are used if the signals' own band agrees, with this chance of doing so by luck.
_CHANCE = 1e-3
# In a short stretch, the wider band's level counts for this many of the signals' own values.
_PRIOR_VALUES = 20
# A block with less than this share of its samples says little, and its filled residual is too quiet.
_LEAST_VALID = 0.4


@frozen(eq=False)
class BandPower:
    """The whitened residual up to `top` Hz, in blocks: its sum of squares, and that sum's value in steady noise."""

    top: float
    squares: Floats
    values: Floats

    def between(self, edges: Indices) -> tuple[Floats, Floats]:
        return np.add.reduceat(self.squares, edges[:-1]), np.add.reduceat(self.values, edges[:-1])


def block_edges(samples: int) -> Indices:
    return np.linspace(0, samples, min(_BLOCKS, max(samples // _FEWEST_IN_BLOCK, 1)) + 1).astype(np.intp)


def band_powers(
    residual: Residual, frequency: float, scale: Floats | None, vetoed: Flags | None
) -> Iterator[BandPower]:
    """From the band round `frequency` (Hz) to all frequencies. `scale` is the weighting that is already in use."""
    size, edges = residual.precision.size, block_edges(residual.samples)
    whitened = (residual.modes * np.sqrt(residual.precision.weight)).astype(np.complex64)
    # The lowest bins are the drift's.
    first = max(int(frequency / 3 * size / residual.fs), 4)
    whitened[:first] = 0
    lengths = np.diff(edges)
    valid = np.add.reduceat(residual.valid, edges[:-1], dtype=float) / lengths
    if vetoed is not None:
        valid *= ~np.logical_or.reduceat(vetoed, edges[:-1])
    earlier = 1.0 if scale is None else np.add.reduceat(scale**2, edges[:-1]) / lengths
    share = np.count_nonzero(residual.valid) / size
    top = max(6 * first, first + int(_REFERENCE_VALUES / 2 / share))
    while True:
        top = len(whitened) if 2 * top > len(whitened) else top
        short = min(fft.next_fast_len(max(4 * top, 4 * len(edges)), real=True), size)
        series = fft.irfft(whitened[:top], short) * np.float32(np.sqrt(short / size))
        squares = np.diff(_running_sum(series**2, edges * short / size)) * earlier
        values = lengths * valid * 2 * (top - first) / size
        yield BandPower(top * residual.fs / size, *(np.where(valid > _LEAST_VALID, x, 0.0) for x in (squares, values)))
        if top == len(whitened):
            return
        top *= _BAND_RATIO


def _running_sum(values: Floats, places: Floats) -> Floats:
    """Up to each of these rising, fractional places."""
    whole = np.minimum(places.astype(np.intp), len(values) - 1)
    parts = np.add.reduceat(values, np.r_[0, whole])[:-1] * (np.diff(whole, prepend=0) > 0)
    return np.asarray(np.cumsum(parts, dtype=float) + (places - whole) * values[whole])


def stretches_for_weighting(bands: list[BandPower], samples: int) -> tuple[Stretch, ...]:
    """The levels of the first band, between the dates of whichever band explains that one best.

    A wider band dates a change more finely, but noise may also change at the signals' frequencies alone, or elsewhere.
    """
    own, best, found = bands[0], 0.0, ()
    stretches: tuple[Stretch, ...] = found
    for band in bands:
        if len(edges := _changes(band)) < 3:
            continue
        (squares, values), (wide_squares, wide_values) = own.between(edges), band.between(edges)
        gain = float(np.sum(_likelihood(squares, values)) - _likelihood(squares.sum(), values.sum()))
        changes = len(edges) - 2
        score = gain - changes * (_CHANGE_PRICE / 2 if band is own else 1.0)
        if score > best and special.chdtrc(changes, 2 * gain) < _CHANCE:
            prior = (
                wide_squares / wide_values * (squares.sum() / values.sum()) / (wide_squares.sum() / wide_values.sum())
            )
            best = score
            stretches = _as_stretches(edges, squares + _PRIOR_VALUES * prior, values + _PRIOR_VALUES, samples)
    return stretches


def _likelihood(squares: Floats, values: Floats) -> Floats:
    """The greatest log-likelihood of a stretch with one level, but for a constant."""
    tiny = np.finfo(float).tiny
    return np.asarray(-values / 2 * np.log(np.maximum(squares, tiny) / np.maximum(values, 1e-30) + tiny))


def _changes(band: BandPower) -> Indices:
    """The blocks at which the level changes, with both ends: the best partition, by dynamic programming."""
    squares, values = (np.r_[0, np.cumsum(x)] for x in (band.squares, band.values))
    if not values[-1]:
        return np.array([0, len(band.values)])
    # In a wide band the gaps alone move the level by more than its error, so a change must also be of some size.
    temper = min(1.0, 2 / np.log(_LEAST_RATIO) ** 2 / np.median(band.values[band.values > 0]))
    best, previous = np.zeros(len(values)), np.zeros(len(values), np.intp)
    counts = values[:, None] - values  # of the stretch that stops at the row's block and starts at the column's
    gains = temper * _likelihood(np.abs(squares[:, None] - squares), np.abs(counts)) - _CHANGE_PRICE
    gains[:, 1:][(counts[:, 1:] < _FEWEST_IN_BLOCK) | (values[1:] < _FEWEST_IN_BLOCK)] = -np.inf
    for stop in range(1, len(values)):
        scores = best[:stop] + gains[stop, :stop]
        previous[stop] = scores.argmax()
        best[stop] = scores[previous[stop]]
    edges = [len(values) - 1]
    while edges[-1]:
        edges.append(int(previous[edges[-1]]))
    return np.array(edges[::-1])


def _as_stretches(edges: Indices, squares: Floats, values: Floats, samples: int) -> tuple[Stretch, ...]:
    levels, places = np.sqrt(squares / np.maximum(values, 1e-30)), block_edges(samples)[edges]
    if len(levels) < 2 or levels.max() < _LEAST_RATIO * levels.min():
        return ()
    order = np.argsort(levels)
    usual = levels[order[np.searchsorted(np.cumsum(np.diff(places)[order]), samples / 2)]]
    # A dead stretch must not take all the weight.
    levels = np.maximum(levels / usual, 0.05)
    return tuple(Stretch(int(a), int(b), float(level)) for a, b, level in zip(places, places[1:], levels, strict=False))
