"""Decode a time axis that follows the CF (Climate and Forecast) conventions for NetCDF files.

Such an axis stores numbers, with a `units` attribute such as "days since 2000-1-1" and perhaps a `calendar` attribute.
The date after "since" is the epoch. This module serves users' NetCDF and HDF5 files, the coordinates of xarray objects,
and the reader of the mission's files.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.times import calendars
from microscope_core.times.calendars import DAY
from microscope_core.times.cf_calendars import DAYS_IN_A_MODEL_YEAR, GREGORIAN, calendar_named
from microscope_core.times.file_clock import build_file_clock
from microscope_core.times.time_axis import Times
from microscope_core.times.time_scales import lead_on_utc, split_atomic_scale, utc_to_tai
from microscope_core.times.written_dates import parse_one_date

# Matches the names that make a variable or a coordinate the time axis, even if its attributes do not say so:
# "time", "valid_time", "raw/t".
TIME_NAME = re.compile(r"(.*/)?(t|times?|timestamps?|valid_time)", re.IGNORECASE)
# The seconds in each unit of fixed length, keyed by a regular expression for its names. The conversion is not left to
# cftime, which lacks nanoseconds and weeks, and makes an object of each date.
_SECONDS_IN = {
    r"ns|nsecs?|nanosec(ond)?s?": 1e-9,  # "ns", "nanoseconds"
    r"[uµμ]s|usecs?|microsec(ond)?s?": 1e-6,  # "µs", "microsec"
    r"ms|msecs?|millisec(ond)?s?": 1e-3,  # "msec", "milliseconds"
    r"s|sec(ond)?s?": 1.0,  # "s", "seconds"
    r"min(ute)?s?": 60.0,  # "min", "minutes"
    r"h|hrs?|hours?": 3600.0,  # "hr", "hours"
    r"d|days?": DAY,  # "d", "days"
    r"weeks?": 7 * DAY,  # "weeks"
    r"common_years?": 365 * DAY,  # "common_year"
}
# The months in each unit whose length follows the calendar, keyed likewise.
_MONTHS_IN = {
    r"months?": 1,  # "months"
    r"yrs?|years?": 12,  # "yr", "years"
}
# Matches a `units` attribute, with or without an epoch: "days since 2000-1-1", "s".
_UNITS = re.compile(r"\s*(?P<unit>\S+)(?:\s+(?:since|after|from|ref|@)\s+(?P<epoch>.*\S))?\s*", re.IGNORECASE)
# The attributes that may name an axis' time scale.
_TIME_SCALE_KEYS = ("calendar", "time_scale", "timescale", "time_system", "time_standard")
# The first day of the Gregorian calendar, 15 October 1582, in seconds since 1970.
_GREGORIAN_REFORM = -141_427 * DAY
# The furthest that a date may lie from 1970, in seconds. NumPy holds our dates as 64-bit counts of microseconds, which
# span 292,000 years each way.
_FURTHEST_DATE = 9e12


@frozen
class TimeUnits:
    """A parsed `units` attribute. Exactly one of `seconds` and `months` is set.

    seconds: the length of the unit in seconds, if that is fixed.
    months: the length of the unit in calendar months: 1 for months, and 12 for years.
    epoch: the date from which the values count, as it is written, or None if there is none.
    """

    seconds: float | None
    months: int | None
    epoch: str | None


def time_units(written: object) -> TimeUnits | None:
    """Parse a `units` attribute such as "days since 2000-1-1". Return None if its unit is not one of time."""
    match = _UNITS.fullmatch(str(written))
    if not match:
        return None
    unit = match["unit"].lower()
    seconds = next((size for names, size in _SECONDS_IN.items() if re.fullmatch(names, unit)), None)
    months = next((size for names, size in _MONTHS_IN.items() if re.fullmatch(names, unit)), None)
    return TimeUnits(seconds, months, match["epoch"]) if seconds or months else None


def units_of(attributes: Mapping[str, Any]) -> str:
    """Return a variable's `units` attribute, or else its `unit` attribute, or else ""."""
    return _attribute(attributes, "units") or _attribute(attributes, "unit")


