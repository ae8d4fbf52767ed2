"""Choose between the ways to read ambiguous dates, such as 07/06/2006, by the order of the table's rows.

A reading is one assignment of day, month and year to the fields. Most tables are sorted by time, so the right reading
is the one under which the dates least often go against the table's direction. The parsers of text dates and of numeric
dates both use this test.
"""

from collections.abc import Mapping

import numpy as np

from microscope_core.data.arrays import Floats


def most_ordered_reading(readings: Mapping[str, Floats]) -> str | None:
    """Return the name of the reading that puts the rows in order of time, rising or falling, or None if none is clear.

    A few rows may be misplaced, provided that every other reading has over twice as many reversals. Shuffled rows never
    give such a margin, because about every second step is a reversal under any reading. If all the readings give equal
    dates, the first is returned.

    readings: for each reading's name, the date of each row in seconds since 1970.
    """
    first = next(iter(readings))
    if all(np.array_equal(seconds, readings[first], equal_nan=True) for seconds in readings.values()):
        return first
    reversals = {name: count_reversals(seconds) for name, seconds in readings.items()}
    best, second_best = sorted(reversals, key=lambda name: reversals[name])[:2]
    return best if reversals[second_best] > 2 * reversals[best] else None


def count_reversals(seconds: Floats) -> int:
    """Return the number of steps between successive dates that go against the direction of most steps.

    Only changes of the day count, so that a clock that is put back at the end of summer time gives no reversal.
    """
    steps_in_days = np.diff(seconds[np.isfinite(seconds)] // 86400)
    return int(min(np.count_nonzero(steps_in_days < 0), np.count_nonzero(steps_in_days > 0)))
