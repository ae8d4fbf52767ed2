"""Place a table's rows on a timeline, as the flags --time, --fs, --time-unit, --time-format and --run ask.

A timeline (`times/timeline.py`) says which row belongs to which point of a grid. The resulting `SampledTable` gives any
column with one value for each grid point, and NaN for absent rows, which is the form that `fit`, `scan` and `fill` work
on. A run is a stretch of data that has its own grid, and that gets its own offset and noise level in a fit.

The module also writes the table that `fill` puts out.
"""

import csv
import io
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.missing_markers import without_markers
from microscope_core.errors import InputError
from microscope_core.io.files.text import escape_formula
from microscope_core.io.tables.datasets import stated_calendar, stated_times, written_dates
from microscope_core.io.tables.layout import Layout
from microscope_core.io.tables.table import Datasets, Table
from microscope_core.io.tables.time_columns import column_kind, read_times
from microscope_core.times.calendars import has_bounded_digits
from microscope_core.times.repeats import without_repeated_rows
from microscope_core.times.runs import Labels, build_timeline, parse_run_labels, split_into_runs
from microscope_core.times.time_axis import Times
from microscope_core.times.timeline import Timeline, timeline_without_times

# Matches a range of column numbers, and captures the first and the last: "1-6".
_COLUMN_RANGE = re.compile(r"(\d{1,3})-(\d{1,3})")


@frozen(eq=False)
class Column:
    """One column of a table, on the grid.

    name: the column's name in results.
    values: one value for each grid point, with NaN in the gaps.
    description: tells the user which column of the file was taken, as in "column 2 (co2), whose first value is 353.04".
    notices: warnings for the user about values or lines that were left out.
    """

    name: str
    values: Floats
    description: str
    notices: tuple[str, ...]


@frozen(eq=False)
class SampledTable:
    """A table whose rows have been placed on a grid.

    table: the table as it was read.
    timeline: the grid, the times, and the grid point of each row.
    time_columns: the indices of the columns that --time named, if any.
    repeated_rows: the indices of the rows that were left out because they repeat an earlier one.
    """

    table: Table
    timeline: Timeline
    time_columns: tuple[int, ...] = ()
    repeated_rows: Sequence[int] = ()

    @property
    def source(self) -> str:
        """Return the file's path, for messages."""
        return str(self.table.path)

    def require_clock(self, what: str) -> None:
        """Do nothing, because the rows of one table always share a clock. Those of `JoinedTables` may not."""

    def column(self, wanted: str) -> Column:
        """Return the column with this name or number on the grid, with NaN for markers of missing values."""
        table = self.table
        index = table.find(wanted)
        name = table.name_in_results(index, wanted)
        values, marker_notices = without_markers(table.numbers(index), table.markers, name)
        first_row = int(np.argmax(np.isfinite(values)))
        cells = table.text(index)
        first_value = cells[first_row].strip() if cells else values[first_row]
        description = f"{table.describe_column(index)}, whose first value is {first_value}"
        notices = (*marker_notices, *self._check_values_without_time(values, name))
        return Column(name, self.timeline.place_on_grid(values), description, notices)

    def measured_column(self, wanted: str | None) -> Column:
        """Return the measured series, which --y names as `wanted`. A table of one column needs no name.

        The series also carries the notices about the file's lines, so that the user gets those once.
        """
        if isinstance(self.table.content, Datasets):
            # The reader of NetCDF and HDF5 files has already put the dataset of --y first.
            wanted = "1"
        if wanted is None and self.table.width > 1:
            raise InputError(f"{self.table.path} has {self.table.width} columns; say which to use with --y.")
        column = self.column(wanted or "1")
        if np.isnan(column.values).all():
            raise InputError(f"{self.table.path}: every sample of {column.name} is missing. Check --y.")
        layout_notices = self.table.content.notices if isinstance(self.table.content, Layout) else ()
        return evolve(column, notices=(*layout_notices, *column.notices))

    def _check_values_without_time(self, values: Floats, name: str) -> tuple[str, ...]:
        """Return a notice if some of the column's `values`, one for each row, are left out for lack of a time.

        Raise InputError instead if the first such row has an empty time cell. A time that says NaN is known to be lost,
        but an empty cell may be one that a spreadsheet merged with the cell above.
        """
        is_left_out = np.isfinite(values)
        is_left_out[self.timeline.rows] = False
        is_left_out[list(self.repeated_rows)] = False
        if not is_left_out.any():
            return ()
        row = int(np.argmax(is_left_out))
        row_name = self.table.row_name(row)
        if any(cells and not cells[row].strip() for cells in map(self.table.text, self.time_columns)):
            raise InputError(f"{self.table.path}, {row_name} has no time. Give it one, or remove the row.")
        return (f"{is_left_out.sum()} values of {name} have no time, and were left out; the first is in {row_name}.",)