def calendar_of(attributes: Mapping[str, Any]) -> str | None:
    """Return cftime's name for a variable's calendar: "standard" if it names none, and None if it is not known."""
    return calendar_named(_attribute(attributes, "calendar"))


def counts_from_a_date(attributes: Mapping[str, Any]) -> bool:
    """Return whether a variable's units are a unit of time with an epoch, as in "days since 2000-1-1"."""
    units = time_units(units_of(attributes))
    return bool(units and units.epoch)


def cf_times(values: Floats, attributes: Mapping[str, Any], name: str) -> Times | None:
    """Return the times that the variable `name` holds, or None if its units are not of time.

    The times are dates if the calendar and the epoch can be read, and the dates lie within NumPy's range. Otherwise
    they are the values in seconds, which still give the sampling rate and the gaps.
    """
    units_text = units_of(attributes)
    units = time_units(units_text)
    if units is None:
        return None
    calendar_text = _attribute(attributes, "calendar")
    calendar = calendar_named(calendar_text) or GREGORIAN
    how = f"{name}, in {units_text}"
    if calendar not in ("standard", GREGORIAN):
        how += f" of the {calendar} calendar"
    scale = seconds_per_unit(units, calendar)

    undated = Times(values * scale, scale, how=how, calendar=calendar)
    if calendar_named(calendar_text) is None:
        notice = (
            f"The calendar of {name}, {calendar_text!r}, is not known. Its times have no dates, and a year is 365.25 "
            "days."
        )
        return evolve(undated, notices=(notice,))
    if units.epoch is None:
        return undated
    epoch_text, lead_on_tai = _split_time_scale(units.epoch, attributes)
    try:
        local_epoch, utc_offset = parse_one_date(epoch_text, calendar)
    except (ValueError, InputError) as error:
        notice = f"The epoch of {name}, {units.epoch!r}, cannot be read ({error}). Its times have no dates."
        return evolve(undated, notices=(notice,))

    seconds = local_epoch + undated.values
    if np.any(np.abs(seconds) > _FURTHEST_DATE):
        return undated
    # Months and whole years step by the calendar. Years with fractions keep the fixed length `scale`.
    if units.months == 1 or (units.months and not np.any(values % 1 > 0)):
        seconds = _months_after(local_epoch, values * units.months, calendar)
    seconds = seconds - (utc_offset or 0)
    if calendar == "standard" and not np.any(seconds < _GREGORIAN_REFORM):
        # The two calendars agree since the reform, and NumPy can handle this one.
        calendar = GREGORIAN
    clock = build_file_clock(seconds, utc_offset, zoned=True) if utc_offset else None
    epoch = local_epoch - (utc_offset or 0)
    shift, leap_midnights = _shift_to_utc(epoch, seconds, attributes, lead_on_tai)
    if lead_on_tai is not None:
        how += ", converted to UTC"
    return Times(
        seconds + shift,
        1.0,
        True,
        how,
        leap_midnights,
        calendar=calendar,
        clock=clock,
        epoch_and_unit=(epoch + shift, scale),
    )


