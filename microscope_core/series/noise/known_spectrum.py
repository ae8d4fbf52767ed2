"""Generalised least squares with a spectrum that a fit has already given."""

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import AnalysisError
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression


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


def refit_in_time(problem: Problem, fit: Fit) -> Fit:
    """GLS in the time domain with the fit's spectrum: every frequency, the valid samples only, and no bands."""
    regression = Regression.of(evolve(problem, noise=fit.noise))
    if regression.noise_free or regression.noise is None:
        return fit
    solver = GapSolver(Circulant.of(regression.noise, problem.fs, regression.padded_size()), problem.valid)
    rows = solver.pad(regression.basis, regression.residual)
    solution = solver.regress(rows)
    refit = evolve(
        fit,
        values=solution.coefficients,
        covariance=solution.covariance,
        noise=regression.noise,
        converged=fit.converged and solution.converged,
        weights=solver.weights(rows, solution),
        residuals=rows[-1],
    )
    return regression.to_fit(refit)


def filled_residuals(problem: Problem, fit: Fit) -> Floats:
    """The fit's own; if it has none, the residuals with their conditional mean in the gaps."""
    if fit.residuals is not None:
        return fit.residuals
    samples = len(problem.y)
    solver = GapSolver(Circulant.of(fit.noise, problem.fs, Regression.of(problem).padded_size()), problem.valid)
    rows = solver.pad(np.where(problem.valid, problem.y - problem.design @ fit.values, 0.0))
    solver.fill(rows, absolute=1.0)
    return rows[0, :samples]
