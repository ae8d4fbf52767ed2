"""What the later steps of an analysis need from an estimator's fit, derived from the public fields of that fit.

The cleaning, the checks and the frequency scan all work in the noise that the fit assumed. A `Fit` states that noise by
its spectrum and, optionally, by a white variance for each sample. Everything here follows from those two, so every
estimator is treated alike, whoever wrote it.

A fit that comes from this package's own solvers is a `NoiseFit`, which also carries its solver and its filled rows.
They serve only as a cache: using them saves time, and changes the answers only within the solvers' tolerances.
"""

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.noise import Noise, NoiseFit
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.white_variance import split_white_noise


def with_white_variances(fit: Fit, problem: Problem) -> Fit:
    """Return the fit of a problem with measurement uncertainties, with `white_variances` if the estimator gave none.

    The default takes the white noise to follow the uncertainties, at the level that the residual shows.
    """
    if fit.white_variances is not None or problem.errors is None:
        return fit
    regression = Regression.of(problem, free_offset=True)
    if regression.noise_free:
        return fit
    extra_variances, _ = split_white_noise(regression, fit.noise.times(regression.scale**-2))
    assert extra_variances is not None
    return evolve(fit, white_variances=extra_variances * regression.scale**2)


def gls_in_assumed_noise(fit: Fit, problem: Problem) -> NoiseFit | None:
    """Return the generalised least-squares (GLS) fit of `problem` in the noise that `fit` assumed, with its solver.

    Its `rows` hold a basis of the regressors and then the residual. Returns None if the data hold no noise.
    """
    noise = Noise.of(fit, problem, on_circle=False)
    if cached_solution(fit, noise) is not None:
        assert isinstance(fit, NoiseFit)
        return fit
    regression = Regression.of(problem, free_offset=True)
    if regression.noise_free:
        return None
    noise = Noise.described_by(fit, problem, regression.scale)
    gls = regression.to_fit(noise.fit(regression))
    assert isinstance(gls, NoiseFit)
    return gls


def log_likelihood_of(fit: Fit, problem: Problem) -> float | None:
    """Return the Gaussian log-likelihood of the valid samples in the noise that `fit` assumed, or None without noise.

    It is −(χ² + ln det C + n ln 2π)/2, for the covariance C of the n valid samples and the GLS fit's χ².
    """
    gls = gls_in_assumed_noise(fit, problem)
    if gls is None:
        return None
    constant = np.count_nonzero(problem.valid) * np.log(2 * np.pi)
    return float(-(gls.chi2 + gls.noise_with_solver.log_determinant + constant) / 2)


def cached_solution(fit: Fit, noise: Noise) -> tuple[Floats, Floats] | None:
    """Return the filled rows and the coefficients of `fit`, if it holds them and they were solved in this `noise`.

    The rows are the regression's basis and then its residual, as in `NoiseFit`. The caller must not change them.
    """
    if not isinstance(fit, NoiseFit):
        return None
    own = fit.noise_with_solver
    if own.spectrum is noise.spectrum and np.array_equal(own.valid, noise.valid):
        return fit.rows, fit.coefficients
    return None