def epoch_of(epoch: str, attributes: Mapping[str, Any], what: str, read_seconds: Callable[[], Floats]) -> float:
    """Return the date, in seconds since 1970, to which an axis of the mission's files is added to give times in UTC.

    Such an axis must be in real time, so a model's calendar, the Julian one and an unknown one are refused.

    attributes: those of the time variable, which may name its calendar.
    what: names the variable in error messages.
    read_seconds: returns the axis' values in seconds. An axis that counts leap seconds needs them, because its offset
        from UTC is that at its own start.
    """
    calendar_text = _attribute(attributes, "calendar")
    calendar = calendar_named(calendar_text)
    if calendar in (None, "julian", *DAYS_IN_A_MODEL_YEAR):
        raise InputError(f"{what} is in the calendar {calendar_text!r}, whose days are not ours. Map other `dates`.")
    epoch_text, lead_on_tai = _split_time_scale(epoch, attributes)
    try:
        local_epoch, utc_offset = parse_one_date(epoch_text, calendar or GREGORIAN)
    except (ValueError, InputError) as error:
        raise InputError(
            f"{what} counts from {epoch!r}, which cannot be read ({error}). Give `date_unit`, as in "
            '"s since 2016-10-27T00:00:00".'
        ) from None
    start = local_epoch - (utc_offset or 0)
    if lead_on_tai is None and not _counts_leap_seconds(attributes):
        return start
    return start + _shift_to_utc(start, start + read_seconds(), attributes, lead_on_tai)[0]


def _split_time_scale(epoch: str, attributes: Mapping[str, Any]) -> tuple[str, float | None]:
    """Return an epoch's date, and the seconds by which its time scale is ahead of TAI, or None if that is not atomic.

    The scale may follow the date, or be the calendar, or have an attribute of its own.
    """
    date, lead = split_atomic_scale(epoch)
    leads = [lead, *(split_atomic_scale(_attribute(attributes, key))[1] for key in _TIME_SCALE_KEYS)]
    return date, next((one for one in leads if one is not None), None)


def _counts_leap_seconds(attributes: Mapping[str, Any]) -> bool:
    """Return whether an axis with an epoch in UTC counts the leap seconds since then, as CF's calendar "utc" does."""
    says_so = "leap_seconds:utc" in _attribute(attributes, "units_metadata").replace(" ", "").lower()
    return says_so or _attribute(attributes, "calendar").strip().lower() == "utc"


def _shift_to_utc(
    epoch: float, seconds: Floats, attributes: Mapping[str, Any], lead_on_tai: float | None
) -> tuple[float, tuple[float, ...]]:
    """Return what must be added to an axis for it to start in UTC, and the midnight after each leap second in it.

    epoch, seconds: the epoch and the times, in seconds since 1970 on the axis' own scale.
    lead_on_tai: as `_split_time_scale` returns it.
    """
    if lead_on_tai is None and not _counts_leap_seconds(attributes):
        return 0.0, ()
    to_tai = utc_to_tai(epoch) - epoch if lead_on_tai is None else -lead_on_tai
    lead, leap_midnights = lead_on_utc(seconds + to_tai)
    return to_tai - lead, leap_midnights


def _attribute(attributes: Mapping[str, Any], key: str) -> str:
    """Return the attribute `key` as text, or "" if it is absent. The file may write its name in any letter case."""
    if key in attributes:
        return str(attributes[key])
    return str(next((value for name, value in attributes.items() if name.lower() == key), ""))


def seconds_per_unit(units: TimeUnits, calendar: str) -> float:
    """Return the length of the unit in seconds. A month or a year has its mean length in the calendar."""
    if units.seconds:
        return units.seconds
    return calendars.year_length(calendar) if units.months == 12 else calendars.mean_month(calendar)


def _months_after(start: float, months: Floats, calendar: str) -> Floats:
    """Return the dates that lie `months` calendar months after the date `start`, all in seconds since 1970.

    CF defines a month as a twelfth of a year, but the authors of files mean the same day of a later month. A fraction
    refers to the length of the month that the whole part reaches.
    """
    first_month = np.floor(calendars.fractional_months(np.array([start]), calendar))
    into_month = start - calendars.month_starts(first_month, calendar)[0]
    whole_months = first_month + np.floor(np.nan_to_num(months))
    starts = calendars.month_starts(whole_months, calendar)
    lengths = calendars.month_starts(whole_months + 1, calendar) - starts
    # A month that is too short for the day of `start` gets its last day, at the same time of day.
    return np.asarray(starts + np.minimum(into_month, lengths - DAY + into_month % DAY) + months % 1 * lengths)
