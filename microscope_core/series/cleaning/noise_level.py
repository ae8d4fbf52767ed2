"""Change-point detection in the noise variance, at the frequencies on which a fit relies.

The cleaning's `search` uses the result to weight down the stretches in which the noise is louder. The steps are:

1. Whiten the fit's residual, and filter it to a band round the frequency of the signal that the fit is to measure.
   Do the same for ever wider bands. Sum the squares in up to 400 blocks of time.
2. In each band, split the blocks into stretches of constant variance, by maximising the Gaussian likelihood less a
   penalty for each change. This is optimal partitioning by dynamic programming (Jackson et al. 2005).
3. Take the partition that best explains the signal's band, and measure that band's level in each of its stretches.

A wider band dates a change more finely. But the noise may change only at the signal's frequency, or only elsewhere, so
the signal's band decides. "dof" stands for degrees of freedom, the number of independent values in a sum of squares.
"""

from collections.abc import Iterator

import numpy as np
from attrs import frozen
from scipy import fft, special

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.series.cleaning.detections import NoiseStretch
from microscope_core.series.cleaning.residual import Residual

# The series is cut into at most this many blocks. More would date a change better, at a cost that grows as the square.
_MAX_BLOCKS = 400
# A block has at least this many samples, so a short series has fewer blocks.
_MIN_BLOCK_SAMPLES = 8
# A change needs at least this many dof on each side, since fewer say next to nothing about a level.
_MIN_STRETCH_DOF = 8
# The signal's band has at least this many dof, so that a third of the series gives a level to 7 %.
_SIGNAL_BAND_DOF = 600
# Each wider band reaches this many times as high in frequency as the one before it.
_BAND_RATIO = 4
# The bins below this one belong to the drift, and are in no band.
_LOWEST_BIN = 4
# The log-likelihood that each change must gain. In stationary noise, the most extreme stretch gains about 9 for its two
# changes together.
_CHANGE_PENALTY = 11.0
# The stretches are scored for this many end points at a time, which keeps the arrays in the processor's cache.
_STOPS_PER_CHUNK = 48
# Noise whose amplitude changes by a smaller ratio than this is left alone. Weighting it would gain under 3 % in σ.
_MIN_LEVEL_RATIO = 1.3
# A partition is used only if the signal's band confirms it, in a likelihood-ratio test with a p-value under this.
_MAX_P_VALUE = 1e-3
# The level in the band that gave the partition serves as a prior worth this many dof. It steadies short stretches.
_PRIOR_DOF = 20
# A block needs more than this fraction of valid samples. With fewer it says little, and its filled gaps are too quiet.
_MIN_VALID_FRACTION = 0.4
# No stretch's relative amplitude is put below this, so that a stretch of dead data cannot take all the weight.
_MIN_LEVEL = 0.05


@frozen(eq=False)
class BandPower:
    """The power of the whitened residual in one frequency band, block by block. Unusable blocks hold zeros.

    top: the band's upper edge, in Hz.
    squares: shape (blocks,), the sum of squares in each block.
    dof: shape (blocks,), each block's degrees of freedom, which is the mean of `squares` in stationary noise.
    """

    top: float
    squares: Floats
    dof: Floats

    def sum_between(self, edges: Indices) -> tuple[Floats, Floats]:
        """Return the sum of squares and the dof of each stretch. `edges` are block indices, with both ends included."""
        return np.add.reduceat(self.squares, edges[:-1]), np.add.reduceat(self.dof, edges[:-1])


