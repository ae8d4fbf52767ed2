"""The family of slow-noise models over which `slow_parameters.py` averages, with each model's prior weight.

A model is white noise plus coloured noise of one shape at one level. A shape is a power law or a first-order
autoregression (AR(1)). It is given as a covariance between equal cells of time, which together span the record.

Noise that is steeper than 1/f has no mean, so an offset in it is a matter of convention. Ours is that the noise is zero
at the end of the record from which the design's trend is counted, or at either end if there is no such end. So no
answer changes if time is reversed.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.arrays import Floats

# The power laws, as each index κ of a spectrum f^κ with its prior weight. All the weights in this file were fitted on
# 1,600 draws each of white, autoregressive, long-memory, flicker and random-walk noise. They give the smallest error
# bars with which no offset or trend has a pull rms over 1.15. Other draws validate them.
_INDEX_PRIORS = {-0.3: 0.2, -0.55: 1.8, -0.8: 4.8, -1.0: 0.3, -1.5: 0.5, -2.0: 38.0, -2.5: 7.5, -3.0: 0.5}
# If only an offset is fitted, the weights of the power laws that have no mean are multiplied by this. Someone who asks
# for a mean expects the series to have one.
_WITHOUT_MEAN_FACTOR = 0.12
# The AR(1) processes, as each correlation time, in lengths of the record, with its prior weight.
_AR1_PRIORS = {1 / 600: 0.4, 1 / 320: 1.1, 1 / 180: 1.5, 1 / 100: 0.5, 1 / 50: 0.2, 1 / 20: 0.2, 1 / 8: 0.2}
# The levels of the coloured noise: the power of its strongest, slowest mode over that of the white noise. Their prior
# is uniform in the logarithm, from 0.05 to 9 million.
LEVELS = np.exp(np.arange(-3.0, 16.1, 0.5))
# The levels' prior weights. The first level has more because it stands for all lower ones, and for no coloured noise.
LEVEL_PRIORS = np.r_[160.0, np.ones(len(LEVELS) - 1)]
# A power law is followed down to periods of this many records, and is flat below that frequency.
_LONGEST_PERIOD = 12
# A regressor is constant if its range is under this fraction of its size.
_CONSTANT = 1e-9


@frozen(eq=False)
class NoiseShape:
    """One shape of noise at an arbitrary level, with its `prior` weight.

    The covariance of the cells i and j is autocovariance[|i − j|] + from_ends[i] + from_ends[j]. `from_ends` is zero
    unless the noise is counted from an end of the record.
    """

    autocovariance: Floats
    from_ends: Floats
    prior: float


def noise_shapes(cells: int, slow_regressors: Floats) -> Iterator[NoiseShape]:
    """Yield every shape, for a record of this many cells.

    slow_regressors: the regressors whose coefficients are wanted, one in each row, at any rising times in the record.
    """
    sizes = np.abs(slow_regressors).max(axis=1, keepdims=True)
    varying = (slow_regressors / sizes)[np.ptp(slow_regressors, axis=1) > _CONSTANT * sizes[:, 0]]
    # A trend is counted from the end at which it is nearer to zero.
    at_first, at_last = np.sum(varying[:, [0, -1]] ** 2, axis=0) + _CONSTANT
    from_first = float(at_last / (at_first + at_last))
    for index, prior in _INDEX_PRIORS.items():
        autocovariance = _power_law_autocovariance(index, cells)
        if index >= -1:
            yield NoiseShape(autocovariance, np.zeros(cells), prior)
            continue
        # This is a weighted mean of the covariances of x(t) − x(first) and of x(t) − x(last).
        with_ends = from_first * autocovariance + (1 - from_first) * autocovariance[::-1]
        weight = prior if len(varying) else prior * _WITHOUT_MEAN_FACTOR
        yield NoiseShape(autocovariance, autocovariance[0] / 2 - with_ends, weight)
    for correlation_time, prior in _AR1_PRIORS.items():
        yield NoiseShape(np.exp(-np.arange(cells) / (correlation_time * cells)), np.zeros(cells), prior)


@lru_cache(maxsize=2 * len(_INDEX_PRIORS))
def _power_law_autocovariance(index: float, cells: int) -> Floats:
    """Return the autocovariance of noise whose spectrum is f^index, at lags of 0 to `cells` − 1."""
    size = _LONGEST_PERIOD * cells
    # The sine makes this fractionally differenced noise (Hosking 1981).
    frequencies = cells / np.pi * np.sin(np.pi * np.maximum(fft.rfftfreq(size), 1 / size))
    return np.asarray(fft.irfft(frequencies**index, size)[:cells])
