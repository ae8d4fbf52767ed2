"""Measuring the frequency and amplitude of the strongest sinusoid (spectral line) in a series with gaps.

The method is the usual single-tone estimate, a periodogram's peak refined by nonlinear least squares:

1. Average the valid samples in short blocks, to save time, and subtract a straight line.
2. Find the highest peak of the block means' FFT, zero-padded to four times their length.
3. Near that peak, search for the frequency at which a sinusoid plus a straight line leaves the least residual, by
   Brent's bounded method.
4. Correct the amplitude for the attenuation by the block averaging.

The pipeline uses it to measure the frequencies of the gravity signal and of the calibrations' excitations in the data
themselves, instead of trusting their nominal values.
"""

import numpy as np
from attrs import frozen
from scipy import fft, optimize

from microscope_core.data.arrays import Flags, Floats, Indices

# The refinement uses at most this many block means. They fix a frequency far finer than a bin, and more only cost time.
_MAX_FITTED_POINTS = 1 << 16
# The longest block, in samples. At the mission's 4 Hz it preserves every line of interest, all under 0.02 Hz.
_MAX_BLOCK_LENGTH = 16
# The blocks are shortened, down to one sample, so that there are at least this many.
_MIN_BLOCKS = 2048
# If more than this fraction of the blocks have no gap, only those are used, since gaps cause no error in their means.
_MIN_COMPLETE_FRACTION = 0.2
# No line is sought in fewer usable blocks than this, since the fit has five parameters.
_MIN_USABLE_BLOCKS = 8
# With fewer cycles than this over the series, a sinusoid cannot be told from a drift.
_MIN_CYCLES = 1.5


@frozen
class Line:
    """A sinusoid, or spectral line, as `strongest_line` measures it.

    frequency: in Hz.
    amplitude: in the series' unit.
    share: the fraction of the detrended series' variance that the sinusoid explains, from 0 to 1. A long series is
        averaged in blocks first, so its fast noise does not count in full.

    A sinusoid of amplitude 2 has variance 2, so with unit noise it explains two thirds of the total:

    >>> import numpy as np
    >>> from microscope_core.numerics import strongest_line
    >>> y = 2 * np.sin(2 * np.pi * 0.01 * np.arange(4000)) + np.random.default_rng(0).standard_normal(4000)
    >>> round(strongest_line(y, np.ones(4000, bool), fs=1.0).share, 1)
    0.7
    """

    frequency: float
    amplitude: float
    share: float


# What `strongest_line` returns if it finds no sinusoid.
_NO_LINE = Line(frequency=0.0, amplitude=0.0, share=0.0)


def strongest_line(values: Floats, valid: Flags, fs: float) -> Line:
    """Return the sinusoid that, with a straight line, best fits the `valid` ones of `values`, shape (n,), at `fs` Hz.

    The series is first averaged over blocks of up to 16 samples, so a line above fs/32 is found only if it holds most
    of the variance. The result is all zeros if the series has too few valid samples, does not vary about a straight
    line, or has under 1.5 cycles of its best sinusoid.

    >>> import numpy as np
    >>> from microscope_core.numerics import strongest_line
    >>> t = np.arange(4000) / 4.0
    >>> line = strongest_line(3 * np.sin(2 * np.pi * 0.0123 * t), valid=(t < 400) | (t > 450), fs=4.0)
    >>> print(f"{line.frequency:.4f} Hz, amplitude {line.amplitude:.1f}")
    0.0123 Hz, amplitude 3.0
    """
    block_length = int(np.clip(len(values) // _MIN_BLOCKS, 1, _longest_block(values, valid)))
    blocks = len(values) // block_length
    means, times = _block_means(values, valid, block_length)
    if len(means) < _MIN_USABLE_BLOCKS:
        return _NO_LINE
    detrended = means - np.polynomial.Polynomial.fit(times, means, 1)(times)
    scale = float(detrended.std())
    if scale <= 1e-12 * np.abs(means).max():  # only rounding error is left
        return _NO_LINE

    size = fft.next_fast_len(4 * blocks, real=True)
    zero_filled = np.zeros(size)
    zero_filled[times] = detrended
    peak_bin = 1 + int(np.argmax(np.abs(fft.rfft(zero_filled)[1:])))

    stride = -(-len(times) // _MAX_FITTED_POINTS)  # rounded up
    times = times[::stride]
    normalised = detrended[::stride] / scale

    def fit_sinusoid(fractional_bin: float) -> tuple[float, float]:
        """Fit `normalised` at this frequency, in bins of the FFT. Return the mean square residual and the amplitude."""
        phase = 2 * np.pi * fractional_bin / size * times
        basis = np.array([np.cos(phase), np.sin(phase), np.ones(len(times)), times / blocks])
        coefficients = np.linalg.lstsq(basis @ basis.T, basis @ normalised)[0]
        mean_square = float(np.mean((normalised - coefficients @ basis) ** 2))
        return mean_square, float(np.hypot(*coefficients[:2]))

    # The search is over an offset from the peak, because the optimiser's tolerance grows with its argument.
    search = optimize.minimize_scalar(
        lambda offset: fit_sinusoid(peak_bin + offset)[0], bounds=(-1.5, 1.5), options={"xatol": 1e-8}
    )
    best_bin = peak_bin + float(search.x)
    cycles_per_block = best_bin / size
    if cycles_per_block * blocks < _MIN_CYCLES:
        return _NO_LINE
    unexplained, amplitude = fit_sinusoid(best_bin)
    averaging_gain = float(np.sinc(cycles_per_block) / np.sinc(cycles_per_block / block_length))
    return Line(cycles_per_block * fs / block_length, amplitude * scale / averaging_gain, max(0.0, 1 - unexplained))


def _block_means(values: Floats, valid: Flags, block_length: int) -> tuple[Floats, Indices]:
    """Return the mean of the valid samples in each usable block of the series, and the index of each such block.

    A block is usable if it has no gap. If few blocks are complete, any block with a valid sample is usable.
    """
    blocks = len(values) // block_length
    valid_by_block = valid[: blocks * block_length].reshape(blocks, block_length)
    is_complete = valid_by_block.all(axis=1)
    usable = is_complete if is_complete.mean() > _MIN_COMPLETE_FRACTION else valid_by_block.any(axis=1)
    sums = np.where(valid, values, 0.0)[: blocks * block_length].reshape(blocks, block_length).sum(axis=1)
    return sums[usable] / valid_by_block.sum(axis=1)[usable], np.flatnonzero(usable)


def _longest_block(values: Floats, valid: Flags) -> int:
    """Return the most samples that may be averaged into one block without aliasing a dominant line.

    If one fast line holds most of the power at the start of the series, as gravity does when the satellite spins fast,
    then at least four blocks must span its period.
    """
    head_valid = valid[: 2 * _MIN_BLOCKS]
    if not head_valid.any():
        return _MAX_BLOCK_LENGTH
    head = values[: len(head_valid)]
    centred = np.where(head_valid, head - head[head_valid].mean(), 0.0)
    power = np.abs(fft.rfft(centred)) ** 2
    peak_bin = max(int(np.argmax(power)), 1)
    is_dominant = power[peak_bin - 1 : peak_bin + 2].sum() > 0.5 * power.sum()
    if not is_dominant:
        return _MAX_BLOCK_LENGTH
    quarter_period = len(head) // (4 * peak_bin)
    return int(np.clip(quarter_period, 1, _MAX_BLOCK_LENGTH))
