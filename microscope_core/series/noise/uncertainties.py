"""Weights a fit by the measurement uncertainties that come with the samples: `sigma`, the "stated errors" of messages.

Only the uncertainties' ratios are believed; the noise's overall level is fitted. In coloured noise they can mean two
things:

1. They are the standard deviation of the noise's white component, and the coloured component is stationary.
2. They scale all of the noise, so that the series divided by them is stationary.

The first meaning is assumed, unless a likelihood-ratio test clearly prefers the second. An estimator that cannot model
the first gets the second. This module also replaces uncertainties that depend on the noise itself, as √counts does.

A `Problem` is the regression y = design @ θ + noise for n samples. Its `errors` are the uncertainties.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, add_diagnostics, doubt, note, warning
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.assumed_noise import log_likelihood_of, with_white_variances
from microscope_core.numerics.noise import without_solver
from microscope_core.series.cleaning.detections import normalise_variance
from microscope_core.series.error_bar_check import significance_of_sum
from microscope_core.series.noise.weights import weights_of, with_weights_and_residuals

# The user is warned if the residuals' scatter differs from the uncertainties by this factor or more, either way.
_SCATTER_WARNING_FACTOR = 1.25
# The second meaning is preferred only if it lowers the deviance, −2 ln likelihood, by this much, which is about 3σ.
_MIN_DEVIANCE_GAIN = 10.0
# That threshold rises by this much for each valid sample, to cover the error of the two approximate log-determinants.
_DETERMINANT_ERROR_PER_SAMPLE = 0.005
# The significance, in σ, from which the uncertainties are taken to be correlated with the noise itself. Chance alone
# should hardly ever reach it, since the user's uncertainties are then replaced.
_CORRELATION_THRESHOLD = 4.0
# The two meanings differ only in coloured noise. The noise counts as coloured if its spectrum spans over this factor.
_COLOURED_RATIO = 3.0
# They also differ only if the uncertainties vary: here, if their logarithms' standard deviation exceeds this, or 10 %.
_MIN_LOG_SPREAD = 0.1
# The note for when the test has chosen the second meaning.
_SCALING_PREFERRED = "The stated errors describe the coloured noise too, so all the noise was taken to follow them."
# The message for when the second meaning was used without a test, although the choice matters.
_SCALING_ASSUMED = (
    "The noise is coloured, and this estimator takes all of it to follow the stated errors. Unless it does, the error "
    "bars are not to be trusted. mecm, karma and the named models give those errors to the white part alone."
)


def fit_with_uncertainties(
    problem: Problem, estimate: Callable[[Problem], Fit], *, as_white: bool, psd_is_estimated: bool
) -> Fit:
    """Return the fit of a problem that has measurement uncertainties, under whichever meaning of them applies.

    estimate: fits one problem with the chosen estimator.
    as_white: the estimator can take the uncertainties as the white component. Otherwise they scale all the noise.
    psd_is_estimated: the estimator takes the noise's power spectral density from the data, not from the user.
    """
    assert problem.errors is not None
    scale = _relative_uncertainties(problem)
    scaled_problem = normalise_variance(evolve(problem, errors=None), scale)  # y and the design, divided by `scale`
    scaled_fit = estimate(scaled_problem)
    white_fit = with_white_variances(estimate(problem), problem) if as_white else None
    likelihoods = None if white_fit is None else _log_likelihoods(white_fit, problem, scaled_fit, scaled_problem)
    notes: tuple[Diagnostic, ...] = ()
    if white_fit is not None and likelihoods is not None:
        log_jacobian = 2 * np.log(scale[problem.valid]).sum()  # for the division of the data by `scale`
        white_deviance = -2 * likelihoods[0]
        scaled_deviance = -2 * likelihoods[1] + log_jacobian
        threshold = _MIN_DEVIANCE_GAIN + _DETERMINANT_ERROR_PER_SAMPLE * np.count_nonzero(problem.valid)
        if white_deviance - scaled_deviance < threshold:
            return add_diagnostics(white_fit, *_scatter_warnings(problem, white_fit, problem.errors))
        notes = (note(Code.STATED_ERRORS, _SCALING_PREFERRED),)
    elif psd_is_estimated and _is_coloured(scaled_fit, problem.fs) and _is_variable(scale[problem.valid]):
        scaled_fit = add_diagnostics(scaled_fit, doubt(Code.NOISE_MISFIT, _SCALING_ASSUMED))
    if scaled_fit.weights is None and problem.times is None:  # the substitute weights need a filled residual
        scaled_fit = with_weights_and_residuals(scaled_fit, scaled_problem)
    # Drop the solver, and convert the weights and the residuals back to the series' own unit.
    return evolve(
        without_solver(scaled_fit),
        weights=weights_of(scaled_fit, scaled_problem) / scale,
        residuals=None if scaled_fit.residuals is None else scaled_fit.residuals * scale,
        white_variances=None,
        log_likelihood=None,
        diagnostics=(*scaled_fit.diagnostics, *notes, *_scatter_warnings(problem, scaled_fit, problem.errors)),
    )


def _log_likelihoods(
    white_fit: Fit, problem: Problem, scaled_fit: Fit, scaled_problem: Problem
) -> tuple[float, float] | None:
    """Return the log-likelihoods of the two fits, each of its own problem, or None if the data hold no noise.

    The estimator's own are used only if it gave both, since two conventions could differ by a constant.
    """
    if white_fit.log_likelihood is not None and scaled_fit.log_likelihood is not None:
        return white_fit.log_likelihood, scaled_fit.log_likelihood
    white = log_likelihood_of(white_fit, problem)
    scaled = log_likelihood_of(scaled_fit, scaled_problem)
    return None if white is None or scaled is None else (white, scaled)


def scale_of_noise(fit: Fit, problem: Problem) -> Floats | None:
    """Return the factor on each sample's noise, shape (n,), if `fit` took all of the noise to follow the uncertainties.

    The fit's spectrum is then that of the series divided by this factor. Otherwise the result is None.
    """
    if problem.errors is None or fit.white_variances is not None:
        return None
    return _relative_uncertainties(problem)


def _relative_uncertainties(problem: Problem) -> Floats:
    """Return the problem's measurement uncertainties divided by their median, shape (n,)."""
    assert problem.errors is not None
    return problem.errors / float(np.median(problem.errors[problem.valid]))


