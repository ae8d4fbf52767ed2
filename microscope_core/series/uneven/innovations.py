"""Turns a fit at uneven times into an equivalent fit in white noise, by the innovations of its Kalman filter.

The test of the error bars (`series/error_bar_check.py`) takes Fourier transforms, and so needs stationary noise on a
grid. If the noise's covariance is C = L Lᵀ, the Kalman filter computes the innovations L⁻¹ y. Under the fitted model
they are white noise of unit variance, one value for each valid sample, and so can be treated as evenly spaced.

A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples. A fit's weights are ∂θ/∂y.
"""

import numpy as np
from attrs import evolve

from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.noise import NoiseFit
from microscope_core.numerics.state_space import KalmanSolver


def whiten_fit(problem: Problem, full_fit: NoiseFit, fit: Fit) -> tuple[Problem, Fit]:
    """Return the whitened problem, whose y is the whitened residual, and `fit` as it applies to that problem.

    The returned fit has the same values and covariance, with whitened weights and residuals, and a flat spectrum.

    full_fit: the estimator's fit of all the parameters of `problem`, which still holds its Kalman filter.
    fit: the final fit, which may be of the leading parameters only.
    """
    solver = full_fit.noise_with_solver.solver
    unit = full_fit.noise_with_solver.unit  # the solver works on the series divided by this
    assert isinstance(solver, KalmanSolver) and full_fit.weights is not None
    # Whiten the design and `full_fit.rows`, which holds a basis of the regressors and, last, the residual.
    count = len(problem.names)
    rows = np.zeros((count + len(full_fit.rows), len(problem.valid)))
    rows[:, problem.valid] = solver.innovations(np.vstack([problem.design.T / unit, full_fit.rows]))
    design, basis, (residuals,) = np.split(rows, [count, len(rows) - 1])
    # The whitened weights lie in the span of the whitened basis, and respond to each basis vector as the original
    # weights do. Those two facts determine them.
    response = full_fit.weights[: len(fit.names)] @ full_fit.rows[:-1].T * unit
    weights = np.linalg.solve(basis @ basis.T, response.T).T @ basis
    unit_white_noise = Spectrum(np.array([problem.fs / 2]), np.array([2 / problem.fs]))
    whitened_fit = evolve(fit, noise=unit_white_noise, weights=weights, residuals=residuals, noise_model=None)
    return Problem(residuals, design.T, problem.valid, problem.fs, names=problem.names), whitened_fit
