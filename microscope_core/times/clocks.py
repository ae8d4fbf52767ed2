"""Interpret clock times: a time of day that is given as one number, leap seconds, midnight, and summer time.

`io/tables/time_columns.py` uses `time_of_day` to find the unit of a column that follows a date. The other functions
turn the readings of a clock, which may repeat or start again, into seconds that rise steadily. A column's role is what
its header says that it holds, such as "hour" (see `numeric_dates.role_of`).
"""

from datetime import UTC, datetime

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.times.calendars import DAY, fractional_months, wrapping_field
from microscope_core.times.written_dates import Stamps, Where

# The length of an hour, in seconds.
_HOUR = 3600.0
# The length of a week, in seconds.
_WEEK = 7 * DAY
# A unit is taken to be right if the times then span this fraction of the day, or of the week. A lower value would
# settle more records without --time-format, but risk a wrong unit.
_MIN_SPAN_FRACTION = 0.9
# The unit that a column's role implies.
_UNIT_OF_ROLE = {"hour": "hours", "minute": "minutes", "second": "seconds", "millisecond": "milliseconds"}
# The months in which clocks change to or from summer time, in either hemisphere.
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
# The last hour of a Sunday morning in which clocks change.
_LATEST_CHANGE_HOUR = 4
# Sunday, as `datetime.weekday` numbers it.
_SUNDAY = 6


def time_of_day(values: Floats, role: str | None, days: Floats, where: Where) -> tuple[Floats, str]:
    """Return a column of times of day in seconds since midnight, and the unit inferred, such as "hours" or "hhmm".

    Raise InputError if the unit cannot be inferred.

    role: what the column's header says that it holds, or None.
    days: the date or the count of days of each row. It only matters whether they are all equal.
    where: names a row in the error message.
    """
    candidates = _seconds_by_unit(values)
    distinct = np.unique(values[np.isfinite(values)])
    unit_in_header = _UNIT_OF_ROLE.get(role or "", "")
    if unit_in_header in candidates:
        unit = unit_in_header
    elif spanning_units := [unit for unit, seconds in candidates.items() if _spans_period(seconds, DAY)]:
        unit = spanning_units[0]
    elif len(distinct) == 1 and candidates:
        # A constant time of day only shifts all the times, so the largest unit will do. Days need a true fraction.
        unit = next(unit for unit in candidates if unit != "days" or 0 < distinct[0] < 1)
    elif "hours" in candidates and np.nanmax(days) > np.nanmin(days):
        unit = "hours"
    elif "seconds" in candidates and _are_surely_seconds(values, candidates, days):
        unit = "seconds"
    else:
        raise InputError(
            f"{where(0)}: the time's last column, which runs from {distinct[0]:g} to {distinct[-1]:g}, could be read "
            "in more than one way. Give --time-format: a pattern such as '%Y %j' or '%Y%m%d %H%M', or the unit of each "
            "column, such as 'd s'."
        )
    return candidates[unit], unit


def _spans_period(seconds: Floats, period: float) -> bool:
    """Return whether the times span most of `period` seconds, and exceed it by no more than a leap second."""
    distinct = np.unique(seconds[np.isfinite(seconds)])
    if len(distinct) < 2 or distinct[-1] > period + 1:
        return False
    # The last sample stands for one more step, so that the hours 0, 6, 12 and 18 span the whole day.
    span = np.ptp(distinct) + np.diff(distinct).min()
    return bool(span >= _MIN_SPAN_FRACTION * period)


