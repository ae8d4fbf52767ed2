"""Linear interpolation across a series' gaps. It is the `linear` gap filler, and a quick first guess elsewhere."""

import numpy as np

from microscope_core.data.arrays import Flags, Floats


def interpolate_gaps(values: Floats, valid: Flags) -> Floats:
    """Return a copy of `values`, shape (n,) or (r, n), linearly interpolated wherever `valid`, shape (n,), is false.

    A gap at either end of the series repeats the nearest valid sample.
    """
    filled = np.array(values, float)
    missing = np.flatnonzero(~valid)
    if len(missing):
        # Only the valid samples next to a gap are needed. Sample i has index i + 1 here, so that both ends fit.
        next_to_missing = np.zeros(len(valid) + 2, bool)
        next_to_missing[missing] = True
        next_to_missing[missing + 2] = True
        gap_borders = np.flatnonzero(next_to_missing[1:-1] & valid)
        for row in np.atleast_2d(filled):
            row[missing] = np.interp(missing, gap_borders, row[gap_borders])
    return filled
