"""Times in a table: plain numbers, dates, or dates split over columns."""

import re
from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.io.tables import clocks
from microscope_core.io.tables.calendars import DAY, wrapping_field
from microscope_core.io.tables.markers import Markers, without_markers
from microscope_core.io.tables.numbers import MONTH_NAME, MONTHS, is_missing
from microscope_core.io.tables.numeric_dates import Parts, leading_date, role_of, stamps_of, unpacked
from microscope_core.io.tables.table import Table
from microscope_core.io.tables.written_dates import (
    Stamps,
    Where,
    moment_of,
    read_by_pattern,
    read_written,
    seconds_since_1970,
)

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY, "yr": 365.25 * DAY}

_FORMAT_UNITS = {"ns": 1e-9, "us": 1e-6, "week": 7 * DAY} | SECONDS_IN
_ROLE_UNITS = {"week": "week", "day": "d", "day of the year": "d", "hour": "h", "minute": "min", "second": "s"}
_ROLE_UNITS |= {"millisecond": "ms"}
_DATE_LIKE = re.compile(
    rf"\d+([-/.])\d+\1\d+|\d{{4}}[-/:MQ ]+[QW]?\d|\d\d?[-/]\d{{4}}$|\d{{8}}[T_ ]|\d\d?:\d\d|.*{MONTH_NAME}",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d\d?:\d\d")
_ROWS_LOOKED_AT = 50


@frozen(eq=False)
class Times:
    """values: one for each row, NaN where there is none.

    scale: the seconds in one unit of the column, by which `values` have been multiplied; None if they are in the
        column's own, unknown unit. dated: they are seconds since 1970, UTC, with the leap seconds before the
        midnights `leaps`. how: the way in which they were read, in words.
    """

    values: Floats
    scale: float | None
    dated: bool = False
    how: str = ""
    leaps: tuple[float, ...] = ()
    notices: tuple[str, ...] = ()

    def moment(self, written: str) -> float:
        """One time that the user typed, on the same scale."""
        try:
            if not self.dated:
                return float(written) * (self.scale or 1.0)
            parts = unpacked(np.array([float(written)])) if written.isdigit() else None
            seconds = stamps_of(parts, str).seconds[0] if parts else seconds_since_1970(moment_of(written)[0])
        except ValueError:
            example = "a date such as 2021-06-08T12:00" if self.dated else "a number, as in the time column"
            raise InputError(f"{written!r} is not a time; give {example}.") from None
        return float(seconds + np.searchsorted(self.leaps, seconds, "right"))

    def axis(self) -> Floats | NDArray[np.datetime64]:
        """As dates, or in the column's own unit."""
        if not self.dated:
            return self.values / (self.scale or 1.0)
        leaps = np.add(self.leaps, np.arange(len(self.leaps)))
        return np.rint((self.values - np.searchsorted(leaps, self.values, "right")) * 1e6).astype("datetime64[us]")

    def written(self, rows: Sequence[int] | slice = slice(None)) -> list[str]:
        chosen = evolve(self, values=self.values[rows])
        if not self.dated:
            return [f"{time:.15g}" for time in chosen.axis()]
        stamps = np.datetime_as_string(
            chosen.axis().astype("datetime64[us]"), "us" if np.any(chosen.values % 1) else "s"
        ).tolist()
        for row in np.flatnonzero(np.isin(np.floor(chosen.values), np.add(self.leaps, np.arange(len(self.leaps))))):
            stamps[row] = stamps[row].replace(":59:59", ":59:60")
        return list(stamps)


def read_times(table: Table, columns: Sequence[int], unit: str | None, pattern: str | None = None) -> Times:
    """`unit` is that of plain numbers. `pattern` is strptime's, or "number", or one unit for each column."""
    if unit is not None and unit not in SECONDS_IN:
        raise InputError(f"--time-unit is {unit!r}; choose from {', '.join(SECONDS_IN)}.")
    if len(columns) > 7:
        raise InputError("--time takes seven columns at most: year, month, day, hour, minute, second, millisecond.")

    def where(index: int) -> str:
        return table.place(index, columns[0])

    if pattern is not None:
        return _by_format(table, columns, unit, pattern, where)
    kinds = [_kind_of(table.text(column)) for column in columns]
    if kinds == ["number"]:
        return from_numbers(table.numbers(columns[0]), unit, where)
    if kinds == ["clock"]:
        stamps = read_written(table.text(columns[0]) or [], where)[0]
        return Times(clocks.past_midnight(stamps.seconds), 1.0, True, "clock times with no date")
    if "date" in kinds and "number" not in kinds:
        texts = [table.text(column) or [] for _, column in sorted(zip(kinds, columns, strict=True), key=_date_first)]
        return dated(*read_written([" ".join(map(str.strip, cells)) for cells in zip(*texts, strict=True)], where))
    return _from_columns(table, columns, kinds, where)


def from_numbers(values: Floats, unit: str | None, where: Where) -> Times:
    """Packed dates, unless there is a unit; else plain numbers."""
    known = without_markers(values, Markers(), "")[0] if np.any(np.diff(values) < 0) else values
    if unit is None and (parts := unpacked(known)):
        return dated(stamps_of(parts, where), parts.how)
    times = _plain(known, unit)
    if not (counted := wrapping_field(known)):
        return times
    sign = f"The times skip as if their last digits counted {counted}, which would invent gaps"
    if unit is None:
        raise InputError(
            f"{where(0)}: {sign}. Give --time-format: a pattern such as '%y%m%d' or '%H%M', or 'number' if they are "
            "plain numbers."
        )
    return evolve(times, notices=(f"{sign}. If they are dates, give --time-format in place of --time-unit.",))


def dated(stamps: Stamps, how: str) -> Times:
    seconds, leaps = clocks.with_leap_seconds(stamps)
    seconds, notices = (seconds, ()) if stamps.zoned else clocks.without_summer_time(seconds)
    return Times(seconds, 1.0, True, how + ", with a leap second" * bool(leaps), leaps, notices)


def _plain(values: Floats, unit: str | None) -> Times:
    if unit is None:
        return Times(values, None, how="plain numbers")
    return Times(values * SECONDS_IN[unit], SECONDS_IN[unit], how=f"plain numbers in {unit}")


def _date_first(kind_and_column: tuple[str, int]) -> bool:
    return kind_and_column[0] != "date"


def _kind_of(cells: Sequence[str] | None) -> str:
    cell = next((cell.strip() for cell in (cells or ())[:_ROWS_LOOKED_AT] if not is_missing(cell)), "")
    if re.fullmatch(MONTH_NAME, cell, re.IGNORECASE):
        return "month"
    if _CLOCK.match(cell) or cell.upper() in ("AM", "PM"):
        return "clock"
    return "date" if _DATE_LIKE.match(cell) else "number"


def _by_format(table: Table, columns: Sequence[int], unit: str | None, pattern: str, where: Where) -> Times:
    if "%" in pattern:
        texts = [table.text(column) or [f"{value:.16g}" for value in table.numbers(column)] for column in columns]
        stamps = read_by_pattern(texts, pattern, where)
        if not re.search("%[YyGjmdbBcx]", pattern):
            stamps = evolve(stamps, seconds=clocks.past_midnight(stamps.seconds % DAY))
        return dated(stamps, f"dates written {pattern}")
    units = pattern.replace(",", " ").split()
    if units == ["number"] and len(columns) == 1:
        return _plain(table.numbers(columns[0]), unit)
    if len(units) != len(columns) or not set(units) <= set(_FORMAT_UNITS):
        raise InputError(
            f"--time-format is {pattern!r}. Give a pattern of strptime, such as '%d/%m/%Y'; or 'number'; or a unit for "
            f"each of the {len(columns)} time columns, from {', '.join(_FORMAT_UNITS)}."
        )
    return _summed([table.numbers(column) for column in columns], units)


def _summed(columns: Sequence[Floats], units: Sequence[str]) -> Times:
    seconds = np.sum([values * _FORMAT_UNITS[unit] for values, unit in zip(columns, units, strict=True)], axis=0)
    return Times(seconds, 1.0, how=" + ".join(units))


def _from_columns(table: Table, columns: Sequence[int], kinds: Sequence[str], where: Where) -> Times:
    """A date or a count of days, and then the time of day."""
    roles = [
        "month" if kind == "month" else role_of(table.names[column]) if table.names else None
        for kind, column in zip(kinds, columns, strict=True)
    ]
    numbers = [_as_numbers(table, column, kind, where) for kind, column in zip(kinds, columns, strict=True)]
    if any(np.isnan(values).all() for values in numbers):
        raise InputError(f"{where(0)}: one of the time columns is empty. Check --time.")
    if kinds[0] == "date":
        start, used, how = numbers[0], 1, "dates"
    elif found := leading_date(numbers, roles, where):
        start, used, how = stamps_of(found[0], where).seconds, found[1], found[0].how
    else:
        return _counted(numbers, roles, kinds, where)
    if used == len(columns):
        return dated(Stamps(start, np.zeros(len(start), bool)), how)
    clock, clock_how = _clock(numbers[used:], roles[used], kinds[used], start, where, after_parts=used == 3)
    return dated(evolve(clock, seconds=start + clock.seconds), f"{how}, {clock_how}")


def _as_numbers(table: Table, column: int, kind: str, where: Where) -> Floats:
    if kind == "number":
        return table.numbers(column)
    cells = table.text(column) or []
    if kind == "month":
        return np.array([np.nan if is_missing(cell) else _month_number(cell) for cell in cells])
    return read_written(cells, where)[0].seconds


def _month_number(name: str) -> int:
    """0, which is no month, for an unknown name."""
    short = name.strip().lower()[:3]
    return MONTHS.index(short) + 1 if short in MONTHS else 0


def _clock(
    columns: Sequence[Floats], role: str | None, kind: str, days: Floats, where: Where, *, after_parts: bool = False
) -> tuple[Stamps, str]:
    if kind == "clock":
        return Stamps(columns[0], _leaping(columns[0])), "clock"
    if len(columns) == 1 and not (after_parts and role is None and np.nanmax(columns[0]) <= 24):
        seconds, how = clocks.time_of_day(columns[0], role, days, where)
        return Stamps(seconds, _leaping(seconds) & (how != "hours")), how
    fields = dict(zip(("hour", "minute", "second", "millisecond"), columns, strict=False))
    how = ", ".join(fields)
    if "millisecond" in fields:
        fields["second"] = fields["second"] + fields.pop("millisecond") / 1000
    return stamps_of(Parts({"year": np.full(len(days), 1970.0)} | fields, how), where), how


def _leaping(seconds: Floats) -> NDArray[np.bool_]:
    """Second 86,400 is a leap second, and not 24:00, where the day also has its second 0."""
    return np.asarray((seconds >= DAY) & np.any(seconds < 1))


def _counted(numbers: Sequence[Floats], roles: Sequence[str | None], kinds: Sequence[str], where: Where) -> Times:
    """Times with no date."""
    count, rest = numbers[0], numbers[1:]
    if not rest:
        raise InputError(f"{where(0)}: a month alone is not a date. Give the year's column too, as in --time 1,2.")
    if np.nanmax(count % 1) - np.nanmin(count % 1) > 1e-9:
        raise InputError(
            f"{where(0)}: the first time column has fractions, so the next may say the same again. Give --time one of "
            "them, with its --time-unit; or, to add them up, give the unit of each, as in --time-format 'd s'."
        )
    if len(rest) == 1 and clocks.is_second_of_week(rest[0], roles[0]) and roles[1] in (None, "second"):
        return _summed(numbers, ("week", "s"))
    units = [_ROLE_UNITS.get(role or "", "") for role in roles]
    if all(units) and units[0] != "d":
        return _summed(numbers, units)
    if units[0] not in ("d", "") or (len(rest) > 1 and not units[0]):
        raise InputError(
            f"{where(0)}: these columns are not a plain date. Give --time-format: a pattern such as '%y %j %H', or "
            "the unit of each column, such as 'd h min'."
        )
    clock, how = _clock(rest, roles[1], kinds[1], count, where)
    return Times(count * DAY + clock.seconds, 1.0, how=f"days, {how}")
