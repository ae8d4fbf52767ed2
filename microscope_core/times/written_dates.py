"""Parse dates and clock times that are written as text. There are three entry points:

- `parse_dates` parses a table's column, and infers its format. If the order of day, month and year is ambiguous, it
  tries each order, and takes the one that puts the rows in order of time.
- `parse_by_pattern` parses columns by the `strptime` pattern that the user gave with --time-format.
- `parse_one_date` parses one date in any calendar, such as the epoch of a NetCDF time axis or a time that a user typed.

All three understand time zones, the hour 24:00 and the second 60. A local time is what a clock showed, before its
offset from UTC is subtracted.
"""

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
from microscope_core.times.calendars import DAY, expand_two_digit_years
from microscope_core.times.cf_calendars import day_start
from microscope_core.times.field_order import count_reversals, most_ordered_reading
from microscope_core.times.zones import AmbiguousTimeError, format_offset, split_zone, utc_offsets

# A function that names a row in error messages, given its index, as in "data.csv, line 7, date".
Where = Callable[[int], str]
# One parsed cell: its local time, whether its seconds were written as 60, and its zone as it is written. The zone is ""
# if there is none, or if the `datetime` already carries it.
ParsedCell = tuple[datetime, bool, str]
# A function that parses one cell, or raises ValueError.
CellParser = Callable[[str], ParsedCell]

# The forms of a date. The group "clock" takes whatever follows the date.

# Matches a day and a month in either order, and then the year: "08/06/2021", "8.6.2021 09:30".
_YEAR_LAST = re.compile(r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4})(?P<clock>.*)")
# Matches a year, a month and perhaps a day: "2021/6/8 09:30", "2021-06", "2021M06".
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-/.M](?P<month>\d\d?)(?!\d)(?:[-/.](?P<day>\d\d?))?(?P<clock>.*)")
# Matches a year, a month and a day without separators: "20210608", "20210608T0930".
_PACKED = re.compile(r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?P<clock>.*)")
# Matches a year and a day of the year: "2021-159", "2021:159:09:30:00".
_DAY_OF_YEAR = re.compile(r"(?P<year>\d{4})[-/:](?P<day>\d{3})(?!\d)[-/:]?(?P<clock>.*)")
# Matches a month and a year: "06/2021".
_MONTH_AND_YEAR = re.compile(r"(?P<month>\d\d?)[-/](?P<year>\d{4})")
# Matches a year and a quarter: "1990-Q1", "1990q4".
_QUARTER = re.compile(r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])", re.IGNORECASE)
# Matches an English month's name, whole or abbreviated: "June", "Sept.".
_MONTH_NAME = re.compile(MONTH_NAME, re.IGNORECASE)
# Matches a year in full: "2021".
_FOUR_DIGITS = re.compile(r"\d{4}")
# Matches a date with a month's name and a year of two digits: "10-Jan-21", "07JUN06 09:30", "Jan-90". The groups are
# the number before the month, the month, the number after it, and the clock time.
_TWO_DIGIT_YEAR = re.compile(rf"(\d\d?[-/ ]?)?({MONTH_NAME}[-/ ]?)(\d\d)((?:[ T]+\d\d?:.*)?)", re.IGNORECASE)
# Matches a date as the epoch of a NetCDF time axis is written. No field needs its leading zeros, and all after the year
# may be left out: "2000", "1-1-1 0:0:0", "1992-10-08 15:15:42.5 -06:00", "2000-01-01 00:00:00 0:00".
_LOOSE_ISO_DATE = re.compile(
    r"(?P<year>[-+]?\d{1,7}(?=-)|\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?)"
    r"(?:(?:T|_|\s+)(?P<hour>[01]?\d|2[0-4])(?::(?P<minute>[0-5]?\d)(?::(?P<second>(?:[0-5]?\d|60)(?:\.\d*)?))?)?)?"
    r"\s*(?P<zone>(?:[-+]|(?![ap]m\b|t\d)[a-z])\S*|(?<=\s)0+:00)?)?)?",
    re.IGNORECASE,
)

# The parts of a clock time.

