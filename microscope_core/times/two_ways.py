"""Dates whose fields could be in more than one order."""

from collections.abc import Mapping

import numpy as np

from microscope_core.data.arrays import Floats


def in_order(readings: Mapping[str, Floats]) -> str | None:
    """The one reading that puts the rows in order of time, rising or falling. None if several do, or none.

    A few rows may be misplaced, if every other reading turns back over twice as often. Shuffled rows never get that
    far apart, since they turn back at every second step in any reading.
    """
    first = next(iter(readings))
    if all(np.array_equal(seconds, readings[first], equal_nan=True) for seconds in readings.values()):
        return first
    turns = {name: turns_back(seconds) for name, seconds in readings.items()}
    best, second = sorted(turns, key=turns.__getitem__)[:2]
    return best if turns[second] > 2 * turns[best] else None


def turns_back(seconds: Floats) -> int:
    """How often the day goes against the run of the rows. A clock that is put back does not count."""
    steps = np.diff(seconds[np.isfinite(seconds)] // 86400)
    return int(min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)))
