"""Any estimator with any filler, with error bars that do not count filled samples as information."""

from functools import partial

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    add_diagnostics,
    doubt,
)
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.numerics.noise import bare
from microscope_core.numerics.regression import Regression
from microscope_core.series.checking import residuals_of
from microscope_core.series.filler_gain import filler_gain
from microscope_core.series.methods import Fitter, call_estimator, call_filler, one_thread
from microscope_core.series.noise.stated_errors import fit_with_errors
from microscope_core.series.noise.weights import inverse_gain, weights_of

_MOST_FILLS = 6
# Fill again after a step of more σ than this: the filler's response is linear only nearby.
_LINEAR_REACH = 3.0


def fit_problem(problem: Problem, fitter: Fitter, rng: np.random.Generator) -> Fit:
    estimate = partial(_estimated, fitter=fitter, rng=rng)
    with one_thread():
        as_white = fitter.declares("takes_errors") and (fitter.filler is None or bool(problem.valid.all()))
        if problem.errors is None or (as_white and fitter.declares("knows_noise")):
            fit = estimate(problem)
        else:
            fit = fit_with_errors(problem, estimate, as_white=as_white, learnt=not fitter.declares("knows_noise"))
    if fit.converged:
        return fit
    cause = f"{fitter.label} did not converge; its values and error bars are not to be trusted."
    remedy = problem.accuracy.work.excuse or " Raise its max_iterations, or fit more signals."
    return add_diagnostics(fit, doubt(Code.NO_CONVERGENCE, cause + remedy))


def _estimated(problem: Problem, fitter: Fitter, rng: np.random.Generator) -> Fit:
    if fitter.filler is None or problem.valid.all():
        return call_estimator(fitter.estimator, problem, rng)
    return _fill_and_fit(problem, fitter, rng)


def _fill_and_fit(problem: Problem, fitter: Fitter, rng: np.random.Generator) -> Fit:
    """Fill the residual, not the data, so that the model itself loses nothing in the gaps.

    What is left of a signal in the residual comes through the filler with a gain G < 1. The estimate and its
    covariance are therefore θ + G⁻¹ step and G⁻¹ C G⁻ᵀ, with G measured by a probe.
    """
    regression = Regression.of(problem)
    if regression.noise_free:
        return regression.white_fit()
    filler, seed = fitter.filler, rng.integers(1 << 62)
    assert filler is not None

    def filled(residual: Floats) -> Floats:  # with the same seed each time, so that differences are the input's
        series = Series(residual, problem.valid, problem.fs, accuracy=problem.accuracy)
        return call_filler(filler, series, np.random.default_rng(seed))

    values, inverse = regression.start, None
    del regression
    complete = evolve(problem, valid=np.ones(len(problem.y), bool))
    for fills in range(1, _MOST_FILLS + 1):
        residual = filled(np.where(problem.valid, problem.y - problem.design @ values, 0.0))
        fit = call_estimator(fitter.estimator, evolve(complete, y=residual), rng)
        # The first step is large, and a filler rebuilds a strong signal whole; the probe waits for a small one.
        if inverse is None and (fills > 1 or np.all(np.abs(fit.values) < _LINEAR_REACH * fit.sigmas)):
            inverse = inverse_gain(filler_gain(filled, residual, weights_of(fit, complete), fit.noise, problem, rng))
        step = fit.values if inverse is None else inverse @ fit.values
        covariance = fit.covariance if inverse is None else inverse @ fit.covariance @ inverse.T
        values = values + step
        if near := bool(inverse is not None and np.all(np.abs(step) < _LINEAR_REACH * np.sqrt(np.diag(covariance)))):
            break
    return evolve(
        bare(fit),
        values=values,
        covariance=covariance,
        converged=fit.converged and near,
        weights=None if fit.weights is None or inverse is None else inverse @ fit.weights,
        residuals=residuals_of(fit, evolve(complete, y=residual)) + problem.design @ (fit.values - step),
    )
