"""Groups the runs of a series into parts, and joins the runs of each part into one series.

A run is a stretch of data with its own time grid, offset and noise level. The `Timeline` holds the points of all the
runs, one run after another. A part is a group of runs that share the shape of one noise spectrum. Its runs are placed
end to end, with missing samples as padding between them, so that any estimator or filler can treat the part as a single
series with gaps. `joint.py` fits the parts, and `series/filling.py` fills them.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, warning
from microscope_core.data.problem import Problem
from microscope_core.times.timeline import Run, Timeline

# The padding between runs is as long as the median run, so that even a random walk decorrelates across it. It is
# limited to this many samples, which bounds the cost.
_MAX_PADDING = 1024
# Runs share a spectrum if their sampling steps are within this factor. The spectrum is shared as a function of cycles
# per sample, so a bend in it is misplaced by a fifth of its frequency at most.
SIMILAR_STEP_RATIO = 1.5
# The tighter factor that applies if the user gives the spectrum in Hz, which must be followed closely.
EQUAL_STEP_RATIO = 1.02
# A part with fewer valid samples than this would estimate too rough a spectrum to weight by, and joins another part.
_MIN_PART_SAMPLES = 200
# A run with at least this many valid samples is "long": it can have a spectrum of its own.
LONG_RUN_SAMPLES = 500
# A run of equal values is masked only if it has at least this many. Fewer rounded values may be equal by chance.
_MIN_CONSTANT_SAMPLES = 5
# A message names at most this many runs, and counts the rest.
_MAX_NAMED_RUNS = 3


@frozen(eq=False)
class Part:
    """A group of runs joined into one series of m samples, padding included.

    runs: the runs, in the order of the timeline.
    points: shape (m,), each sample's index in the timeline, or −1 in the padding.
    run_index: shape (m,), the index in `runs` of each sample's run. Padding belongs to the nearer run.
    fs: the sampling rate, from the geometric mean of the runs' steps, weighted by their lengths.
    times: shape (m,) if most of the samples are unevenly spaced, and otherwise None. There is then no padding. Instead
        each run is followed by a pause as long as itself, in place of the true time until the next run.
    """

    runs: tuple[Run, ...]
    points: Indices
    run_index: Indices
    fs: float
    times: Floats | None

    @classmethod
    def of(cls, runs: Sequence[Run], timeline: Timeline) -> Self:
        """Return the part that joins these `runs` of `timeline`."""
        lengths = np.array([run.points.stop - run.points.start for run in runs])
        step = float(np.exp(np.average(np.log([run.step for run in runs]), weights=lengths)))
        uneven_samples = lengths[[_is_uneven(run) for run in runs]].sum()
        mostly_uneven = 2 * uneven_samples > lengths.sum()
        padding = 0 if mostly_uneven else int(min(np.median(lengths), _MAX_PADDING))
        # Each run gets half of the padding on either side, and the two outermost halves are then cut off.
        half = padding // 2
        padded_runs = [np.r_[np.full(half, -1), run.points, np.full(half, -1)] for run in runs]
        inner = slice(half, -half) if half else slice(None)
        points = np.concatenate(padded_runs)[inner]
        run_numbers = np.repeat(np.arange(len(runs)), [len(padded) for padded in padded_runs])[inner]
        times = _joined_times(runs, timeline, step) if mostly_uneven else None
        return cls(tuple(runs), points, run_numbers, 1 / step, times)

    @property
    def run_slices(self) -> list[slice]:
        """Return each run's range of the m samples, including its half of the padding on either side."""
        boundaries = np.searchsorted(self.run_index, np.arange(len(self.runs) + 1))
        return [slice(start, stop) for start, stop in pairwise(boundaries)]

    def gather(self, values: Floats, padding: Floats | float = np.nan) -> Floats:
        """Return the part's m rows of `values`, which has a row for each point of the timeline, with this `padding`."""
        gathered = values[self.points]
        gathered[self.points < 0] = padding
        return gathered

    def sum_by_run(self, values: Floats | Flags) -> Floats:
        """Return the sum of `values`, shape (m, …), over each run and its padding, with shape (runs, …)."""
        return np.add.reduceat(values, [run_slice.start for run_slice in self.run_slices], axis=0, dtype=float)


def _joined_times(runs: Sequence[Run], timeline: Timeline, step: float) -> Floats:
    """Return the runs' times from zero, with each run followed by a pause of its own duration plus one `step`."""
    times = timeline.times.values
    elapsed_by_run = [times[run.points] - times[run.points.start] for run in runs]
    starts = np.cumsum([0, *(2 * elapsed[-1] + step for elapsed in elapsed_by_run)])
    return np.concatenate([elapsed + start for elapsed, start in zip(elapsed_by_run, starts, strict=False)])


