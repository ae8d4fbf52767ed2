"""Build the timeline of rows at any times, for `fit`, `scan` and `fill`.

A timeline (`timeline.py`) sorts the rows by time and gives each its index on a grid. A run is a stretch of data that
has its own grid, and that gets its own offset and noise level in a fit. If the user labels the runs, each gets its own
timeline, and these are joined end to end. Otherwise `build_timeline` takes the first of these that fits the times:

1. One even grid, with gaps.
2. One clock whose step drifts slowly.
3. Several runs, which are found from the pauses between them.
4. One unsteady clock, whose steps vary by some per cent, as those of a logger that is timed by software do.
5. Uneven times, which are used as they are.

In all functions, `source` names the file or the array in messages, and `row` names a row, given its index.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats, Indices, check_size
from microscope_core.errors import InputError
from microscope_core.times import ticks
from microscope_core.times.grid import Grid, max_grid_size
from microscope_core.times.time_axis import Times
from microscope_core.times.timeline import Run, Timeline, even_timeline, order_notices, rows_in_time_order
from microscope_core.times.wrapping import unwrapped

# The name of each row's run; or None, to look for runs in the times; or False, to take all the rows as one series.
Labels = Sequence[str] | Literal[False] | None

# How the user asks for all the rows to be taken as one series, for messages.
ONE_SERIES_FLAG = "--run none (runs=False in Python)"
# Among uneven times, a step of this many median steps or more is a pause, and is left out of the usual step. Among
# random (Poisson) times, one step in 2¹⁰ ≈ 1,000 is that long.
_PAUSE_IN_MEDIAN_STEPS = 10
# Rows that are not neighbours in the table may share an uneven time if they are at most this fraction of all.
_MAX_DISTANT_TIES = 0.25
# Matches a number with a decimal point, as programs print floats: "1.0", "-2.", "1.000000e+00".
_PRINTED_FLOAT = re.compile(r"-?\d+\.\d*(e[-+]\d\d)?")
# How a missing label looks as text, in lower case.
_MISSING_LABELS = ("", "nan", "<na>", "nat", "none")


def build_timeline(times: Times, source: str, row: Callable[[int], str], labels: Labels = None) -> Timeline:
    """Return the timeline of the rows, of the first kind in the module's list that fits. Rows with no time are omitted.

    Raise InputError if a time repeats on a grid, if fewer than two rows have a time, or if an end is misdated.
    """
    if labels and len(set(labels)) > 1:
        return _labelled_runs_timeline(times, source, row, labels)
    times = unwrapped(times, source, row)
    try:
        return even_timeline(times, source, row)
    except InputError as refusal:
        # No even grid fits. Pass the refusal on if it shows a fault that no other kind of timeline would cure.
        rows = rows_in_time_order(times)
        sorted_values = times.values[rows]
        if not np.diff(sorted_values).all():
            if _are_uneven_with_ties(times, rows):
                return _uneven_timeline(evolve(times, values=sorted_values), rows, row)
            raise InputError(
                f"{refusal} If they are of different runs, give --run (runs= in Python). If the clock wraps round or "
                "is too coarse, give times that keep rising."
            ) from None
        if len(rows) < 2 or _has_misdated_end(sorted_values):
            raise
    sorted_times = evolve(times, values=sorted_values, notices=(*times.notices, *order_notices(rows)))
    tick_numbers = ticks.tick_numbers(sorted_values)
    if tick_numbers is not None:
        return _drifting_timeline(sorted_times, rows, tick_numbers, source)
    if labels is None and (edges := ticks.run_edges(sorted_values)):
        return _detected_runs_timeline(sorted_times, rows, edges, source, row)
    tick_numbers = ticks.unsteady_tick_numbers(sorted_values)
    if tick_numbers is not None:
        return _drifting_timeline(sorted_times, rows, tick_numbers, source)
    return _uneven_timeline(sorted_times, rows, row)


def split_into_runs(timeline: Timeline, source: str, row: Callable[[int], str], labels: Labels) -> Timeline:
    """Return the timeline of rows that came without times, divided into the labelled runs if there are several.

    Each row keeps the time that its position in the table gave it, so all the runs share one clock.
    """
    if not labels or len(set(labels)) == 1:
        return timeline
    times = evolve(timeline.times, values=timeline.grid.indices * timeline.grid.step)
    return evolve(_labelled_runs_timeline(times, source, row, labels), has_times=timeline.has_times)


def as_uneven_times(timeline: Timeline) -> Timeline:
    """Return the timeline of the same rows and runs with no grid, so that it has one point for each row."""
    present = timeline.grid.indices
    times = evolve(timeline.times, values=timeline.times.values[present])
    runs = []
    for run in timeline.runs:
        points = slice(*np.searchsorted(present, [run.points.start, run.points.stop]).tolist())
        has_steps = points.stop - points.start > 1
        runs.append(Run(run.name, points, _usual_step(times.values[points]) if has_steps else np.inf, "uneven"))
    step = min(run.step for run in runs) if runs else _usual_step(times.values)
    grid = Grid(float(times.values[0]), step, np.arange(len(present)))
    return evolve(timeline, grid=grid, times=times, spacing="even" if runs else "uneven", runs=tuple(runs))


def parse_run_labels(values: Sequence[object], where: Callable[[int], str]) -> list[str]:
    """Return each row's run label as text, in which 1 and 1.0 name one run.

    If a row has no label, raise InputError and name the row by `where`.
    """
    texts = list(map(str, values))
    label_of_text = {text: _normalise_label(text) for text in set(texts)}
    labels = [label_of_text[text] for text in texts]
    unlabelled_rows = [labels.index(label) for label in label_of_text.values() if label.lower() in _MISSING_LABELS]
    if unlabelled_rows:
        raise InputError(f"{where(min(unlabelled_rows))} names no run. Give every row a label, or remove that row.")
    return labels


def _normalise_label(text: str) -> str:
    """Return a label without surrounding spaces, and without its decimals if it is a whole number."""
    if _PRINTED_FLOAT.fullmatch(text.strip()) and float(text).is_integer():
        return f"{float(text):.0f}"
    return text.strip()


def _are_uneven_with_ties(times: Times, rows: Indices) -> bool:
    """Return whether some rows share a time, as repeated measurements may, among times that follow no clock.

    rows: the rows that have a time, in order of time.
    """
    sorted_values = times.values[rows]
    is_tied = np.diff(sorted_values) == 0
    # Many ties between distant rows are two series, one after the other.
    if np.count_nonzero(is_tied & (np.diff(rows) != 1)) > _MAX_DISTANT_TIES * len(rows):
        return False
    try:
        distinct = build_timeline(evolve(times, values=np.unique(sorted_values)), "", str)
    except InputError:
        return False
    return distinct.spacing == "uneven" and not distinct.runs


def _has_misdated_end(sorted_values: Floats) -> bool:
    """Return whether one or two times at either end lie so far from the others that they must be misdated."""
    steps = np.diff(sorted_values)
    longest = int(np.argmax(steps))
    is_near_an_end = min(longest, len(steps) - 1 - longest) < 2
    return is_near_an_end and steps[longest] > max_grid_size(len(sorted_values)) * np.median(steps)


def _drifting_timeline(sorted_times: Times, rows: Indices, tick_numbers: Indices, source: str) -> Timeline:
    """Return the timeline of a drifting clock, with one grid point for each tick.

    The grid's start and step come from a straight-line fit, but the timeline keeps the true times. Those of absent
    ticks are interpolated linearly.

    rows: the row of each of the sorted times.
    tick_numbers: the tick of each of the sorted times, from 0.
    """
    check_size(tick_numbers[-1] + 1, source)
    known = sorted_times.values
    all_ticks = np.arange(tick_numbers[-1] + 1)
    values = np.interp(all_ticks, tick_numbers, known)
    step, intercept = np.polyfit(all_ticks, values - known[0], 1)
    grid = Grid(float(known[0] + intercept), float(step), tick_numbers)
    drift_in_steps = np.ptp((known - known[0]) / step - tick_numbers)
    notice = (
        f"The clock drifts by {drift_in_steps:.2g} steps from an even one. The signals go by the true times, and the "
        "noise by the rows."
    )
    times = evolve(sorted_times, values=values, notices=(*sorted_times.notices, notice))
    return Timeline(grid, rows, times, spacing="drifting")


def _uneven_timeline(sorted_times: Times, rows: Indices, row: Callable[[int], str]) -> Timeline:
    """Return the timeline of uneven times. Its grid has one point for each row, at the mean step without the pauses.

    rows: the row of each of the sorted times.
    """
    steps = np.diff(sorted_times.values)
    median_step = np.median(steps[steps > 0])
    # The notice quotes the step that is furthest from a whole number of median steps.
    worst = int(np.argmax(np.abs(steps / median_step - np.maximum(np.rint(steps / median_step), 1))))
    notice = (
        f"The times lie on no even grid, and are used as they are: the median step is {median_step:.6g}, but "
        f"{row(rows[worst + 1])} comes {steps[worst]:.6g} after the one before. The times are "
        f"{sorted_times.how}. If that is wrong, give --time-format."
    )
    if ties := np.count_nonzero(steps == 0):
        notice += f" {ties} rows share their time with another, and count as separate measurements."
    grid = Grid(float(sorted_times.values[0]), _usual_step(sorted_times.values), np.arange(len(rows)))
    times = evolve(sorted_times, notices=(*sorted_times.notices, notice))
    return Timeline(grid, rows, times, spacing="uneven")


def _usual_step(sorted_values: Floats) -> float:
    """Return the mean step between uneven times, without the pauses."""
    steps = np.diff(sorted_values)
    return float(steps[steps < _PAUSE_IN_MEDIAN_STEPS * np.median(steps[steps > 0])].mean())


def _detected_runs_timeline(
    sorted_times: Times, rows: Indices, edges: list[int], source: str, row: Callable[[int], str]
) -> Timeline:
    """Return the timeline of runs that were found in the times. The runs are named "1", "2" and so on.

    rows: the row of each of the sorted times.
    edges: the index among the sorted times at which each run starts, and then the number of times.
    """
    labels: list[str] = []
    for number, (start, stop) in enumerate(pairwise(edges), 1):
        labels += [str(number)] * (stop - start)
    notice = (
        f"The times fall into {len(edges) - 1} runs, each on a grid of its own; the second starts at "
        f"{row(rows[edges[1]])}. Each gets its own offset and noise level. To take them as one series, give "
        f"{ONE_SERIES_FLAG}."
    )
    times = evolve(sorted_times, notices=(*sorted_times.notices, notice))
    timeline = _labelled_runs_timeline(times, source, lambda index: row(rows[index]), labels)
    return evolve(timeline, rows=rows[timeline.rows])


def _labelled_runs_timeline(times: Times, source: str, row: Callable[[int], str], labels: Sequence[str]) -> Timeline:
    """Return the timeline of rows whose runs are given by `labels`. The runs are ordered by their first times."""
    names, first_rows, run_of_row = np.unique(np.array(labels), return_index=True, return_inverse=True)
    if len(names) > ticks.MAX_RUNS:
        raise InputError(
            f"{source} has {len(names):,} runs; the limit is {ticks.MAX_RUNS:,}. Check that these are the runs' "
            f"labels, or take the rows as one series with {ONE_SERIES_FLAG}."
        )
    has_time = np.isfinite(times.values)
    timelines = {}
    # Take the runs in the table's order, which the sort below preserves among runs that start together.
    for number in np.argsort(first_rows):
        name = str(names[number])
        rows = np.flatnonzero((run_of_row == number) & has_time)
        if len(rows):
            timelines[name] = _single_run_timeline(times, rows, f"{source}, run {name}", row)
    if not any(timeline.grid.size > 1 for timeline in timelines.values()):
        raise InputError(f"{source}: no run has two dated samples. Check the runs' labels and the times.")
    names_by_start = sorted(timelines, key=lambda name: timelines[name].times.values[0])
    return _concatenate_runs({name: timelines[name] for name in names_by_start}, times, source)


def _single_run_timeline(times: Times, rows: Indices, source: str, row: Callable[[int], str]) -> Timeline:
    """Return the timeline of the run that consists of `rows`. A run of one row has an infinite step."""
    run_times = evolve(times, values=times.values[rows], notices=())
    if len(rows) == 1:
        return Timeline(Grid(float(run_times.values[0]), np.inf, np.arange(1)), rows, run_times)
    timeline = build_timeline(run_times, source, lambda index: row(rows[index]), labels=False)
    return evolve(timeline, rows=rows[timeline.rows])


def _concatenate_runs(timelines: Mapping[str, Timeline], times: Times, source: str) -> Timeline:
    """Return one timeline whose grid is the runs' grids end to end, with no points for the pauses between them.

    timelines: each run's timeline, by its name.
    times: the times of all the rows, whose unit, calendar and notices the result keeps.
    """
    parts = list(timelines.values())
    edges = np.cumsum([0, *(part.grid.size for part in parts)]).tolist()
    check_size(edges[-1], source)
    runs = tuple(
        Run(name, slice(start, stop), part.grid.step, part.spacing)
        for (name, part), (start, stop) in zip(timelines.items(), pairwise(edges), strict=True)
    )
    values = np.concatenate([part.times.values for part in parts])
    indices = np.concatenate([part.grid.indices + start for part, start in zip(parts, edges[:-1], strict=True)])
    grid = Grid(float(values[0]), min(run.step for run in runs), indices)
    all_times = evolve(times, values=values, notices=(*times.notices, *_run_notices(timelines)))
    return Timeline(grid, np.concatenate([part.rows for part in parts]), all_times, runs=runs)


def _run_notices(timelines: Mapping[str, Timeline]) -> list[str]:
    """Return the first notice from the runs that are not evenly spaced or not in order, and a count of any others."""
    notices = []
    for name, timeline in timelines.items():
        if timeline.spacing != "even" or np.any(np.diff(timeline.rows) < 0):
            notices += [f"Run {name}: {notice}" for notice in timeline.times.notices]
    if len(notices) > 1:
        return [notices[0], f"{len(notices) - 1} more such notices on the runs are not shown."]
    return notices
