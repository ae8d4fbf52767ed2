"""Dates and clock times that are written as text."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.errors import InputError
from microscope_core.io.tables.calendars import DAY, with_centuries
from microscope_core.io.tables.numbers import MONTH_NAME, is_missing

Where = Callable[[int], str]

_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.M](\d\d?)(?!\d)(?:[-/.](\d\d?))?(.*)")
_PACKED = re.compile(r"(\d{4})(\d\d)(\d\d)(.*)")
_DAY_OF_YEAR = re.compile(r"(\d{4})[-/:](\d{3})(?!\d)[-/:]?(.*)")
_MONTH_FIRST = re.compile(r"(\d\d?)[-/](\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])", re.IGNORECASE)
_NAMED = re.compile(MONTH_NAME, re.IGNORECASE)
_SHORT_YEAR = re.compile(rf"((?:\d\d?[-/ ]?)?{MONTH_NAME}[-/ ]?)(\d\d)((?:[ T]+\d\d?:.*)?)", re.IGNORECASE)
_HOUR_24 = re.compile(r"(?<![\d:+-])24(?=:00(:00)?(?![:\d]))")
_SECOND_60 = re.compile(r"(?<=\d:\d\d:)60")
# Hours east of Greenwich. Any other name is passed over, which is harmless as long as it does not change.
_ZONES = {"CET": 1, "CEST": 2, "BST": 1, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7}
_WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMSUVW", 2)
_GIVE_FORMAT = "Mend it, or give its pattern, as in --time-format '%d/%m/%Y %H:%M'."


@frozen(eq=False)
class Stamps:
    """seconds: since 1970, in days of 86,400 s; NaN where there is none. sixty: the clock read 60 seconds."""

    seconds: Floats
    sixty: Flags
    zoned: bool = False


def read_written(cells: Sequence[str], where: Where) -> tuple[Stamps, str]:
    """The dates, and how they were read."""
    cells = _with_full_years([cell.strip() for cell in cells])
    fields = [(int(found[1]), int(found[3]), found[2]) for cell in cells if (found := _YEAR_LAST.fullmatch(cell))]
    day_first = None
    if any(first > 12 or mark == "." for first, _, mark in fields):
        day_first = True
    elif any(second > 12 for _, second, _ in fields):
        day_first = False
    order = {None: "", True: ", day first", False: ", month first"}[day_first]
    return _stamps(cells, lambda cell: moment_of(cell, day_first), where), f"dates{order}"


def read_by_pattern(columns: Sequence[Sequence[str]], pattern: str, where: Where) -> Stamps:
    """By strptime's `pattern`, in which spaces or commas separate the columns."""
    pieces = re.split(r"[ ,;]+", pattern.strip())
    if len(pieces) == len(columns):
        columns = [_zero_padded(column, piece) for column, piece in zip(columns, pieces, strict=True)]
    joint = ""
    if re.search("%[UVW]", pattern) and not re.search("%[aAuw]", pattern):  # strptime needs a day of the week
        pattern, joint = f"{pattern} %u", " 1"
    if len(columns) > 1:
        pattern = re.sub(r"[,;]", " ", pattern)
        columns = [[cell.replace(",", " ") for cell in column] for column in columns]
    cells = [
        "nan" if any(map(is_missing, row)) else " ".join(map(str.strip, row)) for row in zip(*columns, strict=True)
    ]
    if len(columns) > 1 and " " not in pattern:
        cells = [cell.replace(" ", "") for cell in cells]
    elif "T" not in pattern:
        cells = [re.sub(r"(?<=\d)T(?=\d\d?:)", " ", cell) for cell in cells]

    def read(cell: str) -> tuple[datetime, bool]:
        return _by_pattern(cell + joint, pattern)

    if "%y" not in pattern:
        return _stamps(cells, read, where)
    # strptime starts its century in 1969, which would cut a longer record in two.
    years = np.unique(_years_of(_stamps(cells, read, where).seconds))
    full = dict(zip(years.tolist(), with_centuries(years % 100.0).tolist(), strict=True))

    def read_in_century(cell: str) -> tuple[datetime, bool]:
        moment, sixty = read(cell)
        return moment.replace(year=int(full[moment.year])), sixty

    return _stamps(cells, read_in_century, where)


def moment_of(written: str, day_first: bool | None = None) -> tuple[datetime, bool]:
    """One date, and whether its clock read 60 seconds. A clock time alone falls on 1 January 1970."""
    text = written.strip()
    with suppress(ValueError):
        return datetime.fromisoformat(text), False
    text, sixty = _SECOND_60.subn("59", text)
    text, midnight = _HOUR_24.subn("00", text)
    moment = _with_month_name(text) if _NAMED.search(text) else _in_digits(text, day_first)
    return moment + timedelta(days=midnight, seconds=sixty), bool(sixty)


