"""Frequency bands, and the taper that keeps a series' ends from leaking into them."""

from collections.abc import Iterable

import numpy as np

from microscope_core.data.arrays import Band, Flags, Floats


def in_bands(frequencies: Floats, bands: Iterable[Band]) -> Flags:
    """Which of the rising `frequencies` lie in any band."""
    inside = np.zeros(len(frequencies), bool)
    for low, high in bands:
        inside[np.searchsorted(frequencies, low) : np.searchsorted(frequencies, high, "right")] = True
    return inside


def end_taper(samples: int, share: float) -> Floats:
    """Ones, but for a raised cosine over `share` of the samples at each end."""
    length = int(share * samples)
    taper = np.ones(samples)
    taper[:length] = np.sin(np.pi / 2 * (np.arange(length) + 0.5) / max(length, 1)) ** 2
    taper[samples - length :] = taper[:length][::-1]
    return taper
