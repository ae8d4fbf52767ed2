"""Find the time zone in a written date, and its offset from UTC. The parser in `written_dates.py` uses this.

A zone may be a numeric offset ("+01:00"), an abbreviation ("EET"), or a place in the IANA time zone database
("Europe/Paris"). An abbreviation is looked up among those that the database's places used in the years of the record.
If it has several meanings, the record's other abbreviations or custom must settle which; otherwise it is refused.

An offset is local time minus UTC, so it is positive east of Greenwich. A local time is a `datetime` with no zone.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from microscope_core.data.written_numbers import MONTH_NAME
from microscope_core.errors import InputError

# Matches the end of a clock time, which is where a zone may follow. Bare digits count only after a date, or before AM
# or PM.
_CLOCK = (
    r"(?:\d:\d\d(?::\d\d)?"  # "9:30", "9:30:15"
    r"|(?<=\d[T_])\d+"  # the "0930" of "20210608T0930"
    r"|(?<=[-/.]\d\d )\d+"  # the "0930" of "2021-06-08 0930"
    r"|(?<=\d{4} )\d+"  # the "0930" of "8 Jun 2021 0930"
    r"|\d(?=\s*[ap]m\b))"  # the "9" of "9 pm"
    r"(?:[.,]\d+)?"  # then perhaps a fraction: ".25"
    r"(?:\s*[ap]m\b)?"  # then perhaps " pm"
)
# Matches a numeric offset: "+01:00", "-0530", "UTC+1". The groups are the sign, the hours and the minutes.
_OFFSET = re.compile(r"(?:(?:UTC?|GMT)\s*)?([-+−])(\d\d?):?([0-5]\d)?", re.IGNORECASE)
# Matches what may be a zone's name, which is any word but AM, PM or a month: "EET", "UT1", "Europe/Paris".
_NAME = rf"(?![ap]m\b|{MONTH_NAME})(?:[a-z]+/[-+\w/]+|[a-z]+1?)"
# Matches a date with a clock time and a zone: "2021-06-08 09:30 EET", "2021-06-08T09:30+02:00[Europe/Paris]",
# "Tue Jun 8 09:30:00 CEST 2021".
_TIME_WITH_ZONE = re.compile(
    rf"(?P<before>.*?{_CLOCK})\s*[\[(]?"
    # A name after an offset only repeats the offset, and is not captured.
    rf"(?:(?P<offset>{_OFFSET.pattern})(?:\s*[\[(]?[a-z]\D*)?|(?P<name>{_NAME}))[\])]?"
    # The Unix command `date` writes the year last.
    r"(?P<year>\s+\d{4})?",
    re.IGNORECASE,
)
# Matches a date that has a zone's name but no clock time: "2021-06-08 UTC".
_DAY_WITH_ZONE = re.compile(rf"(?P<before>.*\d)\s+(?:{_NAME})", re.IGNORECASE)
# Matches a zone in a cell of its own: "EET", "UTC+1", "+01:00". An offset needs its colon or its prefix, since it would
# otherwise be a plain number.
_ZONE_CELL = re.compile(rf"{_NAME}|(UTC?|GMT)\s*[-+−][\d:]+|[-+−]\d\d:\d\d", re.IGNORECASE)
# The offsets, in hours, of the names that need no database. Time scales such as TAI and GPS are not converted to UTC,
# nor is local (standard) time, LT or LST. Local daylight time, LDT, is converted to local standard time.
_FIXED_HOURS = dict.fromkeys(("Z", "UT", "UTC", "GMT", "UT1", "TAI", "TT", "TDT", "TDB", "GPS", "GPST", "LT", "LST"), 0)
_FIXED_HOURS |= {"LDT": 1}
# The customary offsets, in hours, of some abbreviations that other countries may use too. They are the North American
# ones of RFC 5322, and British Summer Time.
_CUSTOMARY_HOURS = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "BST": 1}
# An abbreviation that no place used in the years of the record is looked up in this year. Any recent year would do.
_FALLBACK_YEAR = 2020
# The length of an hour, in seconds.
_HOUR = 3600.0


class AmbiguousTimeError(InputError):
    """The text is certainly a time, but its zone is unknown or ambiguous, or the order of its fields is ambiguous."""


def split_zone(text: str) -> tuple[str, str]:
    """Return a written date without its zone, and the zone, which is "" if there is none.

    The zone of a date with no clock time is dropped, because the date names the same day in any zone.
    """
    if match := _TIME_WITH_ZONE.fullmatch(text):
        date = match["before"] + (match["year"] or "")
        return date, match["offset"] or match["name"]
    if match := _DAY_WITH_ZONE.fullmatch(text):
        return match["before"], ""
    return text, ""


def is_zone(cell: str) -> bool:
    """Return whether a table's cell has the form of a zone. Almost any word has, since no name is looked up."""
    return bool(_ZONE_CELL.fullmatch(cell))


