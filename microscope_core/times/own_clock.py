"""The clock that a file's times are written on, for a time that the user types without a zone."""

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError

# How long after its last row a setting of the clock is still taken to hold: the length of the hour that comes twice.
_HOUR = 3600.0


@frozen
class Setting:
    """From the time `first` until just before `end`, the clock reads `offset` seconds more."""

    first: float
    end: float
    offset: float


@frozen
class OwnClock:
    """zoned: the file says its zone, so that the times are in UTC. Otherwise they are on the first row's clock."""

    settings: tuple[Setting, ...]
    zoned: bool

    def time_at(self, reading: float, written: str) -> float:
        times = [reading - setting.offset for setting in self.settings]
        fitting = [time for time, one in zip(times, self.settings, strict=True) if one.first <= time < one.end]
        if len(fitting) > 1:
            mend = "Add its offset from UTC" if self.zoned else "Add Z, and give it on the clock of the first row"
            raise InputError(f"{written!r} comes twice on the file's clock, which is put back in that night. {mend}.")
        if fitting:
            return fitting[0]
        # It lies between two rows, and must stay there.
        passed = sum(time >= setting.end for time, setting in zip(times, self.settings, strict=True))
        if passed in (0, len(times)):
            return times[max(passed - 1, 0)]
        return min(times[passed - 1], float(np.nextafter(self.settings[passed].first, -np.inf)))

    def readings(self, times: Floats) -> Floats:
        current = np.searchsorted([setting.first for setting in self.settings[1:]], times, "right")
        return np.asarray(times + np.array([setting.offset for setting in self.settings])[current])


def own_clock(times: Floats, offsets: Floats | float, *, zoned: bool) -> OwnClock | None:
    """From what the clock reads more than each of the times. None if that is nothing."""
    known = np.isfinite(times)
    if not np.any((offsets != 0) & known):
        return None
    order = np.flatnonzero(known)[np.argsort(times[known], kind="stable")]
    times, offsets = times[order], np.broadcast_to(offsets, len(known))[order]
    starts = np.r_[0, np.flatnonzero(np.diff(offsets)) + 1]
    ends = np.minimum(times[np.r_[starts[1:], 0] - 1] + _HOUR, np.r_[times[starts[1:]], np.inf])
    return OwnClock(tuple(map(Setting, times[starts].tolist(), ends.tolist(), offsets[starts].tolist())), zoned)
