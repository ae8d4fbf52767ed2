"""The calendars of the CF conventions, by cftime. Times are seconds since the calendar's own 1970-01-01."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from microscope_core.data.arrays import Floats

# That of Python and NumPy. CF's "standard" one is Julian before 15 October 1582.
GREGORIAN = "proleptic_gregorian"
DAYS_IN_A_MODEL_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}

_SPELLINGS = {
    "standard": "|standard|gregorian|utc|tai",
    GREGORIAN: "prolepticgregorian|iso8601",
    "julian": "julian",
    "360_day": "360(days?)?",
    "noleap": "noleap|365(days?)?",
    "all_leap": "allleap|366(days?)?",
}
_UNITS = "seconds since 1970-01-01"


def calendar_named(written: str) -> str | None:
    plain = re.sub(r"[-_\s]", "", written.lower())
    return next((name for name, spellings in _SPELLINGS.items() if re.fullmatch(spellings, plain)), None)


def day_start(year: int, month: int, day: int, calendar: str) -> float:
    """Raises ValueError for a day that the calendar lacks."""
    if year == 0 and calendar in ("standard", "julian"):
        raise ValueError("the calendar has no year 0")
    with _cftime() as cftime:
        return float(cftime.date2num(cftime.datetime(year, month, day, calendar=calendar), _UNITS, calendar))


def month_starts(months: Floats, calendar: str) -> Floats:
    """From whole months since January 1970, which run on through a year 0."""
    distinct, places = np.unique(months.astype(np.int64), return_inverse=True)
    with _cftime() as cftime:
        epoch, *starts = (
            cftime.datetime(1970 + month // 12, month % 12 + 1, 1, calendar=calendar, has_year_zero=True)
            for month in (0, *distinct.tolist())
        )
        return np.array([(start - epoch).total_seconds() for start in starts])[places]


def written(seconds: Floats, calendar: str) -> list[str]:
    precision = "microseconds" if np.any(seconds % 1) else "seconds"
    with _cftime() as cftime:
        return [date.isoformat(timespec=precision) for date in cftime.num2date(seconds, _UNITS, calendar)]


@contextmanager
def _cftime() -> Iterator[Any]:
    import cftime

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cftime.CFWarning)  # of the years before 1
        yield cftime
