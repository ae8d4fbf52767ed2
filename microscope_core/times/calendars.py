"""Calendar arithmetic for months and years of unequal length, and tests for dates that are packed into numbers.

A date is a number of seconds since 1970-01-01, with 86,400 s in every day. A `calendar` argument is a name from
`cf_calendars.py`; the default is the Gregorian calendar of Python and NumPy.

A packed date is a number whose digits are the fields of a date, as 199012 is December 1990. If it were taken for a
plain number, the skip from 199012 to 199101 would invent a gap. `wrapping_field` and `has_bounded_digits` detect such
numbers, so that the table readers can ask the user for their format.
"""

from typing import NamedTuple

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.times import cf_calendars
from microscope_core.times.cf_calendars import DAYS_IN_A_MODEL_YEAR, GREGORIAN

# The length of a day, in seconds.
DAY = 86400.0
# Numbers in this range may be years. A wider range would admit older records, but take more plain numbers for dates.
PLAUSIBLE_YEARS = (1500, 2200)

# By default, two-digit years from this one on are in the 1900s, and lower ones are in the 2000s.
_PIVOT_YEAR = 50
# How far a monthly sample may lie from a whole number of months after the first, in months (about 3.6 days). A fixed
# day of the month is not a fixed fraction of it: 28 February and 31 March may both mean "the last day".
_MONTH_TOLERANCE = 0.12
# A group of digits must take at least this many values to pass for a field of a date. Rounded numbers, such as the
# multiples of 50, also keep their last digits low, but take fewer values.
_MIN_FIELD_VALUES = 4
# Digits pass for a field of a date if plain numbers would keep them so low with less than this probability. A larger
# value would catch shorter records of packed dates, but refuse more plain numbers.
_FALSE_ALARM_PROBABILITY = 1e-5
# Beyond this size, the last digits of a whole number in double precision are not reliable.
_MAX_EXACT_INTEGER = 2**52


class _DateField(NamedTuple):
    """A field that may fill the last digits of a packed date.

    base: the power of ten that the field's digits span, so that the field is the number modulo `base`.
    first: the value at which the field starts again.
    lasts: the values after which the field may start again.
    name: what the field counts, for messages.
    """

    base: int
    first: int
    lasts: tuple[int, ...]
    name: str


# The fields that `wrapping_field` looks for. The first that fits is reported.
_DATE_FIELDS = (
    _DateField(100, 1, (12,), "months"),
    _DateField(100, 1, (28, 29, 30, 31), "days"),
    _DateField(100, 1, (52, 53), "weeks"),
    _DateField(100, 0, (23,), "hours"),
    _DateField(100, 1, (24,), "hours"),
    _DateField(100, 0, (59,), "minutes or seconds"),
    _DateField(1000, 1, (365, 366), "days of the year"),
    _DateField(10, 1, (4,), "quarters"),
)


def year_length(calendar: str = GREGORIAN) -> float:
    """Return the seconds in the unit "yr": the Julian year of 365.25 days, or the fixed year of a model's calendar."""
    return DAYS_IN_A_MODEL_YEAR.get(calendar, 365.25) * DAY


def mean_month(calendar: str = GREGORIAN) -> float:
    """Return the mean length of the calendar's months, in seconds."""
    return 365.2425 / 12 * DAY if calendar in (GREGORIAN, "standard") else year_length(calendar) / 12


def month_starts(months: Floats, calendar: str = GREGORIAN) -> Floats:
    """Return the start of each month in seconds since 1970. `months` counts whole months since January 1970."""
    if calendar == GREGORIAN:
        return months.astype(np.int64).astype("datetime64[M]").astype("datetime64[s]").astype(float)
    return cf_calendars.month_starts(months, calendar)


def year_starts(years: Floats) -> Floats:
    """Return the start of each Gregorian year, such as 2021, in seconds since 1970."""
    return month_starts(12 * (years - 1970))


def fractional_months(seconds: Floats, calendar: str = GREGORIAN) -> Floats:
    """Return each date in months since January 1970. The fraction is the elapsed part of the date's own month."""
    # The mean month locates a date to within some days. Each iteration corrects the guess by the true month's length.
    whole_months = np.floor(seconds / mean_month(calendar))
    for _ in range(3):
        start = month_starts(whole_months, calendar)
        end = month_starts(whole_months + 1, calendar)
        months = whole_months + (seconds - start) / (end - start)
        whole_months = np.floor(months)
    return np.asarray(months)


def month_numbers(seconds: Floats, calendar: str = GREGORIAN) -> Floats | None:
    """Return the whole months from the first of the rising dates `seconds` to each, if they step by calendar months.

    Return None for other dates, including those that step by a fixed time such as 30 days.
    """
    steps = np.diff(seconds)
    # October 1582 had 21 days in the standard calendar.
    shortest_month = 20 * DAY if calendar == "standard" else 27 * DAY
    if not len(steps) or steps.min() < shortest_month:
        return None
    has_fixed_step = len(steps) > 2 and not np.any(steps % steps.min())
    if has_fixed_step:
        return None
    months = fractional_months(seconds, calendar)
    months -= months[0]
    return np.rint(months) if np.abs(months - np.rint(months)).max() < _MONTH_TOLERANCE else None


