"""Turns a fit at uneven times into an equivalent fit in white noise, by the innovations of its Kalman filter.

The test of the error bars (`series/error_bar_check.py`) takes Fourier transforms, and so needs stationary noise on a
grid. If the noise's covariance is C = L Lᵀ, the Kalman filter computes the innovations L⁻¹ y. Under the fitted model
they are white noise of unit variance, one value for each valid sample, and so can be treated as evenly spaced.

A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples. A fit's weights are ∂θ/∂y.
"""

from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.assumed_noise import gls_in_assumed_noise
from microscope_core.numerics.state_space import KalmanSolver
from microscope_core.series.cleaning.detections import normalise_variance
from microscope_core.series.noise.uncertainties import scale_of_noise
from microscope_core.series.noise.weights import weights_of


@frozen(eq=False)
class Whitener:
    """The Kalman filter of the noise that a fit assumed, with the regression that it whitens.

    kalman_filter: it works on a series that has been divided by `unit` and by `scale`.
    unit: a typical size of the noise, in the series' own unit.
    scale: a factor on each sample's noise, shape (n,). It is 1 unless all the noise follows measurement uncertainties.
    rows: a basis of the regressors and, last, the generalised least-squares (GLS) residual, shape (k + 1, n). They
        have been divided already.
    """

    kalman_filter: KalmanSolver
    unit: float
    scale: Floats
    rows: Floats

    @classmethod
    def of(cls, problem: Problem, fit: Fit) -> Self | None:
        """Return the filter for `fit`, an estimator's fit of `problem`, or None if the data hold no noise."""
        scale = scale_of_noise(fit, problem)
        if scale is not None:
            problem = normalise_variance(evolve(problem, errors=None), scale)
        gls = gls_in_assumed_noise(fit, problem)
        if gls is None:
            return None
        noise = gls.noise_with_solver
        return cls(noise.kalman_filter, noise.unit, np.ones(len(problem.y)) if scale is None else scale, gls.rows)


def whiten_fit(problem: Problem, full_fit: Fit, fit: Fit) -> tuple[Problem, Fit] | None:
    """Return the whitened problem, whose y is the whitened residual, and `fit` as it applies to that problem.

    The returned fit has the same values and covariance, with whitened weights and residuals, and a flat spectrum. The
    result is None if the data hold no noise.

    full_fit: the estimator's fit of all the parameters of `problem`.
    fit: the final fit, which may be of the leading parameters only.
    """
    whitener = Whitener.of(problem, full_fit)
    if whitener is None:
        return None
    count = len(problem.names)
    unwhitened = np.vstack([problem.design.T / whitener.scale / whitener.unit, whitener.rows])
    rows = np.zeros(unwhitened.shape)
    rows[:, problem.valid] = whitener.kalman_filter.innovations(unwhitened)
    design, basis, (residuals,) = np.split(rows, [count, len(rows) - 1])
    # The whitened weights of GLS lie in the span of the whitened basis, and respond to each basis vector as the
    # original weights do. Those two facts determine them.
    original_weights = weights_of(full_fit, problem)[: len(fit.names)]
    response = original_weights * whitener.scale @ whitener.rows[:-1].T * whitener.unit
    weights = np.linalg.solve(basis @ basis.T, response.T).T @ basis
    unit_white_noise = Spectrum(np.array([problem.fs / 2]), np.array([2 / problem.fs]))
    whitened_fit = evolve(fit, noise=unit_white_noise, weights=weights, residuals=residuals, noise_model=None)
    return Problem(residuals, design.T, problem.valid, problem.fs, names=problem.names), whitened_fit