def mask_constant_runs(problem: Problem, timeline: Timeline) -> tuple[Problem, tuple[Diagnostic, ...]]:
    """Return the regression `problem` with the runs whose value never changes masked, and a warning if there are any.

    Such a run seems to have no noise, and would outweigh all the others. If every run is constant, none is masked.
    """
    runs = usable_runs(timeline, problem.valid)
    constant_runs = []
    for run in runs:
        values = problem.y[run.points][problem.valid[run.points]]
        if len(values) >= _MIN_CONSTANT_SAMPLES and np.ptp(values) == 0:
            constant_runs.append(run)
    if not 0 < len(constant_runs) < len(runs):
        return problem, ()
    valid = problem.valid.copy()
    for run in constant_runs:
        valid[run.points] = False
    message = f"Runs whose value never changes count as missing: {format_run_names(constant_runs)}."
    return evolve(problem, valid=valid), (warning(Code.LEFT_OUT, message),)


def format_run_names(runs: Sequence[Run]) -> str:
    """Return the runs' names for a message, as in "1, 2, 3 and 5 more"."""
    names = ", ".join(run.name for run in runs[:_MAX_NAMED_RUNS])
    unnamed = len(runs) - _MAX_NAMED_RUNS
    return f"{names} and {unnamed} more" if unnamed > 0 else names


def usable_runs(timeline: Timeline, valid: Flags) -> list[Run]:
    """Return the runs that have at least two valid samples, since a single sample only fixes its run's offset.

    A series without runs counts as one run, whose name is empty.
    """
    whole_series = Run("", slice(0, len(valid)), timeline.grid.step, timeline.spacing)
    return [run for run in timeline.runs or [whole_series] if np.count_nonzero(valid[run.points]) > 1]


def group_runs(timeline: Timeline, valid: Flags, step_ratio: float, *, separate_long_runs: bool) -> list[Part]:
    """Divide the usable runs into parts, and return the parts in the order of their first runs.

    step_ratio: runs share a part if their sampling steps are within this factor.
    separate_long_runs: give each long run a part of its own.
    """

    def valid_count(group: Sequence[Run]) -> int:
        """Return the number of valid samples in a group of runs."""
        return sum(int(np.count_nonzero(valid[run.points])) for run in group)

    def dissimilarity(group: Sequence[Run], other: Sequence[Run]) -> tuple[bool, float]:
        """Return a sort key: whether only one of two groups is unevenly sampled, then how much their steps differ."""
        return _is_uneven(group[0]) != _is_uneven(other[0]), abs(np.log(group[0].step / other[0].step))

    runs = usable_runs(timeline, valid)
    long_runs = [run for run in runs if valid_count([run]) >= LONG_RUN_SAMPLES] if separate_long_runs else []
    other_runs = [run for run in runs if run not in long_runs]
    groups = [[run] for run in long_runs] + list(_group_by_step(other_runs, step_ratio))
    # Merge each small group into the most similar one. A spectrum that is given in Hz needs no such pooling.
    while step_ratio > EQUAL_STEP_RATIO and len(groups) > 1:
        smallest = min(groups, key=valid_count)
        if valid_count(smallest) >= _MIN_PART_SAMPLES:
            break
        groups.remove(smallest)
        most_similar = min(groups, key=lambda group: dissimilarity(group, smallest))
        most_similar.extend(smallest)
    groups = [sorted(group, key=lambda run: run.points.start) for group in groups]
    groups.sort(key=lambda group: group[0].points.start)
    return [Part.of(group, timeline) for group in groups]


def _is_uneven(run: Run) -> bool:
    """Return whether the run's times lie on no grid."""
    return run.spacing == "uneven"


def _group_by_step(runs: Sequence[Run], step_ratio: float) -> Iterator[list[Run]]:
    """Yield groups of runs whose sampling steps are within `step_ratio` of the group's shortest.

    All unevenly sampled runs form one group. Their noise is modelled in continuous time, so their steps do not matter.
    """
    uneven = [run for run in runs if _is_uneven(run)]
    if uneven:
        yield uneven
    remaining = sorted((run for run in runs if not _is_uneven(run)), key=lambda run: run.step)
    while remaining:
        group = [run for run in remaining if run.step <= step_ratio * remaining[0].step]
        remaining = remaining[len(group) :]
        yield group
