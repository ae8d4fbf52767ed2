"""Times in a table: plain numbers, dates, or dates split over columns."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.io.tables.numbers import is_missing
from microscope_core.io.tables.table import Table

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "yr": 365.25 * 86400}

_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?))?(.*)")
_DATE_LIKE = re.compile(r"\d+([-/.])\d+\1\d+|\d{4}[-/]\d\d$|\d{8}T|\d\d?:\d\d")


@frozen(eq=False)
class Times:
    """values: one for each row, NaN where there is none.

    scale: the seconds in one unit of the column, by which `values` have been multiplied; None if they are in the
        column's own, unknown unit. dated: they are seconds since 1970, UTC.
    """

    values: Floats
    scale: float | None
    dated: bool = False

    def moment(self, written: str) -> float:
        """One time that the user typed, on the same scale."""
        try:
            return _timestamp(written, day_first=None) if self.dated else float(written) * (self.scale or 1.0)
        except ValueError:
            example = "a date such as 2021-06-08T12:00" if self.dated else "a number, as in the time column"
            raise InputError(f"{written!r} is not a time; give {example}.") from None


def read_times(table: Table, columns: Sequence[int], unit: str | None) -> Times:
    """From one column; from a date and a clock time; from day and seconds; or from year, month, day, hour, …"""
    if unit is not None and unit not in SECONDS_IN:
        raise InputError(f"--time-unit is {unit!r}; choose from {', '.join(SECONDS_IN)}.")

    def where(index: int) -> str:
        return table.place(index, columns[0])

    texts = [table.text(column) or [] for column in columns]
    if any(_DATE_LIKE.match(cell.strip()) for column in texts for cell in column[:20]):
        return Times(
            _from_text([" ".join(map(str.strip, cells)) for cells in zip(*texts, strict=True)], where), 1.0, True
        )
    numbers = [table.numbers(column) for column in columns]
    if len(numbers) > 6:
        raise InputError("--time takes six columns at most: year, month, day, hour, minute, second.")
    if len(numbers) == 2 and not np.nanmax(numbers[1], initial=0) <= 12:
        return Times(_day_and_seconds(numbers[0], numbers[1], where), 1.0)
    if len(numbers) > 1:
        return Times(_from_parts(numbers, where), 1.0, True)
    if unit is None and (parts := _packed_date(numbers[0])):
        return Times(_from_parts(parts, where), 1.0, True)
    return Times(numbers[0] * SECONDS_IN[unit], SECONDS_IN[unit]) if unit else Times(numbers[0], None)


def _day_and_seconds(days: Floats, seconds: Floats, where: Callable[[int], str]) -> Floats:
    if parts := _packed_date(days):
        raise InputError(
            f"{where(0)}: after a date written {parts[0][0]:.0f}MMDD, a plain number may be seconds, hours or HHMM. "
            "Write the time of day as HH:MM:SS."
        )
    return days * SECONDS_IN["d"] + seconds


def _packed_date(values: Floats) -> list[Floats] | None:
    """Year, month, day and so on, if nearly all the values read as YYYYMMDD, YYYYMMDDhhmm or YYYYMMDDhhmmss."""
    known = values[np.isfinite(values)]
    for pairs in (2, 4, 5):
        if len(known) and np.all(known % 1 == 0) and 1700 <= np.median(known) // 100**pairs < 2200:
            parts = [values // 100**pairs, *(values // 100**rest % 100 for rest in reversed(range(pairs)))]
            plausible = (parts[1] >= 1) & (parts[1] <= 12) & (parts[2] >= 1) & (parts[2] <= 31)
            return parts if plausible.sum() >= 0.9 * len(known) else None
    return None


def _from_parts(parts: Sequence[Floats], where: Callable[[int], str]) -> Floats:
    defaults = [np.full(len(parts[0]), value) for value in (1.0, 1.0, 1.0, 0.0, 0.0, 0.0)]
    stacked = np.array([*parts, *defaults[len(parts) :]])
    known = np.isfinite(stacked).all(axis=0)
    stacked[:, ~known] = 1
    bad = np.any((stacked.T < (1, 1, 1, 0, 0, 0)) | (stacked.T >= (10_000, 13, 32, 24.001, 60, 61)), axis=1)
    stacked[:, bad] = 1
    year, month, day = stacked[:3].astype(np.int64)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    bad |= days.astype("datetime64[M]") != months
    if bad.any():
        written = " ".join(f"{part[np.argmax(bad)]:g}" for part in parts)
        raise InputError(
            f"{where(int(np.argmax(bad)))}: {written} is not a date (year, month, day, hour, minute, second). "
            "Mend it, or give --time-unit if the times are plain numbers."
        )
    seconds = (days.astype(np.int64) + stacked[2] % 1) * SECONDS_IN["d"] + np.array([3600, 60, 1]) @ stacked[3:]
    return np.where(known, seconds, np.nan)


def _from_text(cells: Sequence[str], where: Callable[[int], str]) -> Floats:
    fields = [(int(found[1]), int(found[3]), found[2]) for cell in cells if (found := _YEAR_LAST.fullmatch(cell))]
    day_first = None
    if any(first > 12 or mark == "." for first, _, mark in fields):
        day_first = True
    elif any(second > 12 for _, second, _ in fields):
        day_first = False
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        try:
            values[index] = np.nan if is_missing(cell) else _timestamp(cell, day_first)
        except ValueError as error:
            why = "" if "isoformat" in str(error) else f" ({error})"
            raise InputError(f"{where(index)}: cannot read {cell!r} as a date{why}. Write YYYY-MM-DD.") from None
    return values


def _timestamp(written: str, day_first: bool | None) -> float:
    text = written.strip()
    with suppress(ValueError):
        return _utc(datetime.fromisoformat(text))
    if found := _YEAR_LAST.fullmatch(text):
        if day_first is None:
            raise ValueError("day and month could be either way round")
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        year, clock = found[4], found[5]
    elif found := _YEAR_FIRST.fullmatch(text) or re.fullmatch(r"(\d{4})(\d\d)(\d\d)(.*)", text):
        year, month, day, clock = found[1], found[2], found[3] or "1", found[4]
    else:
        year, month, day, clock = "1970", "1", "1", text
    clock = re.sub(r"^(?=\d:)", "0", clock.strip("T ").removesuffix("UTC").strip()) or "00:00"
    afternoon = timedelta()
    if clock.upper().endswith(("AM", "PM")):
        afternoon = timedelta(hours=12 * clock.upper().endswith("PM"))
        clock = re.sub("^12", "00", clock[:-2].strip())
    return _utc(datetime.fromisoformat(f"{year}-{int(month):02}-{int(day):02}T{clock}") + afternoon)


def _utc(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
