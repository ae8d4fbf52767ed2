"""Dated rows on an even grid, in which absent rows are gaps."""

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

# Where more of the grid than this is absent, the times may have been misread.
_MOSTLY_ABSENT = 0.5


# drifting: the rows are ticks of a clock whose step wanders. uneven: they only follow one another, at a usual step.
Spacing = Literal["even", "drifting", "uneven"]


@frozen
class Run:
    """`points` are its own among those of a timeline."""

    name: str
    points: slice
    step: float
    spacing: Spacing


@frozen(eq=False)
class Timeline:
    """`rows` lists the dated rows in order of time, and `times` has one value for each point of the grid.

    timed: the rows came with their times, and were not just taken in turn.
    runs: if there are several, the grid is theirs one after another, and its step is the shortest.
    """

    grid: Grid
    rows: Indices
    times: Times
    timed: bool = True
    spacing: Spacing = "even"
    runs: tuple[Run, ...] = ()

    @property
    def on_one_grid(self) -> bool:
        return not self.runs and self.spacing != "uneven"

    @property
    def highest_frequency(self) -> float:
        """That of Nyquist. Uneven times have none."""
        return math.inf if any(one.spacing == "uneven" for one in self.runs or [self]) else self.fs / 2

    @property
    def fs(self) -> float:
        return 1 / self.grid.step

    @property
    def time_unit(self) -> str:
        return "s" if self.times.scale else "[time]"

    def spread(self, values: Floats) -> Floats:
        """From one value, or one row of values, for each row to one for each point of the grid."""
        spread = np.full((self.grid.size, *values.shape[1:]), np.nan)
        spread[self.grid.places] = values[self.rows]
        return spread

    def described(self) -> str:
        first, last = self.times.written([0, int(np.argmax(self.times.values))])
        steps = f"in steps of {self._step_in_words()}"
        if self.runs:
            steps = f"in {len(self.runs)} runs with steps from {self._step_in_words()}"
        elif self.spacing != "even":
            steps = f"in {self.spacing} steps of about {self._step_in_words()}"
        return f"{self.times.how}, from {first} to {last}, {steps}"

    def _step_in_words(self) -> str:
        step, scale = self.grid.step, self.times.scale
        if scale is None:
            return f"{step:.6g}"
        months = step / calendars.mean_month(self.times.calendar)
        if self.times.dated and math.isclose(months, round(months), rel_tol=1e-12):
            return f"{months:.0f} month" + "s" * (months > 1)
        sizes = self.times.seconds_in
        unit = max((u for u, size in sizes.items() if size <= step * 1.001), key=sizes.__getitem__, default="s")
        return f"{step / sizes[unit]:.6g} {unit}"


def in_turn(count: int, fs: float | None) -> Timeline:
    """Rows that follow one another at `fs` Hz, or at one in each unit of time."""
    grid = Grid(0.0, 1 / (fs or 1.0), np.arange(count))
    return Timeline(grid, grid.places, Times(grid.times, None if fs is None else 1.0, how="the rows in turn"), False)


def timeline_of(times: Times, source: str, row: Callable[[int], str]) -> Timeline:
    """Rows that have no time are left out. `row` names one in messages."""
    rows = in_order(times)
    known = times.values[rows]
    grid, values, how = _grid_for(times, known, source, lambda index: row(rows[index]))
    values[grid.places] = known
    notices = (*times.notices, *order_notices(rows), *_absence_notices(grid))
    return Timeline(grid, rows, evolve(times, values=values, how=how, notices=notices))


def in_order(times: Times) -> Indices:
    """The rows that have a time."""
    dated_rows = np.flatnonzero(np.isfinite(times.values))
    return dated_rows[np.argsort(times.values[dated_rows], kind="stable")]


def _grid_for(times: Times, known: Floats, source: str, row: Callable[[int], str]) -> tuple[Grid, Floats, str]:
    """The grid, the time of each of its points, and how the times were read."""
    if times.dated and (months := calendars.month_numbers(known, times.calendar)) is not None:
        grid = even_grid(months, source, row)
        by_month = Grid(float(known[0]), round(grid.step) * calendars.mean_month(times.calendar), grid.places)
        return by_month, calendars.months_later(known, np.rint(grid.times), times.calendar), times.how
    try:
        grid = even_grid(known, source, row)
    except InputError as refusal:
        if found := _by_days_of_the_year(times, known):
            return found
        raise InputError(f"{refusal} The times were read as {times.how}; --time-format can say otherwise.") from None
    return grid, grid.times, times.how


def _by_days_of_the_year(times: Times, known: Floats) -> tuple[Grid, Floats, str] | None:
    """Daily decimal years are not evenly spaced, since a day is a smaller part of a leap year."""
    scale = times.scale or 1.0
    years = known / scale
    if times.dated or times.scale not in (None, SECONDS_IN["yr"]) or not len(years):
        return None
    if years[0] < calendars.YEARS[0] or years[-1] > calendars.YEARS[1]:
        return None
    try:
        grid = even_grid(calendars.from_decimal_years(years), "", str)
    except InputError:
        return None
    in_years = Grid(float(known[0]), grid.step / SECONDS_IN["yr"] * scale, grid.places)
    return in_years, calendars.to_decimal_years(grid.times) * scale, "decimal years"


def order_notices(rows: Indices) -> Iterator[str]:
    order = np.diff(rows)
    if np.any(order < 0) and np.any(order > 0):
        yield (
            "The rows were not in order of time, and were sorted. If the time starts again, as a clock does at "
            "midnight, give the date too."
        )


def _absence_notices(grid: Grid) -> Iterator[str]:
    if len(grid.places) < (1 - _MOSTLY_ABSENT) * grid.size:
        yield (
            f"The times leave {1 - len(grid.places) / grid.size:.0%} of the samples absent. If the record has no such "
            "gaps, they were misread: see --time-format."
        )
