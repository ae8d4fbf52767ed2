"""How much of the noise is white with the stated errors, from how the scatter follows them."""

import numpy as np

from microscope_core.data.arrays import Flags, Floats
from microscope_core.numerics.autoregression import burg

# A short filter takes out most of the coloured noise, and leaves most samples a whole window.
_ORDER, _ROUNDS = 6, 12
# In variances: an outlier counts for no more than this.
_CLIPPED = 16.0


def white_variances(residual: Floats, valid: Flags, errors: Floats) -> Floats:
    """a errors², shape (n,), in the residual's unit. After a filter h, the variance is c + a (h² ∗ errors²)."""
    polynomial, stated = burg(residual, valid, _ORDER).polynomial, errors**2 / np.mean(errors[valid] ** 2)
    whole = np.convolve(~valid, np.ones(len(polynomial)), "valid") == 0
    squares = np.convolve(residual, polynomial, "valid")[whole] ** 2
    terms = np.array([np.ones(len(squares)), np.convolve(stated, polynomial**2, "valid")[whole]])
    sizes = squares.mean() / 2 / terms.mean(axis=1)
    for _ in range(_ROUNDS):  # Fisher's scoring, with neither part allowed to fall far in one step
        variances = sizes @ terms
        scaled = terms / variances
        step = np.linalg.lstsq(scaled.T * sizes, np.minimum(squares / variances, _CLIPPED) - 1, rcond=1e-3)[0]
        sizes = sizes * np.maximum(1 + step, 0.2)
        sizes *= np.mean(np.minimum(squares / (sizes @ terms), _CLIPPED))
    return np.asarray(sizes[1] * stated)
