"""Read the times of a table from the columns that --time names. `sampling.py` uses this.

The columns may hold plain numbers, dates, or dates that are split over several columns. Unless --time-format says how
to read them, two clues decide:

- A column's kind is what its cells look like: "number", "date", "clock", "month" (a month's name) or "zone".
- A column's role is what its header says that it holds, such as "year" or "hour", or None if it does not say.

The parsing itself is done by the package `times`. A `where` argument names a row in error messages, given its index.
"""

import re
from collections.abc import Sequence

import numpy as np
from attrs import evolve
from numpy.typing import NDArray

from microscope_core.data.arrays import Floats
from microscope_core.data.written_numbers import MONTH_NAME, MONTHS, is_missing
from microscope_core.errors import InputError
from microscope_core.io.tables.table import Table
from microscope_core.times import clocks
from microscope_core.times.calendars import DAY
from microscope_core.times.file_clock import build_file_clock
from microscope_core.times.numeric_dates import DateFields, fields_to_stamps, leading_date, role_of
from microscope_core.times.time_axis import SECONDS_IN, Times, plain_times, times_from_numbers, times_from_stamps
from microscope_core.times.written_dates import Stamps, Where, parse_by_pattern, parse_dates
from microscope_core.times.zones import is_zone

# The seconds in each unit that --time-format accepts for a column.
_FORMAT_UNITS = {"ns": 1e-9, "us": 1e-6, "week": 7 * DAY} | SECONDS_IN
# The unit, from `_FORMAT_UNITS`, of each role that has a fixed length.
_UNIT_OF_ROLE = {
    "week": "week",
    "day": "d",
    "day of the year": "d",
    "hour": "h",
    "minute": "min",
    "second": "s",
    "millisecond": "ms",
}
# Matches the start of a cell that is a date in text, and not a number.
_DATE_START = re.compile(
    r"\d+([-/.])\d+\1\d+"  # "2021-06-08", "8.6.21"
    r"|\d{4}[-/:MQ ]+[QW]?\d"  # "2021-06", "2021:159", "1990-Q1"
    r"|\d\d?[-/]\d{4}$"  # "06/2021"
    r"|\d{8}[T_ ]"  # "20210608T0930"
    r"|\d\d?:\d\d"  # "09:30"
    rf"|.*{MONTH_NAME}",  # "8 June 2021"
    re.IGNORECASE,
)
# Matches the start of a clock time: "9:30", "09:30".
_CLOCK_START = re.compile(r"\d\d?:\d\d")
# Matches an English month's name, whole or abbreviated: "June", "Sept.".
_MONTH_NAME = re.compile(MONTH_NAME, re.IGNORECASE)
# Matches a `strptime` directive for a year, a month, a day or a whole date: "%Y", "%j", "%x".
_DATE_DIRECTIVE = re.compile("%[YyGjmdbBcx]")
# How many rows are searched for a cell that shows a column's kind. A column that is missing in all these counts as
# numbers; a higher limit would allow a longer gap at the start.
_ROWS_INSPECTED = 50


def read_times(table: Table, columns: Sequence[int], unit: str | None, pattern: str | None = None) -> Times:
    """Return the time of each row from the columns with these indices, or raise InputError if they are ambiguous.

    unit: the value of --time-unit, which applies to one column of plain numbers.
    pattern: the value of --time-format: a `strptime` pattern, or "number", or a unit for each column, as in "d s".
    """
    if unit is not None and unit not in SECONDS_IN:
        raise InputError(f"--time-unit is {unit!r}; choose from {', '.join(SECONDS_IN)}.")
    if len(columns) > 7:
        raise InputError("--time takes seven columns at most: year, month, day, hour, minute, second, millisecond.")

    def where(index: int) -> str:
        """Return the name for messages of a row's cell in the first time column."""
        return table.cell_name(index, columns[0])

    if pattern is not None:
        return _read_by_format(table, columns, unit, pattern, where)
    kinds = [column_kind(table.text(column)) for column in columns]
    is_text_date = "date" in kinds and "number" not in kinds
    if is_text_date:
        return _read_text_dates(table, columns, kinds, where)
    # Only a date in text can have a column of zones. Elsewhere, a column of words is to be refused as bad numbers.
    kinds = ["number" if kind == "zone" else kind for kind in kinds]
    if kinds == ["number"]:
        return times_from_numbers(table.numbers(columns[0]), unit, where)
    if kinds == ["clock"]:
        stamps, _ = parse_dates(table.text(columns[0]) or [], where)
        seconds = clocks.unwrap_midnights(stamps.seconds)
        clock = build_file_clock(seconds, stamps.offsets, zoned=True)
        return Times(seconds, 1.0, True, "clock times with no date", clock=clock)
    return _read_split_times(table, columns, kinds, where)