def _is_coloured(fit: Fit, fs: float) -> bool:
    """Return whether the fit's noise spectrum is far from flat over the two decades below the Nyquist frequency."""
    density = fit.noise(np.geomspace(fs / 200, fs / 2, 20))
    return bool(density.max() > _COLOURED_RATIO * density.min())


def _is_variable(uncertainties: Floats) -> bool:
    """Return whether the uncertainties differ enough from sample to sample for their meaning to matter."""
    return bool(np.std(np.log(uncertainties)) > _MIN_LOG_SPREAD)


def _scatter_warnings(problem: Problem, fit: Fit, errors: Floats) -> tuple[Diagnostic, ...]:
    """Return a warning if the residuals scatter much more or less than the `errors`, and otherwise an empty tuple."""
    scatter = float(np.std(((problem.y - problem.design @ fit.values) / errors)[problem.valid]))
    if 1 / _SCATTER_WARNING_FACTOR < scatter < _SCATTER_WARNING_FACTOR:
        return ()
    message = f"The residuals scatter {scatter:.3g} times as much as the stated errors."
    return (warning(Code.STATED_ERRORS, f"{message} The error bars follow the scatter."),)


def decouple_uncertainties(problem: Problem, sigma: Floats, complete: Flags) -> tuple[Problem, tuple[Diagnostic, ...]]:
    """Replace uncertainties that are correlated with the noise. Return the problem, and a warning if it has changed.

    Uncertainties such as √counts are smaller where the noise happens to be negative, so as weights they would pull the
    fit down. Their squares are then replaced by a linear function of the fitted model, and samples whose uncertainty is
    zero are used after all.

    sigma: shape (n,), the uncertainties as the user gave them, including any zeros.
    complete: shape (n,), the rows that have y and every regressor. No other row is ever used.
    """
    valid = problem.valid
    # Regress both y and the squared uncertainties on the design, with its columns scaled and a constant added.
    design = problem.design[valid]
    column_scales = np.abs(design).max(axis=0) + np.finfo(float).tiny
    design = np.column_stack([design / column_scales, np.ones(len(design))])
    targets = np.column_stack([problem.y[valid], sigma[valid] ** 2])
    given_variances = targets[:, 1]
    coefficients = np.linalg.lstsq(design, targets)[0]
    residuals = targets - design @ coefficients
    if np.std(residuals[:, 1]) < 1e-6 * np.mean(given_variances):  # the design alone explains the uncertainties
        return problem, ()
    # Correlate the two residuals' first differences, to which slow noise contributes little.
    differences = np.diff(residuals, axis=0)
    if significance_of_sum(differences[:, 0] * differences[:, 1]) < _CORRELATION_THRESHOLD:
        return problem, ()

    model = problem.design / column_scales @ coefficients[:-1, 0]
    degree = 1 if np.ptp(model[valid]) > 0 else 0
    variances = np.polynomial.Polynomial.fit(model[valid], given_variances, degree)(model)
    # The floor keeps the variances positive where the straight line would reach zero.
    errors = np.sqrt(np.maximum(variances, np.mean(given_variances) / 100))
    message = (
        "The stated errors rise and fall with the noise itself, as √counts does, and would bias the fit. Only their "
        "part that follows the fitted model was kept, and samples with an error of zero were used after all."
    )
    valid = valid | (complete & (sigma == 0))
    return evolve(problem, errors=errors, valid=valid), (warning(Code.STATED_ERRORS, message),)
