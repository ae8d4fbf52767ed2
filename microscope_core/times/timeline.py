"""The timeline of a series: which row of the user's table belongs to which point of a grid.

The fits work on arrays with one value for each grid point, in which an absent row is a gap (NaN). This module defines
`Timeline`, and builds it for times on one even grid, including calendar months and daily decimal years. `runs.py`
builds the other kinds: a drifting clock, uneven times, and several runs. A run is a stretch of data that has its own
grid, and that gets its own offset and noise level in a fit.
"""

import math
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats, Indices
from microscope_core.errors import InputError
from microscope_core.times import calendars
from microscope_core.times.grid import Grid, even_grid
from microscope_core.times.time_axis import SECONDS_IN, Times

# If more than this fraction of the grid is absent, the user is warned that the times may have been misread. A lower
# value would warn of more records whose gaps are real.
_MAX_ABSENT_FRACTION = 0.5
# In steps. Times that scatter about their grid by at least this rms can tell a strong sinusoid from its aliases. For
# nightly observations it is a quarter of an hour, and a sinusoid then differs from its nearest alias by 6 %.
MIN_RESOLVING_JITTER = 0.01

# How the times of a series or of a run are spaced.
# "even": they lie on an even grid.
# "drifting": they are the ticks of a clock whose step changes slowly. The grid has one point for each tick.
# "uneven": they follow no clock. The grid has one point for each row, and its step is only a typical one.
Spacing = Literal["even", "drifting", "uneven"]


@frozen
class Run:
    """One run of a timeline.

    name: the run's label.
    points: the part of the timeline's grid that belongs to the run.
    step: the step of the run's own grid, in the timeline's unit of time.
    spacing: how the run's times are spaced.
    """

    name: str
    points: slice
    step: float
    spacing: Spacing


@frozen(eq=False)
class Timeline:
    """The rows of a table, placed on a grid: row `rows[k]` belongs to the grid point `grid.places[k]`.

    grid: the grid. With several runs, it is their grids end to end, and its step is the shortest of theirs.
    rows: the indices of the rows that have a time, in order of time within each run.
    times: the true time of each grid point, gaps included.
    has_times: whether the rows came with times. If not, they were taken to follow one another at a constant step.
    spacing: how the times are spaced. With several runs, see the spacing of each.
    runs: the runs in the order of their starts, or () if the rows are one series.
    """

    grid: Grid
    rows: Indices
    times: Times
    has_times: bool = True
    spacing: Spacing = "even"
    runs: tuple[Run, ...] = ()

    @property
    def on_one_grid(self) -> bool:
        """Return whether the rows are one series on an even or a drifting grid."""
        return not self.runs and self.spacing != "uneven"

    @property
    def highest_frequency(self) -> float:
        """Return the Nyquist frequency of the fastest run, or infinity if any times are uneven, which have none."""
        spacings = [run.spacing for run in self.runs] or [self.spacing]
        return math.inf if "uneven" in spacings else self.fs / 2

    @property
    def resolves_aliases(self) -> bool:
        """Return whether the times belong to grids, but scatter about them enough to see beyond the Nyquist frequency.

        The unequal lengths of calendar months do not count, since monthly values are means and not instants.
        """
        if self.highest_frequency == math.inf or self._months_per_step():
            return False
        runs = [(run.points, run.step) for run in self.runs] or [(slice(0, self.grid.size), self.grid.step)]
        displacements = []
        for points, step in runs:
            present = self.grid.indices[slice(*np.searchsorted(self.grid.indices, [points.start, points.stop]))]
            if len(present) > 2:
                own, fitted_step = _displacements(self.times.values[present], present)
                if not math.isclose(fitted_step, step, rel_tol=0.1):  # the rate was given, in another unit
                    return False
                displacements.append(own)
        return bool(displacements and np.std(np.concatenate(displacements)) >= MIN_RESOLVING_JITTER)

    def jitter(self) -> Floats:
        """Return how far each point's true time lies from an even grid, in steps. The timeline must be on one grid."""
        return _displacements(self.times.values, np.arange(self.grid.size))[0]

    @property
    def fs(self) -> float:
        """Return the sampling rate: in Hz, or in samples per unit of the time column if that unit is unknown."""
        return 1 / self.grid.step

    @property
    def time_unit(self) -> str:
        """Return the unit of time for labels: "s", or "[time]" if the unit is unknown."""
        return "s" if self.times.scale else "[time]"

    def place_on_grid(self, values: Floats) -> Floats:
        """Return `values`, of shape (table's rows, ...), as an array of shape (grid points, ...) with NaN in gaps."""
        on_grid = np.full((self.grid.size, *values.shape[1:]), np.nan)
        on_grid[self.grid.indices] = values[self.rows]
        return on_grid

    def describe(self) -> str:
        """Return a phrase for the user that says how the times were read, and gives their range and their step."""
        # Runs may overlap, so the last grid point need not be the latest.
        first, last = self.times.format_for_messages([0, int(np.argmax(self.times.values))])
        step = self._step_in_words()
        if self.runs:
            steps = f"in {len(self.runs)} runs whose shortest step is {step}"
        elif self.spacing == "even":
            steps = f"in steps of {step}"
        else:
            steps = f"in {self.spacing} steps of about {step}"
        return f"{self.times.how}, from {first} to {last}, {steps}"

    def _months_per_step(self) -> int:
        """Return the grid's step in calendar months, or zero if it is no whole number of them."""
        months = self.grid.step / calendars.mean_month(self.times.calendar)
        return round(months) if self.times.are_dates and math.isclose(months, round(months), rel_tol=1e-12) else 0

    def _step_in_words(self) -> str:
        """Return the grid's step in the largest unit that fits in it, as "3 months" or "1.5 h", or as a bare number."""
        step = self.grid.step
        if self.times.scale is None:
            return f"{step:.6g}"
        if months := self._months_per_step():
            return f"{months} months" if months > 1 else "1 month"
        seconds_in = self.times.seconds_in
        # The margin lets a fitted step of just under an hour be shown in hours.
        fitting_units = [unit for unit, seconds in seconds_in.items() if seconds <= step * 1.001]
        unit = max(fitting_units, key=lambda unit: seconds_in[unit], default="s")
        return f"{step / seconds_in[unit]:.6g} {unit}"


