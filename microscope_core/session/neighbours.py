"""What a fit's estimates would be at the frequencies beside those of its signals, where there is only noise.

An estimate is a weighted sum Σ w(t) y(t) of the data. Multiplying the weights by √2 cos or √2 sin of 2πkt/T, for a
duration T and a small whole number k, moves them by k frequency bins. Applied to the residual, each such set of weights
gives a new draw of the estimate's error, which is nearly independent of the others.

Two different fits of the same data give draws that are correlated as their estimates are. `campaign/robustness/` uses
that to find how far two analyses may differ by chance.
"""

import numpy as np
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.numerics.fourier import rfft

# The highest k. Its 64 draws give a scatter to 9 %.
_MAX_BINS = 32
# k also stays under this fraction of the signal's cycles, so that the noise there is still like the signal's own.
_MAX_RELATIVE_OFFSET = 0.4
# But k goes at least this high, because fewer draws would say nothing.
_MIN_BINS = 3


def neighbouring_errors(weights: Floats, residuals: Floats, cycles: float) -> Floats:
    """Return draws of the errors of m estimates, shape (m, draws). The first draws are for the lowest k.

    weights: each estimate's derivative with respect to the data, shape (m, n).
    residuals: the fit's residuals, shape (n,), with their gaps filled.
    cycles: the number of cycles that the slowest signal makes in the n samples.
    """
    highest = int(np.clip(_MAX_RELATIVE_OFFSET * cycles, _MIN_BINS, _MAX_BINS))
    size = fft.next_fast_len(len(residuals), real=True)
    # Summing in blocks first would be quicker, but the blocks' edges would leak the loud noise of high frequencies.
    modes = np.sqrt(2) * np.array([rfft(row * residuals, size)[1 : highest + 1] for row in weights])
    return np.ascontiguousarray(modes).view(float)