def seconds_since_1970(moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _stamps(cells: Sequence[str], read: Callable[[str], tuple[datetime, bool]], where: Where) -> Stamps:
    seconds, sixty, zoned = np.full(len(cells), np.nan), np.zeros(len(cells), bool), False
    for index, cell in enumerate(cells):
        if is_missing(cell.partition(" ")[0]):
            continue
        try:
            moment, sixty[index] = read(cell)
        except (ValueError, OverflowError, re.error) as error:
            why = "" if "isoformat" in str(error) else f" ({error})"
            raise InputError(f"{where(index)}: cannot read {cell!r} as a date{why}. {_GIVE_FORMAT}") from None
        seconds[index], zoned = seconds_since_1970(moment), zoned or moment.tzinfo is not None
    return Stamps(seconds, sixty, zoned)


def _in_digits(text: str, day_first: bool | None) -> datetime:
    if found := _YEAR_LAST.fullmatch(text):
        if day_first is None:
            raise ValueError("day and month could be either way round")
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        return _at(found[4], month, day, found[5])
    if found := _DAY_OF_YEAR.fullmatch(text):
        moment = _at(found[1], "1", "1", found[3]) + timedelta(int(found[2]) - 1)
        if moment.year != int(found[1]):
            raise ValueError("the year has no such day")
        return moment
    if found := _YEAR_FIRST.fullmatch(text) or _PACKED.fullmatch(text):
        return _at(found[1], found[2], found[3] or "1", found[4])
    if found := _MONTH_FIRST.fullmatch(text):
        return datetime(int(found[2]), int(found[1]), 1)
    if found := _QUARTER.fullmatch(text):
        return datetime(int(found[1]), 3 * int(found[2]) - 2, 1)
    if not re.match(r"\d\d?:", text):
        raise ValueError("the order of its fields is not plain")
    return _at("1970", "1", "1", text)


def _at(year: str, month: str, day: str, clock: str) -> datetime:
    clock = clock.strip().lstrip("T_, ")
    if zone := re.search(r"\s*(UTC?|GMT|[A-Z]{1,3}[SDE]T|BST)$", clock):
        clock = clock[: zone.start()] + (f"{_ZONES[zone[1]]:+03}:00" if zone[1] in _ZONES else "Z") * bool(zone.start())
    clock = re.sub(r"^(?=\d(:|$))", "0", clock) or "00:00"
    afternoon = timedelta()
    if clock.upper().endswith(("AM", "PM")):
        afternoon = timedelta(hours=12 * clock.upper().endswith("PM"))
        clock = re.sub("^12", "00", clock[:-2].strip())
    return datetime.fromisoformat(f"{year}-{int(month):02}-{int(day):02}T{clock}") + afternoon


def _with_month_name(text: str) -> datetime:
    from dateutil import parser

    if not re.search(r"\d{4}", text):
        raise ValueError("it has no year of four digits")

    def zone(name: str | None, offset: int | None) -> int | None:
        return offset if offset is not None or name not in _ZONES else 3600 * _ZONES[name]

    moment: datetime = parser.parse(text, default=datetime(1970, 1, 1), tzinfos=zone)
    return moment


def _with_full_years(cells: list[str]) -> list[str]:
    """Spreadsheets write 10-Jan-21 and Jan-90. Jan-05 could as well be a day, unless the month changes in every row."""
    found = {index: match for index, cell in enumerate(cells) if (match := _SHORT_YEAR.fullmatch(cell))}
    if not found:
        return cells
    starts = [match[1] for match in found.values()]
    years = np.array([int(match[match.re.groups - 1]) for match in found.values()], float)
    monthly = all(this != following for this, following in pairwise(starts))
    if not (starts[0][0].isdigit() or years.max() > 31 or monthly):
        return cells
    for (index, match), year in zip(found.items(), with_centuries(years), strict=True):
        cells[index] = f"{match[1]}{year:.0f}{match[match.re.groups]}"
    return cells


def _by_pattern(cell: str, pattern: str) -> tuple[datetime, bool]:
    for field, written, extra in (("%H", "24", DAY), ("%S", "60", 60.0)):
        if field in pattern and written in cell:
            with suppress(ValueError):
                # Tried first: left to itself, strptime reads the 24 of a packed date as hour 2, minute 4.
                moment = datetime.strptime(cell, pattern.replace(field, written))
                if _is_written_so(moment, pattern.replace(field, written), cell):
                    return moment + timedelta(seconds=extra), field == "%S"
    return datetime.strptime(cell, pattern), False


def _is_written_so(moment: datetime, pattern: str, cell: str) -> bool:
    """Without separators, fields may be shorter than they should be, and so slip."""
    return not re.search(r"%[a-zA-Z]\d|\d%[a-zA-Z]", pattern) or moment.strftime(pattern) == cell


def _zero_padded(cells: Sequence[str], piece: str) -> list[str]:
    """A number loses its leading zeros: 30 for 0030."""
    fields = re.findall("%(.)", piece)
    if len(piece) != 2 * len(fields) or not set(fields) <= set(_WIDTHS):
        return list(cells)
    width = sum(_WIDTHS[field] for field in fields)
    digits = [re.sub(r"\.0*$", "", cell.strip()) for cell in cells]
    return [cell.zfill(width) if cell.isdigit() else cell for cell in digits]


def _years_of(seconds: Floats) -> Floats:
    known = seconds[np.isfinite(seconds)]
    return np.asarray(known.astype("datetime64[s]").astype("datetime64[Y]").astype(float) + 1970)
