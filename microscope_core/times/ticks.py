"""Times that lie on no one grid: whether they are the ticks of a clock that drifts, or of several runs."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.times.grid import JITTER, most_points, single_steps

# The step at a place is the mean of so many round it. It may stray from the overall one by the second figure, which
# moves no feature of a spectrum by more than the spacing of its knots.
_AVERAGED, _MOST_DRIFT = 32, 0.02
# Of one step: a tick may always be this far off, as rounding and the ends of that mean leave it.
_SLACK = 2e-3
# Random times keep to a step by chance, but hardly for so many rows. Runs are apart by so many steps.
# Up to this share of them may fail in either.
_FEWEST_IN_RUN, _PAUSE, _SHORT_SHARE = 10, 1.5, 0.25
# Each run costs a regressor.
MOST_RUNS = 1000


def places_on_one_clock(times: Floats) -> Indices | None:
    """The tick of each of these rising times, unless the clock was stopped or reset, or there is none."""
    counts, broken = _counted(np.diff(times))
    return None if broken.any() else np.r_[0, np.cumsum(counts)].astype(np.intp)


def run_edges(times: Floats) -> list[int] | None:
    """Where each run starts, and the last one ends, if the times plainly fall into runs."""
    edges, pending, short = [0], [(0, len(times))], 0
    while pending:
        start, stop = pending.pop()
        steps = np.diff(times[start:stop])
        if (broken := _counted(steps)[1]).any():
            cut = start + 1 + int(np.argmax(steps * broken))
            pending += [(cut, stop), (start, cut)]
        elif len(edges) > 1 and not _counted(np.diff(times[edges[-2] : stop]))[1].any():
            edges[-1] = stop  # that cut was at a gap within a run
        else:
            edges.append(stop)
            short += stop - start < _FEWEST_IN_RUN
        if len(edges) > MOST_RUNS or short > _FEWEST_IN_RUN + _SHORT_SHARE * len(edges):
            return None
    short = sum(stop - start < _FEWEST_IN_RUN for start, stop in pairwise(edges))
    steps, cuts = np.diff(times), np.array(edges[1:-1], np.intp)
    unpaused = np.count_nonzero(
        steps[cuts - 1] < _PAUSE * np.minimum(steps[cuts - 2], steps[cuts.clip(max=len(steps) - 1)])
    )
    return edges if len(cuts) and max(short, int(unpaused)) <= _SHORT_SHARE * (len(edges) - 1) else None


def _counted(steps: Floats) -> tuple[Floats, Flags]:
    """The ticks in each step, and where that is no whole number, or cannot be told."""
    if not len(steps):
        return steps, np.zeros(0, bool)
    singles = np.flatnonzero(single_steps(steps))
    means = ndimage.uniform_filter1d(steps[singles], _AVERAGED, mode="reflect")
    local = np.interp(np.arange(len(steps)), singles, means)
    counts = np.maximum(np.rint(steps / local), 1)
    # Differences, so that neither a drift nor a change of step passes for jitter.
    jitter = np.quantile(np.abs(np.diff(steps[singles])), 0.9) / means.mean() if len(singles) > 1 else 0.0
    # Over a gap, the step is known only as well as it is on the two sides.
    before, after = (np.interp(np.arange(len(steps)) + side * _AVERAGED / 2, singles, means) for side in (-1, 1))
    slack = _SLACK + 2 * jitter + (counts - 1) * (4 * jitter / _AVERAGED + np.abs(after - before) / local / 2)
    broken = np.abs(steps / local - counts) > np.minimum(slack, JITTER)
    broken |= (slack > 2 * JITTER) & (counts > _AVERAGED / 2)
    broken |= (np.abs(local / np.median(means) - 1) > _MOST_DRIFT) | (counts > most_points(len(steps)))
    return counts, broken
