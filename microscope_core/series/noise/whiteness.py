"""Whether a residual is white once its model of the noise has whitened it."""

import numpy as np
from scipy import special

from microscope_core.data.arrays import Floats

# It is not if its octaves differ with this chance of that by luck; and by this much, in the variance of their
# logarithm. A weak line that nobody fitted does no harm.
_CHANCE_OF_MISFIT, _LEAST_MISFIT = 0.002, 0.3


def is_level(squares: Floats) -> bool:
    """Whitened powers, slowest first: Bartlett's test, in octaves."""
    if len(squares) < 8:
        return True
    starts = np.r_[0, 2 ** np.arange(2, int(np.log2(len(squares))))]
    counts, squares = np.diff(starts, append=len(squares)), squares / squares.mean()
    statistic = -counts @ np.log(np.add.reduceat(squares, starts) / counts)
    chance = special.chdtrc(max(len(starts) - 1, 1), statistic)
    return bool(chance > _CHANCE_OF_MISFIT or 2 * statistic / len(squares) < _LEAST_MISFIT)


def starts_level(squares: Floats) -> bool:
    """Of the slowest few of the same powers: an offset or a trend rests on them, and `is_level` hardly counts them."""
    counts = 2 ** np.arange(1, 6)
    counts = counts[counts < len(squares) / 4]
    ratios = np.cumsum(squares)[counts - 1] / counts / squares.mean()
    chances = special.chdtr(counts, counts * ratios)
    unlikely = np.minimum(chances, 1 - chances) < _CHANCE_OF_MISFIT / len(chances) if len(chances) else chances > 1
    return not np.any(unlikely & (np.abs(np.log(ratios)) > 1))
