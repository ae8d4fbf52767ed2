"""Widens the error bars of a joint fit if runs that overlap in time share their noise.

A run is a stretch of data with its own offset and noise level. `joint.py` combines runs as if they were independent,
but simultaneous runs, such as two channels of one instrument, may not be. The test extends that of
`series/error_bar_check.py`:

1. A parameter is θ = Σ w y, and r is the residual. Transform each run's terms w r over a clock common to all the runs.
   The value Z at j cycles is that run's contribution to the same estimator shifted by j cycles, where there is no
   signal.
2. Over the runs, |Σ Z|² estimates the variance of θ, and Σ |Z|² what it would be if the runs were independent.
3. If the difference, summed over j, is significantly positive, multiply the variance by the ratio of the two.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import add_diagnostics, note
from microscope_core.data.problem import Fit
from microscope_core.times.timeline import Run

# The most frequency shifts j that are used, as in the wide test of `series/error_bar_check.py`.
_MAX_SHIFTS = 96
# The samples needed for each shift, which limits the number of shifts in short series. It is the same there too.
_SAMPLES_PER_SHIFT = 8
# The terms are summed in this many bins of time before the transform. That leaves over ten bins for each cycle.
_TIME_BINS = 1024
# The test's z-score at which the widening begins, as in `series/error_bar_check.py`.
_WIDENING_START_Z = 2.5
# The z-score from which the widening is applied in full. In between it grows linearly, so that the error bar is
# continuous in the data.
_FULL_WIDENING_Z = 3.5


def widen_for_shared_noise(fit: Fit, runs: Sequence[Run], times: Floats) -> Fit:
    """Return `fit` with wider error bars, and a note, for the parameters in which overlapping runs share their noise.

    fit: the joint fit, with weights and residuals for each point of the timeline.
    runs: in order of their first times.
    times: the time of each point of the timeline.
    """
    if not runs_overlap(runs, times):
        return fit
    starts, ends = _spans(runs, times)
    pauses = starts[1:] - np.maximum.accumulate(ends)[:-1]
    assert fit.weights is not None and fit.residuals is not None
    # The common clock stands still while no run is going on, so that neighbouring frequencies are independent.
    idle_before = np.cumsum(np.r_[0, np.maximum(pauses, 0)])
    duration = ends.max() - starts[0] - idle_before[-1]
    time_bins = [
        ((times[run.points] - starts[0] - idle) / duration * (_TIME_BINS - 1)).astype(np.intp)
        for run, idle in zip(runs, idle_before, strict=True)
    ]
    factors = [_widening_factor(terms, runs, time_bins) for terms in fit.weights * fit.residuals]
    listed = [f"{name} × {factor:.2g}" for name, factor in zip(fit.names, factors, strict=True) if factor > 1]
    if not listed:
        return fit
    message = f"Runs that overlap in time share some of their noise, so error bars were widened: {', '.join(listed)}."
    widened = evolve(fit, covariance=fit.covariance * np.outer(factors, factors))
    return add_diagnostics(widened, note(Code.WIDENED, message))


def runs_overlap(runs: Sequence[Run], times: Floats) -> bool:
    """Return whether any run starts before an earlier one has ended."""
    starts, ends = _spans(runs, times)
    order = np.argsort(starts, kind="stable")
    return bool(np.any(starts[order][1:] < np.maximum.accumulate(ends[order])[:-1]))


def _spans(runs: Sequence[Run], times: Floats) -> Floats:
    """Return the first time and the last time of each run, shape (2, runs)."""
    return np.array([times[run.points][[0, -1]] for run in runs]).T


def _widening_factor(terms: Floats, runs: Sequence[Run], time_bins: Sequence[Indices]) -> float:
    """Return the factor, at least 1, by which one parameter's standard error must grow.

    terms: w r at each point of the timeline.
    time_bins: for each run, the bin of each of its points on the common clock.
    """
    shift_count = min(_MAX_SHIFTS, sum(map(len, time_bins)) // _SAMPLES_PER_SHIFT)
    binned = [np.bincount(bins, terms[run.points], _TIME_BINS) for run, bins in zip(runs, time_bins, strict=True)]
    transforms = fft.rfft(np.array(binned))[:, 1 : shift_count + 1]
    independent_power = np.sum(np.abs(transforms) ** 2, axis=0)
    cross_power = np.abs(transforms.sum(axis=0)) ** 2 - independent_power
    if not cross_power.any():
        return 1.0
    z = cross_power.sum() / np.linalg.norm(cross_power)
    ramp = np.interp(z, (_WIDENING_START_Z, _FULL_WIDENING_Z), (0, 1))
    return float(np.sqrt(1 + ramp * cross_power.sum() / independent_power.sum())) if ramp else 1.0
