"""Decide whether times that fit no even grid are the ticks of one drifting clock, or of several runs.

A clock ticks at a step that may drift slowly, and each tick gives a sample or a gap. A run is a stretch of samples from
one such clock. `runs.py` calls this module after the fit of an even grid has failed.

The local step is a moving average of the differences between times that skip no tick. Every difference should be a
whole number of local steps, to within the jitter. One that is not is called a break: there the clock was stopped or
reset, or there is no clock. Times without a break belong to one clock. Other times are split recursively at their
longest break, and the pieces count as runs if most are long and are separated by pauses.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.times.grid import MAX_JITTER, is_single_step, max_grid_size

# The length of the moving average that gives the local step, in steps. A longer one would average more jitter away,
# but follow a drift less closely.
_WINDOW = 32
# The fraction by which the local step may differ from its median. Such a drift moves no feature of a spectrum by more
# than the 2 % in frequency that separate the knots of the smoothed noise spectrum.
_MAX_DRIFT = 0.02
# The error that a tick may have even without jitter, in steps. It allows for rounded times, and for the bias of the
# moving average at the two ends.
_MIN_TOLERANCE = 2e-3
# A run of fewer rows counts as short. Random times may keep to a step by chance, but hardly for so many rows.
_MIN_RUN_LENGTH = 10
# The time between two runs counts as a pause from this many steps on. A lower value would take more uneven times for
# runs, and a higher one would miss runs that follow each other closely.
_MIN_PAUSE = 1.5
# Up to this fraction of the runs may be short, and up to this fraction may follow without a pause.
_MAX_EXCEPTION_FRACTION = 0.25
# The steps of an unsteady clock lie within this fraction of their mean. The noise is modelled by the rows, so such a
# step misstates the change of a random walk by half as much, which averages out over a few samples.
_UNSTEADY_TOLERANCE = 0.1
# At least this fraction of an unsteady clock's steps are that near to a whole number of ticks. The others are stalls.
_MIN_REGULAR_FRACTION = 0.98
# The most runs that a series may have. Each adds a regressor for its offset, and a fit of this many takes minutes.
MAX_RUNS = 1000


def tick_numbers(times: Floats) -> Indices | None:
    """Return the number of the tick, from 0, at each of the rising `times`, or None if they have a break."""
    tick_counts, is_break = _count_ticks(np.diff(times))
    return None if is_break.any() else np.r_[0, np.cumsum(tick_counts)].astype(np.intp)


def unsteady_tick_numbers(times: Floats) -> Indices | None:
    """Return the number of the tick at each of the rising `times`, if they keep roughly to one step, and else None.

    This is more lenient than `tick_numbers`, and would take runs for one clock. So it is tried after `run_edges`.
    """
    steps = np.diff(times)
    in_ticks = steps / steps[is_single_step(steps)].mean()
    tick_counts = np.maximum(np.rint(in_ticks), 1)
    is_regular = np.abs(in_ticks - tick_counts) <= _UNSTEADY_TOLERANCE * tick_counts
    # Any long step is near some whole number of ticks, so the test means something only if most ticks have a sample.
    if len(steps) < _WINDOW or tick_counts.sum() > 2 * len(steps) or is_regular.mean() < _MIN_REGULAR_FRACTION:
        return None
    return np.asarray(np.r_[0, np.cumsum(tick_counts)], np.intp)


def run_edges(times: Floats) -> list[int] | None:
    """Return the index at which each run of the rising `times` starts, followed by the number of times.

    Return None unless the times plainly fall into two runs or more.
    """
    edges = _split_at_breaks(times)
    if edges is None:
        return None
    run_count = len(edges) - 1
    if run_count < 2:
        return None
    short_runs = sum(stop - start < _MIN_RUN_LENGTH for start, stop in pairwise(edges))
    # Compare the time between two runs with the shorter of the steps on its two sides.
    steps = np.diff(times)
    later_starts = np.array(edges[1:-1], np.intp)
    step_before = steps[later_starts - 2]
    step_between = steps[later_starts - 1]
    step_after = steps[later_starts.clip(max=len(steps) - 1)]
    without_pause = int(np.count_nonzero(step_between < _MIN_PAUSE * np.minimum(step_before, step_after)))
    return edges if max(short_runs, without_pause) <= _MAX_EXCEPTION_FRACTION * run_count else None


def _split_at_breaks(times: Floats) -> list[int] | None:
    """Return the index at which each piece without a break starts, followed by the number of times.

    Give up and return None as soon as there are too many pieces, or too many short ones, as with uneven times.
    """
    edges = [0]
    short_pieces = 0
    # A stack of (start, stop) ranges, with the earliest on top, so that the pieces are finished in order of time.
    pending = [(0, len(times))]
    while pending:
        start, stop = pending.pop()
        steps = np.diff(times[start:stop])
        is_break = _count_ticks(steps)[1]
        if is_break.any():
            longest_break = int(np.argmax(steps * is_break))
            cut = start + 1 + longest_break
            pending += [(cut, stop), (start, cut)]
        elif len(edges) > 1 and not _has_break(times[edges[-2] : stop]):
            # This piece continues the previous one, so the cut between them was only a gap within a run.
            edges[-1] = stop
        else:
            edges.append(stop)
            if stop - start < _MIN_RUN_LENGTH:
                short_pieces += 1
        if len(edges) > MAX_RUNS or short_pieces > _MIN_RUN_LENGTH + _MAX_EXCEPTION_FRACTION * len(edges):
            return None
    return edges


def _has_break(times: Floats) -> bool:
    """Return whether the rising `times` have a break, so that they are not the ticks of one clock."""
    _, is_break = _count_ticks(np.diff(times))
    return bool(is_break.any())


def _count_ticks(steps: Floats) -> tuple[Floats, Flags]:
    """Return the whole number of ticks in each difference between successive times, and whether each is a break."""
    if not len(steps):
        return steps, np.zeros(0, bool)
    singles = np.flatnonzero(is_single_step(steps))
    moving_average = ndimage.uniform_filter1d(steps[singles], _WINDOW, mode="reflect")
    local_step = np.interp(np.arange(len(steps)), singles, moving_average)
    tick_counts = np.maximum(np.rint(steps / local_step), 1)

    # The jitter, in steps, comes from the changes between successive steps, so that neither a drift nor a change of
    # the sampling rate passes for jitter.
    jitter = 0.0
    if len(singles) > 1:
        jitter = np.quantile(np.abs(np.diff(steps[singles])), 0.9) / moving_average.mean()
    # Each tick that a gap skips adds the uncertainty of the local step to the tolerance. That uncertainty is the error
    # of the moving average, plus half of its change from one side of the gap to the other.
    step_before = np.interp(np.arange(len(steps)) - _WINDOW / 2, singles, moving_average)
    step_after = np.interp(np.arange(len(steps)) + _WINDOW / 2, singles, moving_average)
    tolerance = (
        _MIN_TOLERANCE
        + 2 * jitter
        + (tick_counts - 1) * (4 * jitter / _WINDOW + np.abs(step_after - step_before) / local_step / 2)
    )

    # The difference is not a whole number of ticks.
    is_break = np.abs(steps / local_step - tick_counts) > np.minimum(tolerance, MAX_JITTER)
    # The gap is long, and the step too uncertain to count its ticks.
    is_break |= (tolerance > 2 * MAX_JITTER) & (tick_counts > _WINDOW / 2)
    # The step has drifted too far.
    is_break |= np.abs(local_step / np.median(moving_average) - 1) > _MAX_DRIFT
    # The gap would make the grid implausibly large.
    is_break |= tick_counts > max_grid_size(len(steps))
    return tick_counts, is_break
