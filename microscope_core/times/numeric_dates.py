"""Dates that are written as numbers: packed into one, or split over columns."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.times.calendars import DAY, YEARS, month_starts, with_centuries, wrapping_field, year_starts
from microscope_core.times.two_ways import in_order, turns_back
from microscope_core.times.written_dates import Stamps, Where

_ROLES = {
    "year": r"y|yy|yyyy|yr|years?",
    "quarter": r"q|qtr|quarter",
    "month": r"mo|mon|mth|months?",
    "week": r"wk|(gps.?)?weeks?",
    "day of the year": r"doy|ddd|yday|jday|day.?of.?(the.?)?year|julian.?day",
    "day": r"d|dd|dy|days?|m?jd",
    "hour": r"h|hh|hr|hours?",
    "minute": r"mi|mn|mins?|minutes?",
    "second": r"s|ss|secs?|seconds?|so[dw]|tow|sec(ond)?s?.?of.?(day|week)",
    "millisecond": r"ms|msecs?|millisec(ond)?s?",
}
# The fields after the year, as (role, digits, least, greatest).
_FIELDS = {
    "MM": ("month", 2, 1, 12),
    "DDD": ("day of the year", 3, 1, 366),
    "DD": ("day", 2, 1, 31),
    "hh": ("hour", 2, 0, 24),
    "mm": ("minute", 2, 0, 59),
    "ss": ("second", 2, 0, 60),
}
_PACKINGS = ("MM", "DDD", "MMDD", "DDDhh", "MMDDhh", "DDDhhmm", "MMDDhhmm", "DDDhhmmss", "MMDDhhmmss")
# Unix times of these years, 2023 to 2027, would pass for hours of the 1700s.
_FIRST_PACKED_YEAR, _FIRST_YEAR_WITH_HOURS = 1700, 1800


@frozen(eq=False)
class Parts:
    """The fields of dates, by role, each with one value for each row."""

    fields: dict[str, Floats]
    how: str


def role_of(name: str) -> str | None:
    """What a column holds, if its name says."""
    words = [re.sub(r"\s*[(\[].*", "", line).strip("# ").lower() for line in name.split("\n")]
    return next((role for word in words for role, names in _ROLES.items() if re.fullmatch(names, word)), None)


def unpacked(values: Floats) -> Parts | None:
    """The fields of numbers such as YYYYMM, YYYYDDD or YYYYMMDDhh, if that is what they are."""
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    if YEARS[0] <= known.min() and known.max() < YEARS[1]:
        return _after_the_point(values)
    for packing in _PACKINGS:
        first_year = _FIRST_YEAR_WITH_HOURS if packing == "MMDDhh" else _FIRST_PACKED_YEAR
        if not first_year <= np.median(known) // 10 ** len(packing) < YEARS[1]:
            continue
        fields: dict[str, Floats] = {}
        rest, plausible = np.floor(values), np.isfinite(values)
        for letters in reversed(re.findall("MM|DDD|DD|hh|mm|ss", packing)):
            role, digits, least, greatest = _FIELDS[letters]
            rest, field = np.divmod(rest, 10**digits)
            plausible &= (least <= field) & (field <= greatest)
            fields[role] = field if fields else field + values % 1
        steps = np.diff(np.unique(known))
        skips = len(steps) > 0 and steps.max() > 10 * np.median(steps)  # a counter would run straight on
        whole_months = packing != "MM" or not np.any(known % 1)
        if whole_months and np.count_nonzero(plausible) >= (0.9 if skips else 1) * len(known):
            return Parts({"year": rest} | dict(reversed(fields.items())), f"dates written YYYY{packing}")
    return None


def _after_the_point(values: Floats) -> Parts | None:
    counted = wrapping_field(values) if np.any(values % 1 > 0) else None
    if counted not in ("months", "days of the year"):
        return None
    letters = "MM" if counted == "months" else "DDD"
    role, digits, *_ = _FIELDS[letters]
    scaled = values % 1 * 10**digits
    if np.nanmax(np.abs(scaled - np.rint(scaled))) > 1e-6:
        return None
    return Parts({"year": np.floor(values), role: np.rint(scaled)}, f"dates written YYYY.{letters}")


def leading_date(columns: Sequence[Floats], roles: Sequence[str | None], where: Where) -> tuple[Parts, int] | None:
    """The date that the first columns give, and how many they are. None if the first counts days or the like."""
    if packed := unpacked(columns[0]):
        if list(packed.fields)[-1] == "month" and len(columns) > 1:
            return Parts(packed.fields | {"day": columns[1]}, f"{packed.how}, day"), 2
        return packed, 1
    order = _order_of_date(columns, roles, where)
    if order is None:
        return None
    fields = dict(zip(order, columns, strict=False))
    years = fields["year"]
    if np.nanmax(years) < 100 and (np.nanmin(years) == 0 or np.nanmin(years) >= 50 or order[0] != "year"):
        fields["year"] = with_centuries(years)
    return Parts(fields, ", ".join(order)), len(order)


def _order_of_date(columns: Sequence[Floats], roles: Sequence[str | None], where: Where) -> tuple[str, ...] | None:
    named = tuple(role or "" for role in roles[:3])
    if set(named) == {"year", "month", "day"}:
        return named
    if set(named[:2]) in ({"year", "month"}, {"year", "day of the year"}, {"year", "quarter"}):
        return (*named[:2], "day") if "month" in named[:2] and len(columns) > 2 else named[:2]
    tops = [float(np.nanmax(column, initial=0)) for column in columns]
    if len(columns) > 2 and _are_years(columns[2]) and max(tops[:2]) <= 31:
        if max(tops[:2]) <= 12 and "month" not in named:
            raise _ambiguous(where, "day and month could be either way round", "%d %m %Y")
        return ("day", "month", "year") if tops[0] > 12 or named[1] == "month" else ("month", "day", "year")
    if len(columns) > 2 and not (named[0] or named[2]) and (order := _by_order_of_rows(columns, named[1], where)):
        return order
    if named[0] not in ("year", "") or np.any(columns[0] % 1 > 0) or tops[0] >= 10_000:
        return None
    surely_years = named[0] == "year" or _are_years(columns[0])
    several_years = len(np.unique(columns[0][np.isfinite(columns[0])])) > 2
    if named[1] == "week" or (surely_years and several_years and tops[1] in (52, 53)):
        raise _ambiguous(where, "the second column may count weeks, which begin in more than one way", "%G %V")
    if named[1] not in ("month", "day", "day of the year", "") or tops[1] >= 367:
        return None
    if tops[1] > 12 or (named[1] == "day" and len(columns) == 2):
        return ("year", "day of the year") if surely_years else None
    if len(columns) > 2:
        return "year", "month", "day"
    if several_years and tops[1] == 4 and np.nanmin(columns[1]) == 1:
        raise _ambiguous(where, "the second column may count months or quarters; a header could say which", "%Y %m")
    return ("year", "month") if surely_years or (np.nanmin(columns[1]) >= 1 and tops[1] == 12) else None


def _by_order_of_rows(columns: Sequence[Floats], middle: str, where: Where) -> tuple[str, ...] | None:
    """For three fields of two digits. Numbers that are in order as year, month, day are that, as is the custom."""
    if not all(np.nanmax(column) < 100 and not np.any(column % 1 > 0) for column in columns[:3]):
        return None
    readings = {}
    for order in ("year month day", "day month year", "month day year")[: 2 if middle == "month" else 3]:
        fields = dict(zip(order.split(), columns, strict=False))
        with suppress(InputError):
            readings[order] = stamps_of(Parts(fields | {"year": with_centuries(fields["year"])}, ""), where).seconds
    if "year month day" in readings and not turns_back(readings["year month day"]):
        return None
    if not readings or middle not in ("month", ""):
        return None
    if (chosen := in_order(readings)) is None:
        raise _ambiguous(where, "day and year could be either way round", "%y %m %d")
    return tuple(chosen.split())


def _are_years(values: Floats) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and YEARS[0] <= known.min() and known.max() < YEARS[1] and not np.any(known % 1))


def _ambiguous(where: Where, why: str, pattern: str) -> InputError:
    return InputError(f"{where(0)}: {why}. Say how to read the times, as in --time-format '{pattern}'.")


def stamps_of(parts: Parts, where: Where) -> Stamps:
    known = np.isfinite(np.sum(list(parts.fields.values()), axis=0))
    fields = {role: np.where(known, values, 1) for role, values in parts.fields.items()}
    ones = np.ones(len(known))
    year, month = fields["year"], fields.get("month", 3 * fields.get("quarter", ones) - 2)
    bad = (year < 1) | (year >= 10_000) | (month < 1) | (month > 12) | (month % 1 > 0)
    year, month = np.where(bad, 1, year), np.where(bad, 1, month)
    start = month_starts(12 * (year - 1970) + month - 1)
    if "day of the year" in fields:
        day, end = fields["day of the year"], year_starts(year + 1)
        day = day + (day[known].min(initial=1) < 1)  # some count 1 January as day 0
    else:
        day, end = fields.get("day", ones), month_starts(12 * (year - 1970) + month)
    seconds = start + (day - 1) * DAY
    bad |= (seconds < start) | (seconds >= end)
    for role, unit, limit in (("hour", 3600, 24.001), ("minute", 60, 60), ("second", 1, 61)):
        field = fields.get(role, 0 * ones)
        seconds, bad = seconds + unit * field, bad | (field < 0) | (field >= limit)
    if bad.any():
        row = int(np.argmax(bad))
        written = " ".join(f"{values[row]:g}" for values in parts.fields.values())
        raise InputError(
            f"{where(row)}: {written} is not a date ({', '.join(parts.fields)}). Mend it, or give --time-format: a "
            "pattern such as '%y%m%d%H', or 'number' if the times are plain numbers."
        )
    return Stamps(np.where(known, seconds, np.nan), fields.get("second", ones) >= 60)
