"""Runs that were taken at the same time may share their noise, and then tell less than independent ones would."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    add_diagnostics,
    note,
)
from microscope_core.data.problem import Fit
from microscope_core.times.timeline import Run

# As in the check of one series: the same fit so many cycles to the side, from its terms summed in so many bins.
_CYCLES, _BINS, _SAMPLES_PER_CYCLE = 96, 1024, 8
# In σ of the test, between which the error bar follows the scatter by degrees.
_SUSPECT, _SURE = 2.5, 3.5


def with_shared_noise(fit: Fit, runs: Sequence[Run], times: Floats) -> Fit:
    """Widened where the runs' fits at nearby frequencies go together. times: of each point of the timeline."""
    starts, ends = np.array([times[run.points][[0, -1]] for run in runs]).T
    if not np.any(starts[1:] < np.maximum.accumulate(ends)[:-1]):
        return fit
    assert fit.weights is not None and fit.residuals is not None
    # On a clock that stands still while no run goes on, so that the nearby frequencies are independent.
    idle = np.cumsum(np.r_[0, np.maximum(starts[1:] - np.maximum.accumulate(ends)[:-1], 0)])
    busy = ends.max() - starts[0] - idle[-1]
    bins = [
        ((times[run.points] - starts[0] - off) / busy * (_BINS - 1)).astype(np.intp)
        for run, off in zip(runs, idle, strict=True)
    ]
    count, factors = min(_CYCLES, sum(map(len, bins)) // _SAMPLES_PER_CYCLE), []
    for terms in fit.weights * fit.residuals:
        sums = [np.bincount(own, terms[run.points], _BINS) for run, own in zip(runs, bins, strict=True)]
        modes = fft.rfft(np.array(sums))[:, 1 : count + 1]
        apart = np.sum(np.abs(modes) ** 2, axis=0)
        shared = np.abs(modes.sum(axis=0)) ** 2 - apart
        belief = np.interp(shared.sum() / np.linalg.norm(shared), (_SUSPECT, _SURE), (0, 1)) if shared.any() else 0
        factors.append(np.sqrt(1 + belief * shared.sum() / apart.sum()) if belief else 1.0)
    if not (
        listed := [f"{name} × {factor:.2g}" for name, factor in zip(fit.names, factors, strict=True) if factor > 1]
    ):
        return fit
    message = f"Runs that overlap in time share some of their noise, so error bars were widened: {', '.join(listed)}."
    widened = evolve(fit, covariance=fit.covariance * np.outer(factors, factors))
    return add_diagnostics(widened, note(Code.WIDENED, message))
