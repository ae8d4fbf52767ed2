"""The calendar: months and years of unequal length, and the trace that it leaves in packed numbers."""

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.times import cf_calendars
from microscope_core.times.cf_calendars import DAYS_IN_A_MODEL_YEAR, GREGORIAN

DAY = 86400.0
# Whole numbers in this range may be years.
YEARS = (1500, 2200)

# Two-digit years from this one on are in the 1900s, unless the record runs through 2000.
_FIRST_SHORT_YEAR = 50
# Of a month: how far the day of a monthly sample wanders, as from 28 February to 31 March when both mean "the last".
_MONTH_SLACK = 0.12
# Rounded numbers, such as halves of a hundred, take fewer values in a field than this.
_FEWEST_VALUES, _NO_CHANCE = 4, 1e-5
# Where a field of a packed date wraps: (its base, its first value, its possible last values, what it counts).
_FIELDS = (
    (100, 1, (12,), "months"),
    (100, 1, (28, 29, 30, 31), "days"),
    (100, 1, (52, 53), "weeks"),
    (100, 0, (23,), "hours"),
    (100, 1, (24,), "hours"),
    (100, 0, (59,), "minutes or seconds"),
    (1000, 1, (365, 366), "days of the year"),
    (10, 1, (4,), "quarters"),
)


def year_length(calendar: str = GREGORIAN) -> float:
    """What the unit "yr" means, in seconds: the Julian year, unless a model has its own."""
    return DAYS_IN_A_MODEL_YEAR.get(calendar, 365.25) * DAY


def mean_month(calendar: str = GREGORIAN) -> float:
    return 365.2425 / 12 * DAY if calendar in (GREGORIAN, "standard") else year_length(calendar) / 12


def month_starts(months: Floats, calendar: str = GREGORIAN) -> Floats:
    """Seconds since 1970, from whole months since January 1970."""
    if calendar == GREGORIAN:
        return months.astype(np.int64).astype("datetime64[M]").astype("datetime64[s]").astype(float)
    return cf_calendars.month_starts(months, calendar)


def year_starts(years: Floats) -> Floats:
    return month_starts(12 * (years - 1970))


def in_months(seconds: Floats, calendar: str = GREGORIAN) -> Floats:
    """Months since January 1970, with their fraction."""
    months = np.floor(seconds / mean_month(calendar))
    for _ in range(3):  # the mean month finds it to within some days, and each pass mends what is left
        start, end = month_starts(months, calendar), month_starts(months + 1, calendar)
        exact = months + (seconds - start) / (end - start)
        months = np.floor(exact)
    return np.asarray(exact)


def month_numbers(seconds: Floats, calendar: str = GREGORIAN) -> Floats | None:
    """The whole months since the first of these rising dates, if they step by the calendar and not by a fixed time."""
    steps = np.diff(seconds)
    # October 1582 had 21 days in the standard calendar.
    shortest = 20 * DAY if calendar == "standard" else 27 * DAY
    if not len(steps) or steps.min() < shortest or (len(steps) > 2 and not np.any(steps % steps.min())):
        return None
    months = in_months(seconds, calendar)
    months -= months[0]
    return np.rint(months) if np.abs(months - np.rint(months)).max() < _MONTH_SLACK else None


def months_later(known: Floats, months: Floats, calendar: str = GREGORIAN) -> Floats:
    """The dates that many months after the first of `known`, on the day of the month that they all keep to."""
    exact = in_months(known, calendar)
    own = np.floor(exact)
    wanted = own[0] + months
    starts, ends = month_starts(wanted, calendar), month_starts(wanted + 1, calendar)
    since_start, until_end = known - month_starts(own, calendar), month_starts(own + 1, calendar) - known
    if np.ptp(since_start) <= np.ptp(until_end) and np.ptp(since_start) < DAY / 4:
        return np.asarray(np.minimum(starts + since_start[0], ends - DAY + since_start[0] % DAY))
    if np.ptp(until_end) < DAY / 4:
        return np.asarray(ends - until_end[0])
    share = np.median(exact - own[0] - np.rint(exact - exact[0]))
    resolution = DAY if not np.any(known % DAY) else DAY / 2
    return np.asarray(starts + resolution * np.rint(share * (ends - starts) / resolution))


def from_decimal_years(years: Floats) -> Floats:
    """Seconds since 1970, where the fraction is of that year's own length."""
    start = year_starts(np.floor(years))
    return start + years % 1 * (year_starts(np.floor(years) + 1) - start)


def to_decimal_years(seconds: Floats) -> Floats:
    years = 1970 + np.floor(in_months(seconds) / 12)
    start = year_starts(years)
    return np.asarray(years + (seconds - start) / (year_starts(years + 1) - start))


def with_centuries(years: Floats) -> Floats:
    """Years of two digits in full."""
    present = np.unique(years[np.isfinite(years)])
    first = _FIRST_SHORT_YEAR if present[0] < _FIRST_SHORT_YEAR - 20 or present[-1] < _FIRST_SHORT_YEAR else 0
    if present[0] < 10 and present[-1] >= 90:
        first = present[np.argmax(np.diff(present)) + 1]
    return np.where(years >= first, 1900 + years, 2000 + years)


def has_bounded_digits(values: Floats) -> bool:
    """Whether some digits of these whole numbers stay as low as a month's or a minute's, far more often than by chance.

    This tells packed dates that have no usual step, and so no skip for `wrapping_field` to find.
    """
    known = np.unique(values[np.isfinite(values)])
    if not len(known) or np.any(known % 1) or np.abs(known).max() > 2**52:
        return False
    for base, last in ((100, 60), (1000, 366)):
        for place in (1, 100, 10_000, 1_000_000):
            rounds, field = np.divmod(known // place, base)
            # Plain numbers get one fresh chance, at least, each time that the digits before these move on.
            chance = ((field.max() + 1) / base) ** (len(np.unique(rounds)) - 1)
            if field.max() <= last and len(np.unique(field)) >= _FEWEST_VALUES and chance < _NO_CHANCE:
                return True
    return False


def wrapping_field(values: Floats) -> str | None:
    """What the last digits of these numbers seem to count, if they skip as a packed date's do: from 12 to 01, say."""
    known = np.unique(values[np.isfinite(values)])
    if len(known) < 3 or np.abs(known).max() > 2**52:
        return None
    for decimals in (0, 2, 3, 4):
        digits = np.rint(known * 10**decimals)
        if np.abs(digits - known * 10**decimals).max() < 1e-4:
            break
    else:
        return None
    while np.ptp(digits % 100) == 0 and digits.max() >= 100:  # a field that never changes, such as minute 00
        digits //= 100
    step = np.median(np.diff(digits))
    for base, first, lasts, counted in _FIELDS:
        field, wraps = digits % base, np.flatnonzero(np.diff(digits // base))
        if not len(wraps) or field.min() < first or field.max() > max(lasts) or (base == 10 and len(wraps) < 3):
            continue
        # Across a true wrap, the field advances by its usual step.
        advances = [field[wraps + 1] - field[wraps] + last + 1 - first for last in lasts]
        if 2 * np.count_nonzero(np.any(np.equal(advances, step), axis=0)) > len(wraps):
            return counted
    return None