def utc_offsets(local_times: Sequence[datetime], zone: str, record_zones: Collection[str] = ()) -> list[float]:
    """Return the offset of `zone` at each local time, in seconds.

    Raise `AmbiguousTimeError` if it is unknown or ambiguous.

    local_times: in the order of their rows.
    record_zones: all the zones that the record names, which may tell the country of an ambiguous abbreviation.
    """
    if match := _OFFSET.fullmatch(zone):
        sign = 1 if match[1] == "+" else -1
        hours = int(match[2])
        minutes = int(match[3] or 0)
        if hours >= 24:
            raise AmbiguousTimeError(f"{zone} is no time zone")
        return [sign * (_HOUR * hours + 60 * minutes)] * len(local_times)
    name = zone.upper()
    if name in _FIXED_HOURS:
        return [_HOUR * _FIXED_HOURS[name]] * len(local_times)
    if "/" not in name:
        return _offsets_of_abbreviation(local_times, zone, {other.upper() for other in record_zones})
    if name not in _iana_places():
        raise AmbiguousTimeError(f"the time zone {zone} is not known")
    return _offsets_of_place(local_times, _iana_places()[name])


def format_offset(seconds: float) -> str:
    """Return an offset in seconds as text such as "+05:30"."""
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    sign = "-" if seconds < 0 else "+"
    return f"{sign}{hours:02}:{minutes:02}"


def _offsets_of_abbreviation(local_times: Sequence[datetime], zone: str, record_zones: set[str]) -> list[float]:
    """Return the offset, in seconds, that the abbreviation `zone` means at each local time.

    record_zones: all the zones that the record names, in upper case.
    """
    name = zone.upper()
    years = {time.year for time in local_times}
    places = _places_using(name, years) or _places_using(name, {_FALLBACK_YEAR})
    # The record's other abbreviations tell the country: IST goes with IDT in Israel, and with GMT in Ireland.
    for other in record_zones - {name}:
        places_using_other = _places_using(other, years)
        places_using_both = {place: offsets for place, offsets in places.items() if place in places_using_other}
        places = places_using_both or places
    meanings = {offset for offsets in places.values() for offset in offsets}
    if name in _CUSTOMARY_HOURS:
        # Custom decides, unless the record's other abbreviations have ruled the customary meaning out.
        customary = _HOUR * _CUSTOMARY_HOURS[name]
        if customary in meanings or len(record_zones) < 2:
            meanings = {customary}
    if not meanings:
        raise AmbiguousTimeError(f"the time zone {zone} is not known")
    if len(meanings) == 1:
        return [meanings.pop()] * len(local_times)

    # Several meanings may belong to different dates: a country may move its clocks and keep their name, as Russia did.
    @cache
    def offset_at(hour: datetime) -> float:
        """Return the one offset that the abbreviation had at this local hour, in all the places that used it then."""
        # `fold` selects the first or the second pass through an hour that comes twice.
        moments = (hour.replace(tzinfo=place, fold=fold) for place in places for fold in (0, 1))
        offsets = {_offset_of(moment) for moment in moments if (moment.tzname() or "").upper() == name}
        if len(offsets) != 1:
            raise AmbiguousTimeError(f"the time zone {zone} may be {' or '.join(map(format_offset, sorted(meanings)))}")
        return offsets.pop()

    return [offset_at(time.replace(minute=0, second=0, microsecond=0)) for time in local_times]


def _offsets_of_place(local_times: Sequence[datetime], place: ZoneInfo) -> list[float]:
    """Return the offset of an IANA place at each local time, in seconds.

    In the hour that comes twice when summer time ends, the order of the rows tells which pass is meant.
    """
    if local_times[0] > local_times[-1]:
        return _offsets_of_place(local_times[::-1], place)[::-1]
    offsets: list[float] = []
    for index, time in enumerate(local_times):
        first_pass = _offset_of(time.replace(tzinfo=place, fold=0))
        second_pass = _offset_of(time.replace(tzinfo=place, fold=1))
        offset = first_pass
        comes_twice = second_pass < first_pass
        if comes_twice and index > 0:
            # The second pass is meant if the first would not put this row after the previous one, in UTC.
            local_step = (time - local_times[index - 1]).total_seconds()
            if local_step <= first_pass - offsets[-1]:
                offset = second_pass
        offsets.append(offset)
    return offsets


def _places_using(abbreviation: str, years: Collection[int]) -> dict[ZoneInfo, set[float]]:
    """Return the places that used an upper-case abbreviation in any of the years, each with its offsets in seconds."""
    places = defaultdict(set)
    for year in years:
        for place, offset in _abbreviations_in(year).get(abbreviation, ()):
            places[place].add(offset)
    return places


@cache
def _abbreviations_in(year: int) -> dict[str, list[tuple[ZoneInfo, float]]]:
    """Return, for each upper-case abbreviation in use in a year, the places that used it and their offsets in seconds.

    The start, the middle and the end of the year are sampled, which shows winter and summer in both hemispheres.
    """
    uses = defaultdict(list)
    for place in _iana_places().values():
        for month, day in ((1, 1), (7, 1), (12, 31)):
            moment = datetime(year, month, day, tzinfo=place)
            abbreviation = (moment.tzname() or "").upper()
            uses[abbreviation].append((place, _offset_of(moment)))
    return uses


@cache
def _iana_places() -> dict[str, ZoneInfo]:
    """Return every place of the IANA database by its name in upper case, without the machine's own "localtime"."""
    return {key.upper(): ZoneInfo(key) for key in available_timezones() if key != "localtime"}


def _offset_of(moment: datetime) -> float:
    """Return the offset of a `datetime` from UTC in seconds, or 0 if it has no zone."""
    return (moment.utcoffset() or timedelta()).total_seconds()
