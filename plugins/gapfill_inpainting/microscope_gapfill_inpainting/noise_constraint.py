"""The noise constraint of the gap filler ICON (after Pires et al. 2016, arXiv:1612.05452).

Sparse inpainting alone leaves the gaps quieter than the observed samples. The constraint corrects that, band by band:

1. Split the series into octave bands by the à trous (undecimated) wavelet transform, with the B3-spline filter.
2. In each band, scale the samples in the gaps so that their standard deviation matches that of the observed samples.

The filter of scale j has the frequency response cos⁴(2^j ω/2), with ω in radians per sample. It is applied to the
series' discrete cosine transform, which mirrors the series at its ends.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from microscope_gapfill_inpainting.dictionaries import Floats

# One call amplifies a band's gaps by at most this factor, so that a band which is nearly empty there is not blown up.
_MAX_AMPLIFICATION = 1.5


def equalise_bands(series: Floats, valid: NDArray[np.bool_], unpadded: slice) -> None:
    """Scale each wavelet band of `series` inside the gaps towards its standard deviation outside them, in place.

    series: the filled series, with padding at both ends.
    valid: which samples of series[unpadded] are observed.

    Bands far slower than the mean gap are left alone. They are the same in the gaps as outside, and hold the signals.
    """
    missing = np.flatnonzero(~valid)
    gap_count = 1 + np.count_nonzero(np.diff(missing) > 1)
    mean_gap_length = len(missing) / gap_count
    half_angles = np.arange(len(series)) * (np.pi / 2 / len(series))  # ω/2 of each cosine
    modes = fft.dct(series, norm="ortho")
    for scale in range(int(np.log2(mean_gap_length)) + 2):
        smoothed_modes = modes * (np.cos(2**scale * half_angles) ** 2).astype(series.dtype) ** 2
        band = fft.idct(modes - smoothed_modes, norm="ortho")[unpadded]
        std_in_gaps = band[missing].std()
        std_observed = band[valid].std()
        if std_in_gaps > 0:
            factor = min(std_observed / std_in_gaps, _MAX_AMPLIFICATION)
            series[unpadded][missing] += (factor - 1) * band[missing]
        modes = smoothed_modes
