"""Series that are mostly gap. The solver's work grows with the missing samples, so the longest gaps are cut short."""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Flags
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.flags import run_edges, runs

# Across so many samples, the whitened noise on one side says nothing of that on the other.
_ENOUGH = 2048
_WORTH_CUTTING = 0.3


def kept_samples(valid: Flags) -> Flags:
    """All, unless cutting the long gaps saves a good share of them."""
    starts, stops = run_edges(~valid).T
    surplus = np.maximum(stops - starts - _ENOUGH, 0)
    if surplus.sum() < _WORTH_CUTTING * len(valid):
        return np.ones(len(valid), bool)
    return ~runs(len(valid), starts[surplus > 0] + _ENOUGH // 2, surplus[surplus > 0])


def with_short_gaps(problem: Problem, estimate: Callable[[Problem], Fit]) -> Fit:
    """Each sample keeps its own regressors, so their phases are untouched."""
    kept = kept_samples(problem.valid)
    if kept.all():
        return estimate(problem)
    fit = estimate(evolve(problem, y=problem.y[kept], design=problem.design[kept], valid=problem.valid[kept]))
    weights, residuals = None, None
    if fit.weights is not None:
        weights = np.zeros((len(fit.weights), len(kept)))
        weights[:, kept] = fit.weights
    if fit.residuals is not None:
        residuals = np.interp(np.arange(len(kept)), np.flatnonzero(kept), fit.residuals)
    return evolve(fit, weights=weights, residuals=residuals)
