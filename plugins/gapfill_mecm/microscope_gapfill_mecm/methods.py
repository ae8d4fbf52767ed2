"""M-ECM, modified expectation-conditional-maximisation (Baghi et al. 2016, arXiv:1608.08530): estimator and gap filler.

The model is y = A θ + stationary Gaussian noise, where the noise's power spectral density (PSD) is unknown and some
samples are missing. The first PSD is that of an autoregressive model, from Burg's method. Then these steps repeat:

1. Expectation: fill the gaps of the data and of every regressor with their conditional mean, under the current PSD.
2. Conditional maximisation over θ: fit the filled series by generalised least squares (GLS).
3. Conditional maximisation over the PSD: smooth the filled residual's periodogram by penalised Whittle likelihood.

The publication adds the power that the gaps hide to the periodogram. Here the periodogram is divided by the fraction
of the power that is seen, which reaches the same PSD sooner. The iteration is `microscope_core.numerics.alternate`.
This file supplies its first PSD and its model of the covariance, which is a circulant embedding.
"""

from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen, validators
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
from microscope_gapfill_mecm import references

# The highest order of the first, autoregressive model. It need only follow the broad shape of the PSD.
_FIRST_MAX_ORDER = 64
# The first PSD is tabulated at the frequencies of an FFT of this many samples, far finer than that order resolves.
_FIRST_PSD_SIZE = 8192


@frozen
class _MecmBase:
    """The option and the iteration that the estimator and the gap filler share.

    max_iterations: the most updates of the PSD.
    """

    bibtex: ClassVar = references.MECM
    max_iterations: int = field(default=30, validator=validators.ge(1))

    def _fit_with_noise(self, regression: Regression, rng: np.random.Generator) -> tuple[Fit, GapSolver]:
        """Run M-ECM. Return the fit of the regression's residual on its basis, and the solver with the final PSD."""
        fs = regression.fs
        size = regression.padded_size()
        if regression.noise is not None:  # an earlier fit's PSD is a better start than any new one
            first_psd = evolve(regression.noise)
        else:
            # This model is fitted inside the gap-free stretches, so its PSD is free of the gaps' spectral leakage.
            first_psd = first_autoregression(regression, _FIRST_MAX_ORDER).spectrum(fs, _FIRST_PSD_SIZE)
        return alternate(regression, first_psd, lambda psd: Circulant.of(psd, fs, size), self.max_iterations, rng)


@frozen
class Mecm(_MecmBase):
    """Exact generalised least squares across the gaps, with the noise spectrum learnt from the data.

    The covariance of the result is (A_oᵀ C_oo⁻¹ A_o)⁻¹, where A is the design, C is the noise's covariance, and o marks
    the observed samples.
    """

    # The estimator takes a series with gaps, so no gap filler runs before it.
    handles_gaps: ClassVar = True
    # Its PSD is only extrapolated to the lowest frequencies, so the pipeline refits offsets and trends.
    extrapolates_spectrum: ClassVar = True
    # It can use a measurement uncertainty for each sample.
    takes_errors: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the fit of the regression `problem`. Data without any noise get ordinary least squares."""
        regression = Regression.of(problem, free_offset=True)
        if regression.noise_free:
            return regression.white_fit()
        fit, _ = self._fit_with_noise(regression, rng)
        return regression.to_fit(fit)


@frozen
class MecmFiller(_MecmBase):
    """The conditional mean of the missing samples, with the noise spectrum learnt from the data.

    draw: give a conditional draw instead, which has the noise's full variance inside the gaps.
    """

    draw: bool = False

    def fill(self, series: Series, rng: np.random.Generator) -> NDArray[np.floating]:
        """Return the values of `series`, shape (n,), with the gaps filled and the valid samples unchanged."""
        draw_rng = rng if self.draw else None
        return conditional_fill(series, lambda regression: self._fit_with_noise(regression, rng), draw_rng)
