"""Dates, and the rotation from J2000 to Earth-fixed axes."""

import warnings
from datetime import UTC, datetime

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError

_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
_EPOCH_JULIAN = 2451544.5
DAY = 86400.0


def seconds_since_2000(date: str) -> float:
    """An ISO 8601 date, UTC unless it says otherwise."""
    try:
        moment = datetime.fromisoformat(date.strip())
    except ValueError as error:
        raise InputError(f"{date!r} is not a date; write it as 2016-10-27T00:00:00.") from error
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()


def leap_seconds(times: Floats) -> Floats:
    """TAI − UTC at these times, in s."""
    import erfa

    year, month, day, _ = erfa.jd2cal(_EPOCH_JULIAN, times // DAY)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # past its table, the last value stands
        return np.asarray(erfa.dat(year, month, day, 0.0))


def celestial_to_terrestrial(times: Floats) -> Floats:
    """Matrices, shape (n, 3, 3), that take J2000 vectors to Earth-fixed ones.

    IAU 2006/2000A with UT1 = UTC and no polar motion, so that no tables are needed. That is good to
    0.9 s of the Earth's rotation, 470 m at the satellite.
    """
    import erfa

    days, seconds = np.divmod(times, DAY)
    utc = _EPOCH_JULIAN + days, seconds / DAY
    with warnings.catch_warnings():
        # Past its table of leap seconds ERFA warns; a second of TT turns the pole by under a nanoradian.
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        terrestrial_time = erfa.taitt(*erfa.utctai(*utc))
    matrices: Floats = erfa.c2t06a(*terrestrial_time, *utc, 0.0, 0.0)
    return matrices
