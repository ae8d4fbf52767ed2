"""Reading the times of a table from its columns: plain numbers, dates, or dates that are split over columns."""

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
from microscope_core.times.numeric_dates import Parts, leading_date, role_of, stamps_of
from microscope_core.times.own_clock import own_clock
from microscope_core.times.time_axis import SECONDS_IN, Times, dated, from_numbers, plain_times
from microscope_core.times.written_dates import Stamps, Where, read_by_pattern, read_written
from microscope_core.times.zones import is_zone

_FORMAT_UNITS = {"ns": 1e-9, "us": 1e-6, "week": 7 * DAY} | SECONDS_IN
_ROLE_UNITS = {"week": "week", "day": "d", "day of the year": "d", "hour": "h", "minute": "min", "second": "s"}
_ROLE_UNITS |= {"millisecond": "ms"}
_DATE_LIKE = re.compile(
    rf"\d+([-/.])\d+\1\d+|\d{{4}}[-/:MQ ]+[QW]?\d|\d\d?[-/]\d{{4}}$|\d{{8}}[T_ ]|\d\d?:\d\d|.*{MONTH_NAME}",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d\d?:\d\d")
_ROWS_LOOKED_AT = 50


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
    kinds = [kind_of(table.text(column)) for column in columns]
    if "date" not in kinds or "number" in kinds:  # only a written date takes a zone
        kinds = ["number" if kind == "zone" else kind for kind in kinds]
    if kinds == ["number"]:
        return from_numbers(table.numbers(columns[0]), unit, where)
    if kinds == ["clock"]:
        stamps = read_written(table.text(columns[0]) or [], where)[0]
        seconds = clocks.past_midnight(stamps.seconds)
        clock = own_clock(seconds, stamps.offsets, zoned=True)
        return Times(seconds, 1.0, True, "clock times with no date", clock=clock)
    if "date" in kinds and "number" not in kinds:
        texts = [table.text(column) or [] for _, column in sorted(zip(kinds, columns, strict=True), key=_date_first)]
        return dated(*read_written([" ".join(map(str.strip, cells)) for cells in zip(*texts, strict=True)], where))
    return _from_columns(table, columns, kinds, where)


def _date_first(kind_and_column: tuple[str, int]) -> int:
    return {"date": 0, "zone": 2}.get(kind_and_column[0], 1)


def kind_of(cells: Sequence[str] | None) -> str:
    cell = next((cell.strip() for cell in (cells or ())[:_ROWS_LOOKED_AT] if not is_missing(cell)), "")
    if re.fullmatch(MONTH_NAME, cell, re.IGNORECASE):
        return "month"
    if _CLOCK.match(cell) or cell.upper() in ("AM", "PM"):
        return "clock"
    if is_zone(cell):
        return "zone"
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
        return plain_times(table.numbers(columns[0]), unit)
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
    if kinds[used] == "clock" and (written := read_written(table.text(columns[used]) or [], where)[0]).zoned:
        clock = evolve(written, sixty=written.sixty | clock.sixty)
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