# Matches the start of a clock time: the "9:" of "9:30".
_CLOCK_START = re.compile(r"\d\d?:")
# Matches an hour of one digit at the start of a clock time: the "9" of "9:30" or of "9".
_ONE_DIGIT_HOUR = re.compile(r"\d(:|$)")
# Matches the hour of the midnight that ends a day: the "24" of "2021-06-08 24:00", but not of "09:24:00".
_HOUR_24 = re.compile(r"(?<![\d:+-])24(?=:00(:00)?(?![:\d]))")
# Matches the seconds of a leap second: the "60" of "23:59:60".
_SECOND_60 = re.compile(r"(?<=\d:\d\d:)60")
# Matches the letter between a date and its clock time: the "T" of "2021-06-08T09:30".
_T_BEFORE_CLOCK = re.compile(r"(?<=\d)T(?=\d\d?:)")
# Matches the name before a numeric offset: the "GMT" of "GMT+1".
_NAME_BEFORE_OFFSET = re.compile(r"(?:GMT|UTC?)\s*(?=[-+]\d)")
# Matches the decimals of a whole number that was printed as a float: the ".0" of "930.0".
_ZERO_DECIMALS = re.compile(r"\.0*$")

# The parts of a `strptime` pattern, in which a directive is a percent sign with a letter.

# Matches what separates the columns in a pattern: the ", " of "%Y, %j".
_COLUMN_SEPARATOR = re.compile(r"[ ,;]+")
# Matches a directive, and captures its letter: "%Y".
_DIRECTIVE = re.compile("%(.)")
# Matches a directive for the week of the year: "%V".
_WEEK_DIRECTIVE = re.compile("%[UVW]")
# Matches a directive for the day of the week: "%a".
_WEEKDAY_DIRECTIVE = re.compile("%[aAuw]")
# Matches the directive for a zone's name, with any offset and brackets: the " (%Z)" of "%H:%M (%Z)".
_ZONE_DIRECTIVE = re.compile(r"\s*[(\[]?%Z(%z)?[)\]]?")
# Matches a directive that touches a literal digit: the "%d2" of "%y%m%d24".
_DIRECTIVE_BESIDE_DIGIT = re.compile(r"%[a-zA-Z]\d|\d%[a-zA-Z]")
# The number of digits that each numeric directive has when it is padded with zeros.
_DIRECTIVE_WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMSUVW", 2)

# The date from which seconds are counted.
_1970 = datetime(1970, 1, 1)


@frozen(eq=False)
class Stamps:
    """Parsed timestamps, one for each row, before leap seconds and unmarked summer time are allowed for.

    seconds: the seconds since 1970, with 86,400 in every day, and NaN where a row has no date.
    is_second_60: whether each row's seconds were written as 60. Its time is then in the first second of the next
        minute.
    zoned: whether the dates gave their zones, so that `seconds` are in UTC.
    offsets: each row's local time minus UTC, in seconds.
    zone_meanings: says for the user how abbreviated zones were read, as in "EET as +02:00", or is "".
    """

    seconds: Floats
    is_second_60: Flags
    zoned: bool = False
    offsets: Floats | float = 0.0
    zone_meanings: str = ""


def parse_dates(cells: Sequence[str], where: Where) -> tuple[Stamps, str]:
    """Return the dates in a column of text, and a phrase that says how they were read, such as "dates, day first".

    Raise InputError if a cell is not a date, and `AmbiguousTimeError` if the order of the fields or a zone is
    ambiguous.
    """
    # Normalise the spaces, because a spreadsheet may write no-break ones.
    cells = [" ".join(cell.split()) for cell in cells]
    parsers = _parsers_by_field_order(cells)
    stamps_by_order: dict[str, Stamps] = {}
    errors_by_order: dict[str, InputError] = {}
    for order, parse in parsers.items():
        try:
            stamps_by_order[order] = _parse_column(cells, parse, where)
        except InputError as error:
            errors_by_order[order] = error
    # One mistyped date must be reported, and must not make the wrong order of the fields win.
    rival = next(iter(stamps_by_order.values()), None)
    for order, failure in errors_by_order.items():
        if rival is None or _fails_only_by_typos(cells, parsers[order], rival):
            raise failure

    chosen = most_ordered_reading({order: stamps.seconds + stamps.offsets for order, stamps in stamps_by_order.items()})
    if chosen is None:
        one, other = stamps_by_order.values()
        row = int(np.argmax(np.abs(one.seconds - other.seconds) > 0))
        field, pattern = ("year", "%d-%b-%y") if "year first" in parsers else ("month", "%d/%m/%Y")
        raise AmbiguousTimeError(
            f"{where(row)}: in {cells[row]!r}, day and {field} could be either way round, and the order of the rows "
            f"does not tell. Give the pattern, as in --time-format '{pattern}'."
        )
    return stamps_by_order[chosen], f"dates, {chosen}" if chosen else "dates"


