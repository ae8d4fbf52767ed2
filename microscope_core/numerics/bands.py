"""Frequency bands, and the taper that keeps a series' ends from leaking into them."""

from collections.abc import Callable, Iterable

import numpy as np

from microscope_core.data.arrays import Band, Flags, Floats, Indices


def in_bands(frequencies: Floats, bands: Iterable[Band]) -> Flags:
    """Which of the rising `frequencies` lie in any band."""
    inside = np.zeros(len(frequencies), bool)
    for low, high in bands:
        inside[np.searchsorted(frequencies, low) : np.searchsorted(frequencies, high, "right")] = True
    return inside


def frequency_groups(count: int, width: Callable[[int], int]) -> Indices:
    """Where each group of neighbouring frequency bins starts, for `np.add.reduceat`.

    width: the number of bins, at least one, of the group that starts at a bin. The last group takes what is left.

    >>> frequency_groups(40, lambda start: max(4, start // 2)).tolist()
    [0, 4, 8, 12, 18, 27]
    """
    starts = [0]
    while starts[-1] + 2 * width(starts[-1]) < count:
        starts.append(starts[-1] + width(starts[-1]))
    return np.array(starts)


def end_taper(samples: int, share: float) -> Floats:
    """Ones, but for a raised cosine over `share` of the samples at each end."""
    length = int(share * samples)
    taper = np.ones(samples)
    taper[:length] = np.sin(np.pi / 2 * (np.arange(length) + 0.5) / max(length, 1)) ** 2
    taper[samples - length :] = taper[:length][::-1]
    return taper
