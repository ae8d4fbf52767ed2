"""Small tools for spectra: selecting frequency bands, grouping neighbouring bins, and the Tukey (split cosine) taper.

The estimators, the cleaning and the checks of a fit use them wherever they work on a Fourier transform.
"""

from collections.abc import Callable, Iterable

import numpy as np

from microscope_core.data.arrays import Band, Flags, Floats, Indices


def in_bands(frequencies: Floats, bands: Iterable[Band]) -> Flags:
    """Return which of the increasing `frequencies` lie in any of the (low, high) `bands`, both ends included."""
    inside = np.zeros(len(frequencies), bool)
    for low, high in bands:
        start = np.searchsorted(frequencies, low)
        stop = np.searchsorted(frequencies, high, "right")
        inside[start:stop] = True
    return inside


def frequency_groups(count: int, width: Callable[[int], int]) -> Indices:
    """Split `count` frequency bins into groups of neighbours, and return the index at which each group starts.

    `np.add.reduceat` takes these indices to sum a spectrum over the groups.

    width: given the index at which a group starts, returns its number of bins, which must be at least one. The last
        group takes all the bins that are left, up to twice its own width.

    >>> frequency_groups(40, lambda start: max(4, start // 2)).tolist()
    [0, 4, 8, 12, 18, 27]
    """
    starts = [0]
    while starts[-1] + 2 * width(starts[-1]) < count:
        starts.append(starts[-1] + width(starts[-1]))
    return np.array(starts)


def end_taper(samples: int, share: float) -> Floats:
    """Return a Tukey window, shape (samples,), which keeps the two ends of a series from leaking across its spectrum.

    It is 1 in the middle, and falls to zero as a raised cosine at each end.

    share: the fraction of the samples that is tapered at each end.
    """
    length = int(share * samples)
    taper = np.ones(samples)
    taper[:length] = np.sin(np.pi / 2 * (np.arange(length) + 0.5) / max(length, 1)) ** 2
    taper[samples - length :] = taper[:length][::-1]
    return taper
