"""Finds a clock or a counter that wraps round, such as the seconds of the day or a counter of 16 bits.

Rows may come in any order, and are sorted by their times. For a clock that wraps, that would put the later rows first,
and give them the wrong phase. So a table that rises steadily and then falls back to about zero is not simply sorted.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.times.time_axis import Times

# The usual periods, in the time column's own unit: the hour, the day and the week in their smaller units, the year in
# days, and the ranges of binary and decimal counters.
_PERIODS = (
    *(12, 24, 60, 365, 366, 1440),
    *(seconds * 1000**power for seconds in (60, 3600, 43_200, 86_400, 604_800) for power in range(4)),
    *(2**bits for bits in range(8, 54)),
    *(10**digits for digits in range(2, 16)),
)
# A wrap may hide in a gap of up to this many usual steps.
_MAX_STEPS_ACROSS_WRAP = 10
# A table with more falls than this fraction of its rows is in no order at all.
_MAX_FALL_FRACTION = 0.25
# Rows that were merely out of order leave no hole once they are sorted. A hole counts from this many usual steps.
_MIN_HOLE_STEPS = 10
# Dates are taken for clock times with no date if they lie within this many seconds after the start of 1970.
_FIRST_DAY = 86_401.0


def unwrapped(times: Times, source: str, row: Callable[[int], str]) -> Times:
    """Return the times with the wraps of their clock undone, and a notice if there are any.

    Raise InputError if the clock starts again, and its period or its meaning is not plain.

    source: names the file or the array in messages.
    row: names a row in messages, given its index.
    """
    rows = np.flatnonzero(np.isfinite(times.values))
    scale = times.scale or 1.0
    values = times.values[rows] / scale
    steps = np.diff(values)
    if (
        len(steps) < 2
        or steps.min() >= 0
        or steps.max() <= 0
        or (times.are_dates and np.abs(values).max() > _FIRST_DAY)
    ):
        return times
    if np.median(steps) < 0:  # the table runs backwards in time
        rows, values, steps = rows[::-1], values[::-1], -steps[::-1]
    usual_step = float(np.median(steps[steps > 0]))
    falls = np.flatnonzero(steps < -_MAX_STEPS_ACROSS_WRAP * usual_step / 2)
    sorted_steps = np.diff(np.sort(values))
    fill_one_grid = sorted_steps.min() > usual_step / 2 and sorted_steps.max() < _MIN_HOLE_STEPS * usual_step
    if not 0 < len(falls) <= _MAX_FALL_FRACTION * len(steps) or fill_one_grid:
        return times

    before, after = values[falls], values[falls + 1]
    reach = _MAX_STEPS_ACROSS_WRAP * usual_step
    where = f"from {before[0]:.10g} to {after[0]:.10g} at {row(int(rows[falls[0] + 1]))}"
    period = _period_of(values, before, after, reach)
    # Runs that each count from their own start look like a clock that wraps, and differ only in the first row.
    starts_afresh = values[0] <= after.max() + usual_step / 2
    if period is not None and not starts_afresh:
        corrected = times.values.copy()
        corrected[rows] += period * scale * np.searchsorted(falls, np.arange(len(rows)))
        notice = f"The time wraps round {where}. It was counted on, by adding {period:,} at each wrap."
        return evolve(times, values=corrected, notices=(*times.notices, notice))
    falls_to_zero = bool(np.all((after >= 0) & (after <= 1.5 * usual_step)))
    if (period is not None or falls_to_zero) and sorted_steps.all():
        raise InputError(
            f"{source}: the time falls {where}, as if a clock wrapped round or started again. Give times that keep "
            "rising, or the date too. If these are separate runs, give --run (runs= in Python). If the rows are merely "
            "out of order, sort them. If the numbers are dates, give --time-format."
        )
    return times


def _period_of(values: Floats, before: Floats, after: Floats, reach: float) -> int | None:
    """Return the usual period that explains every fall, from `before` to `after`, or None unless exactly one does.

    reach: the longest step that may hide a wrap.
    """
    candidates = []
    for period in dict.fromkeys(_PERIODS):
        # A counter starts again from zero or one, or from minus half its range if it is signed. A clock of twelve
        # hours starts again from one o'clock.
        starts = (0.0, -period / 2, 3600.0 if period == 43_200 else 0.0)
        has_start = any(np.all((after >= start) & (after <= start + reach)) for start in starts)
        steps = after + period - before
        if has_start and np.ptp(values) <= period and np.all((steps > 0) & (steps <= reach)):
            candidates.append(period)
    # A year whose last day is 365 has 365 days, although 366 would fit too.
    return 365 if candidates == [365, 366] else candidates[0] if len(candidates) == 1 else None