def place_on_timeline(
    table: Table,
    time: Sequence[str],
    fs: float | None,
    unit: str | None,
    pattern: str | None = None,
    run: str | None = None,
) -> SampledTable:
    """Return the table with its timeline.

    The times come from the columns `time`, or else from what a NetCDF or HDF5 file states. Failing both, the rows are
    taken to follow one another at a constant step.

    time: the values of --time. Each is a column's name or number, a list such as "year,doy", or a range such as "1-6".
    fs: the value of --fs, the sampling rate in Hz.
    unit: the value of --time-unit, the unit of a time column of plain numbers.
    pattern: the value of --time-format.
    run: the value of --run: the column of the runs' labels, or "none" for one series. With None, runs are detected.
    """
    if time and fs is not None:
        raise InputError("Give --time or --fs, not both.")
    if fs is not None and not 0 < fs < math.inf:
        raise InputError(f"--fs is {fs}; give the sampling rate in Hz, a positive number.")
    if not time and (unit is not None or pattern is not None):
        flag = "--time-unit" if unit else "--time-format"
        raise InputError(f"{flag} describes the --time column; give that too, or leave it out.")
    if not time:
        stated = stated_times(table) if isinstance(table.content, Datasets) else None
        labels = _read_run_labels(table, run)
        if stated is None:
            return _sample_without_times(table, fs, labels)
        return _sample_at_stated_times(table, stated, fs, labels)

    if isinstance(table.content, Datasets) and len(time) == 1 and (dates := written_dates(table, time[0])):
        return _sample_at_stated_times(table, dates, None, _read_run_labels(table, run))

    table = _split_date_time_if_numbered(table, time)
    columns = _find_time_columns(table, time)
    times = _times_in_columns(table, columns, unit, pattern)
    labels = _read_run_labels(table, run)
    times, repeated_rows = _without_repeats(table, times)
    timeline = build_timeline(times, str(table.path), table.row_name, labels)
    if not (labels or pattern or times.scale):
        _refuse_packed_dates(timeline, table)
    return SampledTable(table, timeline, tuple(columns), repeated_rows)


def _without_repeats(table: Table, times: Times) -> tuple[Times, list[int]]:
    """Return the times without the rows that repeat an earlier one in every column, and the indices of those rows."""

    @cache
    def columns() -> list[Sequence[object]]:
        return [table.text(column) or table.numbers(column).tolist() for column in range(table.width)]

    def content(row: int) -> tuple[str, ...]:
        return tuple(str(column[row]).strip() for column in columns())

    times, repeated_rows = without_repeated_rows(times, content, table.row_name)
    return times, repeated_rows.tolist()


def _times_in_columns(table: Table, columns: Sequence[int], unit: str | None, pattern: str | None) -> Times:
    """Return the times in the columns of --time. A dataset's own units apply, unless `unit` or `pattern` is given."""
    has_attributes = isinstance(table.content, Datasets)
    times = None
    if has_attributes and len(columns) == 1 and not (unit or pattern):
        times = stated_times(table, columns[0])
    if times is None:
        times = read_times(table, columns, unit, pattern)
        column_names = ", ".join(map(table.name, columns))
        times = evolve(times, how=f"{column_names}, as {times.how}")
    if has_attributes and not times.are_dates and unit != "yr":
        # Even where the flags give the unit, the length of a year is still that of the file's calendar.
        times = evolve(times, calendar=stated_calendar(table, columns[0]))
    return times


def _refuse_packed_dates(timeline: Timeline, table: Table) -> None:
    """Raise InputError if times that were read as plain numbers fit no grid and look like dates, such as 08062021.

    Any numbers can pass for uneven times, so nothing else would show that these were misread.
    """
    is_irregular = timeline.spacing == "uneven" or (timeline.runs and np.any(np.diff(timeline.rows) < 0))
    if is_irregular and has_bounded_digits(timeline.times.values[timeline.grid.indices]):
        raise InputError(
            f"{table.path}: the times lie on no even grid, and their digits look like those of dates or clock times. "
            "Give --time-format: a pattern such as '%d%m%Y' or '%H%M%S', or 'number' if they are plain numbers."
        )


def _read_run_labels(table: Table, run: str | None) -> Labels:
    """Return each row's label from the column that --run names; False for --run none; or None without the flag."""
    if run is None:
        return None
    if means_no_runs(run):
        return False
    column = table.find(run)
    cells = table.text(column) or table.numbers(column).tolist()
    return parse_run_labels(cells, lambda row: table.cell_name(row, column))


