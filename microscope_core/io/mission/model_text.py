"""Reading the model channels from the mission's .dat text files, and placing them on the accelerations' clock.

The model channels are the quantities that were computed on the ground: gravity, its gradient, and the satellite's
angular velocity and acceleration. Each row of a file holds a day, a number of seconds, and then the components.

We do not know how the mission counts those days and seconds. The seconds may restart at each midnight or keep
counting, and the day may be whole or fractional. So the date of the first row is taken in one of these ways:

1. From the seconds alone, or from the day and the time of day, whichever makes the rows overlap the accelerations.
2. Failing that, the days are assumed to count from another epoch. The rows are then aligned with the accelerations by
   their time of day, with a warning.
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
from microscope_core.io.mission.alignment import DatedSeries, no_overlap_error, overlaps
from microscope_core.io.tables.reader import read_table
from microscope_core.times.grid import Grid

log = logging.getLogger(__name__)

# In s, the unit by which two epochs can differ. Julian days start at noon, and other days at midnight.
_HALF_DAY = DAY / 2
# In s, how near to the accelerations' time of day a file with another epoch must start. A wider limit would accept a
# longer margin before the session, but also more files that belong to other sessions.
_LARGEST_START_OFFSET = 3600.0
# In s, how far a fractional day may be from the time of day that the seconds give. A greater distance shows that the
# seconds count from something else. It allows for days that are written with two decimals, and so are rounded by 432 s.
_DAY_ROUNDING = 500.0


def read_model_text(path: Path, channels: tuple[str, ...], grid: Grid, late_by: float) -> dict[str, list[DatedSeries]]:
    """Return the components of each channel in a text file, dated on the accelerations' clock but not yet resampled.

    channels: the names of the model channels that the file holds, in the order of its columns.
    grid: the dates of the accelerations.
    late_by: the seconds by which the file's dates are late.
    """
    component_count = sum(len(names.MODEL[channel]) for channel in channels)
    days, seconds, *columns = _read_columns(path, 2 + component_count, channels)
    undated = np.isnan(days + seconds)
    if undated.any():
        raise InputError(f"{path}: data row {np.argmax(undated) + 1} has no date. Mend it.")
    grid_on_file_clock = evolve(grid, start=grid.start + late_by)
    times = row_times(days, seconds, grid_on_file_clock, str(path)) - late_by
    # Each channel takes as many of the remaining columns as it has components.
    remaining = (DatedSeries(times, values, np.isfinite(values), str(path)) for values in columns)
    return {channel: [next(remaining) for _ in names.MODEL[channel]] for channel in channels}


def row_times(days: Floats, seconds: Floats, grid: Grid, source: str) -> Floats:
    """Return the rows' dates in s, on the clock of `grid`. Raises InputError if no reading of them fits the grid.

    The days and the seconds are never simply added: if the seconds keep counting, they already include the days.

    source: the name of the file, for messages.
    """
    elapsed = _seconds_since_first_row(days, seconds)
    calendar_start = _calendar_start(days, seconds, elapsed)
    starts = [start for start in (float(seconds[0]), calendar_start) if overlaps(start + elapsed, grid)]
    if starts:
        return min(starts, key=lambda start: abs(start - grid.start)) + elapsed
    shifted_start = calendar_start + _HALF_DAY * round((grid.start - calendar_start) / _HALF_DAY)
    offset = abs(shifted_start - grid.start)
    # A file that is exactly as long as the accelerations has no margin, so it must also start with them.
    has_same_duration = abs(elapsed[-1] - grid.step * grid.size) < 2 * grid.step
    if offset > _LARGEST_START_OFFSET or (has_same_duration and offset > 2 * grid.step):
        raise no_overlap_error(source, calendar_start + elapsed, grid)
    log.warning(f"{source} counts days from another epoch; it is aligned with the accelerations by time of day.")
    return shifted_start + elapsed


def _seconds_since_first_row(days: Floats, seconds: Floats) -> Floats:
    """Return the time in s from the first row to each row, whether or not the seconds restart at midnight."""
    steps = np.diff(seconds)
    elapsed: Floats = seconds - seconds[0]
    if np.all(steps > 0) or seconds.max() > DAY + 1:
        return elapsed
    # The seconds restart, so count the midnights between each row and the next.
    days_are_whole = np.all(days % 1 == 0)
    midnights = np.diff(days) if days_are_whole else np.rint(np.diff(days) - steps / DAY)
    # A day whose seconds go past 86,400 ended with a leap second.
    leap_seconds = (midnights > 0) & (seconds[:-1] > DAY)
    with_whole_days: Floats = elapsed + np.r_[0, np.cumsum(DAY * midnights + leap_seconds)]
    return with_whole_days


def _calendar_start(days: Floats, seconds: Floats, elapsed: Floats) -> float:
    """Return the first row's date, in s since the file's day zero. `elapsed` is each row's time since the first."""
    time_of_day = float(seconds[0] % DAY)
    if np.all(days % 1 == 0):
        return float(days[0]) * DAY + time_of_day
    # Fractional days give the date by themselves, but they are rounded, so we average over all the rows.
    from_days = float(np.mean(days * DAY - elapsed))
    # The seconds are more precise, if they are a time of day. If they start at zero, they count from the first row.
    from_seconds = _HALF_DAY * round((from_days - time_of_day) / _HALF_DAY) + time_of_day
    if abs(from_seconds - from_days) < _DAY_ROUNDING and seconds[0] != 0:
        return from_seconds
    return from_days


def _read_columns(path: Path, expected: int, channels: tuple[str, ...]) -> list[Floats]:
    """Return the columns of a text file. Raises InputError, naming `channels`, unless there are `expected` of them."""
    # NumPy's reader is tried first. A long session has millions of rows, over which `read_table` would take minutes,
    # though it accepts more forms of text.
    try:
        with archives.open_binary(path) as file, warnings.catch_warnings():
            warnings.simplefilter("error")
            columns = list(np.ascontiguousarray(np.loadtxt(file, ndmin=2).T))
    except InputError:
        raise
    except (ValueError, UserWarning):
        table = read_table(path)
        columns = [table.numbers(column) for column in range(table.width)]
    if len(columns) != expected:
        raise InputError(
            f"{path} has {len(columns)} columns; it needs {expected}: day, seconds, {', '.join(channels)}."
        )
    return columns
