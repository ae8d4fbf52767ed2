"""Convert between a series' times and the local clock in which its file is written.

A series' times are held on one steady scale: UTC if the file gives time zones, and otherwise the clock of its first
row. The file's own clock may be offset from that scale, and the offset changes with summer time. A user who types a
time with no zone, as in `--step 2021-06-08T12:00`, means the file's clock. All times here are in seconds since 1970.
"""

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError

# How long an offset is taken to hold after the last row that has it, in seconds. This is the length of the hour that
# comes twice when summer time ends.
_HOLD_AFTER_LAST_ROW = 3600.0


@frozen
class OffsetPeriod:
    """A period in which the file's clock has a constant offset from the series' time scale.

    start: the time of the first row with this offset, on the series' scale.
    end: the time just after the period, on the series' scale.
    offset: the clock's reading minus the time, in seconds.
    """

    start: float
    end: float
    offset: float


@frozen
class FileClock:
    """The local clock in which a file is written.

    periods: the periods of constant offset, in order of time. Where rows are absent, they need not touch.
    zoned: whether the file gives its zone, so that the series' scale is UTC. If not, it is the first row's clock.
    """

    periods: tuple[OffsetPeriod, ...]
    zoned: bool

    def time_at(self, reading: float, text: str) -> float:
        """Return the time on the series' scale at which the clock shows `reading`.

        If the clock shows it twice, raise InputError and quote `text`, which is the time as the user typed it.
        """
        # Each period's offset gives one candidate, which is consistent if it falls within that period.
        candidates = [reading - period.offset for period in self.periods]
        pairs = list(zip(candidates, self.periods, strict=True))
        consistent = [time for time, period in pairs if period.start <= time < period.end]
        if len(consistent) > 1:
            advice = "Add its offset from UTC" if self.zoned else "Add Z, and give it on the clock of the first row"
            raise InputError(f"{text!r} comes twice on the file's clock, which is put back in that night. {advice}.")
        if consistent:
            return consistent[0]

        periods_before = sum(time >= period.end for time, period in pairs)
        if periods_before == 0:
            return candidates[0]
        if periods_before == len(self.periods):
            return candidates[-1]
        # The reading lies between the rows of two periods. Use the earlier offset, but stay before the later row.
        just_before_next = float(np.nextafter(self.periods[periods_before].start, -np.inf))
        return min(candidates[periods_before - 1], just_before_next)

    def readings_at(self, times: Floats) -> Floats:
        """Return what the clock shows at each of the `times`, which are on the series' scale."""
        changes = [period.start for period in self.periods[1:]]
        offsets = np.array([period.offset for period in self.periods])
        return np.asarray(times + offsets[np.searchsorted(changes, times, "right")])


def build_file_clock(times: Floats, offsets: Floats | float, *, zoned: bool) -> FileClock | None:
    """Return the clock that reads `times + offsets`, or None if all the offsets are zero.

    times: each row's time on the series' scale, in any order, with NaN where it is unknown.
    offsets: in seconds, either one for each row or one for all.
    zoned: whether the series' scale is UTC.
    """
    known = np.isfinite(times)
    if not np.any((offsets != 0) & known):
        return None
    order = np.flatnonzero(known)[np.argsort(times[known], kind="stable")]
    times = times[order]
    offsets = np.broadcast_to(offsets, len(known))[order]
    first_rows = np.r_[0, np.flatnonzero(np.diff(offsets)) + 1]
    last_rows = np.r_[first_rows[1:], len(times)] - 1
    starts = times[first_rows]
    next_starts = np.r_[starts[1:], np.inf]
    ends = np.minimum(times[last_rows] + _HOLD_AFTER_LAST_ROW, next_starts)
    periods = map(OffsetPeriod, starts.tolist(), ends.tolist(), offsets[first_rows].tolist())
    return FileClock(tuple(periods), zoned)
