"""Time zones: offsets, the abbreviations of the IANA database, and its places."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from microscope_core.data.written_numbers import MONTH_NAME
from microscope_core.errors import InputError

# With colons; or as bare digits, after a date or before AM or PM.
_CLOCK = (
    r"(?:\d:\d\d(?::\d\d)?|(?<=\d[T_])\d+|(?<=[-/.]\d\d )\d+|(?<=\d{4} )\d+|\d(?=\s*[ap]m\b))"
    r"(?:[.,]\d+)?(?:\s*[ap]m\b)?"
)
_OFFSET = re.compile(r"(?:(?:UTC?|GMT)\s*)?([-+−])(\d\d?):?([0-5]\d)?", re.IGNORECASE)
_NAME = rf"(?![ap]m\b|{MONTH_NAME})(?:[a-z]+/[-+\w/]+|[a-z]+1?)"
# After an offset, a name only says the same again. The year comes last in the output of `date`.
_ZONED = re.compile(
    rf"(?P<before>.*?{_CLOCK})\s*[\[(]?(?:(?P<offset>{_OFFSET.pattern})(?:\s*[\[(]?[a-z]\D*)?|(?P<name>{_NAME}))[\])]?"
    r"(?P<year>\s+\d{4})?",
    re.IGNORECASE,
)
_DAY_IN_A_ZONE = re.compile(rf"(?P<before>.*\d)\s+(?:{_NAME})", re.IGNORECASE)
# Hours east of Greenwich. The time scales, and local standard and daylight time, stay on their own clock.
_FIXED = dict.fromkeys(("Z", "UT", "UTC", "GMT", "UT1", "TAI", "TT", "TDT", "TDB", "GPS", "GPST", "LT", "LST"), 0)
_FIXED |= {"LDT": 1}
# Other countries use some of these too. Alone, they have the meaning that RFC 5322 gives them, and BST is British.
_CUSTOMARY = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "BST": 1}
# For a name that no place used yet in the years of a record.
_RECENT_YEAR = 2020
_HOUR = 3600.0


class UnclearTime(InputError):
    """It is a time for sure, but could be more than one."""


def split_zone(text: str) -> tuple[str, str]:
    """The date and clock time, and their zone or "". A day with no clock time is the same day in any zone."""
    if found := _ZONED.fullmatch(text):
        return found["before"] + (found["year"] or ""), found["offset"] or found["name"]
    found = _DAY_IN_A_ZONE.fullmatch(text)
    return found["before"] if found else text, ""


def is_zone(cell: str) -> bool:
    """By its look alone, in a column of its own."""
    return bool(re.fullmatch(rf"{_NAME}|(UTC?|GMT)\s*[-+−][\d:]+|[-+−]\d\d:\d\d", cell, re.IGNORECASE))


def offsets_of(clocks: Sequence[datetime], zone: str, company: Collection[str] = ()) -> list[float]:
    """The seconds east of Greenwich at these readings of the zone's clock. `company`: the record's other zones."""
    if found := _OFFSET.fullmatch(zone):
        if int(found[2]) >= 24:
            raise UnclearTime(f"{zone} is no time zone")
        return [(1 if found[1] == "+" else -1) * (_HOUR * int(found[2]) + 60 * int(found[3] or 0))] * len(clocks)
    if (name := zone.upper()) in _FIXED:
        return [_HOUR * _FIXED[name]] * len(clocks)
    if "/" not in name:
        return _by_abbreviation(clocks, zone, {other.upper() for other in company})
    if name not in _places():
        raise UnclearTime(f"the time zone {zone} is not known")
    return _in_place(clocks, _places()[name])


def written_offset(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"


def _by_abbreviation(clocks: Sequence[datetime], zone: str, company: set[str]) -> list[float]:
    name, years = zone.upper(), {clock.year for clock in clocks}
    users = _users(name, years) or _users(name, {_RECENT_YEAR})
    # The other names tell the country: IST goes with IDT in Israel, and with GMT in Ireland.
    for other in company - {name}:
        alongside = _users(other, years)
        users = {place: offsets for place, offsets in users.items() if place in alongside} or users
    meanings = {offset for offsets in users.values() for offset in offsets}
    if name in _CUSTOMARY and (_HOUR * _CUSTOMARY[name] in meanings or len(company) < 2):
        meanings = {_HOUR * _CUSTOMARY[name]}
    if not meanings:
        raise UnclearTime(f"the time zone {zone} is not known")
    if len(meanings) == 1:
        return [*meanings] * len(clocks)

    @cache
    def meaning_at(hour: datetime) -> float:
        """A country may move its clocks and keep their name, as Russia did."""
        moments = (hour.replace(tzinfo=place, fold=fold) for place in users for fold in (0, 1))
        then = {_offset(moment) for moment in moments if (moment.tzname() or "").upper() == name}
        if len(then) != 1:
            raise UnclearTime(f"the time zone {zone} may be {' or '.join(map(written_offset, sorted(meanings)))}")
        return then.pop()

    return [meaning_at(clock.replace(minute=0, second=0, microsecond=0)) for clock in clocks]


def _in_place(clocks: Sequence[datetime], place: ZoneInfo) -> list[float]:
    """In the hour that comes twice, the order of the rows says which is meant."""
    if clocks[0] > clocks[-1]:
        return _in_place(clocks[::-1], place)[::-1]
    offsets: list[float] = []
    for index, clock in enumerate(clocks):
        first, second = (_offset(clock.replace(tzinfo=place, fold=fold)) for fold in (0, 1))
        again = index and (clock - clocks[index - 1]).total_seconds() <= first - offsets[-1]
        offsets.append(second if again and second < first else first)
    return offsets


def _users(name: str, years: Collection[int]) -> dict[ZoneInfo, set[float]]:
    users = defaultdict(set)
    for year in years:
        for place, offset in _abbreviations(year).get(name, ()):
            users[place].add(offset)
    return users


@cache
def _abbreviations(year: int) -> dict[str, list[tuple[ZoneInfo, float]]]:
    """Those in use at the start, the middle and the end of a year, which shows winter and summer everywhere."""
    found = defaultdict(list)
    for place in _places().values():
        for month, day in ((1, 1), (7, 1), (12, 31)):
            moment = datetime(year, month, day, tzinfo=place)
            found[(moment.tzname() or "").upper()].append((place, _offset(moment)))
    return found


@cache
def _places() -> dict[str, ZoneInfo]:
    return {key.upper(): ZoneInfo(key) for key in available_timezones() if key != "localtime"}


def _offset(moment: datetime) -> float:
    return (moment.utcoffset() or timedelta()).total_seconds()
