"""The two transforms of the published inpainting: the à trous wavelet transform, and a local cosine transform.

The à trous ("with holes") transform smooths a series again and again with the B3 spline (1, 4, 6, 4, 1)/16, whose taps
are twice as far apart each time. Each detail band is the difference of two successive smoothings, and the last
smoothing is the smooth band. Every band has the series' length, and the bands add up to the series.

The local cosine transform takes an orthonormal discrete cosine transform (DCT) of blocks that overlap by half. Its
inverse weights each block by sin², so that the two blocks that cover a sample have weights that sum to one.

Both transforms mirror the series about its first and its last sample.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Floats = NDArray[np.floating]


def wavelet_bands(series: Floats, count: int) -> list[Floats]:
    """Return the `count` bands of `series`, each of shape (n,): the detail bands, finest first, and the smooth band."""
    bands = []
    smooth = series
    for level in range(count - 1):
        smoother = _smooth_with_b3_spline(smooth, spacing=2**level)
        bands.append(smooth - smoother)
        smooth = smoother
    return [*bands, smooth]


def white_noise_levels(count: int) -> list[float]:
    """Return the standard deviation of each detail band, among `count` bands, for white noise of unit variance.

    That is the norm of the band's response to an impulse.
    """
    reach = 2**count  # no band's response extends this far from the impulse, so the ends play no part
    impulse = np.zeros(2 * reach + 1)
    impulse[reach] = 1
    return [float(np.linalg.norm(band)) for band in wavelet_bands(impulse, count)[:-1]]


def local_dct(series: Floats, block: int) -> Floats:
    """Return the DCT of each block of `series`, shape (blocks, block). The length `block` must be even.

    The first block starts half a block before the series, so that every sample lies in two blocks.
    """
    hop = block // 2
    padded = np.pad(series, (hop, hop + -len(series) % hop), "reflect")
    blocks = np.lib.stride_tricks.sliding_window_view(padded, block)[::hop]
    return fft.dct(blocks, norm="ortho")


def inverse_local_dct(coefficients: Floats, samples: int) -> Floats:
    """Return the series, shape (samples,), from coefficients that are laid out as `local_dct` returns them."""
    block = coefficients.shape[1]
    hop = block // 2
    blocks = fft.idct(coefficients, norm="ortho")
    blocks *= np.sin(np.pi * (np.arange(block) + 0.5) / block) ** 2
    # The second half of each block covers the same samples as the first half of the next.
    overlapped = blocks[:-1, hop:] + blocks[1:, :hop]
    return overlapped.ravel()[:samples]


def _smooth_with_b3_spline(series: Floats, spacing: int) -> Floats:
    """Return `series` convolved with (1, 4, 6, 4, 1)/16, where neighbouring taps are `spacing` samples apart."""
    padded = np.pad(series, 2 * spacing, "reflect")
    far_left, left, centre, right, far_right = (padded[tap * spacing :][: len(series)] for tap in range(5))
    return (far_left + far_right + 4 * (left + right) + 6 * centre) / 16
