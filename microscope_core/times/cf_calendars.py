"""Convert between dates and seconds in the calendars of the CF conventions, by means of the cftime library.

The CF (Climate and Forecast) conventions define the metadata of NetCDF files. Besides the real calendars, they allow
those of climate models, in which all years have one length. A time is in seconds since 1970-01-01 of its own calendar.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from microscope_core.data.arrays import Floats

# The calendar of Python and NumPy, which is Gregorian at all dates. CF's "standard" is Julian before 15 October 1582.
GREGORIAN = "proleptic_gregorian"
# The length of the year, in days, in each calendar of a climate model.
DAYS_IN_A_MODEL_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}

# For each of cftime's calendars, a regular expression for its spellings, in lower case and without separators.
_SPELLINGS = {
    "standard": "|standard|gregorian|utc|tai",  # "gregorian", or "" from a file that names no calendar
    GREGORIAN: "prolepticgregorian|iso8601",  # "iso8601"
    "julian": "julian",  # "julian"
    "360_day": "360(days?)?",  # "360", "360day"
    "noleap": "noleap|365(days?)?",  # "noleap", "365day"
    "all_leap": "allleap|366(days?)?",  # "allleap", "366days"
}
# Matches one separator in a calendar's name, such as the "_" of "360_day".
_SEPARATOR = re.compile(r"[-_\s]")
# The unit and the epoch of our times, as cftime spells them.
_UNITS = "seconds since 1970-01-01"


def calendar_named(spelling: str) -> str | None:
    """Return cftime's name for the calendar that a file spells in this way, or None if the calendar is not known."""
    plain = _SEPARATOR.sub("", spelling.lower())
    return next((name for name, spellings in _SPELLINGS.items() if re.fullmatch(spellings, plain)), None)


def day_start(year: int, month: int, day: int, calendar: str) -> float:
    """Return the start of a day in seconds since 1970. Raise ValueError if the calendar has no such day."""
    if year == 0 and calendar in ("standard", "julian"):
        raise ValueError("the calendar has no year 0")
    with _cftime() as cftime:
        date = cftime.datetime(year, month, day, calendar=calendar)
        return float(cftime.date2num(date, _UNITS, calendar))


def month_starts(months: Floats, calendar: str) -> Floats:
    """Return the start of each month in seconds since 1970.

    months: whole months since January 1970. In every calendar, the count takes the year before 1 to be year 0.
    """
    # cftime makes an object of each date, so each distinct month is converted only once.
    distinct_months, inverse = np.unique(months.astype(np.int64), return_inverse=True)
    with _cftime() as cftime:

        def first_day(month: int) -> Any:
            """Return cftime's date for the first day of one month since January 1970."""
            return cftime.datetime(1970 + month // 12, month % 12 + 1, 1, calendar=calendar, has_year_zero=True)

        epoch = first_day(0)
        starts = [(first_day(month) - epoch).total_seconds() for month in distinct_months.tolist()]
        return np.array(starts)[inverse]


def format_dates(seconds: Floats, calendar: str) -> list[str]:
    """Return each time in ISO 8601 form. All have microseconds if any time has a fraction of a second."""
    precision = "microseconds" if np.any(seconds % 1) else "seconds"
    with _cftime() as cftime:
        return [date.isoformat(timespec=precision) for date in cftime.num2date(seconds, _UNITS, calendar)]


@contextmanager
def _cftime() -> Iterator[Any]:
    """Import cftime on first use and yield the module, with its warnings about the years before 1 silenced."""
    import cftime

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cftime.CFWarning)
        yield cftime