def _seconds_by_unit(values: Floats) -> dict[str, Floats]:
    """Return the seconds since midnight under each unit that keeps all the values within a day, largest unit first.

    "hhmm" and "hhmmss" are packed clock times, in which 1230 and 123000 mean 12:30.
    """
    by_unit = {"days": values * DAY, "hours": values * _HOUR}
    if not np.any(values % 100 >= 60):
        by_unit["hhmm"] = values // 100 * _HOUR + values % 100 * 60
    by_unit["minutes"] = values * 60
    if not np.any((values % 100 >= 61) | (values // 100 % 100 >= 60)):
        by_unit["hhmmss"] = values // 10_000 * _HOUR + values // 100 % 100 * 60 + values % 100
    by_unit["seconds"] = values
    by_unit["milliseconds"] = values / 1000
    return {unit: seconds for unit, seconds in by_unit.items() if not np.any((seconds < 0) | (seconds >= DAY + 1))}


def _are_surely_seconds(values: Floats, candidates: dict[str, Floats], days: Floats) -> bool:
    """Return whether times that span only part of the day may be taken for seconds.

    They must not skip as packed clock times do. If the record has several days, they must not fit minutes or "hhmm".
    """
    is_single_day = np.nanmax(days) == np.nanmin(days)
    may_be_minutes = "minutes" in candidates or "hhmm" in candidates
    return not wrapping_field(values) and (is_single_day or not may_be_minutes)


def is_second_of_week(values: Floats, role: str | None) -> bool:
    """Return whether a column holds the seconds of a week, as beside a GPS week. `role` is that of the column before.

    The values must fit in a week, and either follow a column that is named as weeks or span most of a week.
    """
    return bool(np.nanmax(values) <= _WEEK and (role == "week" or _spans_period(values, _WEEK)))


def with_leap_seconds(stamps: Stamps) -> tuple[Floats, tuple[float, ...]]:
    """Return the times in seconds that also count each leap second, and the midnights that followed a leap second.

    Only the leap seconds that the record shows as 23:59:60 are known. Anywhere but at the end of a month, second 60 is
    59.99… rounded up, and means the next minute. The midnights are in seconds since 1970, without leap seconds.
    """
    # The parser has put 23:59:60 at the following midnight.
    midnights = np.unique(np.floor(stamps.seconds[stamps.is_second_60 & np.isfinite(stamps.seconds)]))
    midnights = midnights[fractional_months(midnights) % 1 == 0]
    in_leap_second = stamps.is_second_60 & np.isin(np.floor(stamps.seconds), midnights)
    # Each time gains one second for every leap second that ended before it.
    seconds = stamps.seconds + np.searchsorted(midnights, stamps.seconds, "right") - in_leap_second
    return seconds, tuple(midnights.tolist())


def unwrap_midnights(seconds: Floats) -> Floats:
    """Return times of day, in seconds, with one more day added wherever the clock plainly passes midnight."""
    known = np.isfinite(seconds)
    unwrapped = seconds.copy()
    if _passes_midnight(seconds[known]):
        unwrapped[known] = np.unwrap(seconds[known], period=DAY)
    return unwrapped


def _passes_midnight(seconds: Floats) -> bool:
    """Return whether the times fall by over half a day at least once, and otherwise rise by less than half a day."""
    steps = np.diff(seconds)
    at_midnight = steps < -DAY / 2
    return bool(np.any(at_midnight) and np.all((steps > 0) | at_midnight) and steps.max() < DAY / 2)


def without_summer_time(seconds: Floats) -> tuple[Floats, tuple[str, ...]]:
    """Return local times with the changes to and from summer time undone, and a notice if a change is suspected.

    `seconds` holds dates with no zone, in the order of their rows, which may rise or fall. The result is on the clock
    of the record's start. A change is seen only if the usual step is an hour or less. An hour that comes twice proves
    that the clock changes. A skipped hour may as well be a gap, so skipped hours alone only give a notice.
    """
    rows = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[rows])
    if len(steps) < 3:
        return seconds, ()
    usual_step = float(np.median(steps))
    if not 0 < abs(usual_step) <= _HOUR:
        return seconds, ()
    if usual_step < 0:
        corrected, notices = without_summer_time(seconds[::-1])
        return corrected[::-1], notices

    # Find the steps that are one hour longer or shorter than usual, in a night when clocks may change.
    jumps = np.flatnonzero(np.abs(np.abs(steps - usual_step) - _HOUR) < usual_step / 4)
    changes = [jump for jump in jumps if _clocks_may_change(seconds[rows[jump]] + usual_step)]
    if not changes:
        return seconds, ()
    days = " and ".join(f"{datetime.fromtimestamp(seconds[rows[jump + 1]], UTC):%Y-%m-%d}" for jump in changes)
    if all(steps[changes] > usual_step):
        return seconds, (
            f"One hour is absent in the night of {days}, when clocks go forward for summer time. It counts as a gap. "
            "If these are local times, all after it are an hour late: write them in UTC, or with their offsets.",
        )
    corrected = seconds.copy()
    for jump in changes:
        corrected[rows[jump + 1] :] -= _HOUR * np.sign(steps[jump] - usual_step)
    notice = f"These are local times: the clock changes on {days}. All are counted on the first row's clock."
    return corrected, (notice,)


def _clocks_may_change(seconds: float) -> bool:
    """Return whether a local time, in seconds since 1970, is in a night when clocks may change. Before 1970 none is."""
    if seconds < 0:
        return False
    # A few countries change late on the Saturday. Adding an hour brings that time into the Sunday too.
    shifted = datetime.fromtimestamp(seconds + _HOUR, UTC)
    return shifted.month in _CHANGE_MONTHS and shifted.weekday() == _SUNDAY and shifted.hour <= _LATEST_CHANGE_HOUR + 1
