"""Recognise dates that are written as numbers, and convert them to seconds since 1970.

A date may be packed into one number, as in 20210608 or 2021.06, or be split over columns, as in 2021, 6, 8. Either form
is first taken apart into `DateFields`, which `fields_to_stamps` then checks and converts. The role of a field or of a
column is what it holds, such as "year" or "day of the year". A column's role comes from its header if possible, and
otherwise from the range and the order of its values. Dates that could be read in two ways are refused.

A `where` argument names a row in error messages, given its index.
"""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.times.calendars import (
    DAY,
    PLAUSIBLE_YEARS,
    expand_two_digit_years,
    month_starts,
    wrapping_field,
    year_starts,
)
from microscope_core.times.field_order import count_reversals, most_ordered_reading
from microscope_core.times.written_dates import Stamps, Where

# For each role, a regular expression for the column names that imply it, in lower case.
_NAMES_OF_ROLE = {
    "year": r"y|yy|yyyy|yr|years?",  # "yyyy", "year"
    "quarter": r"q|qtr|quarter",  # "qtr"
    "month": r"mo|mon|mth|months?",  # "mo", "month"
    "week": r"wk|(gps.?)?weeks?",  # "wk", "gps_week"
    "day of the year": r"doy|ddd|yday|jday|day.?of.?(the.?)?year|julian.?day",  # "doy", "day of year"
    "day": r"d|dd|dy|days?|m?jd",  # "dd", "day", "mjd"
    "hour": r"h|hh|hr|hours?",  # "hh", "hour"
    "minute": r"mi|mn|mins?|minutes?",  # "min", "minutes"
    "second": r"s|ss|secs?|seconds?|so[dw]|tow|sec(ond)?s?.?of.?(day|week)",  # "sec", "sod", "seconds_of_week"
    "millisecond": r"ms|msecs?|millisec(ond)?s?",  # "ms", "millisecond"
}
# Matches a unit or a remark in brackets at the end of a column's name, such as the " (UTC)" of "hour (UTC)".
_BRACKETED_SUFFIX = re.compile(r"\s*[(\[].*")
# The fields that may follow the year in a packed date, as (role, number of digits, least value, greatest value).
_PACKED_FIELDS = {
    "MM": ("month", 2, 1, 12),
    "DDD": ("day of the year", 3, 1, 366),
    "DD": ("day", 2, 1, 31),
    "hh": ("hour", 2, 0, 24),
    "mm": ("minute", 2, 0, 59),
    "ss": ("second", 2, 0, 60),
}
# The layouts of the digits that follow YYYY in a packed date. Each has a different length.
_PACKINGS = ("MM", "DDD", "MMDD", "DDDhh", "MMDDhh", "DDDhhmm", "MMDDhhmm", "DDDhhmmss", "MMDDhhmmss")
# Matches one field of a layout, such as the "DDD" or the "hh" of "DDDhh".
_FIELD_LETTERS = re.compile("MM|DDD|DD|hh|mm|ss")
# The earliest year of a packed date. An earlier one would admit older records, but take more plain numbers for dates.
_FIRST_PACKED_YEAR = 1700
# The earliest year for YYYYMMDDhh. The Unix times of 2023 to 2027 have ten digits too, and would pass for the 1700s.
_FIRST_YEAR_WITH_HOURS = 1800
# The fields of a clock time, as (role, seconds in one unit, the limit that a value must stay below). The limits admit
# 24:00 and a leap second.
_CLOCK_FIELDS = (("hour", 3600, 24.001), ("minute", 60, 60), ("second", 1, 61))


@frozen(eq=False)
class DateFields:
    """Dates that have been taken apart into their fields.

    fields: for each role that is present, such as "year", one value for each row.
    how: says for the user how the dates were read, as in "dates written YYYYMM".
    """

    fields: dict[str, Floats]
    how: str


def role_of(name: str) -> str | None:
    """Return the role that a column's name implies, such as "year" for "YYYY", or None if it implies none.

    A name may have several lines, each with another form of it. The first line that implies a role decides.
    """
    for line in name.split("\n"):
        word = _BRACKETED_SUFFIX.sub("", line).strip("# ").lower()
        for role, names in _NAMES_OF_ROLE.items():
            if re.fullmatch(names, word):
                return role
    return None


def unpack_dates(values: Floats) -> DateFields | None:
    """Return the fields of packed dates such as YYYYMM, YYYYDDD or YYYYMMDDhh, or None if the values are not such."""
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    if PLAUSIBLE_YEARS[0] <= known.min() and known.max() < PLAUSIBLE_YEARS[1]:
        return _unpack_decimals(values)
    for packing in _PACKINGS:
        first_year = _FIRST_YEAR_WITH_HOURS if packing == "MMDDhh" else _FIRST_PACKED_YEAR
        median_year = np.median(known) // 10 ** len(packing)
        if not first_year <= median_year < PLAUSIBLE_YEARS[1]:
            continue
        fields, rows_in_range = _split_digits(values, packing)
        # Packed dates skip where a field wraps, whereas a counter runs straight on. If the values skip, a few fields
        # out of range are taken for typing errors, which `fields_to_stamps` reports by row.
        steps = np.diff(np.unique(known))
        has_skips = len(steps) > 0 and steps.max() > 10 * np.median(steps)
        required_fraction = 0.9 if has_skips else 1
        has_fractional_months = packing == "MM" and np.any(known % 1)
        if not has_fractional_months and rows_in_range >= required_fraction * len(known):
            return DateFields(fields, f"dates written YYYY{packing}")
    return None


