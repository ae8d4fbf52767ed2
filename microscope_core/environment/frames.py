"""Dates, leap seconds, and the rotation from the inertial J2000 frame to Earth-fixed axes.

The gravity model is given in Earth-fixed axes, and the satellite's attitude in J2000, so the gravity along an orbit
needs this rotation. It follows the IAU 2006/2000A model of precession and nutation, as the ERFA library computes it.
All times are UTC seconds since 2000-01-01, counted as if every day had 86,400 s.
"""

import warnings
from datetime import UTC, datetime, timedelta

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError

# The date from which times count.
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
# The Julian date of `_EPOCH`, in days.
_EPOCH_JULIAN = 2451544.5
# The seconds in a day that has no leap second.
DAY = 86400.0


def seconds_since_2000(date: str) -> float:
    """Return an ISO 8601 date as seconds since 2000-01-01. A date without a time zone is taken as UTC."""
    try:
        moment = datetime.fromisoformat(date.strip())
    except ValueError as error:
        raise InputError(f"{date!r} is not a date; write it as 2016-10-27T00:00:00.") from error
    moment = moment.replace(tzinfo=moment.tzinfo or UTC)
    return (moment - _EPOCH).total_seconds()


def format_date(seconds: float) -> str:
    """Return a time in seconds since 2000-01-01 as an ISO 8601 date in UTC, to the second and without a time zone."""
    return (_EPOCH + timedelta(seconds=round(seconds))).replace(tzinfo=None).isoformat()


def leap_seconds(times: Floats) -> Floats:
    """Return atomic time minus UTC (TAI − UTC) at each of `times`, in s. It grows by one at each leap second."""
    import erfa

    year, month, day, _ = erfa.jd2cal(_EPOCH_JULIAN, times // DAY)
    with warnings.catch_warnings():
        # Past the end of its table of leap seconds ERFA warns, and returns the last value, which is what we want.
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        return np.asarray(erfa.dat(year, month, day, 0.0))


def celestial_to_terrestrial(times: Floats, *, truncated: bool = False) -> Floats:
    """Return the matrices, shape (n, 3, 3), that take J2000 vectors to Earth-fixed ones at the n `times`.

    The Earth's rotation angle is taken from UTC in place of UT1, and polar motion is neglected, so that no tables of
    the Earth's orientation are needed. That is good to 0.9 s of the Earth's rotation, or 470 m at the satellite.

    truncated: use the short series IAU 2000B for the nutation, which is good to a milliarcsecond and far quicker.
    """
    import erfa

    days, seconds = np.divmod(times, DAY)
    # ERFA takes a Julian date in two parts, to keep its precision.
    utc = (_EPOCH_JULIAN + days, seconds / DAY)
    with warnings.catch_warnings():
        # Past the end of its table of leap seconds ERFA warns. An error of one second in terrestrial time turns the
        # pole by under a nanoradian.
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        atomic_time = erfa.utctai(*utc)
        terrestrial_time = erfa.taitt(*atomic_time)
    matrices: Floats = (erfa.c2t00b if truncated else erfa.c2t06a)(*terrestrial_time, *utc, 0.0, 0.0)
    return matrices
