"""Runs that learn one spectrum are laid one after another, with gaps between, and are then a series like any other."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    warning,
)
from microscope_core.data.problem import Problem
from microscope_core.times.timeline import Run, Timeline

# The gap between runs is as long as a usual run, so that even a random walk forgets the last one, up to this length.
_LONGEST_PAD = 1024
# The spectrum goes by the rows. Steps within this factor share one, which puts a bend out by a fifth at most.
# A spectrum that is given in Hz is followed more closely.
ALIKE_STEPS, SAME_STEPS = 1.5, 1.02
# Fewer samples than the first learn too rough a spectrum to weight by. A run of the second can have its own.
_FEWEST_IN_PART, LONG_RUN = 200, 500
# Fewer rounded values may be equal by chance.
_FEWEST_STUCK = 5


@frozen(eq=False)
class Part:
    """Of its m samples: `points` of the timeline, and −1 between the runs; `members`, the nearest run's number.

    times: on a clock that skips what lies between the runs, if they are uneven.
    """

    runs: tuple[Run, ...]
    points: Indices
    members: Indices
    fs: float
    times: Floats | None

    @classmethod
    def of(cls, runs: Sequence[Run], timeline: Timeline) -> Self:
        lengths = np.array([run.points.stop - run.points.start for run in runs])
        step = float(np.exp(np.average(np.log([run.step for run in runs]), weights=lengths)))
        uneven = 2 * lengths[[run.spacing == "uneven" for run in runs]].sum() > lengths.sum()
        pad = 0 if uneven else int(min(np.median(lengths), _LONGEST_PAD))
        padded = [np.r_[np.full(pad // 2, -1), run.points, np.full(pad // 2, -1)] for run in runs]
        inner = slice(pad // 2, -(pad // 2) or None)
        members = np.repeat(np.arange(len(runs)), list(map(len, padded)))[inner]
        times = None
        if uneven:
            elapsed = [timeline.times.values[run.points] - timeline.times.values[run.points.start] for run in runs]
            starts = np.cumsum([0, *(2 * own[-1] + step for own in elapsed)])
            times = np.concatenate([own + start for own, start in zip(elapsed, starts, strict=False)])
        return cls(tuple(runs), np.concatenate(padded)[inner], members, 1 / step, times)

    @property
    def stretches(self) -> list[slice]:
        """Each run's samples, with half of the gap on either side."""
        return [slice(*ends) for ends in pairwise(np.searchsorted(self.members, np.arange(len(self.runs) + 1)))]

    def laid(self, values: Floats, between: Floats | float = np.nan) -> Floats:
        """From one value, or one row of them, for each point of the timeline."""
        laid = values[self.points]
        laid[self.points < 0] = between
        return laid

    def sums(self, values: Floats | Flags) -> Floats:
        """Over each run, along the first axis."""
        return np.add.reduceat(values, [own.start for own in self.stretches], axis=0, dtype=float)


def without_stuck_runs(problem: Problem, timeline: Timeline) -> tuple[Problem, tuple[Diagnostic, ...]]:
    """A run that never changes has no noise, and would outweigh all the others."""
    runs, valid = used_runs(timeline, problem.valid), problem.valid.copy()
    values = [problem.y[run.points][valid[run.points]] for run in runs]
    stuck = [run for run, own in zip(runs, values, strict=True) if len(own) >= _FEWEST_STUCK and not np.ptp(own)]
    if not 0 < len(stuck) < len(runs):
        return problem, ()
    for run in stuck:
        valid[run.points] = False
    left_out = warning(Code.LEFT_OUT, f"Runs whose value never changes count as missing: {listed(stuck)}.")
    return evolve(problem, valid=valid), (left_out,)


def listed(runs: Sequence[Run]) -> str:
    return ", ".join(run.name for run in runs[:3]) + f" and {len(runs) - 3} more" * (len(runs) > 3)


def used_runs(timeline: Timeline, valid: Flags) -> list[Run]:
    """A lone sample tells nothing beside its own offset. A series without runs is one."""
    whole = Run("", slice(0, len(valid)), timeline.grid.step, timeline.spacing)
    return [run for run in timeline.runs or [whole] if np.count_nonzero(valid[run.points]) > 1]


def parts_of(timeline: Timeline, valid: Flags, steps: float, *, long_apart: bool) -> list[Part]:
    """steps: the factor within which they share a spectrum. long_apart: each long run has its own."""

    def count(runs: Sequence[Run]) -> int:
        return sum(int(np.count_nonzero(valid[run.points])) for run in runs)

    def distance(one: Sequence[Run], other: Sequence[Run]) -> tuple[bool, float]:
        return _is_uneven(one[0]) != _is_uneven(other[0]), abs(np.log(one[0].step / other[0].step))

    runs = used_runs(timeline, valid)
    long = [run for run in runs if long_apart and count([run]) >= LONG_RUN]
    groups = [[run] for run in long] + list(_by_step([run for run in runs if run not in long], steps))
    while steps > SAME_STEPS and len(groups) > 1 and count(smallest := min(groups, key=count)) < _FEWEST_IN_PART:
        groups.remove(smallest)
        min(groups, key=lambda group: distance(group, smallest)).extend(smallest)
    ordered = [sorted(group, key=lambda run: run.points.start) for group in groups]
    return [Part.of(group, timeline) for group in sorted(ordered, key=lambda group: group[0].points.start)]


def _is_uneven(run: Run) -> bool:
    return run.spacing == "uneven"


def _by_step(runs: Sequence[Run], ratio: float) -> Iterator[list[Run]]:
    """In continuous time, the step does not matter."""
    if uneven := list(filter(_is_uneven, runs)):
        yield uneven
    left = sorted((run for run in runs if not _is_uneven(run)), key=lambda run: run.step)
    while left:
        group = [run for run in left if run.step <= ratio * left[0].step]
        left = left[len(group) :]
        yield group
