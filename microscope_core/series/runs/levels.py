"""Estimates each run's noise level by iteratively reweighted least squares, with empirical-Bayes shrinkage.

A run is a stretch of data with its own offset and noise level. A part is a group of runs that share the shape of one
noise spectrum, joined end to end (`layout.py`), and `PartProblem` holds its regression problem. For each part,
`joint.py` and the frequency scan take these steps:

1. Estimate each run's variance from the first differences of the least-squares residual.
2. Divide each run by its noise amplitude, and fit the part as one stationary series.
3. Correct each run's variance by its χ² per degree of freedom.
4. Repeat from step 2 until the levels no longer change.

A short run determines its level poorly. So after steps 1 and 3 the log-variances are shrunk towards their common mean,
the more strongly the better the runs agree. Only the ratios of the levels matter here: the fit finds the overall level.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen
from scipy import special

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Problem
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.regression import Regression, is_rounding
from microscope_core.series.cleaning.clean_fit import CleanFit
from microscope_core.series.cleaning.detections import normalise_variance
from microscope_core.series.error_bar_check import residuals_of
from microscope_core.series.noise.weights import weights_of
from microscope_core.series.runs.offsets import PartProblem, single_run_estimator

# The iteration ends when the log-variances change by less than this rms. Variances that are off by that much cost an
# error bar only 1 %.
_LOG_VARIANCE_TOLERANCE = 0.15
# The most fits of one part, which bounds the cost.
_MAX_FITS = 4
# The values that are tried for the standard deviation of the true log-variances between runs. They range from
# practically equal levels to unrelated ones.
_TRIAL_SPREADS = np.r_[1e-3, np.geomspace(0.02, 30, 60)]
# A run's variance is believed down to this fraction of the median, but only by a factor of two for each of its degrees
# of freedom. A few rounded values that happen to be equal must not take all the weight.
_MIN_RELATIVE_VARIANCE = 1e-12
# The first differences of white noise are correlated, so their mean square has this many degrees of freedom per sample.
_DOF_PER_DIFFERENCE = 2 / 3
# A run is fitted by itself only if it has more than this many degrees of freedom for each parameter. Otherwise that fit
# would leave too little residual to measure the noise by.
_MIN_DOF_PER_PARAMETER = 5


@frozen(eq=False)
class NormalisedFit:
    """The fit of a part of m samples, with each run divided by its noise amplitude.

    problem: the part's regression, with y and the design divided by `scale`.
    clean_fit: the fit of `problem`, with any outliers, steps and changes of the noise that were detected.
    scale: shape (m,), the relative noise amplitude of each sample's run.
    variance_inflation: the factor by which the fit's covariance should be raised, because `scale` is uncertain.
    """

    problem: Problem
    clean_fit: CleanFit
    scale: Floats
    variance_inflation: float


def fit_with_run_levels(
    part_problem: PartProblem, estimate: Callable[[Problem], CleanFit], *, level_is_known: bool = False
) -> NormalisedFit:
    """Estimate the runs' noise levels, and return the last fit with the levels that it used.

    estimate: fits one regression in stationary noise.
    level_is_known: the user has given the spectrum, and with it one level for all runs. A single fit is then made.
    """
    part = part_problem.part
    equal_levels = level_is_known or len(part.runs) == 1
    if equal_levels:
        log_variances: Floats = np.zeros(len(part.runs))
        posterior_variance = 0.0
    else:
        log_variances, posterior_variance = _initial_log_variances(part_problem)
    for _ in range(_MAX_FITS):
        scale = np.exp(log_variances / 2)[part.run_index]
        problem = _divide_by_scale(part_problem.problem, scale)
        result = estimate(problem)
        residuals = residuals_of(result.fit, result.problem)
        if equal_levels or is_rounding(residuals, problem.y[problem.valid]):
            break
        chi2, dof = _chi2_by_run(part_problem, problem, result, residuals)
        previous = log_variances
        log_variances, posterior_variance = _shrink_log_variances(np.exp(previous) * np.abs(chi2) / dof, dof)
        # A run's change counts by its share of the samples, plus its share of the weight, which favours quiet runs.
        importance = dof / dof.sum() + special.softmax(np.log(dof) - log_variances)
        if np.cov(log_variances - previous, aweights=importance, ddof=0) < _LOG_VARIANCE_TOLERANCE**2:
            break
    return NormalisedFit(problem, result, scale, float(np.exp(posterior_variance)))


def _chi2_by_run(
    part_problem: PartProblem, problem: Problem, result: CleanFit, residuals: Floats
) -> tuple[Floats, Floats]:
    """Return each run's contribution to χ² = rᵀ C⁻¹ r, up to a common factor, and each run's degrees of freedom.

    `result` is the fit of `problem`, and `residuals` are its residuals. C is the noise covariance that it assumed.
    """
    noise = Noise.of(result.fit, result.problem, on_circle=False)  # reuses the fit's solver if it can
    valid = result.problem.valid  # without any samples that were masked as outliers
    weights = weights_of(result.fit, result.problem)[part_problem.varying_columns]
    residuals, dof = _single_run_residuals(part_problem, evolve(problem, valid=valid), weights, residuals)
    weighted = noise.weigh(noise.solver.pad(residuals / noise.unit), chi2=1.0)[0, : len(valid)]  # C⁻¹ r
    return part_problem.part.sum_by_run(weighted * residuals * valid), dof


def largest_single_run_improvement(part_problem: PartProblem, scale: Floats) -> float:
    """Return the largest fraction by which fitting one run by itself lowers that run's residual variance.

    A large fraction means that the run disagrees with the others. The fits are ordinary least squares of the part
    divided by `scale`, and the variances are those of the residual's first differences.
    """
    common, single = _difference_variances(part_problem, scale)
    ratios = np.divide(single, common, out=np.ones(len(single)), where=common > 0)
    return float(np.max(1 - ratios))


def _difference_variances(part_problem: PartProblem, scale: Floats) -> tuple[Floats, Floats]:
    """Return each run's mean squared first difference of the residual: for the common fit, and for its own fit.

    Both fits are ordinary least squares of the part divided by `scale`.
    """
    problem = _divide_by_scale(part_problem.problem, scale)
    fit = Regression.of(problem).white_fit()
    common_residuals = residuals_of(fit, problem)
    weights = weights_of(fit, problem)[part_problem.varying_columns]
    single_residuals = _single_run_residuals(part_problem, problem, weights, common_residuals)[0]
    run_of_sample = part_problem.part.run_index[problem.valid]
    within_run = np.diff(run_of_sample) == 0
    run_of_difference = run_of_sample[1:][within_run]

    def mean_squares(residuals: Floats) -> Floats:
        """Return each run's mean squared difference between successive valid samples."""
        squares = np.diff(residuals[problem.valid])[within_run] ** 2
        return np.bincount(run_of_difference, squares) / np.bincount(run_of_difference)

    return mean_squares(common_residuals), mean_squares(single_residuals)


