"""Iterated weighted least squares in the frequency domain: the estimator `adam`.

ADAM (Accelerometric Data Analysis for MICROSCOPE) is the method of Bergé et al., arXiv:2012.06484. It fits y = A θ +
noise to a series without gaps. It tapers the two ends of the series, and gives each frequency bin the weight 1/S(f),
where S is the noise's PSD. `fourier_fit.py` lists the steps and carries them out.
"""

from typing import ClassVar, Literal

import numpy as np
from attrs import field, frozen, validators

from microscope_core.builtin.fourier_fit import BandChoice, fit_in_frequency
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import InputError
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.regression import Regression


@frozen
class Adam:
    """Weighted least squares in the frequency domain, on complete or filled data.

    Each signal is fitted in the problem's bands, and the drift outside them, with weights 1/S(f) from the smoothed
    spectrum of the residual. The published method alternates between those two fits, each time subtracting all the
    estimates from the data. That loop is linear, so its fixed point is solved for directly here.

    taper: the fraction of the series that is tapered at each end, to limit spectral leakage from the ends.
    max_iterations: the greatest number of times that the noise spectrum is estimated.
    signal_bands: "all" fits every signal in all the bands. "own" fits each only in the bands where it lies, as the
        paper does: δ round f_EP, and the offcentring round 2 f_EP.
    drift_limit: the highest frequency, in Hz, at which the drift is fitted. The paper's is 1. None means no limit.

    The last two options act only on a problem that has bands.
    """

    taper: float = field(default=0.015, validator=[validators.ge(0), validators.le(0.5)])
    max_iterations: int = field(default=8, validator=validators.ge(1))
    signal_bands: Literal["all", "own"] = "all"
    drift_limit: float | None = field(default=None, validator=validators.optional(validators.gt(0)))

    # A gap filler must complete the series first.
    handles_gaps: ClassVar = False
    # The errors of offsets and trends rest on an extrapolation of the PSD to low frequencies, so the caller may refit
    # those parameters with parametric noise models.
    extrapolates_spectrum: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the estimates, their covariance and the noise PSD for a problem without gaps. `rng` is not used."""
        if not problem.valid.all():
            raise InputError("adam needs complete data: fill the gaps first, or call it through microscope_core.fit.")
        # The work is done on the residual of ordinary least squares, in an orthonormal basis of the design's columns.
        regression = Regression.of(problem, free_offset=True)
        if regression.noise_free:
            return regression.white_fit()
        regression.require_spectrum()
        taper = end_taper(len(problem.y), self.taper)
        choice = BandChoice(own_bands=self.signal_bands == "own", drift_limit=self.drift_limit)
        return fit_in_frequency(problem, regression, taper, self.max_iterations, choice=choice)
