"""The wrap-around error of a circulant embedding: how far a periodic covariance is from the true, Toeplitz one.

The fast solvers pad a series to an FFT length `size` and treat its noise as periodic, so that the covariance is a
circulant matrix. With S the one-sided power spectral density (PSD), and lags in seconds, the two covariances are

    Toeplitz:  ∫ S(f) cos(2π f lag) df        circulant:  the same integral as a sum over the FFT's bins

In red noise they differ, because the lowest bins sample S too coarsely. This module computes the difference by
quadrature over those bins alone: a fine midpoint rule, minus the FFT's own sum, both faded out by a smooth window.

`noise.py` uses the result to decide whether the padding is long enough, and `observed.py` to build the Toeplitz
covariance. The frequency scan uses it too.
"""

import numpy as np
from scipy import special

from microscope_core.data.arrays import Floats
from microscope_core.data.spectrum import Spectrum

# The quadrature covers this many of the FFT's lowest bins. Its window has fallen to 1e-11 by the last of them.
COARSE_BINS = 24
# A Fourier transform at those low frequencies is summed over this many blocks of the series. The phase then turns by
# at most 0.3 rad between a block's middle and its end.
_BLOCKS = 256
# Within a block, the phase factor is a Taylor series of this many terms, which leaves an error under 1e-14.
_TAYLOR_TERMS = 12


def wrap_around_covariance(spectrum: Spectrum, fs: float, size: int, lags: Floats) -> Floats:
    """Return the true autocovariance of `spectrum` minus that of its circulant embedding of `size` samples.

    `lags` are in samples at `fs` Hz, and need not be whole. The result has one value for each, in the series' unit².
    """
    frequencies, variances = _difference_quadrature(spectrum, fs, size)
    return np.asarray(np.cos(2 * np.pi * np.outer(lags, frequencies)) @ variances)


def wrap_around_variance(spectrum: Spectrum, fs: float, size: int, weights: Floats) -> Floats:
    """Return the true variance of weights @ noise minus its variance in a circulant embedding of `size` samples.

    `weights` has shape (k, n), and the result has shape (k,). It is the quadrature of |W(f)|² S(f), where W is the
    Fourier transform of a row of weights.
    """
    frequencies, variances = _difference_quadrature(spectrum, fs, size)
    count, samples = weights.shape
    block_length = -(-samples // _BLOCKS)  # rounded up
    blocks = np.pad(weights, ((0, 0), (0, _BLOCKS * block_length - samples))).reshape(count, _BLOCKS, block_length)
    powers = np.arange(_TAYLOR_TERMS)
    from_middle = np.arange(block_length) / block_length - 0.5  # in block lengths
    moments = blocks @ np.vander(from_middle, _TAYLOR_TERMS, increasing=True)
    exponent_per_block = -2j * np.pi * frequencies[:, None] * block_length
    taylor_coefficients = exponent_per_block**powers / special.factorial(powers)
    block_phases = np.exp(exponent_per_block * np.arange(_BLOCKS))
    transforms = np.sum((block_phases @ moments) * taylor_coefficients, axis=-1)
    return np.asarray(np.abs(transforms) ** 2 @ variances)


def unwrap_padding(images: Floats, samples: int) -> tuple[Floats, int]:
    """Turn periodic rows into non-periodic ones, by cutting them in the middle of their padding.

    images: rows C⁻¹x, which are series weighted by the inverse covariance, shape (r, size). The first `samples`
        columns belong to the series, and the rest are padding.

    Returns a copy with half of the padding moved in front of the series, and the index at which the series then starts.

    An exact C⁻¹x is zero in the padding, but an iterative solver leaves some error there. That error is faded out
    towards the cut. Setting it to zero would leave sharp edges, whose spectral leakage is far worse than the error.
    """
    padding = images.shape[1] - samples
    before = padding // 2
    after = padding - before
    unwrapped = np.roll(images, before, axis=1)
    fade = np.cos(np.pi * np.arange(1, padding + 1) / (padding + 1)) ** 2
    unwrapped[:, :before] *= fade[after:]
    unwrapped[:, before + samples :] *= fade[:after]
    return unwrapped, before


def _difference_quadrature(spectrum: Spectrum, fs: float, size: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of a quadrature rule for ∫ S(f) g(f) df minus the FFT's sum of the same.

    The nodes are frequencies in cycles per sample. The weights include S, so each is a variance: positive at the nodes
    of the fine rule, and negative at the FFT's own bins.
    """
    # In units of one bin, the fine rule's cells are logarithmic below 1, and a sixteenth wide above it.
    edges = np.r_[0, np.geomspace(1e-4, 1, 100)[:-1], np.linspace(1, COARSE_BINS, 16 * COARSE_BINS)]
    nodes = np.r_[(edges[1:] + edges[:-1]) / 2, :COARSE_BINS]
    signed_widths = np.r_[np.diff(edges), -0.5, -np.ones(COARSE_BINS - 1)]  # the bin at zero frequency counts half
    # The window falls smoothly from 1 to 0 around the middle bin. Above that, the FFT's sum is taken to be accurate.
    windowed_widths = signed_widths * special.erfc((nodes - COARSE_BINS / 2) / 2.5) / 2
    return nodes / size, spectrum(nodes * fs / size) * windowed_widths * fs / size