def _fails_only_by_typos(cells: Sequence[str], parse: CellParser, rival: Stamps) -> bool:
    """Return whether `parse`, which fails on some cells, still orders the rows far better than the dates `rival` do.

    The measure is the number of reversals, which are steps against the direction of the table. Each cell that cannot
    be parsed counts as one.
    """
    rival_reversals = count_reversals(rival.seconds + rival.offsets)
    if not rival_reversals:
        return False
    seconds = []
    failures = 0
    for cell in cells:
        if _has_no_date(cell):
            continue
        try:
            local_time = parse(cell)[0].replace(tzinfo=None)
            seconds.append((local_time - _1970).total_seconds())
        except (ValueError, OverflowError):
            failures += 1
    return rival_reversals > 2 * (failures + count_reversals(np.array(seconds)))


def _has_no_date(cell: str) -> bool:
    """Return whether the cell's first word marks a missing value. Later words may come from other time columns."""
    return is_missing(cell.partition(" ")[0])


def _parsers_by_field_order(cells: Sequence[str]) -> dict[str, CellParser]:
    """Return a parser for each order of the fields that the cells allow. There are one or two.

    The keys are "day first", "month first" or "year first", or "" if the cells' form leaves no choice.
    """
    two_digit_years = {cell: match for cell in cells if (match := _TWO_DIGIT_YEAR.fullmatch(cell))}
    if two_digit_years:
        rewrites_by_order = _rewrite_two_digit_years(two_digit_years)
        return {order: partial(_parse_rewritten_cell, rewrites) for order, rewrites in rewrites_by_order.items()}
    matches = filter(None, map(_YEAR_LAST.fullmatch, cells))
    fields = [(int(match["first"]), int(match["second"]), match["mark"]) for match in matches]
    if not fields:
        return {"": _parse_cell}
    day_first = partial(_parse_cell, day_first=True)
    month_first = partial(_parse_cell, day_first=False)
    # By custom, dates with dots have the day first.
    if any(first > 12 or mark == "." for first, _, mark in fields):
        return {"day first": day_first}
    if any(second > 12 for _, second, _ in fields):
        return {"month first": month_first}
    return {"day first": day_first, "month first": month_first}


def _parse_rewritten_cell(rewrites: Mapping[str, str], cell: str) -> ParsedCell:
    """Parse the text that `rewrites` gives for the cell, or the cell itself if there is none."""
    return _parse_cell(rewrites.get(cell, cell))


def parse_by_pattern(columns: Sequence[Sequence[str]], pattern: str, where: Where) -> Stamps:
    """Return the dates that a `strptime` pattern finds in the columns, each of which is a sequence of cells.

    In the pattern, spaces, commas or semicolons separate the columns.
    """
    column_patterns = _COLUMN_SEPARATOR.split(pattern.strip())
    if len(column_patterns) == len(columns):
        columns = list(map(_pad_with_zeros, columns, column_patterns))
    # strptime uses a week's number only together with a day of the week, so Monday is supplied.
    weekday_suffix = ""
    if _WEEK_DIRECTIVE.search(pattern) and not _WEEKDAY_DIRECTIVE.search(pattern):
        pattern = f"{pattern} %u"
        weekday_suffix = " 1"
    cells, pattern = _join_columns(columns, pattern)

    def parse(cell: str) -> ParsedCell:
        """Parse one row's joined cells by the pattern."""
        zone = ""
        date_pattern = pattern
        if "%Z" in pattern:
            # strptime knows no local zone but the machine's own, and ignores even that one's offset.
            cell, zone = split_zone(cell)
            date_pattern = _ZONE_DIRECTIVE.sub("", pattern)
        moment, is_second_60 = _extended_strptime(cell + weekday_suffix, date_pattern)
        return moment, is_second_60, zone

    stamps = _parse_column(cells, parse, where)
    if "%y" not in pattern:
        return stamps
    # strptime puts two-digit years between 1969 and 2068, which would cut a record that began earlier in two. Choose
    # the centuries from all the years together, and parse again.
    years = np.unique(_years_of(stamps.seconds + stamps.offsets))
    corrected_years = dict(zip(years.tolist(), expand_two_digit_years(years % 100.0).tolist(), strict=True))

    def parse_with_century(cell: str) -> ParsedCell:
        """Parse one row's joined cells by the pattern, and correct the century."""
        moment, is_second_60, zone = parse(cell)
        return moment.replace(year=int(corrected_years[moment.year])), is_second_60, zone

    return _parse_column(cells, parse_with_century, where)


