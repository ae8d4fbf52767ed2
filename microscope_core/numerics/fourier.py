"""Real FFTs of long series, as two rounds of short ones (the four-step algorithm).

One long transform runs without vector instructions and falls out of the processor's cache. Laid out as a grid, the
series is many short transforms, which scipy does several at a time and within the cache.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats

# These lengths follow from a cache of about 1 MB. They change the speed and the rounding, and nothing else.
_SHORTEST = 1 << 16
# scipy transforms four rows at once by itself, which is as fast for as long as they fit in the cache.
_SHORTEST_OF_SEVERAL = 1 << 19
_FEWEST_ROWS, _MOST_ROWS = 64, 800


def rfft(rows: Floats, size: int) -> Complexes:
    """`scipy.fft.rfft(rows, size)` of a float array, shape (…, n): X_k = Σ_t x_t exp(−2πi k t/size)."""
    if not (height := _height(size, rows.shape)):
        return fft.rfft(rows, size)
    # Whole lines of `height` frequencies, of which the surplus is cut off at the end.
    lines, half = size // 2 // height + 1, height // 2 + 1
    modes = np.empty((*rows.shape[:-1], lines, height), np.result_type(rows.dtype, np.complex64))
    for index in np.ndindex(rows.shape[:-1]):
        grid = _forward(rows[index], size, height)
        modes[index][:, :half] = grid[:lines]
        np.conjugate(grid[: -lines - 1 : -1, height - half : 0 : -1], out=modes[index][:, half:])
    return modes.reshape(*rows.shape[:-1], -1)[..., : size // 2 + 1]


def irfft(modes: Floats | Complexes, size: int) -> Floats:
    """The inverse of `rfft`: shape (…, size) from (…, size // 2 + 1)."""
    if not (height := _height(size, modes.shape)):
        return fft.irfft(modes, size)
    complex_type = np.result_type(modes.dtype, np.complex64)
    rows = np.empty((*modes.shape[:-1], size), np.finfo(complex_type).dtype)
    for index in np.ndindex(modes.shape[:-1]):
        grid = np.concatenate(_on_grid(modes[index], size, height), dtype=complex_type)
        rows[index] = _backward(grid, height)
    return rows


def convolve(rows: Floats, gain: Floats | Complexes, size: int) -> Floats:
    """Each row, shape (r, ≤ size), filtered on a circle of `size` samples by `gain` at the real FFT's frequencies.

    Returns irfft(gain × rfft(rows)), shape (r, size); `gain` has shape (size // 2 + 1,). A delay of one sample:

    >>> import numpy as np
    >>> from microscope_core.numerics import convolve
    >>> delay = np.exp(-2j * np.pi * np.fft.rfftfreq(4))
    >>> convolve(np.array([[1.0, 2.0, 3.0, 4.0]]), delay, size=4).round(6).tolist()
    [[4.0, 1.0, 2.0, 3.0]]
    """
    if not has_grid(size, rows.shape) or np.shape(gain) != (size // 2 + 1,):
        modes = fft.rfft(rows, size)
        modes *= gain  # in place, so that single precision stays single
        return fft.irfft(modes, size, overwrite_x=True)
    return convolve_on_grid(rows, gain_on_grid(gain, size), size)


def gain_on_grid(gain: Floats | Complexes, size: int) -> Complexes:
    """`gain` as `convolve_on_grid` takes it. Whoever filters many times keeps it."""
    return np.concatenate(_on_grid(gain, size, _height(size, (size,))), dtype=np.result_type(gain.dtype, np.complex64))


def convolve_on_grid(rows: Floats, gain: Complexes, size: int) -> Floats:
    """`convolve`, for a size that `has_grid`."""
    height, filtered = _height(size, (size,)), []
    for index in np.ndindex(rows.shape[:-1]):
        grid = _forward(rows[index], size, height)
        grid *= gain
        filtered.append(_backward(grid, height))
    return (filtered[0] if len(filtered) == 1 else np.array(filtered)).reshape(*rows.shape[:-1], size)


def has_grid(size: int, shape: tuple[int, ...]) -> bool:
    return bool(_height(size, shape))


def spectrum_frequencies(size: int, fs: float) -> Floats:
    """Those of a real FFT, in Hz. The first stands for all that is slower than one cycle, and lies at a quarter."""
    frequencies = fft.rfftfreq(size, 1 / fs)
    frequencies[0] = frequencies[1] / 4
    return frequencies


def _height(size: int, shape: tuple[int, ...]) -> int:
    """The length of the first round's transforms; 0 if one plain transform serves better."""
    if size < (_SHORTEST if math.prod(shape[:-1]) < 4 else _SHORTEST_OF_SEVERAL):
        return 0
    # An even width puts the Nyquist frequency at the start of a line.
    heights = range(min(_MOST_ROWS, math.isqrt(size)), _FEWEST_ROWS, -1)
    return next((height for height in heights if size % (2 * height) == 0), 0)


def _forward(row: Floats, size: int, height: int) -> Complexes:
    """The transform as a grid: entry (i, j) is frequency i × height + j, for j up to height/2."""
    row = row[:size] if len(row) >= size else np.pad(row, (0, size - len(row)))
    grid = fft.rfft(row.reshape(height, -1).T)
    grid *= _twiddles(size, height, grid.dtype, -1)
    return fft.fft(grid, axis=0, overwrite_x=True)


def _backward(grid: Complexes, height: int) -> Floats:
    grid = fft.ifft(grid, axis=0, overwrite_x=True)
    grid *= _twiddles(len(grid) * height, height, grid.dtype, 1)
    return fft.irfft(grid.T, height, axis=0, overwrite_x=True).ravel()


def _on_grid(values: Floats | Complexes, size: int, height: int) -> tuple[Any, Any]:
    """Values at the real FFT's frequencies, laid out as the grid's lines of positive and of negative frequencies."""
    positive, mirrored = (part.reshape(-1, height)[:, : height // 2 + 1] for part in (values[:-1], values[:0:-1]))
    return positive, mirrored.conj()


@lru_cache(maxsize=4)
def _twiddles(size: int, height: int, dtype: np.dtype[Any], sign: int) -> Complexes:
    """exp(±2πi i j/size) on the grid, as the product of two small tables."""
    width, angles = size // height, sign * 2j * np.pi / size * np.arange(height // 2 + 1)
    coarse, fine = (np.exp(np.outer(steps, angles)) for steps in (np.arange(0, width, 64), np.arange(64)))
    table: Complexes = (coarse[:, None] * fine).reshape(-1, len(angles))[:width].astype(dtype, copy=False)
    return table
