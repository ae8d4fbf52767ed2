"""Fits a series through a gap filler, by filling either the residual or the data.

A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples. A `Fitter` is an estimator with a
filler, and its `fill` chooses the route.

The default route fills the residual, and its error bars do not count filled samples as information. θ is found by a
Newton iteration that starts from ordinary least squares:

1. Fill the gaps of the residual y − design @ θ. Filling the residual, not the data, means that the model itself loses
   nothing in the gaps.
2. Fit the filled residual as complete data. This gives a step s and its covariance C.
3. A signal that is left in the residual comes through the filler with a gain G < 1, a matrix that `filler_gain.py`
   measures. So add G⁻¹ s to θ, and take G⁻¹ C G⁻ᵀ as the covariance.
4. Repeat until the step is small.
5. Recover the spectrum of the true noise from that of the filled residual, and test for leakage (`filled_noise.py`).

The other route is that of Bergé et al. (arXiv:2012.06484). It fills the data once, and fits them as complete data with
no correction. The default route is then taken too, to measure how far that answer is off.
"""

from functools import partial

import numpy as np
from attrs import evolve

from microscope_core.data.accuracy import ComputeBudget
from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import add_diagnostics
from microscope_core.data.problem import Fit, Problem, Series
from microscope_core.errors import AnalysisError
from microscope_core.numerics.noise import without_solver
from microscope_core.numerics.regression import Regression
from microscope_core.series.error_bar_check import residuals_of, typical_frequencies
from microscope_core.series.filled_noise import measure_filled_noise
from microscope_core.series.filler_gain import FillerGain, filler_gain, refuse_cancelled_signals
from microscope_core.series.filling_diagnostics import (
    filled_data_diagnostics,
    leakage_diagnostics,
    unmeasured_gain_doubt,
)
from microscope_core.series.methods import Fitter, call_estimator, call_filler
from microscope_core.series.noise.weights import inverse_gain, weights_of

# The most iterations of filling and fitting. This bounds the cost; a fit that needs more is marked as not converged.
_MAX_ITERATIONS = 6
# The largest step, in σ, over which the filler's response is taken to be linear. After a larger one, the gaps are
# filled again.
_LINEAR_RANGE = 3.0
# A drift parameter counts as slow if half of its variance comes from up to this many cycles per record.
_SLOW_CYCLES = 4.0


def fill_and_fit(problem: Problem, fitter: Fitter, rng: np.random.Generator) -> Fit:
    """Return the fit of a problem with gaps, by the route that `fitter` names."""
    regression = Regression.of(problem)
    if regression.noise_free and fitter.fill == "residual":
        return regression.white_fit()
    start = regression.start  # the ordinary least-squares solution
    noise_free = regression.noise_free
    del regression
    seed = int(rng.integers(1 << 62))
    if fitter.fill == "residual":
        return _fit_filled_residual(problem, fitter, start, seed, rng)

    filled = _fill(np.where(problem.valid, problem.y, 0.0), problem, fitter, seed)
    complete = _as_complete(problem, filled)
    fit = without_solver(call_estimator(fitter.estimator, complete, rng))
    fit = evolve(fit, residuals=residuals_of(fit, complete))
    if noise_free:
        return fit
    try:
        corrected = _fit_filled_residual(_with_own_budget(problem), fitter, start, seed, rng)
    except AnalysisError as error:
        return add_diagnostics(fit, unmeasured_gain_doubt(str(error)))
    if not corrected.converged:
        cause = "The fit of the filled residual did not converge. Use an estimator that takes the gaps, such as mecm."
        return add_diagnostics(fit, unmeasured_gain_doubt(cause))
    leakage = [diagnostic for diagnostic in corrected.diagnostics if diagnostic.code == Code.LEAKAGE]
    comparison = filled_data_diagnostics(fit, corrected, _judged_columns(fit, complete))
    return add_diagnostics(evolve(fit, noise=corrected.noise), *comparison, *leakage)


