"""The model channels as text: a day, seconds, and then the components.

The seconds alone are tried as the clock, then the day with the time of day. Days from another epoch are aligned by
time of day, with a notice.
"""

import logging
import warnings
from pathlib import Path

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.environment.frames import DAY
from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.mission import names
from microscope_core.io.mission.alignment import Track, elsewhen, overlaps
from microscope_core.io.tables.reader import read_table
from microscope_core.times.grid import Grid

log = logging.getLogger(__name__)
# With another epoch, the file must start this near the accelerations' time of day (s).
_NEAR_START = 3600.0
# A fractional day that is this far (s) from the seconds' time of day shows that they count from elsewhere.
# It allows for days written with two decimals.
_DAY_ROUNDING = 500.0


def text_tracks(path: Path, group: tuple[str, ...], grid: Grid, late_by: float) -> dict[str, list[Track]]:
    """Read a group of model channels, whose dates are `late_by` seconds late, onto the accelerations' clock."""
    days, seconds, *columns = _columns(path, 2 + sum(len(names.MODEL[channel]) for channel in group), group)
    if np.isnan(days + seconds).any():
        raise InputError(f"{path}: data row {np.argmax(np.isnan(days + seconds)) + 1} has no date. Mend it.")
    times = row_times(days, seconds, evolve(grid, start=grid.start + late_by), str(path)) - late_by
    tracks = (Track(times, values, np.isfinite(values), str(path)) for values in columns)
    return {channel: [next(tracks) for _ in names.MODEL[channel]] for channel in group}


def row_times(days: Floats, seconds: Floats, grid: Grid, source: str) -> Floats:
    """The rows' dates on the accelerations' clock, in seconds.

    The seconds may start again each day or run on, and the day may be whole or fractional. The two are never
    simply added: where the seconds run on, the day only says the same again.
    """
    elapsed = _elapsed(days, seconds)
    by_calendar = _calendar_start(days, seconds, elapsed)
    starts = [start for start in (float(seconds[0]), by_calendar) if overlaps(start + elapsed, grid)]
    if starts:
        return min(starts, key=lambda start: abs(start - grid.start)) + elapsed
    # Julian days start at noon, so epochs differ by half days.
    shifted = by_calendar + DAY / 2 * round((grid.start - by_calendar) / (DAY / 2))
    miss, as_long = abs(shifted - grid.start), abs(elapsed[-1] - grid.step * grid.size) < 2 * grid.step
    if miss > _NEAR_START or (as_long and miss > 2 * grid.step):
        raise elsewhen(source, by_calendar + elapsed, grid)
    log.warning(f"{source} counts days from another epoch; it is aligned with the accelerations by time of day.")
    return shifted + elapsed


def _elapsed(days: Floats, seconds: Floats) -> Floats:
    """Seconds since the first row."""
    steps = np.diff(seconds)
    if np.all(steps > 0) or seconds.max() > DAY + 1:
        run_on: Floats = seconds - seconds[0]
        return run_on
    midnights = np.diff(days) if np.all(days % 1 == 0) else np.rint(np.diff(days) - steps / DAY)
    leap_seconds = (midnights > 0) & (seconds[:-1] > DAY)
    restarting: Floats = seconds - seconds[0] + np.r_[0, np.cumsum(DAY * midnights + leap_seconds)]
    return restarting


def _calendar_start(days: Floats, seconds: Floats, elapsed: Floats) -> float:
    """The first row's date in seconds since day zero."""
    time_of_day = float(seconds[0] % DAY)
    if np.all(days % 1 == 0):
        return float(days[0]) * DAY + time_of_day
    by_day = float(np.mean(days * DAY - elapsed))
    exact = DAY / 2 * round((by_day - time_of_day) / (DAY / 2)) + time_of_day
    return exact if abs(exact - by_day) < _DAY_ROUNDING and seconds[0] else by_day


def _columns(path: Path, expected: int, group: tuple[str, ...]) -> list[Floats]:
    try:  # a long session has millions of rows, which the tolerant reader would take minutes over
        with archives.open_binary(path) as file, warnings.catch_warnings():
            warnings.simplefilter("error")
            columns = list(np.ascontiguousarray(np.loadtxt(file, ndmin=2).T))
    except InputError:
        raise
    except (ValueError, UserWarning):
        table = read_table(path)
        columns = [table.numbers(column) for column in range(table.width)]
    if len(columns) != expected:
        raise InputError(f"{path} has {len(columns)} columns; it needs {expected}: day, seconds, {', '.join(group)}.")
    return columns
