"""Supplies a fit's weights and gap-filled residuals if its estimator did not return them.

A linear estimator gives values = W y, and the matrix W = ∂values/∂y, shape (k, n), is called its weights. The checks
and the error propagation need W, but returning it is optional for an estimator. The substitute is the W of generalised
least squares (GLS) in the fit's own noise spectrum.

A `Problem` is the regression y = design @ θ + noise for n samples and k parameters, with its mask of valid samples.
"""

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import AnalysisError
from microscope_core.numerics.assumed_noise import gls_in_assumed_noise
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression

# The fraction of the record that is tapered at each end, so that the FFT does not join the two ends. A longer taper
# would leak less noise, but lose more data. The estimator adam has the same default.
_END_TAPER = 0.015


def weights_of(fit: Fit, problem: Problem) -> Floats:
    """Return the estimator's own weights, shape (k, n), or else those of GLS in its noise.

    In stationary noise on a grid these are taken as if the series had no gaps, and so apply to residuals whose
    gaps have been filled.
    """
    if fit.weights is not None:
        return fit.weights
    if problem.times is not None or fit.white_variances is not None:
        gls = gls_in_assumed_noise(fit, problem) or Regression.of(problem).white_fit()
        assert gls.weights is not None
        return gls.weights
    samples = len(problem.y)
    taper = end_taper(samples, _END_TAPER)
    inverse_covariance = Circulant.of(fit.noise, problem.fs, fft.next_fast_len(samples, real=True))
    weighted = inverse_covariance.apply(problem.design.T * taper)[:, :samples] * taper
    return unbiased_weights(weighted, problem.design.T)


def unbiased_weights(weights: Floats, columns: Floats) -> Floats:
    """Return the linear combinations W of the rows of `weights` that are unbiased: W @ columns.T is the identity.

    `weights`, the regressors `columns` and the result all have shape (k, n).
    """
    return inverse_gain(weights @ columns.T) @ weights


def inverse_gain(gain: Floats) -> Floats:
    """Return the inverse of `gain`, shape (k, k), which is the response of k estimates to k parameters.

    The matrix is first scaled to a unit diagonal, as the parameters' units may differ vastly. Raise AnalysisError if it
    is singular.
    """
    scales = np.sqrt(np.abs(np.diag(gain)))
    try:
        inverse: Floats = np.linalg.inv(gain / np.outer(scales, scales)) / np.outer(scales, scales)
    except np.linalg.LinAlgError as error:
        raise AnalysisError("The valid samples do not determine every parameter. Remove a regressor.") from error
    return inverse


def with_weights_and_residuals(fit: Fit, problem: Problem) -> Fit:
    """Return `fit` with weights and with gap-filled residuals, computing whichever of the two it lacks."""
    fit = evolve(fit, weights=weights_of(fit, problem))
    if fit.residuals is not None:
        return fit
    residuals = np.where(problem.valid, problem.y - problem.design @ fit.values, 0.0)
    filled, converged = filled_residuals(residuals, fit, problem)
    return evolve(fit, residuals=filled, converged=fit.converged and converged)


def filled_residuals(residuals: Floats, fit: Fit, problem: Problem) -> tuple[Floats, bool]:
    """Return `residuals` with their conditional mean under the fit's noise in the gaps, and whether that converged."""
    if problem.valid.all() or not residuals.any():
        return residuals, True
    noise = Noise.of(fit, problem)
    # The solver works in units of `noise.unit` on a padded series. Its error may add up to 1 to χ².
    return noise.unit * noise.fill(residuals, chi2=1.0)[: len(residuals)], noise.converged