def _fit_filled_residual(problem: Problem, fitter: Fitter, values: Floats, seed: int, rng: np.random.Generator) -> Fit:
    """Return the fit that results from filling the residual and fitting it in turn, starting from `values`.

    seed: seeds the filler.
    """
    trial_fill = partial(_trial_fill, problem=problem, fitter=fitter, seed=seed)
    gain = None
    correction = None  # G⁻¹, once it has been measured
    for iteration in range(1, _MAX_ITERATIONS + 1):
        residual = np.where(problem.valid, problem.y - problem.design @ values, 0.0)
        complete = _as_complete(problem, _fill(residual, problem, fitter, seed))
        del residual
        fit = call_estimator(fitter.estimator, complete, rng)
        # A filler restores a strong signal fully, which would misstate G. So if the first step is large, G is measured
        # only after that step has been taken.
        if gain is None and (iteration > 1 or np.all(np.abs(fit.values) < _LINEAR_RANGE * fit.sigmas)):
            gain = filler_gain(trial_fill, complete.y, weights_of(fit, complete), fit.noise, problem, rng)
            correction = inverse_gain(gain.matrix)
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
    assert gain is not None and correction is not None
    fit = _with_true_noise(without_solver(fit), complete, problem, fitter, gain, seed)
    return evolve(
        fit,
        values=values,
        covariance=covariance,
        converged=fit.converged and converged,
        weights=correction @ weights_of(fit, complete),
        residuals=residuals_of(fit, complete) + problem.design @ (fit.values - step),
    )


def _with_true_noise(fit: Fit, complete: Problem, problem: Problem, fitter: Fitter, gain: FillerGain, seed: int) -> Fit:
    """Return `fit`, the fit of the filled residual `complete`, with the true noise's PSD and any report of leakage.

    Raise AnalysisError if the filler has cancelled the noise at a signal.
    """
    fill = partial(_trial_fill, problem=problem, fitter=fitter, seed=seed)
    weights = weights_of(fit, complete)
    # The simulation has a stream of its own, so that it repeats neither the filler's draws nor those of later steps.
    rng = np.random.default_rng([seed, 1])
    noise = measure_filled_noise(fill, residuals_of(fit, complete), fit.noise, _with_own_budget(problem), rng)
    factors = noise.leakage_factors(weights, problem.fs)
    refuse_cancelled_signals(fill, complete.y, evolve(fit, weights=weights), problem, gain, factors)
    factor_by_name = {problem.names[column]: float(factors[column]) for column in _judged_columns(fit, complete)}
    return add_diagnostics(evolve(fit, noise=noise.spectrum, weights=weights), *leakage_diagnostics(factor_by_name))


def _judged_columns(fit: Fit, problem: Problem) -> list[int]:
    """Return the indices of the parameters whose values and errors the user gets from this fit.

    The columns that the cleaning has added are nuisance terms. A slow drift is either a nuisance too, or is fitted
    again afterwards from the valid samples alone.
    """
    wanted = [column for column in range(len(problem.names)) if column < problem.accuracy.parameters]
    if not problem.drift:
        return wanted
    cycles = typical_frequencies(fit, problem) * len(problem.y) / problem.fs
    return [column for column in wanted if column not in problem.drift or cycles[column] > _SLOW_CYCLES]


def _fill(values: Floats, problem: Problem, fitter: Fitter, seed: int) -> Floats:
    """Return `values` with the problem's gaps filled. The seed is fixed, so outputs differ only where inputs do."""
    assert fitter.filler is not None
    series = Series(values, problem.valid, problem.fs, accuracy=problem.accuracy)
    return call_filler(fitter.filler, series, np.random.default_rng(seed))


def _trial_fill(values: Floats, problem: Problem, fitter: Fitter, seed: int) -> Floats:
    """Return what `_fill` does, for a series that only tests the filler. The fit's compute budget is not charged."""
    return _fill(values, _with_own_budget(problem), fitter, seed)


def _as_complete(problem: Problem, filled: Floats) -> Problem:
    """Return the problem with `filled` as its data, and with every sample marked as valid."""
    return evolve(problem, y=filled, valid=np.ones(len(filled), bool))


def _with_own_budget(problem: Problem) -> Problem:
    """Return the problem with a fresh compute budget, so that the work of judging a fit cannot cut the fit short."""
    budget = ComputeBudget(problem.accuracy.compute_budget.allowed)
    return evolve(problem, accuracy=evolve(problem.accuracy, compute_budget=budget))
