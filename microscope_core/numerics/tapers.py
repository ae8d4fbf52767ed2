"""The tapers with which a banded preconditioner cuts off an inverse covariance (`preconditioner.py`).

Each is the autocorrelation of a window, so its Fourier transform is not negative and the tapered matrix stays positive
definite. Tapering smooths the matrix's eigenvalues over frequency. A narrow main lobe follows their detail, and low
sidelobes keep the largest from leaking onto the smallest.
"""

import numpy as np

from microscope_core.data.arrays import Floats

# The shape parameter of the Kaiser window. Its sidelobes are then 1e-10 of its peak in power.
_KAISER_BETA = 13.0


def bohman_taper(width: int) -> Floats:
    """Return half of a Bohman window, shape (width,), which falls from 1 towards 0. It has the narrowest main lobe."""
    distance = np.arange(width) / width
    return np.asarray((1 - distance) * np.cos(np.pi * distance) + np.sin(np.pi * distance) / np.pi)


def kaiser_taper(width: int) -> Floats:
    """Return the autocorrelation of a Kaiser window, shape (width,). Its main lobe is three times as wide."""
    window = np.kaiser(width, _KAISER_BETA)
    return np.asarray(np.correlate(window, window, "full")[width - 1 :] / (window @ window))