def _divide_by_scale(problem: Problem, scale: Floats) -> Problem:
    """Return the problem with y and the design divided by `scale`, and with a fresh compute budget.

    The measurement uncertainties are not divided, because they are already relative to each run's level.
    """
    accuracy = Accuracy.of(problem.design.shape, exact=problem.accuracy.exact)
    return evolve(normalise_variance(problem, scale), errors=problem.errors, accuracy=accuracy)


def _single_run_residuals(
    part_problem: PartProblem, problem: Problem, weights: Floats, residuals: Floats
) -> tuple[Floats, Floats]:
    """Return the residuals after each run has been fitted by itself, shape (m,), and each run's degrees of freedom.

    With these residuals, a run whose signal disagrees with the other runs' is not mistaken for a noisy run.

    weights: the common fit's ∂values/∂y for the regressors that vary within a run.
    residuals: the common fit's residuals.
    """
    residuals = residuals.copy()
    dof = np.maximum(part_problem.part.sum_by_run(problem.valid) - 1, 1)  # the run's offset takes one
    for run, run_slice in enumerate(part_problem.part.run_slices):
        if dof[run] <= _MIN_DOF_PER_PARAMETER * len(weights):
            continue
        valid = problem.valid[run_slice]
        columns = problem.design[run_slice, part_problem.varying_columns]
        fitted, combination = single_run_estimator(weights[:, run_slice], columns, valid)
        corrections = combination @ (weights[:, run_slice] @ residuals[run_slice])
        model_change = columns[:, fitted] @ corrections
        residuals[run_slice] -= model_change - model_change[valid].mean()
        dof[run] -= len(fitted)
    return residuals, dof


def _initial_log_variances(part_problem: PartProblem) -> tuple[Floats, float]:
    """Return starting values for the runs' log-variances, and their mean posterior variance.

    They come from the residual's first differences, to which red noise contributes little.
    """
    part = part_problem.part
    log_variances: Floats = np.zeros(len(part.runs))
    dof = np.maximum(_DOF_PER_DIFFERENCE * (part.sum_by_run(part_problem.problem.valid) - 1), 1)
    # The second round is weighted, so that the noise of loud runs does not reach quiet runs through the common fit.
    for _ in range(2):
        variances = _difference_variances(part_problem, np.exp(log_variances / 2)[part.run_index])[1]
        log_variances, posterior_variance = _shrink_log_variances(np.exp(log_variances) * variances, dof)
    return log_variances, posterior_variance


def _shrink_log_variances(variances: Floats, dof: Floats) -> tuple[Floats, float]:
    """Return the runs' shrunk log-variances, relative to their mean, and those logarithms' mean posterior variance.

    `variances` are measured with `dof` degrees of freedom each. The true log-variances are taken to be normally
    distributed, with the spread that maximises the restricted likelihood (empirical Bayes).
    """
    relative_floor = np.maximum(0.5 ** np.minimum(dof, 100), _MIN_RELATIVE_VARIANCE)
    floor = np.maximum(relative_floor * np.median(variances), np.finfo(float).tiny)
    # The logarithm of χ²/ν has the mean ψ(ν/2) − ln(ν/2), which is removed, and the variance ψ′(ν/2).
    measured = np.log(np.maximum(variances, floor)) - special.digamma(dof / 2) + np.log(dof / 2)
    sampling_variances = special.polygamma(1, dof / 2)
    # These arrays have a row for each trial spread and a column for each run.
    weights = 1 / (sampling_variances + _TRIAL_SPREADS[:, None] ** 2)
    deviations = measured - (weights @ measured / weights.sum(axis=1))[:, None]
    deviances = np.sum(weights * deviations**2 - np.log(weights), axis=1) + np.log(weights.sum(axis=1))
    best = np.argmin(deviances)
    retained = _TRIAL_SPREADS[best] ** 2 * weights[best]  # the fraction of each deviation that is believed
    # The posterior mean plus half the posterior variance is the logarithm of the expected variance.
    log_variances = retained * (deviations[best] + sampling_variances / 2)
    posterior_variance = float(np.average(retained * sampling_variances, weights=dof))
    return log_variances - np.average(log_variances, weights=dof), posterior_variance
