"""Ordinary least squares: the estimator `ols`, a baseline for those that allow for coloured noise.

Its covariance s² (AᵀA)⁻¹, with A the design and s² the residual's variance, is right only for white noise. So it tests
the residual's autocorrelation at a lag of one sample, and warns if the noise is plainly not white.
"""

from typing import ClassVar

import numpy as np
from attrs import frozen

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import add_diagnostics, warning
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.regression import Regression

# An autocorrelation below this gives no warning. In AR(1) noise it changes the error of a mean by about 10 %.
_NEGLIGIBLE_CORRELATION = 0.1
# Nor does one within this many standard errors of zero. For white noise the standard error is 1/√(pairs of samples).
_SIGNIFICANT_SIGMAS = 4


@frozen
class Ols:
    """Ordinary least squares on the valid samples (a baseline: its error bars assume white noise)."""

    handles_gaps: ClassVar = True
    equivalent_noise: ClassVar = "white"
    # `microscope plugins check` expects this estimator to fail its test that the error bars cover the truth.
    known_failures: ClassVar = {"coverage": "its error bars assume white noise"}

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the fit, with a warning if neighbouring residuals are correlated. `rng` is not used."""
        regression = Regression.of(problem)
        fit = regression.white_fit()
        residual = regression.residual  # it has unit rms on the valid samples, and is zero in the gaps
        pairs = max(int(np.count_nonzero(problem.valid[1:] & problem.valid[:-1])), 1)
        correlation = residual[1:] @ residual[:-1] / pairs
        threshold = max(_NEGLIGIBLE_CORRELATION, _SIGNIFICANT_SIGMAS / np.sqrt(pairs))
        if regression.noise_free or abs(correlation) < threshold:
            return fit
        message = (
            f"Neighbouring residuals are correlated ({correlation:+.2f}), so the error bars of ols are wrong. "
            "Use an estimator that learns the noise spectrum."
        )
        return add_diagnostics(fit, warning(Code.NOISE_MISFIT, message))