def _join_columns(columns: Sequence[Sequence[str]], pattern: str) -> tuple[list[str], str]:
    """Return one text for each row, which is "nan" if a cell is missing, and the pattern with separators to match."""
    if len(columns) > 1:
        pattern = pattern.replace(",", " ").replace(";", " ")
        columns = [[cell.replace(",", " ") for cell in column] for column in columns]
    texts = []
    for row in zip(*columns, strict=True):
        text = "nan" if any(map(is_missing, row)) else " ".join(map(str.strip, row))
        if len(columns) > 1 and " " not in pattern:
            text = text.replace(" ", "")
        elif "T" not in pattern:
            # A T may stand for the pattern's space: the reader of space-separated tables puts one there.
            text = _T_BEFORE_CLOCK.sub(" ", text)
        texts.append(text)
    return texts, pattern


def parse_one_date(text: str, calendar: str) -> tuple[float, float | None]:
    """Return a date's local time in seconds since 1970 of `calendar`, and its offset from UTC in seconds, or None.

    Raise ValueError if the text is not a date of that calendar. The parser of the cftime library is not used, because
    it drops what it does not expect, such as a bare hour or a zone's name.
    """
    if match := _LOOSE_ISO_DATE.fullmatch(text.strip()):
        year, month, day = (int(match[field] or 1) for field in ("year", "month", "day"))
        time_of_day = 3600 * int(match["hour"] or 0) + 60 * int(match["minute"] or 0) + float(match["second"] or 0)
        zone = match["zone"] or ""
        if zone.startswith("0"):  # An offset of "0:00" may lack its sign.
            zone = f"+{zone}"
    else:
        moment, _, zone = _parse_cell(text)
        year, month, day = moment.year, moment.month, moment.day
        midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
        time_of_day = (moment - midnight).total_seconds()
        zone = zone or moment.strftime("%z")[:5]
    local_seconds = day_start(year, month, day, calendar) + time_of_day
    if not zone:
        return local_seconds, None
    # The zone is looked up at a nearby date that Python can hold, since the calendar may have 30 February or a year 0.
    nearby_year = min(max(year, 1), 9998)
    nearby_time = datetime(nearby_year, month, 1) + timedelta(days=day - 1, seconds=time_of_day)
    return local_seconds, utc_offsets([nearby_time], zone)[0]


def _parse_cell(cell: str, day_first: bool | None = None) -> ParsedCell:
    """Parse one date in any known form, or raise ValueError. A clock time alone falls on 1 January 1970.

    day_first: whether the day comes first in a date such as 07/06/2006. With None, such a date is refused.
    """
    text = cell.strip()
    with suppress(ValueError):
        return datetime.fromisoformat(text), False, ""
    text, zone = split_zone(text)
    # `datetime` has neither second 60 nor hour 24. Parse the time one second or one day earlier, and add that back.
    text, extra_seconds = _SECOND_60.subn("59", text)
    text, extra_days = _HOUR_24.subn("00", text)
    if _MONTH_NAME.search(text):
        moment, inner_zone = _parse_with_month_name(text)
        zone = zone or inner_zone
    else:
        moment = _parse_digits(text, day_first)
    return moment + timedelta(days=extra_days, seconds=extra_seconds), bool(extra_seconds), zone


