"""A table's rows as an even series, in which absent rows are gaps."""

import csv
import io
import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats, Indices
from microscope_core.errors import InputError
from microscope_core.io.files.text import inert
from microscope_core.io.tables.grid import Grid, even_grid
from microscope_core.io.tables.layout import Layout
from microscope_core.io.tables.table import Table
from microscope_core.io.tables.times import Times, read_times


@frozen(eq=False)
class SampledTable:
    """A table on its grid: `rows` lists the rows in order of time, and `times` has one value for each grid point."""

    table: Table
    grid: Grid
    rows: Indices
    times: Times

    @property
    def fs(self) -> float:
        return 1 / self.grid.step

    @property
    def time_unit(self) -> str:
        return "s" if self.times.scale else "[time]"

    def column(self, index: int) -> Floats:
        values = np.full(self.grid.size, np.nan)
        values[self.grid.places] = self.table.numbers(index)[self.rows]
        return values

    def measured(self, wanted: str | None) -> tuple[str, Floats]:
        """The name and values of the column that --y names."""
        if wanted is None and self.table.width > 1:
            raise InputError(f"{self.table.path} has {self.table.width} columns; say which to use with --y.")
        index = self.table.find(wanted or "1")
        values = self.column(index)
        if np.isnan(values).all():
            raise InputError(f"{self.table.path}: every sample of {self.table.name(index)} is missing. Check --y.")
        return self.table.name(index), values


def sample(table: Table, time: Sequence[str], fs: float | None, unit: str | None) -> SampledTable:
    """Date the rows by the `time` columns, or take them in turn at `fs` Hz, or at one in each unit of time."""
    if time and fs is not None:
        raise InputError("Give --time or --fs, not both.")
    if not time:
        return _in_turn(table, fs, unit)
    times = read_times(table, _time_columns(table, time), unit)
    if np.isnan(times.values).any():
        undated = table.row(int(np.argmax(np.isnan(times.values))))
        raise InputError(f"{table.path}, {undated} has no time. Give it one, or remove the row.")
    rows = np.argsort(times.values, kind="stable")
    grid = even_grid(times.values[rows], str(table.path), lambda index: table.row(rows[index]))
    values = grid.times
    values[grid.places] = times.values[rows]
    return SampledTable(table, grid, rows, evolve(times, values=values))


def _in_turn(table: Table, fs: float | None, unit: str | None) -> SampledTable:
    if fs is not None and not 0 < fs < math.inf:
        raise InputError(f"--fs is {fs}; give the sampling rate in Hz, a positive number.")
    if unit is not None:
        raise InputError("--time-unit describes the --time column; give that too, or leave it out.")
    content = table.content
    if isinstance(content, Layout) and content.blank:
        raise InputError(
            f"{table.path}, line {content.blank} is empty, and without --time it may or may not be a missing sample. "
            "Write NaN there, or remove the line."
        )
    rows = np.arange(len(content.rows if isinstance(content, Layout) else content))
    grid = Grid(0.0, 1 / (fs or 1.0), rows)
    return SampledTable(table, grid, rows, Times(grid.times, None if fs is None else 1.0))


def _time_columns(table: Table, written: Sequence[str]) -> list[int]:
    columns = []
    for item in written:
        with suppress(InputError):
            columns.append(table.find(item))
            continue
        span = re.fullmatch(r"(\d{1,3})-(\d{1,3})", item.strip())
        names = [str(number) for number in range(int(span[1]), int(span[2]) + 1)] if span else item.split(",")
        columns += [table.find(name) for name in names or [item]]
    return columns


def filled_csv(sampled: SampledTable, name: str, values: Floats, filled: Floats) -> str:
    """Three columns: the time as the input gave it, the values, and 1 where they were filled."""
    times = sampled.times
    if times.dated:
        moments = np.rint(times.values * 1e6).astype("datetime64[us]")
        stamps = np.datetime_as_string(moments, "s" if np.all(times.values % 1 == 0) else "us").tolist()
    else:
        stamps = [f"{time:.15g}" for time in times.values / (times.scale or 1.0)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", inert(name), "filled"])
    writer.writerows(zip(stamps, filled.tolist(), np.isnan(values).astype(int).tolist(), strict=True))
    return text.getvalue()
