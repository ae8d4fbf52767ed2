"""The M-ECM estimator and filler."""

from typing import ClassVar

import numpy as np
from attrs import field, frozen, validators
from numpy.typing import NDArray

from microscope_core import Fit, Problem, Series
from microscope_core.numerics import (
    Circulant,
    GapSolver,
    Regression,
    alternate,
    conditional_fill,
    first_autoregression,
)


@frozen
class _Iteration:
    max_iterations: int = field(default=30, validator=validators.ge(1))

    def _learn(self, regression: Regression, rng: np.random.Generator) -> tuple[Fit, GapSolver]:
        fs, size = regression.fs, regression.padded_size()
        # Fitted inside the gap-free stretches, this first spectrum is free of the gaps' leakage.
        first = first_autoregression(regression, 64).spectrum(fs, 8192)
        return alternate(regression, first, lambda noise: Circulant.of(noise, fs, size), self.max_iterations, rng)


@frozen
class Mecm(_Iteration):
    """Exact generalised least squares across the gaps, with the noise spectrum learnt from the data.

    From an autoregressive first spectrum, it alternates two steps. E: fill the data and every regressor with their
    conditional means. CM: update θ by weighted least squares, then the spectrum from the conditional periodogram.
    The covariance is (A_oᵀ C_oo⁻¹ A_o)⁻¹.
    """

    handles_gaps: ClassVar = True
    extrapolates_spectrum: ClassVar = True
    takes_errors: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        regression = Regression.of(problem, free_offset=True)
        if regression.noise_free:
            return regression.white_fit()
        return regression.to_fit(self._learn(regression, rng)[0])


@frozen
class MecmFiller(_Iteration):
    """The conditional mean of the missing samples, with the noise spectrum learnt from the data.

    draw: give a conditional draw instead, which has the noise's full variance inside the gaps.
    """

    draw: bool = False

    def fill(self, series: Series, rng: np.random.Generator) -> NDArray[np.floating]:
        return conditional_fill(series, lambda regression: self._learn(regression, rng), rng if self.draw else None)