def column_kind(cells: Sequence[str] | None) -> str:
    """Return "month", "clock", "zone", "date" or "number", by the look of the first cell that is not missing.

    cells: the column's text, or None for a column that is stored as numbers.
    """
    first_cells = (cells or ())[:_ROWS_INSPECTED]
    cell = next((cell.strip() for cell in first_cells if not is_missing(cell)), "")
    if _MONTH_NAME.fullmatch(cell):
        return "month"
    if _CLOCK_START.match(cell) or cell.upper() in ("AM", "PM"):
        return "clock"
    if is_zone(cell):
        return "zone"
    return "date" if _DATE_START.match(cell) else "number"


def _read_text_dates(table: Table, columns: Sequence[int], kinds: Sequence[str], where: Where) -> Times:
    """Return the dates in columns of text. Each row's cells are joined, with the date first and any zone last."""
    rank_of_kind = {"date": 0, "clock": 1, "month": 1, "zone": 2}
    ordered = sorted(zip(kinds, columns, strict=True), key=lambda pair: rank_of_kind[pair[0]])
    texts = [table.text(column) or [] for _, column in ordered]
    stamps, how = parse_dates([" ".join(map(str.strip, cells)) for cells in zip(*texts, strict=True)], where)
    return times_from_stamps(stamps, how)


def _read_by_format(table: Table, columns: Sequence[int], unit: str | None, pattern: str, where: Where) -> Times:
    """Return the times as --time-format describes them. The arguments are those of `read_times`."""
    if "%" in pattern:
        texts = [table.text(column) or [f"{value:.16g}" for value in table.numbers(column)] for column in columns]
        stamps = parse_by_pattern(texts, pattern, where)
        if not _DATE_DIRECTIVE.search(pattern):
            # These are clock times alone. Drop the date that strptime supplies, and count the days from the rows.
            stamps = evolve(stamps, seconds=clocks.unwrap_midnights(stamps.seconds % DAY))
        return times_from_stamps(stamps, f"dates written {pattern}")
    units = pattern.replace(",", " ").split()
    if units == ["number"] and len(columns) == 1:
        return plain_times(table.numbers(columns[0]), unit)
    if len(units) != len(columns) or not set(units) <= set(_FORMAT_UNITS):
        raise InputError(
            f"--time-format is {pattern!r}. Give a pattern of strptime, such as '%d/%m/%Y'; or 'number'; or a unit for "
            f"each of the {len(columns)} time columns, from {', '.join(_FORMAT_UNITS)}."
        )
    return _add_columns([table.numbers(column) for column in columns], units)


def _add_columns(columns: Sequence[Floats], units: Sequence[str]) -> Times:
    """Return the sum of the columns, each in its own unit, as times in seconds that are not dates."""
    seconds = np.sum([values * _FORMAT_UNITS[unit] for values, unit in zip(columns, units, strict=True)], axis=0)
    return Times(seconds, 1.0, how=" + ".join(units))


def _read_split_times(table: Table, columns: Sequence[int], kinds: Sequence[str], where: Where) -> Times:
    """Return the times in several columns: first a date or a count such as days, and then perhaps the time of day."""
    roles = [_column_role(table, column, kind) for kind, column in zip(kinds, columns, strict=True)]
    numbers = [_column_as_numbers(table, column, kind, where) for kind, column in zip(kinds, columns, strict=True)]
    if any(np.isnan(values).all() for values in numbers):
        raise InputError(f"{where(0)}: one of the time columns is empty. Check --time.")

    # The date takes up the first `date_width` columns.
    if kinds[0] == "date":
        date_seconds = numbers[0]
        date_width = 1
        date_how = "dates"
    elif date := leading_date(numbers, roles, where):
        fields, date_width = date
        date_seconds = fields_to_stamps(fields, where).seconds
        date_how = fields.how
    else:
        return _read_counts(numbers, roles, kinds, where)
    if date_width == len(columns):
        return times_from_stamps(Stamps(date_seconds, is_second_60=np.zeros(len(date_seconds), bool)), date_how)

    clock_kind = kinds[date_width]
    clock, clock_how = _read_time_of_day(
        numbers[date_width:], roles[date_width], clock_kind, date_seconds, where, after_three_fields=date_width == 3
    )
    if clock_kind == "clock":
        # The column's numbers do not show whether its clock times had zones, so its text is parsed again.
        parsed, _ = parse_dates(table.text(columns[date_width]) or [], where)
        if parsed.zoned:
            clock = evolve(parsed, is_second_60=parsed.is_second_60 | clock.is_second_60)
    return times_from_stamps(evolve(clock, seconds=date_seconds + clock.seconds), f"{date_how}, {clock_how}")