def monthly_dates(known: Floats, months: Floats, calendar: str = GREGORIAN) -> Floats:
    """Return the dates that lie the whole numbers `months` after the first of the monthly dates `known`.

    This dates the absent rows of a monthly series. The new dates keep the place in the month that the known ones have:
    a fixed time after its start, a fixed time before its end, or else a fixed fraction of it. Dates are in seconds
    since 1970.
    """
    known_months = fractional_months(known, calendar)
    known_whole_months = np.floor(known_months)
    since_start = known - month_starts(known_whole_months, calendar)
    until_end = month_starts(known_whole_months + 1, calendar) - known

    wanted_months = known_whole_months[0] + months
    starts = month_starts(wanted_months, calendar)
    ends = month_starts(wanted_months + 1, calendar)
    if np.ptp(since_start) <= np.ptp(until_end) and np.ptp(since_start) < DAY / 4:
        # A month that is too short for that day gets its last day, at the same time of day.
        on_last_day = ends - DAY + since_start[0] % DAY
        return np.asarray(np.minimum(starts + since_start[0], on_last_day))
    if np.ptp(until_end) < DAY / 4:
        return np.asarray(ends - until_end[0])
    fraction = np.median(known_months - known_whole_months[0] - np.rint(known_months - known_months[0]))
    # Round to midnight if all the known dates are at midnight, and otherwise to midnight or noon.
    resolution = DAY if not np.any(known % DAY) else DAY / 2
    return np.asarray(starts + resolution * np.rint(fraction * (ends - starts) / resolution))


def from_decimal_years(years: Floats) -> Floats:
    """Return decimal years, such as 2020.5, in seconds since 1970. A fraction refers to that year's own length."""
    start = year_starts(np.floor(years))
    return start + years % 1 * (year_starts(np.floor(years) + 1) - start)


def to_decimal_years(seconds: Floats) -> Floats:
    """Return seconds since 1970 as decimal years. This is the inverse of `from_decimal_years`."""
    years = 1970 + np.floor(fractional_months(seconds) / 12)
    start = year_starts(years)
    return np.asarray(years + (seconds - start) / (year_starts(years + 1) - start))


def expand_two_digit_years(years: Floats) -> Floats:
    """Return two-digit years with their century, 1900 or 2000, chosen so as to keep the record in one piece."""
    present = np.unique(years[np.isfinite(years)])
    lowest = present[0]
    highest = present[-1]
    # Years from the pivot on are in the 1900s.
    if lowest < 10 and highest >= 90:
        # The record runs through 2000, so it starts after the widest gap between its two-digit years.
        pivot = present[np.argmax(np.diff(present)) + 1]
    elif lowest < _PIVOT_YEAR - 20 or highest < _PIVOT_YEAR:
        pivot = _PIVOT_YEAR
    else:
        # A record such as 35 to 70 lies wholly in the 1900s.
        pivot = 0
    return np.where(years >= pivot, 1900 + years, 2000 + years)


def has_bounded_digits(values: Floats) -> bool:
    """Return whether some group of digits in these whole numbers stays as low as a field of a date, beyond chance.

    The groups are two digits that never exceed 60, or three that never exceed 366. This detects packed dates at uneven
    times, which have no usual step, so that `wrapping_field` cannot find their skips.
    """
    known = np.unique(values[np.isfinite(values)])
    if not len(known) or np.any(known % 1) or np.abs(known).max() > _MAX_EXACT_INTEGER:
        return False
    for base, greatest in ((100, 60), (1000, 366)):
        for place_value in (1, 100, 10_000, 1_000_000):
            leading_digits, field = np.divmod(known // place_value, base)
            # In plain numbers, the field is drawn afresh at least whenever the digits before it change.
            draws = len(np.unique(leading_digits)) - 1
            p_value = ((field.max() + 1) / base) ** draws
            is_like_a_field = field.max() <= greatest and len(np.unique(field)) >= _MIN_FIELD_VALUES
            if is_like_a_field and p_value < _FALSE_ALARM_PROBABILITY:
                return True
    return False


def wrapping_field(values: Floats) -> str | None:
    """Return what the numbers' last digits seem to count, such as "months", if they skip as those of a packed date do.

    For example, 199011, 199012, 199101 wraps from 12 to 01. Return None if the numbers show no such pattern.
    """
    known = np.unique(values[np.isfinite(values)])
    if len(known) < 3 or np.abs(known).max() > _MAX_EXACT_INTEGER:
        return None
    digits = _without_decimal_point(known)
    if digits is None:
        return None
    # Drop the last fields if they never change, such as minute 00 of hourly data.
    while np.ptp(digits % 100) == 0 and digits.max() >= 100:
        digits //= 100
    usual_step = np.median(np.diff(digits))
    for base, first, lasts, name in _DATE_FIELDS:
        field = digits % base
        wraps = np.flatnonzero(np.diff(digits // base))
        # A single digit fits by chance more easily than two or three do.
        min_wraps = 3 if base == 10 else 1
        if len(wraps) < min_wraps or field.min() < first or field.max() > max(lasts):
            continue
        # Across a true wrap, the field advances by its usual step: from month 12 to month 01 is one month.
        advances = [field[wraps + 1] - field[wraps] + last + 1 - first for last in lasts]
        true_wraps = np.count_nonzero(np.any(np.equal(advances, usual_step), axis=0))
        if 2 * true_wraps > len(wraps):
            return name
    return None


def _without_decimal_point(values: Floats) -> Floats | None:
    """Return the values as whole numbers, as 199012 for 1990.12, or None if they have more than four decimals."""
    for decimals in (0, 2, 3, 4):
        digits: Floats = np.rint(values * 10**decimals)
        if np.abs(digits - values * 10**decimals).max() < 1e-4:
            return digits
    return None
