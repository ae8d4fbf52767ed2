"""The timeline of any dated rows: on one grid, on a clock that drifts, in runs, or wholly uneven."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats, Indices, check_size
from microscope_core.errors import InputError
from microscope_core.times import ticks
from microscope_core.times.grid import Grid, most_points
from microscope_core.times.time_axis import Times
from microscope_core.times.timeline import Run, Timeline, in_order, order_notices, timeline_of

# Each row's run. None: they are found if the times plainly fall into some. False: the rows are one series.
Labels = Sequence[str] | Literal[False] | None

ONE_SERIES = "--run none (runs=False in Python)"
_MISREAD = "The times were read as {}; --time-format can say otherwise."
# A step this many times the median is a pause, and no part of the usual rate. Of random times, one in 1,000 is.
_PAUSE = 10


def any_timeline(times: Times, source: str, row: Callable[[int], str], labels: Labels = None) -> Timeline:
    """Rows that have no time are left out. `row` names one in messages."""
    if labels and len(set(labels)) > 1:
        return _in_runs(times, source, row, labels)
    try:
        return timeline_of(times, source, row)
    except InputError as refusal:
        rows = in_order(times)
        known = times.values[rows]
        if not np.diff(known).all():
            raise InputError(f"{refusal} If they are of different runs, give --run (runs= in Python).") from None
        if len(rows) < 2 or _has_a_stray(known):
            raise
    sorted_times = evolve(times, values=known, notices=(*times.notices, *order_notices(rows)))
    if (places := ticks.places_on_one_clock(known)) is not None:
        return _drifting(sorted_times, rows, places, source)
    if labels is None and (edges := ticks.run_edges(known)):
        return _found_runs(sorted_times, rows, edges, source, row)
    steps = np.diff(known)
    step = float(steps[steps < _PAUSE * np.median(steps)].mean())
    odd = int(np.argmax(np.abs(steps / np.median(steps) - np.maximum(np.rint(steps / np.median(steps)), 1))))
    notice = (
        f"The times lie on no even grid, and are used as they are: the median step is {np.median(steps):.6g}, but "
        f"{row(rows[odd + 1])} comes {steps[odd]:.6g} after the one before. {_MISREAD.format(times.how)}"
    )
    noted = evolve(sorted_times, notices=(*sorted_times.notices, notice))
    return Timeline(Grid(float(known[0]), step, np.arange(len(rows))), rows, noted, spacing="uneven")


def split(timeline: Timeline, source: str, row: Callable[[int], str], labels: Labels) -> Timeline:
    """Rows that were taken in turn, in runs on that same clock."""
    if not labels or len(set(labels)) == 1:
        return timeline
    times = evolve(timeline.times, values=timeline.grid.places * timeline.grid.step)
    return evolve(_in_runs(times, source, row, labels), timed=timeline.timed)


def labels_of(values: Sequence[object], where: Callable[[int], str]) -> list[str]:
    """As text, in which 1 and 1.0 are the same run."""
    written, names = list(map(str, values)), {}
    for text in set(written):
        is_whole = re.fullmatch(r"-?\d+\.\d*(e[-+]\d\d)?", text.strip()) and float(text).is_integer()
        names[text] = f"{float(text):.0f}" if is_whole else text.strip()
    labels = [names[text] for text in written]
    if lacking := [labels.index(name) for name in names.values() if name.lower() in ("", "nan", "<na>", "nat", "none")]:
        raise InputError(f"{where(min(lacking))} names no run. Give every row a label, or remove that row.")
    return labels


def _has_a_stray(known: Floats) -> bool:
    """A row or two at one end, much further from the others than those span, are misdated."""
    steps = np.diff(known)
    longest = int(np.argmax(steps))
    return min(longest, len(steps) - 1 - longest) < 2 and steps[longest] > most_points(len(known)) * np.median(steps)


def _drifting(times: Times, rows: Indices, places: Indices, source: str) -> Timeline:
    check_size(places[-1] + 1, source)
    known = times.values
    points = np.arange(places[-1] + 1)
    values = np.interp(points, places, known)
    step, start = np.polyfit(points, values - known[0], 1)
    grid = Grid(float(known[0] + start), float(step), places)
    notice = (
        f"The clock drifts by {np.ptp((known - known[0]) / step - places):.2g} steps from an even one. The signals go "
        "by the true times, and the noise by the rows."
    )
    return Timeline(grid, rows, evolve(times, values=values, notices=(*times.notices, notice)), spacing="drifting")


def _found_runs(times: Times, rows: Indices, edges: list[int], source: str, row: Callable[[int], str]) -> Timeline:
    labels = [str(number) for number, (start, stop) in enumerate(pairwise(edges), 1) for _ in range(start, stop)]
    notice = (
        f"The times fall into {len(edges) - 1} runs, each on a grid of its own; the second starts at "
        f"{row(rows[edges[1]])}. Each gets its own offset and noise level. To take them as one series, give "
        f"{ONE_SERIES}."
    )
    found = _in_runs(evolve(times, notices=(*times.notices, notice)), source, lambda index: row(rows[index]), labels)
    return evolve(found, rows=rows[found.rows])


def _in_runs(times: Times, source: str, row: Callable[[int], str], labels: Sequence[str]) -> Timeline:
    """Their grids one after another, in the order of their starts."""
    names, firsts, numbers = np.unique(np.array(labels), return_index=True, return_inverse=True)
    if len(names) > ticks.MOST_RUNS:
        raise InputError(
            f"{source} has {len(names):,} runs; the limit is {ticks.MOST_RUNS:,}. Check that these are the runs' "
            f"labels, or take the rows as one series with {ONE_SERIES}."
        )
    dated = np.isfinite(times.values)
    members = {str(names[n]): np.flatnonzero((numbers == n) & dated) for n in np.argsort(firsts)}
    owns = {name: _one_run(times, rows, f"{source}, run {name}", row) for name, rows in members.items() if len(rows)}
    if not any(own.grid.size > 1 for own in owns.values()):
        raise InputError(f"{source}: no run has two dated samples. Check the runs' labels and the times.")
    owns = dict(sorted(owns.items(), key=lambda item: item[1].times.values[0]))
    starts = np.cumsum([0, *(own.grid.size for own in owns.values())]).tolist()
    check_size(starts[-1], source)
    runs = tuple(
        Run(name, slice(start, stop), own.grid.step, own.spacing)
        for (name, own), (start, stop) in zip(owns.items(), pairwise(starts), strict=True)
    )
    values = np.concatenate([own.times.values for own in owns.values()])
    places = np.concatenate([own.grid.places + start for own, start in zip(owns.values(), starts, strict=False)])
    grid = Grid(float(values[0]), min(run.step for run in runs), places)
    unusual = {name: own for name, own in owns.items() if own.spacing != "even" or np.any(np.diff(own.rows) < 0)}
    notices = [f"Run {name}: {notice}" for name, own in unusual.items() for notice in own.times.notices]
    notices[1:] = [f"{len(notices) - 1} more such notices on the runs are not shown."] * (len(notices) > 1)
    joined = evolve(times, values=values, notices=(*times.notices, *notices))
    return Timeline(grid, np.concatenate([own.rows for own in owns.values()]), joined, runs=runs)


def _one_run(times: Times, rows: Indices, source: str, row: Callable[[int], str]) -> Timeline:
    own = evolve(times, values=times.values[rows], notices=())
    if len(rows) == 1:
        return Timeline(Grid(float(own.values[0]), np.inf, np.arange(1)), rows, own)
    timeline = any_timeline(own, source, lambda index: row(rows[index]), False)
    return evolve(timeline, rows=rows[timeline.rows])
