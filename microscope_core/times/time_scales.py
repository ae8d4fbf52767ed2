"""Converts times on an atomic scale, such as TAI, GPS time or TT, to UTC.

International Atomic Time (TAI) counts every second. GPS time and Terrestrial Time (TT) differ from it by constants. UTC
falls behind it by one at each leap second, and was 37 s behind from 2017 on. All times here are in seconds since 1970
on their own scale, with 86,400 to each day.
"""

import re
from functools import cache

import numpy as np

from microscope_core.data.arrays import Floats

# The seconds by which each atomic scale is ahead of TAI. TDB differs from TT by under 2 ms.
_AHEAD_OF_TAI = {"TAI": 0.0, "GPS": -19.0, "GPST": -19.0, "TT": 32.184, "TDT": 32.184, "TDB": 32.184}
# Matches the name of such a scale at the end of a date: the " TAI" of "1958-01-01 TAI", or " (GPS time)".
_SCALE_AT_END = re.compile(rf"(?<![a-z])[\s(\[]*({'|'.join(_AHEAD_OF_TAI)})(?: time)?[\s)\]]*$", re.IGNORECASE)
# The first year in which UTC differed from TAI by whole seconds.
_FIRST_YEAR = 1972


def split_atomic_scale(text: str) -> tuple[str, float | None]:
    """Return a text without the atomic scale that ends it, and that scale's lead on TAI, or None if it names none."""
    match = _SCALE_AT_END.search(text)
    return (text[: match.start()], _AHEAD_OF_TAI[match[1].upper()]) if match else (text, None)


@cache
def _leap_table() -> tuple[Floats, Floats]:
    """Return the UTC midnights from 1972 on at which TAI − UTC took a new value, and those values."""
    import erfa

    rows = [row for row in erfa.leap_seconds.get() if row["year"] >= _FIRST_YEAR]
    months = np.array([12 * (row["year"] - 1970) + row["month"] - 1 for row in rows], "datetime64[M]")
    return months.astype("datetime64[s]").astype(float), np.array([row["tai_utc"] for row in rows], float)


def utc_to_tai(utc: float) -> float:
    """Return a UTC time on the scale TAI. Before 1972 the two are taken to differ as they did then."""
    midnights, differences = _leap_table()
    return utc + float(differences[max(int(np.searchsorted(midnights, utc, "right")) - 1, 0)])


def lead_on_utc(tai: Floats) -> tuple[float, tuple[float, ...]]:
    """Return TAI − UTC at the earliest of some times in TAI, and the UTC midnight after each leap second among them.

    Less that lead, the times start in UTC and then count steadily, which is how a series' times are held.
    """
    midnights, differences = _leap_table()
    known = tai[np.isfinite(tai)]
    if not len(known):
        return 0.0, ()
    first = max(int(np.searchsorted(midnights + differences, known.min(), "right")), 1)
    # A leap second begins one second before the new difference applies.
    last = int(np.searchsorted(midnights + differences - 1, known.max(), "right"))
    return float(differences[first - 1]), tuple(midnights[first:last].tolist())