def _block_edges(samples: int) -> Indices:
    """Return the first sample of each block, followed by `samples`, which is the length of the series."""
    blocks = min(_MAX_BLOCKS, max(samples // _MIN_BLOCK_SAMPLES, 1))
    return np.linspace(0, samples, blocks + 1).astype(np.intp)


def band_powers(
    residual: Residual, frequency: float, scale: Floats | None, vetoed: Flags | None
) -> Iterator[BandPower]:
    """Yield the power in the signal's band, and then in ever wider bands up to the Nyquist frequency.

    Every band starts at a third of the signal's `frequency`, which is in Hz. The first reaches at least twice that
    frequency.

    scale: shape (n,), the relative noise amplitude by which the residual has been divided, if any. It is undone here.
    vetoed: shape (n,), or None. A block that holds a flagged sample is not used.
    """
    fft_size = residual.precision.size
    whitened = (residual.modes * np.sqrt(residual.precision.weight)).astype(np.complex64)
    first_bin = max(int(frequency / 3 * fft_size / residual.fs), _LOWEST_BIN)
    whitened[:first_bin] = 0

    edges = _block_edges(residual.samples)
    lengths = np.diff(edges)
    valid_fraction = np.add.reduceat(residual.valid, edges[:-1], dtype=float) / lengths
    if vetoed is not None:
        valid_fraction *= ~np.logical_or.reduceat(vetoed, edges[:-1])
    is_usable = valid_fraction > _MIN_VALID_FRACTION
    variance_divided_out = 1.0 if scale is None else np.add.reduceat(scale**2, edges[:-1]) / lengths

    # Each frequency bin holds two dof, less the part that falls in the gaps and in the FFT's padding.
    observed_fraction = np.count_nonzero(residual.valid) / fft_size
    top_bin = max(6 * first_bin, first_bin + int(_SIGNAL_BAND_DOF / 2 / observed_fraction))
    while True:
        if 2 * top_bin > len(whitened):
            top_bin = len(whitened)
        # A shorter inverse FFT gives the band-limited series on fewer points. The factor preserves its sum of squares.
        short_size = min(fft.next_fast_len(max(4 * top_bin, 4 * len(edges)), real=True), fft_size)
        series = fft.irfft(whitened[:top_bin], short_size) * np.float32(np.sqrt(short_size / fft_size))
        squares = np.diff(_cumulative_sum_at(series**2, edges * short_size / fft_size)) * variance_divided_out
        dof = lengths * valid_fraction * 2 * (top_bin - first_bin) / fft_size
        top = top_bin * residual.fs / fft_size
        yield BandPower(top, np.where(is_usable, squares, 0.0), np.where(is_usable, dof, 0.0))
        if top_bin == len(whitened):
            return
        top_bin *= _BAND_RATIO


def _cumulative_sum_at(values: Floats, positions: Floats) -> Floats:
    """Return the sum of `values` up to each of the rising `positions`. A fractional position takes part of a value."""
    indices = np.minimum(positions.astype(np.intp), len(values) - 1)
    # For an empty range `reduceat` gives an element instead of zero, so those entries are cleared.
    is_not_empty = np.diff(indices, prepend=0) > 0
    sums_between = np.add.reduceat(values, np.r_[0, indices])[:-1] * is_not_empty
    return np.asarray(np.cumsum(sums_between, dtype=float) + (positions - indices) * values[indices])


def stretches_for_weighting(bands: list[BandPower], samples: int) -> tuple[NoiseStretch, ...]:
    """Return the stretches of constant noise level in the signal's band; none if that level does not change enough.

    bands: what `band_powers` yields, with the signal's band first.
    samples: the length of the series.
    """
    signal_band = bands[0]
    best_score = 0.0
    stretches: tuple[NoiseStretch, ...] = ()
    for band in bands:
        edges = _optimal_partition(band)
        changes = len(edges) - 2
        if changes < 1:
            continue
        squares, dof = signal_band.sum_between(edges)
        gain = float(np.sum(_log_likelihood(squares, dof)) - _log_likelihood(squares.sum(), dof.sum()))
        # Changes that were searched for in the signal's band itself gain more by chance, and so are penalised more.
        penalty = _CHANGE_PENALTY / 2 if band is signal_band else 1.0
        score = gain - changes * penalty
        if score > best_score and special.chdtrc(changes, 2 * gain) < _MAX_P_VALUE:
            best_score = score
            # The prior is this band's variance in each stretch, scaled to the overall variance of the signal's band.
            band_squares, band_dof = band.sum_between(edges)
            signal_variance = squares.sum() / dof.sum()
            band_variance = band_squares.sum() / band_dof.sum()
            prior = band_squares / band_dof * signal_variance / band_variance
            stretches = _make_stretches(edges, squares + _PRIOR_DOF * prior, dof + _PRIOR_DOF, samples)
    return stretches


def _log_likelihood(squares: Floats, dof: Floats) -> Floats:
    """Return each stretch's Gaussian log-likelihood at its best variance, squares / dof, apart from a constant."""
    tiny = np.finfo(float).tiny
    variance = np.maximum(squares, tiny) / np.maximum(dof, 1e-30)
    return np.asarray(-dof / 2 * np.log(variance + tiny))


def _optimal_partition(band: BandPower) -> Indices:
    """Return the edges of the stretches that maximise the penalised likelihood, as block indices with both ends."""
    cumulative_squares = np.r_[0, np.cumsum(band.squares)]
    cumulative_dof = np.r_[0, np.cumsum(band.dof)]
    blocks = len(band.dof)
    if not cumulative_dof[-1]:
        return np.array([0, blocks])
    # In a wide band the gaps alone move the level by more than its statistical error. So the likelihood is scaled down
    # until a typical block measures the variance only to about ln(_MIN_LEVEL_RATIO), and a change must be of some size.
    max_block_dof = 2 / np.log(_MIN_LEVEL_RATIO) ** 2
    tempering = min(1.0, max_block_dof / np.median(band.dof[band.dof > 0]))

    def score_stretches(stops: slice) -> Floats:
        """Return a matrix whose entry [stop − stops.start, start] scores the stretch of blocks start ≤ i < stop."""
        squares = cumulative_squares[stops, None] - cumulative_squares[: stops.stop]
        dof = cumulative_dof[stops, None] - cumulative_dof[: stops.stop]
        scores = tempering * _log_likelihood(np.abs(squares), np.abs(dof)) - _CHANGE_PENALTY
        # A stretch that begins with a change must hold enough dof, and so must the blocks before it.
        is_too_short = (dof[:, 1:] < _MIN_STRETCH_DOF) | (cumulative_dof[1 : stops.stop] < _MIN_STRETCH_DOF)
        scores[:, 1:][is_too_short] = -np.inf
        return scores

    # For the blocks before each `stop`, find the best partition's score and the start of its last stretch.
    best_score = np.zeros(blocks + 1)
    last_start = np.zeros(blocks + 1, np.intp)
    for first in range(1, blocks + 1, _STOPS_PER_CHUNK):
        for stop, stretch_scores in enumerate(score_stretches(slice(first, first + _STOPS_PER_CHUNK)), first):
            scores = best_score[:stop] + stretch_scores[:stop]
            last_start[stop] = scores.argmax()
            best_score[stop] = scores[last_start[stop]]
    edges = [blocks]
    while edges[-1] > 0:
        edges.append(int(last_start[edges[-1]]))
    return np.array(edges[::-1])


def _make_stretches(edges: Indices, squares: Floats, dof: Floats, samples: int) -> tuple[NoiseStretch, ...]:
    """Return the stretches with their amplitudes relative to the median over time; none if those differ too little.

    edges: the stretches' edges as block indices, with both ends included.
    squares, dof: the sum of squares and the degrees of freedom of each stretch.
    """
    levels = np.sqrt(squares / np.maximum(dof, 1e-30))
    if len(levels) < 2 or levels.max() < _MIN_LEVEL_RATIO * levels.min():
        return ()
    sample_edges = _block_edges(samples)[edges]
    quietest_first = np.argsort(levels)
    cumulative_length = np.cumsum(np.diff(sample_edges)[quietest_first])
    median_level = levels[quietest_first[np.searchsorted(cumulative_length, samples / 2)]]
    levels = np.maximum(levels / median_level, _MIN_LEVEL)
    return tuple(
        NoiseStretch(int(start), int(stop), float(level))
        for start, stop, level in zip(sample_edges[:-1], sample_edges[1:], levels, strict=True)
    )
