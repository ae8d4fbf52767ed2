"""Bridging gaps with straight lines."""

import numpy as np

from microscope_core.data.arrays import Flags, Floats


def bridged(values: Floats, valid: Flags) -> Floats:
    """A copy of `values`, shape (n,) or (r, n), with straight lines across the gaps, level beyond the ends."""
    filled = np.array(values, float)
    missing = np.flatnonzero(~valid)
    if len(missing):
        beside = np.zeros(len(valid) + 2, bool)
        beside[missing] = beside[missing + 2] = True
        anchors = np.flatnonzero(beside[1:-1] & valid)
        for row in np.atleast_2d(filled):
            row[missing] = np.interp(missing, anchors, row[anchors])
    return filled
