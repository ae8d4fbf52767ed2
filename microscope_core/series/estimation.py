"""Any estimator with any filler, with error bars that do not count filled samples as information."""

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.numerics.regression import Regression
from microscope_core.series.filler_gain import filler_gain
from microscope_core.series.methods import Fitter, call_estimator, call_filler, one_thread
from microscope_core.series.noise.known_spectrum import inverse_gain, weights_of

_MOST_FILLS = 6
# Fill again after a step of more σ than this: the filler's response is linear only nearby.
_LINEAR_REACH = 3.0


def fit_problem(problem: Problem, fitter: Fitter, rng: np.random.Generator) -> Fit:
    with one_thread():
        if fitter.filler is None or problem.valid.all():
            fit = call_estimator(fitter.estimator, problem, rng)
        else:
            fit = _fill_and_fit(problem, fitter, rng)
    return with_convergence_note(fit, fitter.label)


def with_convergence_note(fit: Fit, method: str) -> Fit:
    if fit.converged:
        return fit
    note = f"{method} did not converge; its values and error bars are not to be trusted."
    return evolve(fit, notes=(note, *fit.notes))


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
        return call_filler(filler, Series(residual, problem.valid, problem.fs), np.random.default_rng(seed))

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
        fit,
        values=values,
        covariance=covariance,
        converged=fit.converged and near,
        weights=None if fit.weights is None or inverse is None else inverse @ fit.weights,
        residuals=residual - problem.design @ step,
    )
