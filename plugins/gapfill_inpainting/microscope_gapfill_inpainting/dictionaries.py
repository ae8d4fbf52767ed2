"""The dictionaries of sparse inpainting: a global discrete cosine transform (DCT), and a multiscale local one.

A dictionary is a set of waveforms in which a series should have few large coefficients. Analysis takes a series to its
coefficients, and synthesis takes them back. Both dictionaries here are tight frames: synthesis is the transpose of
analysis and undoes it, so the coefficients have the series' sum of squares.

Each dictionary also splits its coefficients into groups of neighbouring frequencies, whose noise should have about the
same variance. The grouped rule of `thresholding.py` estimates one variance for each group.
"""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from microscope_core.numerics import frequency_groups

Floats = NDArray[np.floating]
Indices = NDArray[np.intp]

# The length of a local DCT, in samples at its own band's rate. It trades resolution in frequency against that in time.
_BLOCK_LENGTH = 128
# The coefficients of each band form this many groups, so a group holds four neighbouring frequencies of every block.
_GROUPS_PER_BAND = 32
# Octaves are split off until between one and two times this many global coefficients are left, unless the series is
# shorter than that. So even the slowest octave holds many blocks.
_MIN_COARSE_COEFFICIENTS = 1024
# A group with fewer than this many observed samples' worth of coefficients can be quiet by chance.
_MIN_OBSERVED_PER_GROUP = 48


class Dictionary(Protocol):
    """A tight frame for series of one length, with its coefficients split into groups."""

    @property
    def groups(self) -> Indices:
        """Return the index at which each group of coefficients starts. A group should have about one variance."""
        ...

    def analyse(self, series: Floats) -> Floats:
        """Return the coefficients of `series`, as a one-dimensional array of the same floating-point type."""
        ...

    def synthesise(self, coefficients: Floats) -> Floats:
        """Return the series that `coefficients` describe. This is the transpose of `analyse`, and undoes it."""
        ...


def _group_starts(count: int, observed_fraction: float) -> Indices:
    """Return the index at which each group starts, among `count` coefficients of a global DCT.

    A group usually holds a 48th of the coefficients, but from 4 to 128 of them. At high frequencies it widens to a
    twelfth of its own frequency. `observed_fraction` is the fraction of the series that is not in gaps.
    """
    usual_width = int(np.clip(count // 48, 4, 128))
    least_width = round(_MIN_OBSERVED_PER_GROUP / observed_fraction)

    def width(start: int) -> int:
        """Return the number of coefficients in the group that begins at index `start`."""
        # The first groups are narrower than usual, because each spans octaves, over which the noise changes most.
        low_frequency_width = min(usual_width, max(least_width, start // 4))
        return max(low_frequency_width, start // 12)

    return frequency_groups(count, width)


class GlobalDct:
    """One orthonormal DCT of the whole series.

    groups: the index at which each group of coefficients starts.
    """

    def __init__(self, size: int, observed_fraction: float = 1.0) -> None:
        """Prepare for series of `size` samples, of which the fraction `observed_fraction` is not in gaps."""
        self.groups = _group_starts(size, observed_fraction)

    def analyse(self, series: Floats) -> Floats:
        """Return the DCT of `series`, shape (size,)."""
        return fft.dct(series, norm="ortho")

    def synthesise(self, coefficients: Floats) -> Floats:
        """Return the inverse DCT of `coefficients`, shape (size,)."""
        return fft.idct(coefficients, norm="ortho")


class MultiscaleDct:
    """Local DCTs of the octave bands of a wavelet transform. A block's duration doubles with each lower octave.

    The bands are cut from the global DCT by smooth windows whose squares sum to one. Each band is turned back into a
    series at its own sampling rate, which halves with each octave, and is then transformed in blocks. The coarse part,
    which is slower than the last octave, stays as global coefficients.

    groups: the index at which each group of coefficients starts. The bands come first, from the fastest down, and then
        the coarse part.
    """

    def __init__(self, size: int, observed_fraction: float = 1.0) -> None:
        """Prepare for series of `size` samples, of which the fraction `observed_fraction` is not in gaps."""
        self._size = size
        windows = _octave_windows(size)
        self._band_windows = windows[:-1]
        self._coarse_window = windows[-1]
        # Each band is resampled to a whole number of blocks, at a length that is fast for the FFT.
        block_counts = [-(-len(window) // _BLOCK_LENGTH) for window in self._band_windows]  # rounded up
        self._band_lengths = [_BLOCK_LENGTH * fft.next_fast_len(count, real=True) for count in block_counts]
        # The index at which the coefficients of each band start, and last that of the coarse part.
        self._starts = np.cumsum([0, *self._band_lengths])
        # A band is stored frequency by frequency, so a group is a few neighbouring frequencies of every block.
        band_groups = [
            start + np.arange(0, length, length // _GROUPS_PER_BAND)
            for start, length in zip(self._starts[:-1], self._band_lengths, strict=True)
        ]
        coarse_groups = self._starts[-1] + _group_starts(len(self._coarse_window), observed_fraction)
        self.groups = np.concatenate([*band_groups, coarse_groups])

    def analyse(self, series: Floats) -> Floats:
        """Return the coefficients of `series`, shape (size,). A long series has about twice as many as samples."""
        modes = fft.dct(series, norm="ortho")
        parts = []
        for window, length in zip(self._band_windows, self._band_lengths, strict=True):
            band = fft.idct((modes[: len(window)] * window).astype(series.dtype), n=length, norm="ortho")
            parts.append(fft.dct(band.reshape(-1, _BLOCK_LENGTH), norm="ortho").T.ravel())
        coarse = modes[: len(self._coarse_window)] * self._coarse_window
        return np.concatenate([*parts, coarse], dtype=series.dtype)

    def synthesise(self, coefficients: Floats) -> Floats:
        """Return the series, shape (size,), that `coefficients` describe."""
        modes = np.zeros(self._size, coefficients.dtype)
        *parts, coarse = np.split(coefficients, self._starts[1:])
        modes[: len(coarse)] = coarse * self._coarse_window
        for window, part in zip(self._band_windows, parts, strict=True):
            band = fft.idct(part.reshape(_BLOCK_LENGTH, -1).T, norm="ortho").ravel()
            modes[: len(window)] += fft.dct(band, norm="ortho")[: len(window)] * window
        return fft.idct(modes, norm="ortho")


def _octave_windows(size: int) -> list[Floats]:
    """Return the windows that split a DCT of `size` coefficients into octaves, from the fastest down.

    The last window is the low-pass one of the coarse part. Each window starts at coefficient 0 and is cut off where it
    has fallen to zero. Their squares sum to one.
    """
    cutoffs = [size]
    while cutoffs[-1] > 2 * _MIN_COARSE_COEFFICIENTS:
        cutoffs.append(cutoffs[-1] // 2)
    # Each low-pass response in power is 1 up to half of its cutoff, and falls to 0 at the cutoff. The first passes all.
    index = np.arange(size)
    low_passes = [np.ones(size)]
    for cutoff in cutoffs[1:]:
        low_passes.append(np.sin(np.pi * np.clip(1 - index / cutoff, 0, 0.5)) ** 2)
    # An octave is what one low-pass filter passes and the next does not.
    next_low_passes: list[Floats | float] = [*low_passes[1:], 0.0]
    windows = []
    for cutoff, wider, narrower in zip(cutoffs, low_passes, next_low_passes, strict=True):
        squared_window = (wider - narrower)[:cutoff]
        windows.append(np.sqrt(np.maximum(squared_window, 0)))
    return windows