def _parse_column(cells: Sequence[str], parse: CellParser, where: Where) -> Stamps:
    """Return the dates that `parse` finds in the cells, in UTC where they have zones. A bad cell raises InputError."""
    local_seconds = np.full(len(cells), np.nan)
    is_second_60 = np.zeros(len(cells), bool)
    offsets = np.zeros(len(cells))
    zoned = False
    # A zone's meaning may depend on the whole column, so each zone's local times are first collected, by row.
    times_by_zone: dict[str, dict[int, datetime]] = defaultdict(dict)
    for row, cell in enumerate(cells):
        if _has_no_date(cell):
            continue
        try:
            moment, is_second_60[row], zone = parse(cell)
        except (ValueError, OverflowError, re.error) as error:
            # Python's complaint about an "isoformat string" would quote our rewritten text, and not the user's.
            reason = "" if "isoformat" in str(error) else f" ({error})"
            raise InputError(
                f"{where(row)}: cannot read {cell!r} as a date{reason}. Mend it, or give its pattern, as in "
                "--time-format '%d/%m/%Y %H:%M'."
            ) from None
        offset = moment.utcoffset()
        if offset is not None:
            moment = moment.replace(tzinfo=None)
            offsets[row] = offset.total_seconds()
            zoned = True
        elif zone:
            times_by_zone[zone][row] = moment
            zoned = True
        local_seconds[row] = (moment - _1970).total_seconds()

    zone_meanings = []
    for zone, times_by_row in times_by_zone.items():
        rows = list(times_by_row)
        try:
            offsets[rows] = utc_offsets(list(times_by_row.values()), zone, times_by_zone)
        except AmbiguousTimeError as error:
            raise AmbiguousTimeError(
                f"{where(rows[0])}: {error}. Write its offset instead, as in +05:30. If it never changes, a pattern "
                f"that spells it out keeps the times on their own clock: --time-format '%Y-%m-%d %H:%M {zone}'."
            ) from None
        if zone.isalpha() and offsets[rows].any():
            zone_meanings.append(f"{zone} as {' and '.join(map(format_offset, np.unique(offsets[rows])))}")
    return Stamps(local_seconds - offsets, is_second_60, zoned, offsets, ", ".join(zone_meanings))


def _parse_digits(text: str, day_first: bool | None) -> datetime:
    """Return the local time in a text that has no month's name and no zone. `day_first` is as in `_parse_cell`."""
    if match := _YEAR_LAST.fullmatch(text):
        if day_first is None:
            raise ValueError("day and month could be either way round")
        day = match["first" if day_first else "second"]
        month = match["second" if day_first else "first"]
        return _build_datetime(match["year"], month, day, match["clock"])
    if match := _DAY_OF_YEAR.fullmatch(text):
        on_1_january = _build_datetime(match["year"], "1", "1", match["clock"])
        moment = on_1_january + timedelta(days=int(match["day"]) - 1)
        if moment.year != int(match["year"]):
            raise ValueError("the year has no such day")
        return moment
    if match := _YEAR_FIRST.fullmatch(text) or _PACKED.fullmatch(text):
        return _build_datetime(match["year"], match["month"], match["day"] or "1", match["clock"])
    if match := _MONTH_AND_YEAR.fullmatch(text):
        return datetime(int(match["year"]), int(match["month"]), 1)
    if match := _QUARTER.fullmatch(text):
        return datetime(int(match["year"]), 3 * int(match["quarter"]) - 2, 1)
    if not _CLOCK_START.match(text):
        raise ValueError("the order of its fields is not plain")
    return _build_datetime("1970", "1", "1", text)


def _build_datetime(year: str, month: str, day: str, clock: str) -> datetime:
    """Return the `datetime` with these written fields. `clock` may be "", or a time such as "T09:30" or " 9:30 PM"."""
    clock = clock.strip().lstrip("T_, ") or "00:00"
    if _ONE_DIGIT_HOUR.match(clock):
        clock = f"0{clock}"
    extra_hours = 12 if clock.upper().endswith("PM") else 0
    if clock.upper().endswith(("AM", "PM")):
        clock = clock[:-2].strip()
        # 12 AM is hour 0, and 12 PM is twelve hours later.
        if clock.startswith("12"):
            clock = f"00{clock[2:]}"
    return datetime.fromisoformat(f"{year}-{int(month):02}-{int(day):02}T{clock}") + timedelta(hours=extra_hours)


def _parse_with_month_name(text: str) -> tuple[datetime, str]:
    """Return the local time in a text such as "8 June 2021 09:30", and any zone that stands in its middle, or ""."""
    from dateutil import parser

    if not _FOUR_DIGITS.search(text):
        raise ValueError("it has no year of four digits")

    zones = []

    def note_zone(name: str | None, offset: int | None) -> None:
        """Record the zone that dateutil found. Returning None stops dateutil from applying the zone itself."""
        zones.append(format_offset(offset) if offset else name or "")

    # dateutil would reverse the sign of GMT+1, as POSIX does, so it is given only the +1.
    text = _NAME_BEFORE_OFFSET.sub("", text)
    moment: datetime = parser.parse(text, default=_1970, tzinfos=note_zone)
    return moment, "".join(zones)


