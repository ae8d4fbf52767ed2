"""Fits a series through a gap filler, with error bars that do not count filled samples as information.

A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples. A `Fitter` is an estimator with a
filler. θ is found by a Newton iteration that starts from ordinary least squares:

1. Fill the gaps of the residual y − design @ θ. Filling the residual, not the data, means that the model itself loses
   nothing in the gaps.
2. Fit the filled residual as complete data. This gives a step s and its covariance C.
3. A signal that is left in the residual comes through the filler with a gain G < 1, a matrix that `filler_gain.py`
   measures. So add G⁻¹ s to θ, and take G⁻¹ C G⁻ᵀ as the covariance.
4. Repeat until the step is small.
"""

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.numerics.noise import without_solver
from microscope_core.numerics.regression import Regression
from microscope_core.series.error_bar_check import residuals_of
from microscope_core.series.filler_gain import filler_gain
from microscope_core.series.methods import Fitter, call_estimator, call_filler
from microscope_core.series.noise.weights import inverse_gain, weights_of

# The most iterations of filling and fitting. This bounds the cost; a fit that needs more is marked as not converged.
_MAX_ITERATIONS = 6
# The largest step, in σ, over which the filler's response is taken to be linear. After a larger one, the gaps are
# filled again.
_LINEAR_RANGE = 3.0


def fill_and_fit(problem: Problem, fitter: Fitter, rng: np.random.Generator) -> Fit:
    """Return the fit that results from filling and fitting in turn, as the module's docstring describes."""
    regression = Regression.of(problem)
    if regression.noise_free:
        return regression.white_fit()
    filler = fitter.filler
    assert filler is not None
    seed = rng.integers(1 << 62)

    def fill(residual: Floats) -> Floats:
        """Return `residual` with its gaps filled. The seed is fixed, so outputs differ only where inputs do."""
        series = Series(residual, problem.valid, problem.fs, accuracy=problem.accuracy)
        return call_filler(filler, series, np.random.default_rng(seed))

    values = regression.start  # the ordinary least-squares solution
    del regression
    correction = None  # G⁻¹, once it has been measured
    gap_free = evolve(problem, valid=np.ones(len(problem.y), bool))
    for iteration in range(1, _MAX_ITERATIONS + 1):
        residual = fill(np.where(problem.valid, problem.y - problem.design @ values, 0.0))
        fit = call_estimator(fitter.estimator, evolve(gap_free, y=residual), rng)
        # A filler restores a strong signal fully, which would misstate G. So if the first step is large, G is measured
        # only after that step has been taken.
        if correction is None and (iteration > 1 or np.all(np.abs(fit.values) < _LINEAR_RANGE * fit.sigmas)):
            gain = filler_gain(fill, residual, weights_of(fit, gap_free), fit.noise, problem, rng)
            correction = inverse_gain(gain)
        if correction is None:
            step = fit.values
            covariance = fit.covariance
            converged = False
        else:
            step = correction @ fit.values
            covariance = correction @ fit.covariance @ correction.T
            converged = bool(np.all(np.abs(step) < _LINEAR_RANGE * np.sqrt(np.diag(covariance))))
        values = values + step
        if converged:
            break
    return evolve(
        without_solver(fit),
        values=values,
        covariance=covariance,
        converged=fit.converged and converged,
        weights=None if fit.weights is None or correction is None else correction @ fit.weights,
        residuals=residuals_of(fit, evolve(gap_free, y=residual)) + problem.design @ (fit.values - step),
    )
