"""What a circle hides. Its covariance is that of an open series, but for the lowest bins, which are too coarse."""

import numpy as np
from scipy import special

from microscope_core.data.arrays import Floats
from microscope_core.data.spectrum import Spectrum

# So many bins are integrated finely instead.
COARSE_BINS = 24
# Slow transforms are taken from so many blocks, each with a Taylor series that then ends under 1e-14.
_BLOCKS, _ORDER = 256, 12


def lost_on_circle(spectrum: Spectrum, fs: float, size: int, lags: Floats) -> Floats:
    """The spectrum's covariance at these lags, less that on a circle of `size` samples."""
    cycles, variances = _quadrature(spectrum, fs, size)
    return np.asarray(np.cos(2 * np.pi * np.outer(lags, cycles)) @ variances)


def variance_lost(spectrum: Spectrum, fs: float, size: int, weights: Floats) -> Floats:
    """The same for weights @ noise, with weights of shape (k, n)."""
    cycles, variances = _quadrature(spectrum, fs, size)
    length, powers = -(-weights.shape[1] // _BLOCKS), np.arange(_ORDER)
    blocks = np.pad(weights, ((0, 0), (0, _BLOCKS * length - weights.shape[1]))).reshape(len(weights), _BLOCKS, length)
    moments = blocks @ (np.arange(length)[:, None] / length - 0.5) ** powers
    turns = -2j * np.pi * cycles[:, None] * length
    series = turns**powers / special.factorial(powers)
    transforms = np.sum((np.exp(turns * np.arange(_BLOCKS)) @ moments) * series, axis=-1)
    return np.asarray(np.abs(transforms) ** 2 @ variances)


def opened(images: Floats, samples: int) -> tuple[Floats, int]:
    """Weighted rows on a circle, cut open between the two ends of the series; and where that now starts.

    The solver's error lies there too. It fades out towards the cut, since an edge would leak far more than it is worth.
    """
    room = images.shape[1] - samples
    faded = np.roll(images, room // 2, axis=1)
    fade = np.cos(np.pi * np.arange(1, room + 1) / (room + 1)) ** 2
    faded[:, : room // 2] *= fade[room - room // 2 :]
    faded[:, room // 2 + samples :] *= fade[: room - room // 2]
    return faded, room // 2


def _quadrature(spectrum: Spectrum, fs: float, size: int) -> tuple[Floats, Floats]:
    """Frequencies in cycles a sample, with the variance at each: the fine rule's, and less the circle's own."""
    edges = np.r_[0, np.geomspace(1e-4, 1, 100)[:-1], np.linspace(1, COARSE_BINS, 16 * COARSE_BINS)]
    bins = np.r_[(edges[1:] + edges[:-1]) / 2, :COARSE_BINS]
    widths = np.r_[np.diff(edges), -0.5, -np.ones(COARSE_BINS - 1)] * special.erfc((bins - COARSE_BINS / 2) / 2.5) / 2
    return bins / size, spectrum(bins * fs / size) * widths * fs / size
