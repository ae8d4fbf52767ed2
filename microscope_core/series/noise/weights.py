"""A fit's weights and filled residuals, where its estimator gives none."""

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import AnalysisError
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.precision import Circulant


def weights_of(fit: Fit, problem: Problem) -> Floats:
    """∂values/∂y, shape (k, n). If the estimator gives none: those of complete-data GLS with its spectrum."""
    if fit.weights is not None:
        return fit.weights
    samples = len(problem.y)
    taper, size = end_taper(samples, 0.015), fft.next_fast_len(samples, real=True)
    weighted = Circulant.of(fit.noise, problem.fs, size).apply(problem.design.T * taper)[:, :samples] * taper
    return normalised(weighted, problem.design.T)


def normalised(weights: Floats, columns: Floats) -> Floats:
    """The mix of the `weights` that gives each of the `columns`, both shape (k, n), a response of exactly one."""
    return inverse_gain(weights @ columns.T) @ weights


def inverse_gain(gain: Floats) -> Floats:
    scales = np.sqrt(np.abs(np.diag(gain)))
    try:
        inverse: Floats = np.linalg.inv(gain / np.outer(scales, scales)) / np.outer(scales, scales)
    except np.linalg.LinAlgError as error:
        raise AnalysisError("The valid samples do not determine every parameter. Remove a regressor.") from error
    return inverse


def completed(fit: Fit, problem: Problem) -> Fit:
    """With weights, and with residuals that have their conditional mean in the gaps."""
    fit = evolve(fit, weights=weights_of(fit, problem))
    if fit.residuals is not None:
        return fit
    residuals = np.where(problem.valid, problem.y - problem.design @ fit.values, 0.0)
    filled, converged = filled_residuals(residuals, fit, problem)
    return evolve(fit, residuals=filled, converged=fit.converged and converged)


def filled_residuals(residuals: Floats, fit: Fit, problem: Problem) -> tuple[Floats, bool]:
    """With their conditional mean in the gaps, under the fit's noise; and whether that solve converged."""
    if problem.valid.all() or not residuals.any():
        return residuals, True
    noise = Noise.of(fit, problem)
    return noise.unit * noise.fill(residuals, chi2=1.0)[: len(residuals)], noise.converged
