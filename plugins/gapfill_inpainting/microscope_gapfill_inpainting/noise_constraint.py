"""ICON's constraint: in each wavelet band, the noise is as strong inside the gaps as outside."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from microscope_gapfill_inpainting.dictionaries import Floats

_LARGEST_FACTOR = 1.5


def equalise(series: Floats, valid: NDArray[np.bool_], inside: slice) -> None:
    """Scale, in place, each band of the B3-spline à trous transform inside the gaps to its spread outside.

    `valid` covers the part `inside` of the padded `series`. Bands far slower than the typical gap are left alone:
    they are the same in the gaps as outside, and hold the signals.
    """
    gaps = np.flatnonzero(~valid)
    mean_gap = len(gaps) / (1 + np.count_nonzero(np.diff(gaps) > 1))
    smooth = fft.dct(series, norm="ortho")
    half_angle = np.arange(len(series)) * (np.pi / 2 / len(series))
    for scale in range(int(np.log2(mean_gap)) + 2):
        smoother = smooth * (np.cos(2**scale * half_angle) ** 2).astype(series.dtype) ** 2
        band = fft.idct(smooth - smoother, norm="ortho")[inside]
        filled, observed = band[gaps].std(), band[valid].std()
        if filled > 0:
            series[inside][gaps] += (min(observed / filled, _LARGEST_FACTOR) - 1) * band[gaps]
        smooth = smoother
