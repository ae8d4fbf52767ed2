"""Join the tables of several files into one series, when `fit`, `scan` or `fill` is given more than one file.

By default each file is a run: a stretch of data that has its own grid, and that gets its own offset and noise level in
a fit. A timeline says which row belongs to which point of the grid. Each table comes with its own timeline, and the
joined one is built anew from the times of all their rows.
"""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.io.tables.sampling import Column, SampledTable
from microscope_core.times.runs import build_timeline
from microscope_core.times.timeline import Timeline


@frozen(eq=False)
class JoinedTables:
    """Several tables on one timeline. The commands use it as they use a single `SampledTable`.

    tables: the tables, in the order in which the user gave the files.
    timeline: the joined timeline. Its row indices count through the tables, one after another, and within each table
        through the rows that have a time, in the order of that table's grid.
    """

    tables: Sequence[SampledTable]
    timeline: Timeline

    @classmethod
    def of(cls, tables: Sequence[SampledTable], *, as_runs: bool) -> Self:
        """Return the tables joined: each as a run if `as_runs`, and otherwise all as one series."""
        _check_compatible(tables)
        first = tables[0].timeline
        times_by_table = _times_on_one_clock(tables)
        first_rows = np.cumsum([0, *map(len, times_by_table)])

        def row_name(index: int) -> str:
            """Return the file and the line of a joined row, for messages."""
            number = int(np.searchsorted(first_rows, index, "right")) - 1
            sampled = tables[number]
            row_in_file = sampled.timeline.rows[index - first_rows[number]]
            return f"{sampled.table.path}, {sampled.table.row_name(row_in_file)}"

        times = evolve(
            first.times, values=np.concatenate(times_by_table), notices=(), leap_midnights=_leap_midnights(tables)
        )
        timeline = build_timeline(times, _name_files(tables), row_name, _run_labels(tables) if as_runs else False)

        notices = _merge_notices(tables, [sampled.timeline.times.notices for sampled in tables])
        if not as_runs:
            # For runs, the joined timeline's notices would only repeat those of the tables.
            notices += timeline.times.notices
        start_times = {table_times[0] for table_times in times_by_table}
        if first.has_times and len(start_times) == 1:
            notices += ("Every file starts at the same time. Unless they were taken together, they share no clock.",)
        return cls(tables, evolve(timeline, times=evolve(timeline.times, notices=notices), has_times=first.has_times))

    @property
    def source(self) -> str:
        """Return a name for the files in messages, such as "a.csv and 2 more"."""
        return _name_files(self.tables)

    def require_clock(self, what: str) -> None:
        """Raise InputError if the files have no times. `what` names the thing that needs them, such as "a scan"."""
        if not self.timeline.has_times:
            raise InputError(f"{self.source} have no times, and {what} needs them on one clock. Give --time.")

    def column(self, wanted: str) -> Column:
        """Return the column with this name or number from all the tables, on the joined grid."""
        return self._join_column(lambda sampled: sampled.column(wanted))

    def measured_column(self, wanted: str | None) -> Column:
        """Return the measured series, which --y names as `wanted`, from all the tables, on the joined grid."""
        return self._join_column(lambda sampled: sampled.measured_column(wanted))

    def _join_column(self, read_column: Callable[[SampledTable], Column]) -> Column:
        """Return what `read_column` reads from each table as one column on the joined grid, named as in the first."""
        columns = list(map(read_column, self.tables))
        values_by_table: list[Floats] = [
            column.values[sampled.timeline.grid.indices] for column, sampled in zip(columns, self.tables, strict=True)
        ]
        notices = _merge_notices(self.tables, [column.notices for column in columns])
        first = columns[0]
        other_names = [column.name for column in columns if column.name != first.name]
        if other_names:
            notices += (f"The files' columns differ: {first.name} in the first, but {other_names[0]} in another.",)
        return evolve(first, values=self.timeline.place_on_grid(np.concatenate(values_by_table)), notices=notices)


def _check_compatible(tables: Sequence[SampledTable]) -> None:
    """Raise InputError if a file is given twice, or if its times cannot be compared with those of the first file."""
    paths = [sampled.table.path for sampled in tables]
    first = tables[0].timeline
    for number, sampled in enumerate(tables[1:], 1):
        if any(paths[number].samefile(earlier) for earlier in paths[:number]):
            raise InputError(f"{paths[number]} is given twice, and would count twice. Remove one.")
        if _kind_of_times(sampled.timeline) != _kind_of_times(first):
            raise InputError(
                f"{paths[0]} has {first.times.how}, but {paths[number]} has {sampled.timeline.times.how}, so they "
                "share no clock. Write their times alike, or say how with --time-format."
            )


def _kind_of_times(timeline: Timeline) -> tuple[object, ...]:
    """Return whether there are times, whether they are dates, whether their unit is unknown, and their calendar."""
    return timeline.has_times, timeline.times.are_dates, timeline.times.scale is None, timeline.times.calendar


def _times_on_one_clock(tables: Sequence[SampledTable]) -> list[Floats]:
    """Return the times of each table's rows, in the order of its grid. Tables without times are put end to end."""
    times_by_table = [sampled.timeline.times.values[sampled.timeline.grid.indices] for sampled in tables]
    first = tables[0].timeline
    if first.has_times:
        # Each table counts only the leap seconds that it shows, and must count those of the earlier tables too.
        midnights = set(_leap_midnights(tables))
        unseen = [sorted(midnights - set(sampled.timeline.times.leap_midnights)) for sampled in tables]
        pairs = zip(times_by_table, unseen, strict=True)
        return [times + np.searchsorted(others, times, "right") for times, others in pairs]
    durations = [times[-1] + first.grid.step for times in times_by_table]
    starts = np.cumsum([0, *durations])[:-1]
    return [times + start for times, start in zip(times_by_table, starts, strict=True)]


def _leap_midnights(tables: Sequence[SampledTable]) -> tuple[float, ...]:
    """Return the midnights that followed a leap second in any of the tables, in order."""
    return tuple(sorted({midnight for sampled in tables for midnight in sampled.timeline.times.leap_midnights}))


def _name_files(tables: Sequence[SampledTable]) -> str:
    """Return the first file's path and the number of the others, as in "a.csv and 2 more"."""
    return f"{tables[0].source} and {len(tables) - 1} more"


def _run_labels(tables: Sequence[SampledTable]) -> list[str]:
    """Return the label of each joined row's run: its file's name, or "file:run" if the file has runs of its own."""
    file_names = [sampled.table.path.name for sampled in tables]
    if len(set(file_names)) < len(tables):
        # Files of one name in different folders need their whole paths.
        file_names = [str(sampled.table.path) for sampled in tables]
    labels = []
    for file_name, sampled in zip(file_names, tables, strict=True):
        timeline = sampled.timeline
        if timeline.runs:
            run_ends = [run.points.stop for run in timeline.runs]
            run_of_row = np.searchsorted(run_ends, timeline.grid.indices, "right")
            labels += [f"{file_name}:{timeline.runs[number].name}" for number in run_of_row]
        else:
            labels += [file_name] * len(timeline.rows)
    return labels


def _merge_notices(tables: Sequence[SampledTable], notices_by_table: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Return all the tables' notices without repeats. Each starts with its file's path, unless every file has it."""
    merged = []
    for sampled, notices in zip(tables, notices_by_table, strict=True):
        for notice in notices:
            is_common = all(notice in others for others in notices_by_table)
            merged.append(notice if is_common else f"{sampled.source}: {notice}")
    return tuple(dict.fromkeys(merged))