def _split_digits(values: Floats, packing: str) -> tuple[dict[str, Floats], int]:
    """Return the fields by role under one of `_PACKINGS`, year first, and how many rows have all theirs in range."""
    last_to_first: dict[str, Floats] = {}
    leading_digits = np.floor(values)
    in_range = np.isfinite(values)
    for letters in reversed(_FIELD_LETTERS.findall(packing)):
        role, digits, least, greatest = _PACKED_FIELDS[letters]
        leading_digits, field = np.divmod(leading_digits, 10**digits)
        in_range &= (least <= field) & (field <= greatest)
        # The number's fraction belongs to its last field.
        is_last_field = not last_to_first
        last_to_first[role] = field + values % 1 if is_last_field else field
    fields = {"year": leading_digits} | dict(reversed(last_to_first.items()))
    return fields, int(np.count_nonzero(in_range))


def _unpack_decimals(values: Floats) -> DateFields | None:
    """Return the fields of dates written YYYY.MM or YYYY.DDD, or None for others, such as true decimal years."""
    field_name = wrapping_field(values) if np.any(values % 1 > 0) else None
    if field_name not in ("months", "days of the year"):
        return None
    letters = "MM" if field_name == "months" else "DDD"
    role, digits, *_ = _PACKED_FIELDS[letters]
    field = values % 1 * 10**digits
    if np.nanmax(np.abs(field - np.rint(field))) > 1e-6:
        return None
    return DateFields({"year": np.floor(values), role: np.rint(field)}, f"dates written YYYY.{letters}")


def leading_date(columns: Sequence[Floats], roles: Sequence[str | None], where: Where) -> tuple[DateFields, int] | None:
    """Return the date that the first of a table's time columns hold, and the number of columns that it takes up.

    Return None if the columns do not start with a date, as when the first is a count of days or weeks.

    roles: the role that each column's header implies, or None.
    """
    if packed := unpack_dates(columns[0]):
        last_role = list(packed.fields)[-1]
        if last_role == "month" and len(columns) > 1:
            return DateFields(packed.fields | {"day": columns[1]}, f"{packed.how}, day"), 2
        return packed, 1
    order = _field_order(columns, roles, where)
    if order is None:
        return None
    fields = dict(zip(order, columns, strict=False))
    years = fields["year"]
    # Two-digit years get their century, unless they come first and the lowest is 1 to 49. Those are taken literally.
    if np.nanmax(years) < 100 and (np.nanmin(years) == 0 or np.nanmin(years) >= 50 or order[0] != "year"):
        fields["year"] = expand_two_digit_years(years)
    return DateFields(fields, ", ".join(order)), len(order)


def _field_order(columns: Sequence[Floats], roles: Sequence[str | None], where: Where) -> tuple[str, ...] | None:
    """Return the roles of the leading columns that form a date, as ("day", "month", "year"), or None if none do."""
    named = tuple(role or "" for role in roles[:3])
    has_third_column = len(columns) > 2
    # The header names the fields.
    if set(named) == {"year", "month", "day"}:
        return named
    if set(named[:2]) in ({"year", "month"}, {"year", "day of the year"}, {"year", "quarter"}):
        return (*named[:2], "day") if "month" in named[:2] and has_third_column else named[:2]
    # A year of four digits comes third.
    maxima = [float(np.nanmax(column, initial=0)) for column in columns]
    if has_third_column and _are_years(columns[2]) and max(maxima[:2]) <= 31:
        if max(maxima[:2]) <= 12 and "month" not in named:
            raise _ambiguity_error(where, "day and month could be either way round", "%d %m %Y")
        return ("day", "month", "year") if maxima[0] > 12 or named[1] == "month" else ("month", "day", "year")
    # A year of two digits may come first or third.
    if has_third_column and not (named[0] or named[2]):
        order = _two_digit_field_order(columns, named[1], where)
        if order:
            return order
    return _year_first_field_order(columns, named, maxima, where)