def _rewrite_two_digit_years(matches: Mapping[str, re.Match[str]]) -> dict[str, dict[str, str]]:
    """Return, for each possible order of the fields, each cell rewritten with its year in full, as "2021-Jan-10".

    The keys are those of `_parsers_by_field_order`.

    matches: each cell such as "10-Jan-21", "07JUN06" or "Jan-90", with its match of `_TWO_DIGIT_YEAR`.
    """
    before_month, months, after_month, clocks = zip(*(match.groups("") for match in matches.values()), strict=True)
    before_month = tuple(number.rstrip("-/ ") for number in before_month)

    def rewrite(days: Sequence[str], years: Sequence[str]) -> dict[str, str]:
        """Return each cell's new text, given which of its numbers are the day and the year."""
        full_years = expand_two_digit_years(np.array(years, float))
        fields = zip(matches, days, months, full_years, clocks, strict=True)
        return {cell: f"{year:.0f}-{month[:3]}-{day or 1}{clock}" for cell, day, month, year, clock in fields}

    if not any(before_month):
        # The 05 of "Jan-05" could be a day. The numbers are years only if the month changes in every row, or if one
        # exceeds 31. Otherwise the cells are left as they are, and the parser refuses them for lack of a year.
        is_monthly = all(month != following for month, following in pairwise(months))
        are_years = is_monthly or max(map(int, after_month)) > 31
        return {"": rewrite(days=before_month, years=after_month) if are_years else {}}
    rewrites = {"day first": rewrite(days=before_month, years=after_month)}
    if all(len(number) == 2 for number in before_month):
        rewrites["year first"] = rewrite(days=after_month, years=before_month)
    return rewrites


def _extended_strptime(cell: str, pattern: str) -> tuple[datetime, bool]:
    """Return the time that `strptime` finds, also with hour 24 or second 60, and whether its seconds were 60."""
    # Try the 24 or the 60 as literal text in the pattern, and add its duration afterwards. This must come first,
    # because strptime would read the 24 of a date without separators as hour 2, minute 4.
    for directive, literal, extra_seconds in (("%H", "24", DAY), ("%S", "60", 60.0)):
        if directive in pattern and literal in cell:
            literal_pattern = pattern.replace(directive, literal)
            with suppress(ValueError):
                moment = datetime.strptime(cell, literal_pattern)
                if _fields_are_aligned(moment, literal_pattern, cell):
                    return moment + timedelta(seconds=extra_seconds), directive == "%S"
    return datetime.strptime(cell, pattern), False


def _fields_are_aligned(moment: datetime, pattern: str, cell: str) -> bool:
    """Return whether the literal digits of `pattern` matched at their proper place when `cell` was parsed as `moment`.

    Without separators, strptime may take one digit for a field of two, so that the later fields slip. Writing the time
    back by the pattern reveals that.
    """
    return not _DIRECTIVE_BESIDE_DIGIT.search(pattern) or moment.strftime(pattern) == cell


def _pad_with_zeros(cells: Sequence[str], pattern: str) -> list[str]:
    """Return a column's cells with the leading zeros that they lost as numbers: "0030" for "30" under "%H%M".

    The cells are unchanged unless the column's pattern consists of numeric directives only.
    """
    letters = _DIRECTIVE.findall(pattern)
    has_literal_text = len(pattern) != 2 * len(letters)
    if has_literal_text or not set(letters) <= set(_DIRECTIVE_WIDTHS):
        return list(cells)
    width = sum(_DIRECTIVE_WIDTHS[letter] for letter in letters)
    numbers = [_ZERO_DECIMALS.sub("", cell.strip()) for cell in cells]
    return [number.zfill(width) if number.isdigit() else number for number in numbers]


def _years_of(seconds: Floats) -> Floats:
    """Return the calendar year of each finite time in seconds since 1970."""
    known = seconds[np.isfinite(seconds)]
    return np.asarray(known.astype("datetime64[s]").astype("datetime64[Y]").astype(float) + 1970)