def means_no_runs(run: str | None) -> bool:
    """Return whether the value of --run is "none", which asks for all the rows to be taken as one series."""
    return run is not None and run.strip().lower() == "none"


def _sample_at_stated_times(table: Table, stated: Times, fs: float | None, labels: Labels) -> SampledTable:
    """Return the table at the times that its NetCDF or HDF5 file states.

    If those have a unit, a given `fs` must agree with them. If not, `fs` sets the step of their grid in seconds.
    """
    stated, repeated_rows = _without_repeats(table, stated)
    timeline = build_timeline(stated, str(table.path), table.row_name, labels)
    if fs is None or (stated.scale and math.isclose(fs, timeline.fs, rel_tol=1e-4)):
        return SampledTable(table, timeline, repeated_rows=repeated_rows)
    if not timeline.on_one_grid:
        raise InputError(f"--fs is {fs:g}, but the times of {table.path} lie on no one grid. Leave --fs out.")
    if stated.scale:
        raise InputError(f"--fs is {fs:g}, but {table.path} states {timeline.fs:.6g} Hz. Leave --fs out.")
    grid = evolve(timeline.grid, start=0.0, step=1 / fs)
    by_rate = Timeline(grid, timeline.rows, Times(grid.times, 1.0, how="seconds, by --fs", notices=stated.notices))
    return SampledTable(table, by_rate, repeated_rows=repeated_rows)


def _sample_without_times(table: Table, fs: float | None, labels: Labels) -> SampledTable:
    """Return the table with its rows at a constant step: 1/`fs` seconds, or else one unknown unit."""
    if isinstance(table.content, Layout) and table.content.first_empty_line:
        raise InputError(
            f"{table.path}, line {table.content.first_empty_line} is empty, and without --time it may or may not be a "
            "missing sample. Write NaN there, or remove the line."
        )
    timeline = timeline_without_times(table.length, fs)
    return SampledTable(table, split_into_runs(timeline, str(table.path), table.row_name, labels))


def _split_date_time_if_numbered(table: Table, time: Sequence[str]) -> Table:
    """Return the table with a date and its clock time as two columns if --time numbers both, and else unchanged.

    Between spaces, the two normally count as one column. A user who gives --time 1,2 counts them as two, and will
    number the other columns accordingly.
    """
    if not (isinstance(table.content, Layout) and table.content.date_time_columns):
        return table
    date_index = table.content.date_time_columns[0]
    date_number = date_index + 1
    spellings = [f"{date_number},{date_number + 1}", f"{date_number}-{date_number + 1}"]
    next_index = date_index + 1
    if next_index < table.width and column_kind(table.text(next_index)) == "zone":
        spellings += [f"{date_number},{date_number + 1},{date_number + 2}", f"{date_number}-{date_number + 2}"]
    without_spaces = "".join(",".join(time).split())
    return table.with_date_time_split() if without_spaces in spellings else table


def _find_time_columns(table: Table, time: Sequence[str]) -> list[int]:
    """Return the indices of the columns that the values of --time name, in their order and without repeats."""
    columns = []
    for item in time:
        # Try the whole item first, because a column's name may contain a comma or a hyphen.
        with suppress(InputError):
            columns.append(table.find(item))
            continue
        if match := _COLUMN_RANGE.fullmatch(item.strip()):
            names = [str(number) for number in range(int(match[1]), int(match[2]) + 1)]
        else:
            names = item.split(",")
        # An empty range, such as "6-1", is looked up as a name, which raises the usual error.
        columns += [table.find(name) for name in names or [item]]
    # Two names, such as DATE and TIME, may refer to one column.
    return list(dict.fromkeys(columns))


def filled_csv(timeline: Timeline, name: str, values: Floats, filled: Floats) -> str:
    """Return the CSV text that `fill` writes, with one row for each grid point.

    The columns are the time, the filled series, and a flag that is 1 where a value was filled. If there are runs, a
    fourth column names them. Names are escaped, so that a spreadsheet will not run them as formulas.

    name: the heading of the series' column.
    values: the series before filling, with NaN in its gaps.
    filled: the series after filling.
    """
    header = ["time", escape_formula(name), "filled"]
    columns = [timeline.times.format_for_table(), filled.tolist(), np.isnan(values).astype(int).tolist()]
    if timeline.runs:
        header.append("run")
        columns.append(
            [escape_formula(run.name) for run in timeline.runs for _ in range(run.points.start, run.points.stop)]
        )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(zip(*columns, strict=True))
    del columns  # They are larger than the text, which is about to be copied.
    return text.getvalue()