def _column_role(table: Table, column: int, kind: str) -> str | None:
    """Return "month" for a column of months' names, and otherwise the role that its header implies, or None."""
    if kind == "month":
        return "month"
    return role_of(table.names[column]) if table.names else None


def _column_as_numbers(table: Table, column: int, kind: str, where: Where) -> Floats:
    """Return a column as numbers: months from 1 to 12, dates in seconds since 1970, and clock times in seconds."""
    if kind == "number":
        return table.numbers(column)
    cells = table.text(column) or []
    if kind == "month":
        return np.array([np.nan if is_missing(cell) else _month_number(cell) for cell in cells])
    stamps, _ = parse_dates(cells, where)
    return stamps.seconds


def _month_number(name: str) -> int:
    """Return the number of a month from its English name. An unknown name gives 0, which is later refused as a date."""
    abbreviation = name.strip().lower()[:3]
    return MONTHS.index(abbreviation) + 1 if abbreviation in MONTHS else 0


def _read_time_of_day(
    columns: Sequence[Floats],
    role: str | None,
    kind: str,
    days: Floats,
    where: Where,
    *,
    after_three_fields: bool = False,
) -> tuple[Stamps, str]:
    """Return the time of day in seconds since midnight, and a phrase that says how it was read, such as "hhmm".

    columns: the time columns that follow the date, as numbers. Several are hour, minute, second and millisecond.
    role: the role of the first of those columns.
    kind: the kind of the first of those columns.
    days: the date or the count of days of each row.
    after_three_fields: whether the date was a year, a month and a day. An unnamed column up to 24 is then the hour.
    """
    if kind == "clock":
        return Stamps(columns[0], _is_leap_second(columns[0])), "clock"
    is_surely_hour = after_three_fields and role is None and np.nanmax(columns[0]) <= 24
    if len(columns) == 1 and not is_surely_hour:
        seconds, unit = clocks.time_of_day(columns[0], role, days, where)
        # In a column of hours, 24 is always the end of the day.
        return Stamps(seconds, _is_leap_second(seconds) & (unit != "hours")), unit
    fields = dict(zip(("hour", "minute", "second", "millisecond"), columns, strict=False))
    how = ", ".join(fields)
    if "millisecond" in fields:
        fields["second"] = fields["second"] + fields.pop("millisecond") / 1000
    # On 1 January 1970, the seconds since 1970 are the seconds since midnight.
    on_first_day = DateFields({"year": np.full(len(days), 1970.0)} | fields, how)
    return fields_to_stamps(on_first_day, where), how


def _is_leap_second(seconds: Floats) -> NDArray[np.bool_]:
    """Return whether each time of day, in seconds since midnight, is a leap second.

    Second 86,400 may also mean 24:00. It is a leap second only if the column writes midnight as second 0 elsewhere.
    """
    return np.asarray((seconds >= DAY) & np.any(seconds < 1))


def _read_counts(numbers: Sequence[Floats], roles: Sequence[str | None], kinds: Sequence[str], where: Where) -> Times:
    """Return the times, in seconds, from columns that start with a count and not with a date.

    They may be a GPS week and its seconds, columns whose headers all name their units, or a count of days (such as the
    Modified Julian Date) with the time of day.

    numbers: the values of each time column.
    """
    count, *later_columns = numbers
    if not later_columns:
        raise InputError(f"{where(0)}: a month alone is not a date. Give the year's column too, as in --time 1,2.")
    # A constant fraction is allowed, such as the .5 of Julian dates at midnight.
    if np.nanmax(count % 1) - np.nanmin(count % 1) > 1e-9:
        raise InputError(
            f"{where(0)}: the first time column has fractions, so the next may say the same again. Give --time one of "
            "them, with its --time-unit; or, to add them up, give the unit of each, as in --time-format 'd s'."
        )
    if len(numbers) == 2 and clocks.is_second_of_week(numbers[1], roles[0]) and roles[1] in (None, "second"):
        return _add_columns(numbers, ("week", "s"))
    units = [_UNIT_OF_ROLE.get(role or "", "") for role in roles]
    if all(units) and units[0] != "d":
        return _add_columns(numbers, units)
    # A first column with no known unit is taken for days only if a single column follows it.
    counts_days = units[0] == "d" or (not units[0] and len(later_columns) == 1)
    if not counts_days:
        raise InputError(
            f"{where(0)}: these columns are not a plain date. Give --time-format: a pattern such as '%y %j %H', or "
            "the unit of each column, such as 'd h min'."
        )
    clock, how = _read_time_of_day(later_columns, roles[1], kinds[1], count, where)
    return Times(count * DAY + clock.seconds, 1.0, how=f"days, {how}")
