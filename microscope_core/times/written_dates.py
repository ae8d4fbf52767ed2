"""Dates and clock times that are written as text."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.written_numbers import MONTH_NAME, is_missing
from microscope_core.errors import InputError
from microscope_core.times.calendars import DAY, with_centuries
from microscope_core.times.cf_calendars import day_start
from microscope_core.times.two_ways import in_order, turns_back
from microscope_core.times.zones import UnclearTime, offsets_of, split_zone, written_offset

Where = Callable[[int], str]
# What the clock read, whether that was 60 seconds, and the zone as it is written, or "".
Reading = tuple[datetime, bool, str]

_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.M](\d\d?)(?!\d)(?:[-/.](\d\d?))?(.*)")
_PACKED = re.compile(r"(\d{4})(\d\d)(\d\d)(.*)")
_DAY_OF_YEAR = re.compile(r"(\d{4})[-/:](\d{3})(?!\d)[-/:]?(.*)")
_MONTH_FIRST = re.compile(r"(\d\d?)[-/](\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])", re.IGNORECASE)
_NAMED = re.compile(MONTH_NAME, re.IGNORECASE)
_SHORT_YEAR = re.compile(rf"(\d\d?[-/ ]?)?({MONTH_NAME}[-/ ]?)(\d\d)((?:[ T]+\d\d?:.*)?)", re.IGNORECASE)
# As in the epoch of a CF axis: no field needs its zeros, and all after the year may be left out.
_IN_ANY_CALENDAR = re.compile(
    r"(?P<year>[-+]?\d{1,7}(?=-)|\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?)"
    r"(?:(?:T|_|\s+)(?P<hour>[01]?\d|2[0-4])(?::(?P<minute>[0-5]?\d)(?::(?P<second>(?:[0-5]?\d|60)(?:\.\d*)?))?)?)?"
    r"\s*(?P<zone>(?:[-+]|(?![ap]m\b|t\d)[a-z])\S*|(?<=\s)0+:00)?)?)?",
    re.IGNORECASE,
)
_HOUR_24 = re.compile(r"(?<![\d:+-])24(?=:00(:00)?(?![:\d]))")
_SECOND_60 = re.compile(r"(?<=\d:\d\d:)60")
_1970 = datetime(1970, 1, 1)
_WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMSUVW", 2)
_GIVE_FORMAT = "Mend it, or give its pattern, as in --time-format '%d/%m/%Y %H:%M'."


@frozen(eq=False)
class Stamps:
    """seconds: since 1970, in days of 86,400 s; NaN where there is none. sixty: the clock read 60 seconds.

    zoned: they said their zone, and are now in UTC. offsets: what their own clock read more. zones: that, in words.
    """

    seconds: Floats
    sixty: Flags
    zoned: bool = False
    offsets: Floats | float = 0.0
    zones: str = ""


def read_written(cells: Sequence[str], where: Where) -> tuple[Stamps, str]:
    """The dates, and how they were read."""
    cells = [" ".join(cell.split()) for cell in cells]  # a spreadsheet's spaces may be of the no-break kind
    ways, refusals = _ways_to_read(cells), {}
    readings: dict[str, Stamps] = {}
    for way, read in ways.items():
        try:
            readings[way] = _stamps(cells, read, where)
        except InputError as refusal:
            refusals[way] = refusal
    for way, fault in refusals.items():
        if not readings or _is_only_mistyped(cells, ways[way], next(iter(readings.values()))):
            raise fault
    if (chosen := in_order({way: stamps.seconds + stamps.offsets for way, stamps in readings.items()})) is None:
        row = int(np.argmax(np.abs(np.subtract(*(stamps.seconds for stamps in readings.values()))) > 0))
        field, pattern = ("year", "%d-%b-%y") if "year first" in ways else ("month", "%d/%m/%Y")
        raise UnclearTime(
            f"{where(row)}: in {cells[row]!r}, day and {field} could be either way round, and the order of the rows "
            f"does not tell. Give the pattern, as in --time-format '{pattern}'."
        )
    return readings[chosen], ", ".join(filter(None, ("dates", chosen)))


def _is_only_mistyped(cells: Sequence[str], read: Callable[[str], Reading], other: Stamps) -> bool:
    """Whether a reading that fails is still far nearer to order than the `other`, with each bad date as one fault."""
    if not (disorder := turns_back(other.seconds + other.offsets)):
        return False
    seconds, bad = [], 0
    for cell in (cell for cell in cells if not is_missing(cell.partition(" ")[0])):
        try:
            seconds.append((read(cell)[0].replace(tzinfo=None) - _1970).total_seconds())
        except (ValueError, OverflowError):
            bad += 1
    return disorder > 2 * (bad + turns_back(np.array(seconds)))


def _ways_to_read(cells: Sequence[str]) -> dict[str, Callable[[str], Reading]]:
    if short := {cell: found for cell in cells if (found := _SHORT_YEAR.fullmatch(cell))}:
        return {way: partial(_respelt, spelt) for way, spelt in _with_full_years(short).items()}
    fields = [(int(found[1]), int(found[3]), found[2]) for cell in cells if (found := _YEAR_LAST.fullmatch(cell))]
    ways = {"day first": True, "month first": False}
    if any(first > 12 or mark == "." for first, _, mark in fields):
        del ways["month first"]
    elif any(second > 12 for _, second, _ in fields):
        del ways["day first"]
    return {way: partial(_reading, day_first=order) for way, order in ways.items()} if fields else {"": _reading}


def _respelt(spelt: Mapping[str, str], cell: str) -> Reading:
    return _reading(spelt.get(cell, cell))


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

    def read(cell: str) -> Reading:
        if "%Z" in pattern:  # strptime knows only the machine's own zone, and then passes over it
            cell, zone = split_zone(cell)
            return *_by_pattern(cell + joint, re.sub(r"\s*[(\[]?%Z(%z)?[)\]]?", "", pattern)), zone
        moment, sixty = _by_pattern(cell + joint, pattern)
        return moment, sixty, ""

    if "%y" not in pattern:
        return _stamps(cells, read, where)
    # strptime starts its century in 1969, which would cut a longer record in two.
    stamps = _stamps(cells, read, where)
    years = np.unique(_years_of(stamps.seconds + stamps.offsets))
    full = dict(zip(years.tolist(), with_centuries(years % 100.0).tolist(), strict=True))

    def read_in_century(cell: str) -> Reading:
        moment, sixty, zone = read(cell)
        return moment.replace(year=int(full[moment.year])), sixty, zone

    return _stamps(cells, read_in_century, where)


def reading_of(written: str, calendar: str) -> tuple[float, float | None]:
    """One date: its clock's reading in seconds since the calendar's 1970, and its offset from UTC if it has a zone.

    cftime's own parser drops what it does not expect, such as a bare hour or a zone's name.
    """
    if found := _IN_ANY_CALENDAR.fullmatch(written.strip()):
        year, month, day = (int(found[field] or 1) for field in ("year", "month", "day"))
        clock = 3600 * int(found["hour"] or 0) + 60 * int(found["minute"] or 0) + float(found["second"] or 0)
        zone = re.sub(r"^0", "+0", found["zone"] or "")
    else:
        moment, _, zone = _reading(written)
        year, month, day = moment.year, moment.month, moment.day
        clock = (moment - moment.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
        zone = zone or moment.strftime("%z")[:5]
    reading = day_start(year, month, day, calendar) + clock
    if not zone:
        return reading, None
    near = datetime(min(max(year, 1), 9998), month, 1) + timedelta(day - 1, clock)
    return reading, offsets_of([near], zone)[0]


def _reading(written: str, day_first: bool | None = None) -> Reading:
    """A clock time alone falls on 1 January 1970."""
    text = written.strip()
    with suppress(ValueError):
        return datetime.fromisoformat(text), False, ""
    text, zone = split_zone(text)
    text, sixty = _SECOND_60.subn("59", text)
    text, midnight = _HOUR_24.subn("00", text)
    moment, within = _with_month_name(text) if _NAMED.search(text) else (_in_digits(text, day_first), "")
    return moment + timedelta(days=midnight, seconds=sixty), bool(sixty), zone or within


def _stamps(cells: Sequence[str], read: Callable[[str], Reading], where: Where) -> Stamps:
    seconds, sixty, offsets = np.full(len(cells), np.nan), np.zeros(len(cells), bool), np.zeros(len(cells))
    zoned = False
    named: dict[str, dict[int, datetime]] = defaultdict(dict)
    for index, cell in enumerate(cells):
        if is_missing(cell.partition(" ")[0]):
            continue
        try:
            moment, sixty[index], zone = read(cell)
        except (ValueError, OverflowError, re.error) as error:
            why = "" if "isoformat" in str(error) else f" ({error})"
            raise InputError(f"{where(index)}: cannot read {cell!r} as a date{why}. {_GIVE_FORMAT}") from None
        if (offset := moment.utcoffset()) is not None:
            moment, offsets[index], zoned = moment.replace(tzinfo=None), offset.total_seconds(), True
        elif zone:
            named[zone][index] = moment
        seconds[index] = (moment - _1970).total_seconds()
    meanings = []
    for zone, clocks in named.items():
        rows = list(clocks)
        try:
            offsets[rows] = offsets_of([*clocks.values()], zone, named)
        except UnclearTime as error:
            raise UnclearTime(
                f"{where(rows[0])}: {error}. Write its offset instead, as in +05:30. If it never changes, a pattern "
                f"that spells it out keeps the times on their own clock: --time-format '%Y-%m-%d %H:%M {zone}'."
            ) from None
        if zone.isalpha() and offsets[rows].any():
            meanings.append(f"{zone} as {' and '.join(map(written_offset, np.unique(offsets[rows])))}")
    return Stamps(seconds - offsets, sixty, zoned or bool(named), offsets, ", ".join(meanings))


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
    clock = re.sub(r"^(?=\d(:|$))", "0", clock) or "00:00"
    afternoon = timedelta()
    if clock.upper().endswith(("AM", "PM")):
        afternoon = timedelta(hours=12 * clock.upper().endswith("PM"))
        clock = re.sub("^12", "00", clock[:-2].strip())
    return datetime.fromisoformat(f"{year}-{int(month):02}-{int(day):02}T{clock}") + afternoon


def _with_month_name(text: str) -> tuple[datetime, str]:
    """With its zone, if that stands in the middle."""
    from dateutil import parser

    if not re.search(r"\d{4}", text):
        raise ValueError("it has no year of four digits")

    zones = []

    def note_zone(name: str | None, offset: int | None) -> None:
        zones.append(written_offset(offset) if offset else name or "")

    # dateutil would turn the sign of GMT+1, as POSIX does.
    moment: datetime = parser.parse(re.sub(r"(?:GMT|UTC?)\s*(?=[-+]\d)", "", text), default=_1970, tzinfos=note_zone)
    return moment, "".join(zones)


def _with_full_years(short: Mapping[str, re.Match[str]]) -> dict[str, dict[str, str]]:
    """For each way to read dates such as 10-Jan-21, 07JUN06 and Jan-90, their spelling with the year in full."""
    firsts, months, lasts, clocks = zip(*(found.groups("") for found in short.values()), strict=True)
    firsts = tuple(first.rstrip("-/ ") for first in firsts)

    def spelt(days: Sequence[str], years: Sequence[str]) -> dict[str, str]:
        fields = zip(short, days, months, with_centuries(np.array(years, float)), clocks, strict=True)
        return {cell: f"{year:.0f}-{month[:3]}-{day or 1}{clock}" for cell, day, month, year, clock in fields}

    if not any(firsts):
        # Jan-05 could as well be a day, unless the month changes in every row.
        monthly = all(this != following for this, following in pairwise(months))
        return {"": spelt(firsts, lasts) if monthly or max(map(int, lasts)) > 31 else {}}
    ways = {"day first": spelt(firsts, lasts)}
    return ways | {"year first": spelt(lasts, firsts)} if all(len(first) == 2 for first in firsts) else ways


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
