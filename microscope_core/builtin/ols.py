"""Ordinary least squares."""

from typing import ClassVar

import numpy as np
from attrs import frozen

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    add_diagnostics,
    warning,
)
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.regression import Regression


@frozen
class Ols:
    """Ordinary least squares on the valid samples (a baseline: its error bars assume white noise)."""

    handles_gaps: ClassVar = True
    known_failures: ClassVar = {"coverage": "its error bars assume white noise"}

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        regression = Regression.of(problem)
        fit, residual = regression.white_fit(), regression.residual
        pairs = max(int(np.count_nonzero(problem.valid[1:] & problem.valid[:-1])), 1)
        correlation = residual[1:] @ residual[:-1] / pairs
        if regression.noise_free or abs(correlation) < max(0.1, 4 / np.sqrt(pairs)):
            return fit
        message = (
            f"Neighbouring residuals are correlated ({correlation:+.2f}), so the error bars of ols are wrong. "
            "Use an estimator that learns the noise spectrum."
        )
        return add_diagnostics(fit, warning(Code.NOISE_MISFIT, message))
