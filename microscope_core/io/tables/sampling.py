"""A table's rows on their timeline, in which absent rows are gaps."""

import csv
import io
import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.missing_markers import without_markers
from microscope_core.errors import InputError
from microscope_core.io.files.text import inert
from microscope_core.io.tables.datasets import stated_calendar, stated_times
from microscope_core.io.tables.layout import Layout
from microscope_core.io.tables.table import Datasets, Table
from microscope_core.io.tables.time_columns import kind_of, read_times
from microscope_core.times.calendars import has_bounded_digits
from microscope_core.times.runs import Labels, any_timeline, labels_of, split
from microscope_core.times.time_axis import Times
from microscope_core.times.timeline import Timeline, in_turn


@frozen(eq=False)
class Column:
    """One value for each point of the grid. `described` says which column of the file it is."""

    name: str
    values: Floats
    described: str
    notices: tuple[str, ...]


@frozen(eq=False)
class SampledTable:
    table: Table
    timeline: Timeline
    time_columns: tuple[int, ...] = ()

    @property
    def source(self) -> str:
        return str(self.table.path)

    def require_clock(self, what: str) -> None:
        """One table always has one."""

    def column(self, wanted: str) -> Column:
        table, index = self.table, self.table.find(wanted)
        name = table.name_as_asked(index, wanted)
        values, notices = without_markers(table.numbers(index), table.markers, name)
        first = int(np.argmax(np.isfinite(values)))
        cells = table.text(index)
        described = f"{table.described(index)}, whose first value is {cells[first].strip() if cells else values[first]}"
        return Column(name, self.timeline.spread(values), described, (*notices, *self._undated(values, name)))

    def measured(self, wanted: str | None) -> Column:
        """The column that --y names."""
        if isinstance(self.table.content, Datasets):
            wanted = "1"
        if wanted is None and self.table.width > 1:
            raise InputError(f"{self.table.path} has {self.table.width} columns; say which to use with --y.")
        column = self.column(wanted or "1")
        if np.isnan(column.values).all():
            raise InputError(f"{self.table.path}: every sample of {column.name} is missing. Check --y.")
        left_out = self.table.content.notices if isinstance(self.table.content, Layout) else ()
        return evolve(column, notices=(*left_out, *column.notices))

    def _undated(self, values: Floats, name: str) -> tuple[str, ...]:
        lost = np.isfinite(values)
        lost[self.timeline.rows] = False
        if not lost.any():
            return ()
        row = int(np.argmax(lost))
        # A time that says NaN is known to be lost. An empty cell may be one that a spreadsheet merged.
        if any(cells and not cells[row].strip() for cells in map(self.table.text, self.time_columns)):
            raise InputError(f"{self.table.path}, {self.table.row(row)} has no time. Give it one, or remove the row.")
        return (
            f"{lost.sum()} values of {name} have no time, and were left out; the first is in {self.table.row(row)}.",
        )


def sample(
    table: Table,
    time: Sequence[str],
    fs: float | None,
    unit: str | None,
    pattern: str | None = None,
    run: str | None = None,
) -> SampledTable:
    """Date the rows by the `time` columns, or as the file states; or take them in turn, at `fs` Hz if given.

    run: the column of the runs' labels, or "none".
    """
    if time and fs is not None:
        raise InputError("Give --time or --fs, not both.")
    if fs is not None and not 0 < fs < math.inf:
        raise InputError(f"--fs is {fs}; give the sampling rate in Hz, a positive number.")
    if not time and (unit is not None or pattern is not None):
        flag = "--time-unit" if unit else "--time-format"
        raise InputError(f"{flag} describes the --time column; give that too, or leave it out.")
    in_container = isinstance(table.content, Datasets)
    if not time:
        stated = stated_times(table) if in_container else None
        labels = _labels(table, run)
        return _in_turn(table, fs, labels) if stated is None else _as_stated(table, stated, fs, labels)
    table = _counted_as_the_user_does(table, time)
    columns = _time_columns(table, time)
    stated = stated_times(table, columns[0]) if in_container and len(columns) == 1 and not (unit or pattern) else None
    times = stated or read_times(table, columns, unit, pattern)
    if in_container and not times.dated and unit != "yr":  # the flags give the unit, but the year is still the file's
        times = evolve(times, calendar=stated_calendar(table, columns[0]))
    times = evolve(times, how=times.how if stated else f"{', '.join(map(table.name, columns))}, as {times.how}")
    timeline = any_timeline(times, str(table.path), table.row, labels := _labels(table, run))
    if not (labels or pattern or times.scale):
        _refuse_packed_dates(timeline, table)
    return SampledTable(table, timeline, tuple(columns))


