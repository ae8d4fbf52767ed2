"""Several files as one table, each of them a run."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.io.tables.sampling import Column, SampledTable
from microscope_core.times.runs import any_timeline
from microscope_core.times.timeline import Timeline


@frozen(eq=False)
class JoinedTables:
    """The `timeline`'s rows are those of the tables, one table after another."""

    tables: Sequence[SampledTable]
    timeline: Timeline

    @classmethod
    def of(cls, tables: Sequence[SampledTable], *, as_runs: bool) -> Self:
        first, paths = tables[0].timeline, [sampled.table.path for sampled in tables]
        for number, sampled in enumerate(tables[1:], 1):
            if any(paths[number].samefile(other) for other in paths[:number]):
                raise InputError(f"{paths[number]} is given twice, and would count twice. Remove one.")
            if _kind(sampled.timeline) != _kind(first):
                raise InputError(
                    f"{paths[0]} has {first.times.how}, but {paths[number]} has {sampled.timeline.times.how}, so they "
                    "share no clock. Write their times alike, or say how with --time-format."
                )
        times = [sampled.timeline.times.values[sampled.timeline.grid.places] for sampled in tables]
        if not first.timed:  # one after another, for want of a clock
            starts = np.cumsum([0, *(own[-1] + first.grid.step for own in times)])
            times = [own + start for own, start in zip(times, starts, strict=False)]
        starts = np.cumsum([0, *map(len, times)])

        def row(index: int) -> str:
            number = int(np.searchsorted(starts, index, "right")) - 1
            return f"{paths[number]}, {tables[number].table.row(tables[number].timeline.rows[index - starts[number]])}"

        names = [path.name for path in paths] if len({path.name for path in paths}) == len(paths) else map(str, paths)
        labels = [label for name, one in zip(names, tables, strict=True) for label in _labels(name, one.timeline)]
        joined = evolve(first.times, values=np.concatenate(times), notices=())
        timeline = any_timeline(joined, _source(tables), row, labels if as_runs else False)
        notices = (
            *_notices(tables, [one.timeline.times.notices for one in tables]),
            *timeline.times.notices * (not as_runs),
        )
        if first.timed and len({own[0] for own in times}) == 1:
            notices += ("Every file starts at the same time. Unless they were taken together, they share no clock.",)
        return cls(tables, evolve(timeline, times=evolve(timeline.times, notices=notices), timed=first.timed))

    @property
    def source(self) -> str:
        return _source(self.tables)

    def require_clock(self, what: str) -> None:
        if not self.timeline.timed:
            raise InputError(f"{self.source} have no times, and {what} needs them on one clock. Give --time.")

    def column(self, wanted: str) -> Column:
        return self._joined(lambda sampled: sampled.column(wanted))

    def measured(self, wanted: str | None) -> Column:
        return self._joined(lambda sampled: sampled.measured(wanted))

    def _joined(self, of: Callable[[SampledTable], Column]) -> Column:
        columns = list(map(of, self.tables))
        rows: list[Floats] = [
            one.values[own.timeline.grid.places] for one, own in zip(columns, self.tables, strict=True)
        ]
        notices = _notices(self.tables, [column.notices for column in columns])
        if other := next((column for column in columns if column.name != columns[0].name), None):
            notices += (f"The files' columns differ: {columns[0].name} in the first, but {other.name} in another.",)
        return evolve(columns[0], values=self.timeline.spread(np.concatenate(rows)), notices=notices)


def _kind(timeline: Timeline) -> tuple[object, ...]:
    return timeline.timed, timeline.times.dated, timeline.times.scale is None, timeline.times.calendar


def _source(tables: Sequence[SampledTable]) -> str:
    return f"{tables[0].source} and {len(tables) - 1} more"


def _labels(name: str, timeline: Timeline) -> list[str]:
    if not timeline.runs:
        return [name] * len(timeline.rows)
    numbers = np.searchsorted([run.points.stop for run in timeline.runs], timeline.grid.places, "right")
    return [f"{name}:{timeline.runs[number].name}" for number in numbers]


def _notices(tables: Sequence[SampledTable], notices: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """With the file's name, unless all the files have it."""
    named = (
        notice if all(notice in other for other in notices) else f"{sampled.source}: {notice}"
        for sampled, own in zip(tables, notices, strict=True)
        for notice in own
    )
    return tuple(dict.fromkeys(named))
