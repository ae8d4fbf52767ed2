"""Real FFTs and circular convolutions of long series, by the four-step FFT algorithm (Bailey 1990).

One long transform runs without vector instructions and falls out of the processor's cache. So a transform of
size = height × width samples is split into many short ones, which scipy does several at a time and within the cache:

1. Write the series as a matrix of `height` rows, transpose it, and take `width` real FFTs of length `height`.
2. Multiply entry (i, j) by the twiddle factor exp(−2πi i j/size).
3. Take complex FFTs of length `width` along the other axis.
4. Read the result in order: entry (i, j) is frequency bin i × height + j.

The array after step 3 is called the grid. The series is real, so the grid holds only the columns j ≤ height/2, and
conjugate symmetry gives the rest. A convolution multiplies on the grid itself, and so skips step 4.

Short series, and sizes with no suitable factor, go to `scipy.fft` directly. The results differ only by rounding. The
solvers, the cleaning and the frequency scan take their long transforms from here.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats

# The next four lengths follow from a cache of about 1 MB. They change the speed and the rounding, and nothing else.

# The shortest transform, in samples, that the four-step algorithm takes.
_MIN_SIZE = 1 << 16
# The shortest if there are four rows or more. scipy transforms four rows at once, which is as fast while they fit in
# the cache.
_MIN_SIZE_OF_MANY_ROWS = 1 << 19
# The transforms of step 1 must be longer than this many samples.
_MIN_HEIGHT = 64
# The transforms of step 1 have at most this many samples.
_MAX_HEIGHT = 800


def rfft(rows: Floats, size: int) -> Complexes:
    """Return X_k = Σ_t x_t exp(−2πi k t/size) of each row, shape (…, size // 2 + 1), as `scipy.fft.rfft` does.

    `rows` is a float array of shape (…, n). Each row is padded with zeros, or cut, to `size` samples.
    """
    height = _grid_height(size, rows.shape)
    if not height:
        return fft.rfft(rows, size)
    # The output is built in whole rows of `height` bins, and the surplus is cut off at the end.
    output_rows = size // 2 // height + 1
    columns = height // 2 + 1
    modes = np.empty((*rows.shape[:-1], output_rows, height), np.result_type(rows.dtype, np.complex64))
    for index in np.ndindex(rows.shape[:-1]):
        grid = _series_to_grid(rows[index], size, height)
        modes[index][:, :columns] = grid[:output_rows]
        # The columns that the grid lacks follow from X_k = conj(X_{size − k}).
        np.conjugate(grid[: -output_rows - 1 : -1, height - columns : 0 : -1], out=modes[index][:, columns:])
    return modes.reshape(*rows.shape[:-1], -1)[..., : size // 2 + 1]


def irfft(modes: Floats | Complexes, size: int) -> Floats:
    """Return the real rows, shape (…, size), whose `rfft` is `modes`, shape (…, size // 2 + 1)."""
    height = _grid_height(size, modes.shape)
    if not height:
        return fft.irfft(modes, size)
    complex_type = np.result_type(modes.dtype, np.complex64)
    rows = np.empty((*modes.shape[:-1], size), np.finfo(complex_type).dtype)
    for index in np.ndindex(modes.shape[:-1]):
        grid = np.concatenate(_grid_halves(modes[index], height), dtype=complex_type)
        rows[index] = _grid_to_series(grid, height)
    return rows


def convolve(rows: Floats, gain: Floats | Complexes, size: int) -> Floats:
    """Return the circular convolution irfft(gain × rfft(rows)), shape (r, size).

    rows: shape (r, n) with n ≤ size. They are padded with zeros to `size` samples.
    gain: the filter's frequency response at the real FFT's frequencies, shape (size // 2 + 1,).

    A delay of one sample:

    >>> import numpy as np
    >>> from microscope_core.numerics import convolve
    >>> delay = np.exp(-2j * np.pi * np.fft.rfftfreq(4))
    >>> convolve(np.array([[1.0, 2.0, 3.0, 4.0]]), delay, size=4).round(6).tolist()
    [[4.0, 1.0, 2.0, 3.0]]
    """
    if not uses_grid(size, rows.shape) or np.shape(gain) != (size // 2 + 1,):
        modes = fft.rfft(rows, size)
        modes *= gain  # in place, so that single precision stays single
        return fft.irfft(modes, size, overwrite_x=True)
    return convolve_on_grid(rows, gain_on_grid(gain, size), size)


def gain_on_grid(gain: Floats | Complexes, size: int) -> Complexes:
    """Return a frequency response, shape (size // 2 + 1,), rearranged as the grid that `convolve_on_grid` takes.

    A caller that applies one filter many times can store the result.
    """
    height = _grid_height(size, (size,))
    return np.concatenate(_grid_halves(gain, height), dtype=np.result_type(gain.dtype, np.complex64))


def convolve_on_grid(rows: Floats, gain: Complexes, size: int) -> Floats:
    """Return what `convolve` does, given a `gain` from `gain_on_grid`. `uses_grid` must be true for this size."""
    height = _grid_height(size, (size,))
    filtered = []
    for index in np.ndindex(rows.shape[:-1]):
        grid = _series_to_grid(rows[index], size, height)
        grid *= gain
        filtered.append(_grid_to_series(grid, height))
    stacked = filtered[0] if len(filtered) == 1 else np.array(filtered)  # a single row is not copied
    return stacked.reshape(*rows.shape[:-1], size)


def uses_grid(size: int, shape: tuple[int, ...]) -> bool:
    """Return whether an array of this `shape` is transformed to length `size` by the four-step algorithm."""
    return bool(_grid_height(size, shape))


def spectrum_frequencies(size: int, fs: float) -> Floats:
    """Return the frequencies in Hz at which to tabulate a spectrum for a real FFT of `size` samples at `fs` Hz.

    They are the FFT's own, except that zero is moved to a quarter of the first bin, because a `Spectrum` needs positive
    frequencies. That point stands for everything slower than one cycle in `size` samples.
    """
    frequencies = fft.rfftfreq(size, 1 / fs)
    frequencies[0] = frequencies[1] / 4
    return frequencies


def _grid_height(size: int, shape: tuple[int, ...]) -> int:
    """Return the length of the transforms of step 1 for an array of this `shape`, or 0 if a plain FFT serves better."""
    row_count = math.prod(shape[:-1])
    min_size = _MIN_SIZE if row_count < 4 else _MIN_SIZE_OF_MANY_ROWS
    if size < min_size:
        return 0
    for height in range(min(_MAX_HEIGHT, math.isqrt(size)), _MIN_HEIGHT, -1):
        # The width must be even, which puts the Nyquist frequency at the start of a row of the grid.
        if size % (2 * height) == 0:
            return height
    return 0


def _series_to_grid(row: Floats, size: int, height: int) -> Complexes:
    """Return the grid of one series, by steps 1 to 3. Its shape is (size // height, height // 2 + 1)."""
    row = row[:size] if len(row) >= size else np.pad(row, (0, size - len(row)))
    grid = fft.rfft(row.reshape(height, -1).T)
    grid *= _twiddle_factors(size, height, grid.dtype, -1)
    return fft.fft(grid, axis=0, overwrite_x=True)


def _grid_to_series(grid: Complexes, height: int) -> Floats:
    """Return the real series, shape (size,), whose transform is `grid`. The grid may be overwritten."""
    grid = fft.ifft(grid, axis=0, overwrite_x=True)
    grid *= _twiddle_factors(len(grid) * height, height, grid.dtype, 1)
    return fft.irfft(grid.T, height, axis=0, overwrite_x=True).ravel()


def _grid_halves(values: Floats | Complexes, height: int) -> tuple[Any, Any]:
    """Rearrange `values` at a real FFT's frequencies as a grid, and return its upper and its lower half.

    The upper half holds the frequencies below the Nyquist frequency. The lower half holds the rest, which are the
    negative frequencies, by conjugate symmetry.
    """
    columns = height // 2 + 1
    positive = values[:-1].reshape(-1, height)[:, :columns]
    mirrored = values[:0:-1].reshape(-1, height)[:, :columns]
    return positive, mirrored.conj()


@lru_cache(maxsize=4)
def _twiddle_factors(size: int, height: int, dtype: np.dtype[Any], sign: int) -> Complexes:
    """Return exp(sign × 2πi i j/size) for each entry (i, j) of the grid."""
    width = size // height
    exponents = sign * 2j * np.pi / size * np.arange(height // 2 + 1)
    # With i = 64 a + b, the table is the product of one for a and one for b, which needs far fewer exponentials.
    coarse = np.exp(np.outer(np.arange(0, width, 64), exponents))
    fine = np.exp(np.outer(np.arange(64), exponents))
    table: Complexes = (coarse[:, None] * fine).reshape(-1, len(exponents))[:width].astype(dtype, copy=False)
    return table