def _refuse_packed_dates(timeline: Timeline, table: Table) -> None:
    """Any numbers can pass for uneven times, so nothing else would show that these were misread."""
    disordered = timeline.spacing == "uneven" or (timeline.runs and np.any(np.diff(timeline.rows) < 0))
    if disordered and has_bounded_digits(timeline.times.values[timeline.grid.places]):
        raise InputError(
            f"{table.path}: the times lie on no even grid, and their digits look like those of dates or clock times. "
            "Give --time-format: a pattern such as '%d%m%Y' or '%H%M%S', or 'number' if they are plain numbers."
        )


def _labels(table: Table, run: str | None) -> Labels:
    if run is None:
        return None
    if means_no_runs(run):
        return False
    column = table.find(run)
    cells = table.text(column) or table.numbers(column).tolist()
    return labels_of(cells, lambda row: table.place(row, column))


def means_no_runs(run: str | None) -> bool:
    return run is not None and run.strip().lower() == "none"


def _as_stated(table: Table, stated: Times, fs: float | None, labels: Labels) -> SampledTable:
    timeline = any_timeline(stated, str(table.path), table.row, labels)
    if fs is None or (stated.scale and math.isclose(fs, timeline.fs, rel_tol=1e-4)):
        return SampledTable(table, timeline)
    if not timeline.on_one_grid:
        raise InputError(f"--fs is {fs:g}, but the times of {table.path} lie on no one grid. Leave --fs out.")
    if stated.scale:
        raise InputError(f"--fs is {fs:g}, but {table.path} states {timeline.fs:.6g} Hz. Leave --fs out.")
    grid = evolve(timeline.grid, start=0.0, step=1 / fs)
    return SampledTable(table, Timeline(grid, timeline.rows, Times(grid.times, 1.0, how="seconds, by --fs")))


def _in_turn(table: Table, fs: float | None, labels: Labels) -> SampledTable:
    if isinstance(table.content, Layout) and table.content.blank:
        raise InputError(
            f"{table.path}, line {table.content.blank} is empty, and without --time it may or may not be a missing "
            "sample. Write NaN there, or remove the line."
        )
    return SampledTable(table, split(in_turn(table.length, fs), str(table.path), table.row, labels))


def _counted_as_the_user_does(table: Table, time: Sequence[str]) -> Table:
    """Whoever gives two numbers for a date and its clock time counts them as two columns."""
    if not (isinstance(table.content, Layout) and table.content.joined):
        return table
    date = table.content.joined[0] + 1
    asked = re.sub(r"\s", "", ",".join(time))
    forms = [f"{date},{date + 1}", f"{date}-{date + 1}"]
    if date < table.width and kind_of(table.text(date)) == "zone":
        forms += [f"{date},{date + 1},{date + 2}", f"{date}-{date + 2}"]
    return table.with_clocks_apart() if asked in forms else table


def _time_columns(table: Table, written: Sequence[str]) -> list[int]:
    columns = []
    for item in written:
        with suppress(InputError):
            columns.append(table.find(item))
            continue
        span = re.fullmatch(r"(\d{1,3})-(\d{1,3})", item.strip())
        names = [str(number) for number in range(int(span[1]), int(span[2]) + 1)] if span else item.split(",")
        columns += [table.find(name) for name in names or [item]]
    return list(dict.fromkeys(columns))  # DATE and TIME may name one column


def filled_csv(timeline: Timeline, name: str, values: Floats, filled: Floats) -> str:
    """Three columns: the time, the values, and 1 where they were filled. Runs have their names in a fourth."""
    text, times = io.StringIO(), timeline.times.on_one_clock()
    writer = csv.writer(text, lineterminator="\n")
    runs = [[inert(run.name) for run in timeline.runs for _ in range(run.points.start, run.points.stop)]] * bool(
        timeline.runs
    )
    writer.writerow(["time", inert(name), "filled", *["run"] * len(runs)])
    writer.writerows(zip(times, filled.tolist(), np.isnan(values).astype(int).tolist(), *runs, strict=True))
    return text.getvalue()
