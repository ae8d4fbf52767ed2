"""Cosine dictionaries. Each is a tight frame: synthesis is the transpose of analysis, and undoes it."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from microscope_core.numerics import frequency_groups

Floats = NDArray[np.floating]
Indices = NDArray[np.intp]

_BLOCK = 128
_COARSEST = 1024
# With less than this many observed samples' worth of coefficients, a group can be quiet by chance.
_FEWEST_OBSERVED = 48


class Dictionary(Protocol):
    @property
    def groups(self) -> Indices:
        """Where each run of coefficients starts that should have about the same variance."""
        ...

    def analyse(self, series: Floats) -> Floats: ...

    def synthesise(self, coefficients: Floats) -> Floats: ...


def _groups(count: int, observed: float) -> Indices:
    usual, narrowest = int(np.clip(count // 48, 4, 128)), round(_FEWEST_OBSERVED / observed)

    def width(start: int) -> int:
        # The first groups are narrower: each spans octaves, over which the noise changes most.
        return max(min(usual, max(narrowest, start // 4)), start // 12)

    return frequency_groups(count, width)


class Global:
    """One cosine transform of the whole series, of which the share `observed` is not in gaps."""

    def __init__(self, size: int, observed: float = 1.0) -> None:
        self.groups = _groups(size, observed)

    def analyse(self, series: Floats) -> Floats:
        return fft.dct(series, norm="ortho")

    def synthesise(self, coefficients: Floats) -> Floats:
        return fft.idct(coefficients, norm="ortho")


class Multiscale:
    """Local cosine transforms of the octave bands of a wavelet transform; blocks double in length at each octave.

    The bands are cut from the global transform with smooth windows whose squares sum to one, so each is held at its
    own rate. Slower than the last octave, the global coefficients stay as they are.
    """

    def __init__(self, size: int, observed: float = 1.0) -> None:
        self._size = size
        tops = [size]
        while tops[-1] > 2 * _COARSEST:
            tops.append(tops[-1] // 2)
        index = np.arange(size)
        passed = [np.ones(size), *(np.sin(np.pi * np.clip(1 - index / top, 0, 0.5)) ** 2 for top in tops[1:])]
        squares = [wide - narrow for wide, narrow in zip(passed, [*passed[1:], 0.0], strict=True)]
        windows = [np.sqrt(np.maximum(square[:top], 0)) for square, top in zip(squares, tops, strict=True)]
        *self._windows, self._coarse = windows
        self._lengths = [_BLOCK * fft.next_fast_len(-(-top // _BLOCK), real=True) for top in tops[:-1]]
        self._ends = np.cumsum([0, *self._lengths])
        # A band is stored frequency by frequency, so a group is a few neighbouring frequencies of every block.
        groups = [start + np.arange(0, n, n // 32) for start, n in zip(self._ends, self._lengths, strict=False)]
        self.groups = np.concatenate([*groups, self._ends[-1] + _groups(len(self._coarse), observed)])

    def analyse(self, series: Floats) -> Floats:
        modes = fft.dct(series, norm="ortho")
        parts = []
        for window, length in zip(self._windows, self._lengths, strict=True):
            band = fft.idct((modes[: len(window)] * window).astype(series.dtype), n=length, norm="ortho")
            parts.append(fft.dct(band.reshape(-1, _BLOCK), norm="ortho").T.ravel())
        return np.concatenate([*parts, modes[: len(self._coarse)] * self._coarse], dtype=series.dtype)

    def synthesise(self, coefficients: Floats) -> Floats:
        modes = np.zeros(self._size, coefficients.dtype)
        *parts, coarse = np.split(coefficients, self._ends[1:])
        modes[: len(coarse)] = coarse * self._coarse
        for window, part in zip(self._windows, parts, strict=True):
            band = fft.idct(part.reshape(_BLOCK, -1).T, norm="ortho").ravel()
            modes[: len(window)] += fft.dct(band, norm="ortho")[: len(window)] * window
        return fft.idct(modes, norm="ortho")