def _displacements(times: Floats, indices: Indices) -> tuple[Floats, float]:
    """Return how far the `times` lie from the straight line that fits them against their `indices`, and its slope.

    The distances are in units of that slope, which is the step of the best even grid.
    """
    elapsed = times - times[0]
    centred = indices - indices.mean()
    step = float(centred @ elapsed / (centred @ centred)) if len(times) > 1 else 1.0
    return (elapsed - elapsed.mean()) / step - centred, step


def timeline_without_times(count: int, fs: float | None) -> Timeline:
    """Return the timeline of `count` rows that have no times: sampled at `fs` Hz, or else one unknown unit apart."""
    grid = Grid(0.0, 1 / (fs or 1.0), np.arange(count))
    scale = None if fs is None else 1.0
    return Timeline(grid, grid.indices, Times(grid.times, scale, how="the rows in turn"), has_times=False)


def even_timeline(times: Times, source: str, row: Callable[[int], str]) -> Timeline:
    """Return the timeline of rows on one even grid, or raise InputError if none fits. Rows with no time are omitted.

    source: names the file or the array in error messages.
    row: names a row in error messages, given its index.
    """
    rows = rows_in_time_order(times)
    sorted_values = times.values[rows]
    grid, values, how = _fit_grid(times, sorted_values, source, lambda index: row(rows[index]))
    # The rows keep their true times, jitter included. Only the gaps take theirs from the grid.
    values[grid.indices] = sorted_values
    notices = (*times.notices, *order_notices(rows), *_absence_notices(grid))
    return Timeline(grid, rows, evolve(times, values=values, how=how, notices=notices))


def rows_in_time_order(times: Times) -> Indices:
    """Return the indices of the rows that have a time, sorted by that time."""
    rows = np.flatnonzero(np.isfinite(times.values))
    return rows[np.argsort(times.values[rows], kind="stable")]


def _fit_grid(times: Times, sorted_values: Floats, source: str, row: Callable[[int], str]) -> tuple[Grid, Floats, str]:
    """Return the even grid of the sorted times, the time of each of its points, and how the times were read, in words.

    The grid may be even in calendar months, in the times themselves, or in the dates that decimal years stand for.
    """
    months = calendars.month_numbers(sorted_values, times.calendar) if times.are_dates else None
    if months is not None:
        grid_in_months = even_grid(months, source, row)
        step = round(grid_in_months.step) * calendars.mean_month(times.calendar)
        grid = Grid(float(sorted_values[0]), step, grid_in_months.indices)
        dates = calendars.monthly_dates(sorted_values, np.rint(grid_in_months.times), times.calendar)
        return grid, dates, times.how
    try:
        grid = even_grid(sorted_values, source, row)
    except InputError as refusal:
        if as_decimal_years := _fit_decimal_year_grid(times, sorted_values):
            return as_decimal_years
        raise InputError(f"{refusal} The times are {times.how}. If that is wrong, give --time-format.") from None
    return grid, grid.times, times.how


def _fit_decimal_year_grid(times: Times, sorted_values: Floats) -> tuple[Grid, Floats, str] | None:
    """Return what `_fit_grid` returns if the times are decimal years whose dates lie on an even grid, and else None.

    Daily decimal years are not evenly spaced as numbers, because a day is a smaller fraction of a leap year.
    """
    scale = times.scale or 1.0
    years = sorted_values / scale
    if times.are_dates or times.scale not in (None, SECONDS_IN["yr"]) or not len(years):
        return None
    if years[0] < calendars.PLAUSIBLE_YEARS[0] or years[-1] > calendars.PLAUSIBLE_YEARS[1]:
        return None
    try:
        grid_of_dates = even_grid(calendars.from_decimal_years(years), source="", row=str)
    except InputError:
        return None
    grid = Grid(float(sorted_values[0]), grid_of_dates.step / SECONDS_IN["yr"] * scale, grid_of_dates.indices)
    return grid, calendars.to_decimal_years(grid_of_dates.times) * scale, "decimal years"


def order_notices(rows: Indices) -> Iterator[str]:
    """Yield a notice if the table was in neither rising nor falling order of time. `rows` are sorted by time."""
    moves = np.diff(rows)
    if np.any(moves < 0) and np.any(moves > 0):
        yield (
            "The rows were not in order of time, and were sorted. If the time starts again, as a clock does at "
            "midnight, give the date too."
        )


def _absence_notices(grid: Grid) -> Iterator[str]:
    """Yield a notice if so much of the grid is absent that the times may have been misread."""
    if len(grid.indices) < (1 - _MAX_ABSENT_FRACTION) * grid.size:
        yield (
            f"The times leave {1 - len(grid.indices) / grid.size:.0%} of the samples absent. If the record has no such "
            "gaps, they were misread: see --time-format."
        )
