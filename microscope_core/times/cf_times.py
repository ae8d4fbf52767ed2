"""Time axes as the CF conventions state them: in units such as "days since 2000-1-1", in a calendar."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.times import calendars
from microscope_core.times.calendars import DAY
from microscope_core.times.cf_calendars import DAYS_IN_A_MODEL_YEAR, GREGORIAN, calendar_named
from microscope_core.times.own_clock import own_clock
from microscope_core.times.time_axis import Times
from microscope_core.times.written_dates import reading_of

# The names that make a variable or a coordinate the time axis, even if its attributes do not say so.
TIME_NAME = re.compile(r"(.*/)?(t|times?|timestamps?|valid_time)", re.IGNORECASE)
# cftime lacks nanoseconds and weeks, and makes an object of each date, so the units are multiplied out here.
_SECONDS_IN = {
    r"ns|nsecs?|nanosec(ond)?s?": 1e-9,
    r"[uµμ]s|usecs?|microsec(ond)?s?": 1e-6,
    r"ms|msecs?|millisec(ond)?s?": 1e-3,
    r"s|sec(ond)?s?": 1.0,
    r"min(ute)?s?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": DAY,
    r"weeks?": 7 * DAY,
    r"common_years?": 365 * DAY,
}
_MONTHS_IN = {r"months?": 1, r"yrs?|years?": 12}
_UNITS = re.compile(r"\s*(\S+)(?:\s+(?:since|after|from|ref|@)\s+(.*\S))?\s*", re.IGNORECASE)
# 15 October 1582.
_GREGORIAN_REFORM = -141_427 * DAY
# Dates are kept in 64 bits of microseconds, which span 292,000 years each way.
_FURTHEST_DATE = 9e12


@frozen
class TimeUnits:
    """One unit is `seconds` long, or else `months`."""

    seconds: float | None
    months: int | None
    epoch: str | None


def time_units(written: object) -> TimeUnits | None:
    """None for units that are not of time."""
    if not (found := _UNITS.fullmatch(str(written))):
        return None
    seconds = next((size for names, size in _SECONDS_IN.items() if re.fullmatch(names, found[1].lower())), None)
    months = next((size for names, size in _MONTHS_IN.items() if re.fullmatch(names, found[1].lower())), None)
    return TimeUnits(seconds, months, found[2]) if seconds or months else None


def units_of(attributes: Mapping[str, Any]) -> str:
    return _stated(attributes, "units") or _stated(attributes, "unit")


def calendar_of(attributes: Mapping[str, Any]) -> str | None:
    """None for one that is not known."""
    return calendar_named(_stated(attributes, "calendar"))


def counts_from_a_date(attributes: Mapping[str, Any]) -> bool:
    units = time_units(units_of(attributes))
    return bool(units and units.epoch)


def cf_times(values: Floats, attributes: Mapping[str, Any], name: str) -> Times | None:
    """The times of the variable `name`. None if its units are not of time."""
    if (units := time_units(written := units_of(attributes))) is None:
        return None
    stated = _stated(attributes, "calendar")
    calendar, how = calendar_named(stated) or GREGORIAN, f"{name}, in {written}"
    how += f" of the {calendar} calendar" if calendar not in ("standard", GREGORIAN) else ""
    year = calendars.year_length(calendar)
    scale = units.seconds or (year if units.months == 12 else calendars.mean_month(calendar))
    undated = Times(values * scale, scale, how=how, calendar=calendar)
    if calendar_named(stated) is None:
        notice = (
            f"The calendar of {name}, {stated!r}, is not known. Its times have no dates, and a year is 365.25 days."
        )
        return evolve(undated, notices=(notice,))
    if units.epoch is None:
        return undated
    try:
        reading, offset = reading_of(units.epoch, calendar)
    except (ValueError, InputError) as error:
        notice = f"The epoch of {name}, {units.epoch!r}, cannot be read ({error}). Its times have no dates."
        return evolve(undated, notices=(notice,))
    seconds = reading + undated.values
    if np.any(np.abs(seconds) > _FURTHEST_DATE):
        return undated
    if units.months == 1 or (units.months and not np.any(values % 1 > 0)):
        seconds = _months_after(reading, values * units.months, calendar)
    seconds = seconds - (offset or 0)
    if calendar == "standard" and not np.any(seconds < _GREGORIAN_REFORM):
        calendar = GREGORIAN
    clock = own_clock(seconds, offset, zoned=True) if offset else None
    return Times(seconds, 1.0, True, how, calendar=calendar, clock=clock, counted=(reading - (offset or 0), scale))


def epoch_of(epoch: str, attributes: Mapping[str, Any], what: str) -> float:
    """In seconds since 1970, UTC, for an axis that must be in real time."""
    stated = _stated(attributes, "calendar")
    if (calendar := calendar_named(stated)) in (None, "julian", *DAYS_IN_A_MODEL_YEAR):
        raise InputError(f"{what} is in the calendar {stated!r}, whose days are not ours. Map other `dates`.")
    try:
        reading, offset = reading_of(epoch, calendar or GREGORIAN)
    except (ValueError, InputError) as error:
        raise InputError(
            f"{what} counts from {epoch!r}, which cannot be read ({error}). Give `date_unit`, as in "
            '"s since 2016-10-27T00:00:00".'
        ) from None
    return reading - (offset or 0)


def _stated(attributes: Mapping[str, Any], key: str) -> str:
    return str(attributes.get(key, next((value for own, value in attributes.items() if own.lower() == key), "")))


def _months_after(start: float, months: Floats, calendar: str) -> Floats:
    """By the calendar, as the files' authors mean them, and not as twelfths of a year."""
    first = np.floor(calendars.in_months(np.array([start]), calendar))
    into_month = start - calendars.month_starts(first, calendar)[0]
    whole = first + np.floor(np.nan_to_num(months))
    starts, ends = calendars.month_starts(whole, calendar), calendars.month_starts(whole + 1, calendar)
    return np.asarray(
        starts + np.minimum(into_month, ends - starts - DAY + into_month % DAY) + months % 1 * (ends - starts)
    )
