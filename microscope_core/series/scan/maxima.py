"""Locating the maximum of a periodogram's peak between the frequencies of a grid, by parabolic interpolation."""

from collections.abc import Callable

import numpy as np

from microscope_core.data.arrays import Floats, Indices

# At four frequencies to a bin, a peak that lies halfway between two of them keeps at least cos²(π/8) = 0.85 of its
# height. So a peak that has this fraction of the highest one's height on the grid may really be the highest.
RIVAL_FRACTION = 0.8
# The most such rivals that are refined, which bounds the cost. Runs that lie far apart split a peak into many.
MAX_RIVALS = 30
# In bins. A maximum is refined with a parabola through three points this far apart, and then with closer ones.
_REFINEMENT_STEPS = (1 / 8, 1 / 64)
# One parabola may move a maximum by at most this many of its steps, since it only describes the peak nearby.
_MAX_SHIFT = 1.5


def _vertex(low: Floats, middle: Floats, high: Floats) -> Floats:
    """Return where the parabola through three equidistant heights peaks, in steps from the middle one.

    The result is zero if the parabola has no maximum, or if a height is unknown, which zero stands for.
    """
    curvature = 2 * middle - low - high
    is_peak = (curvature > 0) & (low > 0) & (high > 0)
    return np.asarray(np.divide(high - low, 2 * curvature, out=np.zeros(len(middle)), where=is_peak))


def interpolate_maxima(heights: Floats, places: Indices) -> tuple[Floats, Floats]:
    """Return the fractional indices and the heights of the local maxima of `heights` that lie near `places`."""
    low = heights[np.maximum(places - 1, 0)]
    middle = heights[places]
    high = heights[np.minimum(places + 1, len(heights) - 1)]
    shifts = np.where((low < middle) & (high < middle), _vertex(low, middle, high), 0.0)
    return shifts + places.astype(float), middle + shifts * (high - low) / 4


def refine_maxima(frequencies: Floats, height_at: Callable[[Floats], Floats], resolution: float) -> Floats:
    """Return the maxima of the function `height_at` that lie within about a fifth of a bin of these frequencies.

    resolution: the width of a bin.
    """
    for fraction in _REFINEMENT_STEPS:
        step = fraction * resolution
        trials = np.concatenate([frequencies - step, frequencies, frequencies + step])
        low, middle, high = height_at(trials).reshape(3, -1)
        frequencies = frequencies + step * _vertex(low, middle, high).clip(-_MAX_SHIFT, _MAX_SHIFT)
    return frequencies
