"""The clock: a time of day given as one number, leap seconds, and summer time."""

from datetime import UTC, datetime

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.times.calendars import DAY, in_months, wrapping_field
from microscope_core.times.written_dates import Stamps, Where

_HOUR = 3600.0
_WEEK = 7 * DAY
# A reading is the right one if the times of day then go round this share of the clock.
_ROUND_THE_CLOCK = 0.9
_BY_ROLE = {"hour": "hours", "minute": "minutes", "second": "seconds", "millisecond": "milliseconds"}
# Clocks change in these months, before this hour of a Sunday or, in a few countries, late on the Saturday.
_CHANGE_MONTHS, _LATEST_CHANGE = (3, 4, 9, 10, 11), 4


def time_of_day(values: Floats, role: str | None, days: Floats, where: Where) -> tuple[Floats, str]:
    """Seconds since midnight, and what the column was taken to hold. `days` is the column before it."""
    readings = _readings(values)
    distinct = np.unique(values[np.isfinite(values)])
    if _BY_ROLE.get(role or "") in readings:
        name = _BY_ROLE[role or ""]
    elif going_round := [name for name, seconds in readings.items() if goes_round(seconds, DAY)]:
        name = going_round[0]
    elif len(distinct) == 1 and readings:
        name = next(name for name in readings if name != "days" or 0 < distinct[0] < 1)
    elif "hours" in readings and np.nanmax(days) > np.nanmin(days):
        name = "hours"
    elif "seconds" in readings and _surely_seconds(values, readings, days):
        name = "seconds"
    else:
        raise InputError(
            f"{where(0)}: the time's last column, which runs from {distinct[0]:g} to {distinct[-1]:g}, could be read "
            "in more than one way. Give --time-format: a pattern such as '%Y %j' or '%Y%m%d %H%M', or the unit of each "
            "column, such as 'd s'."
        )
    return readings[name], name


def goes_round(seconds: Floats, period: float) -> bool:
    distinct = np.unique(seconds[np.isfinite(seconds)])
    if len(distinct) < 2 or distinct[-1] > period + 1:
        return False
    return bool(np.ptp(distinct) + np.diff(distinct).min() >= _ROUND_THE_CLOCK * period)


def _readings(values: Floats) -> dict[str, Floats]:
    """Those that keep every value within a day."""
    readings = {"days": values * DAY, "hours": values * _HOUR}
    if not np.any(values % 100 >= 60):
        readings["hhmm"] = values // 100 * _HOUR + values % 100 * 60
    readings["minutes"] = values * 60
    if not np.any((values % 100 >= 61) | (values // 100 % 100 >= 60)):
        readings["hhmmss"] = values // 10_000 * _HOUR + values // 100 % 100 * 60 + values % 100
    readings |= {"seconds": values, "milliseconds": values / 1000}
    return {name: seconds for name, seconds in readings.items() if not np.any((seconds < 0) | (seconds >= DAY + 1))}


def _surely_seconds(values: Floats, readings: dict[str, Floats], days: Floats) -> bool:
    one_count_of_days = np.nanmax(days) == np.nanmin(days)
    return not wrapping_field(values) and (one_count_of_days or not {"minutes", "hhmm"} & set(readings))


def is_second_of_week(values: Floats, role: str | None) -> bool:
    """As beside a GPS week, which the `role` of the column before may name."""
    return bool(np.nanmax(values) <= _WEEK and (role == "week" or goes_round(values, _WEEK)))


def with_leap_seconds(stamps: Stamps) -> tuple[Floats, tuple[float, ...]]:
    """Seconds that run on through each 23:59:60, and the midnights at which one was put in.

    At any other time than the end of a month, 60 seconds is 59.99… rounded up.
    """
    midnights = np.unique(np.floor(stamps.seconds[stamps.sixty & np.isfinite(stamps.seconds)]))
    midnights = midnights[in_months(midnights) % 1 == 0]
    leaping = stamps.sixty & np.isin(np.floor(stamps.seconds), midnights)
    return stamps.seconds + np.searchsorted(midnights, stamps.seconds, "right") - leaping, tuple(midnights.tolist())


def past_midnight(seconds: Floats) -> Floats:
    """Clock times without a date, counted on where the clock starts again."""
    known = np.isfinite(seconds)
    counted = seconds.copy()
    counted[known] = np.unwrap(seconds[known], period=DAY) if _starts_again(seconds[known]) else seconds[known]
    return counted


def _starts_again(seconds: Floats) -> bool:
    steps = np.diff(seconds)
    return bool(np.any(steps < -DAY / 2) and np.all((steps > 0) | (steps < -DAY / 2)) and steps.max() < DAY / 2)


def without_summer_time(seconds: Floats) -> tuple[Floats, tuple[str, ...]]:
    """Local times, in the order of their rows, on the clock of the first; and a notice of any change of the clock.

    An hour that comes twice proves that the clock changes. An hour that is skipped may as well be a gap.
    """
    rows = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[rows])
    if len(steps) < 3 or not 0 < abs(step := float(np.median(steps))) <= _HOUR:
        return seconds, ()
    if step < 0:
        mended, notices = without_summer_time(seconds[::-1])
        return mended[::-1], notices
    jumps = np.flatnonzero(np.abs(np.abs(steps - step) - _HOUR) < step / 4)
    changes = [jump for jump in jumps if _clocks_may_change(seconds[rows[jump]] + step)]
    if not changes:
        return seconds, ()
    days = " and ".join(f"{datetime.fromtimestamp(seconds[rows[jump + 1]], UTC):%Y-%m-%d}" for jump in changes)
    if all(steps[changes] > step):
        return seconds, (
            f"One hour is absent in the night of {days}, when clocks go forward for summer time. It counts as a gap. "
            "If these are local times, all after it are an hour late: write them in UTC, or with their offsets.",
        )
    mended = seconds.copy()
    for jump in changes:
        mended[rows[jump + 1] :] -= _HOUR * np.sign(steps[jump] - step)
    return mended, (f"These are local times: the clock changes on {days}. All are counted on the first row's clock.",)


def _clocks_may_change(seconds: float) -> bool:
    if seconds < 0:
        return False
    moment = datetime.fromtimestamp(seconds + _HOUR, UTC)
    return moment.month in _CHANGE_MONTHS and moment.weekday() == 6 and moment.hour <= _LATEST_CHANGE + 1