def _year_first_field_order(
    columns: Sequence[Floats], named: Sequence[str], maxima: Sequence[float], where: Where
) -> tuple[str, ...] | None:
    """Return the roles of the leading columns if they form a date that starts with the year, and otherwise None.

    named: the role that the header gives each of the first three columns, or "".
    maxima: the greatest value in each column.
    """
    if named[0] not in ("year", "") or np.any(columns[0] % 1 > 0) or maxima[0] >= 10_000:
        return None
    surely_years = named[0] == "year" or _are_years(columns[0])
    # In a record of three years or more, the second column has run through its whole range.
    several_years = len(np.unique(columns[0][np.isfinite(columns[0])])) > 2
    if named[1] == "week" or (surely_years and several_years and maxima[1] in (52, 53)):
        raise _ambiguity_error(where, "the second column may count weeks, which begin in more than one way", "%G %V")
    if named[1] not in ("month", "day", "day of the year", "") or maxima[1] >= 367:
        return None
    if maxima[1] > 12 or (named[1] == "day" and len(columns) == 2):
        return ("year", "day of the year") if surely_years else None
    if len(columns) > 2:
        return "year", "month", "day"
    if several_years and maxima[1] == 4 and np.nanmin(columns[1]) == 1:
        reason = "the second column may count months or quarters; a header could say which"
        raise _ambiguity_error(where, reason, "%Y %m")
    return ("year", "month") if surely_years or (np.nanmin(columns[1]) >= 1 and maxima[1] == 12) else None


def _two_digit_field_order(columns: Sequence[Floats], middle_role: str, where: Where) -> tuple[str, ...] | None:
    """Return the roles of three columns of two digits, chosen as those that put the rows in order of time.

    Return None if the columns are no such date. Return None too if they are in order as year, month, day: that is the
    custom, and the caller tries it next.

    middle_role: the role that the header gives the second column, or "".
    """
    if not all(np.nanmax(column) < 100 and not np.any(column % 1 > 0) for column in columns[:3]):
        return None
    orders = ["year month day", "day month year"]
    if middle_role != "month":
        orders.append("month day year")
    seconds_by_order = {}
    for order in orders:
        fields = dict(zip(order.split(), columns, strict=False))
        fields["year"] = expand_two_digit_years(fields["year"])
        with suppress(InputError):  # An order that gives an impossible date drops out.
            seconds_by_order[order] = fields_to_stamps(DateFields(fields, ""), where).seconds
    if "year month day" in seconds_by_order and not count_reversals(seconds_by_order["year month day"]):
        return None
    if not seconds_by_order or middle_role not in ("month", ""):
        return None
    chosen = most_ordered_reading(seconds_by_order)
    if chosen is None:
        raise _ambiguity_error(where, "day and year could be either way round", "%y %m %d")
    return tuple(chosen.split())


def _are_years(values: Floats) -> bool:
    """Return whether there are finite values, and all of them are whole numbers within `PLAUSIBLE_YEARS`."""
    known = values[np.isfinite(values)]
    if not len(known):
        return False
    return bool(PLAUSIBLE_YEARS[0] <= known.min() and known.max() < PLAUSIBLE_YEARS[1] and not np.any(known % 1))


def _ambiguity_error(where: Where, reason: str, pattern: str) -> InputError:
    """Return the error for dates that could be read in two ways, with `pattern` as its example of --time-format."""
    return InputError(f"{where(0)}: {reason}. Say how to read the times, as in --time-format '{pattern}'.")


def fields_to_stamps(dates: DateFields, where: Where) -> Stamps:
    """Return the dates in seconds since 1970, with NaN for a row in which any field is NaN.

    Only the year is required; without a month or a day, the first is meant. An impossible date raises InputError.
    """
    known = np.isfinite(np.sum(list(dates.fields.values()), axis=0))
    # A 1 is valid in every field, so it stands in for unknown and impossible values during the arithmetic.
    fields = {role: np.where(known, values, 1) for role, values in dates.fields.items()}
    ones = np.ones(len(known))
    year = fields["year"]
    month = fields.get("month", 3 * fields.get("quarter", ones) - 2)
    impossible = (year < 1) | (year >= 10_000) | (month < 1) | (month > 12) | (month % 1 > 0)
    year = np.where(impossible, 1, year)
    month = np.where(impossible, 1, month)

    # The day must lie between the start and the end of its month, or of its year.
    start = month_starts(12 * (year - 1970) + month - 1)
    if "day of the year" in fields:
        day = fields["day of the year"]
        if day[known].min(initial=1) < 1:  # Some files count 1 January as day 0.
            day = day + 1
        end = year_starts(year + 1)
    else:
        day = fields.get("day", ones)
        end = month_starts(12 * (year - 1970) + month)
    seconds = start + (day - 1) * DAY
    impossible |= (seconds < start) | (seconds >= end)

    for role, unit, limit in _CLOCK_FIELDS:
        field = fields.get(role, 0 * ones)
        seconds = seconds + unit * field
        impossible |= (field < 0) | (field >= limit)
    if impossible.any():
        row = int(np.argmax(impossible))
        date_text = " ".join(f"{values[row]:g}" for values in dates.fields.values())
        raise InputError(
            f"{where(row)}: {date_text} is not a date ({', '.join(dates.fields)}). Mend it, or give --time-format: a "
            "pattern such as '%y%m%d%H', or 'number' if the times are plain numbers."
        )
    return Stamps(np.where(known, seconds, np.nan), is_second_60=fields.get("second", ones) >= 60)
