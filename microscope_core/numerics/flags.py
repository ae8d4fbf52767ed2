"""Boolean masks as intervals of consecutive true samples: building a mask, widening it, and listing its intervals.

The cleaning uses these to mask glitches, and the simulator to make gaps. A "run" here is only such an interval.
"""

import numpy as np

from microscope_core.data.arrays import Flags, Indices


def interval_mask(samples: int, onsets: Indices, lengths: Indices | int) -> Flags:
    """Return a mask of shape (samples,) that is true for `lengths` samples from each of the `onsets`.

    The intervals may overlap one another, and may overhang either end of the mask.
    """
    # Add 1 where an interval starts and −1 where it stops. The cumulative sum counts the intervals over each sample.
    steps = np.zeros(samples + 1, np.int32)
    np.add.at(steps, np.clip(onsets, 0, samples), 1)
    np.add.at(steps, np.clip(onsets + lengths, 0, samples), -1)
    return np.cumsum(steps[:-1], dtype=np.int32) > 0


def widen_mask(flags: Flags, before: int, after: int) -> Flags:
    """Return a mask that is true from `before` samples before each true sample of `flags` to `after` samples after."""
    return interval_mask(len(flags), np.flatnonzero(flags) - before, before + 1 + after)


def interval_edges(flags: Flags) -> Indices:
    """Return the start and the exclusive stop of each interval of consecutive true samples, shape (intervals, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
