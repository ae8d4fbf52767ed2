"""The generalised least-squares (GLS) residual in which the cleaning looks for disturbances.

The noise covariance is treated by circulant embedding: the series is padded to an FFT length, on which the inverse
covariance Q is diagonal in frequency. The residual r has its gaps and its padding filled with their conditional mean.
Then Q r is zero at the missing samples, and elsewhere equals the observed residual times its own inverse covariance,
which is what a matched filter needs.

After each change of the masks, columns or weights, `Residual.refit` alternates between the GLS fit and a new estimate
of the noise spectrum, until the spectrum whitens the residual. A `Problem` is the regression y = design @ θ + noise,
with its mask of valid samples.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.assumed_noise import cached_solution
from microscope_core.numerics.autoregression import burg
from microscope_core.numerics.bands import end_taper, frequency_groups
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.interpolation import interpolate_gaps
from microscope_core.numerics.noise import Noise, pad_periodically
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.psd_estimation import spectrum_of_filled
from microscope_core.numerics.regression import Regression, is_rounding

# In samples. `Residual.of_filled` tapers this much of each end, so that the jump to the zero padding does not leak.
_END_TAPER = 512
# The error e that the solver may leave in the residual, as χ² = eᵀQe. Spread over the gaps, it moves no matched
# filter's output by a noticeable part of σ.
_SOLVER_TOLERANCE = 1.0
# A spectrum is accepted if the whitened residual's power is within this factor of 1 in every band.
_WHITENESS_FACTOR = 2.0
# Those bands are an octave wide, but have at least this many frequency bins, so that chance does not fail them.
_WHITENESS_BINS = 200
# One refit tries at most this many spectra, which bounds its cost.
_MAX_SPECTRA = 4
# The highest order of the autoregressive model that gives a first spectrum. It can be rough, since the refit follows.
_FIRST_AR_ORDER = 64


@frozen(eq=False, slots=False)
class Residual:
    """The residual y − design @ θ of a fit, with the noise model under which it is weighted.

    filled: the residual divided by `unit` and padded to the FFT length. Gaps and padding hold their conditional mean.
    noise: the noise spectrum, with a solver for the present mask.
    values: the fitted parameters θ by name, in the series' own unit.
    covariance: the covariance that they would have if no sample were missing, in the order of `values`. It is None
        until the first `refit`.
    """

    filled: Floats
    noise: Noise
    values: Mapping[str, float]
    covariance: Floats | None = None

    @classmethod
    def of(cls, problem: Problem, fit: Fit | None) -> "Residual | None":
        """Return the residual of `problem`, or None if the data hold no noise beyond rounding error.

        The residual of an estimator's `fit` is used if that fit's spectrum describes it. Otherwise a new fit is made.
        """
        # Another processor's rounding should not carry an event across its threshold, so ask for double precision.
        problem = evolve(problem, accuracy=evolve(problem.accuracy, repeatable=True))
        values = Regression.of(problem).start if fit is None else fit.values
        by_name = dict(zip(problem.names, values.tolist(), strict=True))
        if fit is not None:
            reused = cls._from_fit(problem, fit, by_name)
            if reused is not None:
                return reused

        observed = np.where(problem.valid, problem.y - problem.design @ values, 0.0)
        # The division by 10 leaves a margin above pure rounding error.
        if is_rounding(observed / 10, problem.y[problem.valid]):
            return None
        # Start the refit from Burg's autoregressive spectrum, with the gaps linearly interpolated.
        order = min(_FIRST_AR_ORDER, len(problem.y) // 8)
        first_spectrum = burg(observed, problem.valid, order, budget=1 << 16).spectrum(problem.fs, 8192)
        unit = float(np.std(observed[problem.valid])) or 1.0
        noise = Noise.stationary(first_spectrum, problem, unit)
        filled = pad_periodically(interpolate_gaps(observed, problem.valid)[None] / noise.unit, noise.solver.size)[0]
        return cls(filled, noise, by_name).refit(problem)

    @classmethod
    def _from_fit(cls, problem: Problem, fit: Fit, values: Mapping[str, float]) -> Self | None:
        """Return the residual that an estimator's fit holds; None if it has none, or its spectrum does not suit it."""
        if fit.residuals is None or not fit.dof:
            return None
        noise = Noise.of(fit, problem)
        # If the estimator used this very Q, it has already filled the residual, and its χ² tests the spectrum.
        cached = cached_solution(fit, noise)
        if cached is not None and abs(np.log(fit.chi2 / fit.dof)) < np.log(_WHITENESS_FACTOR):
            rows, _ = cached
            return cls(rows[-1].copy(), noise, values)
        padded = pad_periodically(fit.residuals[None] / noise.unit, noise.solver.size)[0]
        residual = cls(padded, noise, values)
        fill_converged = noise.gap_solver.fill(residual.filled[None], absolute=_SOLVER_TOLERANCE)
        return residual if fill_converged and residual._is_white() else None

    @classmethod
    def of_filled(cls, residuals: Floats, noise: Noise) -> Self:
        """Return a `Residual` for a fit's residuals, shape (n,), whose gaps are already filled.

        Nothing is solved: the two ends are tapered and the padding is zero. The result holds no parameters.
        """
        tapered = residuals * taper_of_filled(len(residuals)) / noise.unit
        return cls(noise.solver.pad(tapered)[0], noise, {})

    def refit(self, problem: Problem, rescale: Floats | float = 1.0) -> Self:
        """Return the residual of `problem`, which is the same series with other masks, columns or weights.

        The present parameters, filled values and spectrum are the starting point.

        rescale: the factor by which each sample's weight has changed.
        """
        samples = len(problem.y)
        noise = self.noise.with_gaps(problem.valid)
        has_new_columns = any(name not in self.values for name in problem.names)
        if has_new_columns:
            # Under a peak that it has made in the spectrum, a line could stay in the residual at no cost in χ².
            noise = noise.without_lines()
        values = np.array([self.values.get(name, 0.0) for name in problem.names])
        filled = self.filled.copy()
        observed = (problem.y - problem.design @ values) / self.unit
        filled[:samples] = np.where(problem.valid, observed, filled[:samples] * rescale)
        # The regressors are continued smoothly through the padding.
        columns = pad_periodically(problem.design.T, len(filled))
        covariance = noise.gap_free_covariance(columns)
        for attempt in range(_MAX_SPECTRA):
            # This turns `filled` into the GLS residual in place, and returns the change of the parameters.
            values += self.unit * noise.residual(filled, columns, covariance, _SOLVER_TOLERANCE)
            by_name = dict(zip(problem.names, values.tolist(), strict=True))
            result = evolve(self, filled=filled, noise=noise, values=by_name, covariance=covariance * self.unit**2)
            # The first attempt used the spectrum from before the change, so it is never the last.
            if attempt > 0 and (result._is_white() or noise.accuracy.compute_budget.exhausted):
                break
            spectrum = spectrum_of_filled(result._power, int(problem.valid.sum()), self.fs, len(filled))
            noise = noise.with_spectrum(spectrum.times(self.unit**2))
        return result

    @property
    def valid(self) -> Flags:
        """Return flags of shape (n,) that are true at the samples which are neither missing nor masked."""
        return self.noise.valid

    @property
    def samples(self) -> int:
        """Return the length n of the series, with its gaps but without the padding."""
        return len(self.valid)

    @property
    def fs(self) -> float:
        """Return the sampling rate in Hz."""
        return self.noise.fs

    @property
    def unit(self) -> float:
        """Return the factor that converts `filled` to the series' own unit."""
        return self.noise.unit

    @property
    def precision(self) -> Circulant:
        """Return Q for `filled`. Its `size` is the FFT length, and its `weight` holds the eigenvalues."""
        return self.noise.precision

    @cached_property
    def modes(self) -> Complexes:
        """Return the real FFT of `filled`."""
        return rfft(self.filled, self.precision.size)

    @cached_property
    def weighted(self) -> Floats:
        """Return Q r, at the FFT length. Its dot product with any shape is the numerator of that shape's GLS amplitude.

        In the gaps Q r is zero apart from the solver's error. That error is left in, since cutting it out would leave
        edges that are far louder than the error itself. In the padding it is faded out, so that a step's filter meets
        no edge there either.
        """
        weighted = irfft(self.modes * self.precision.weight, self.precision.size)
        padding = len(weighted) - self.samples
        weighted[self.samples :] *= np.cos(np.linspace(0, np.pi / 2, padding)) ** 2
        return weighted

    @cached_property
    def _power(self) -> Floats:
        """Return the squared modulus of `modes`."""
        power: Floats = self.modes.real**2 + self.modes.imag**2
        return power

    def _is_white(self) -> bool:
        """Return whether the residual's power agrees with the noise spectrum in every band, to `_WHITENESS_FACTOR`."""
        whitened = self._power * self.precision.weight / np.count_nonzero(self.valid)
        band_starts = frequency_groups(len(whitened), lambda start: max(_WHITENESS_BINS, start))
        band_means = np.add.reduceat(whitened, band_starts) / np.diff(band_starts, append=len(whitened))
        return bool(np.all(np.abs(np.log(band_means)) < np.log(_WHITENESS_FACTOR)))

    def significance(self, names: tuple[str, ...]) -> float:
        """Return the Mahalanobis distance of the named parameters from zero, in σ.

        The covariance ignores the gaps, so the result is somewhat too large.
        """
        assert self.covariance is not None
        indices = [list(self.values).index(name) for name in names]
        values = np.array([self.values[name] for name in names])
        covariance = self.covariance[np.ix_(indices, indices)]
        return float(np.sqrt(values @ np.linalg.solve(covariance, values)))


def taper_of_filled(samples: int) -> Floats:
    """Return the taper that `Residual.of_filled` applies to the two ends of a series of this length."""
    return end_taper(samples, min(_END_TAPER / samples, 0.25))
