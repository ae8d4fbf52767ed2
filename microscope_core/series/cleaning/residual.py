"""The residual that the search looks at: filled, weighted, and fitted again after each change."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.autoregression import burg
from microscope_core.numerics.bands import end_taper, frequency_groups
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.interpolation import bridged
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.residual_solver import ResidualSolver, closed, complete_covariance
from microscope_core.numerics.smoothing import smooth_spectrum

_PADDING, END_TAPER = 2048, 512
# The error left in the residual, in χ². Spread over the gaps, it moves no filter's output by a noticeable part of σ.
_TOLERANCE = 1.0
# A spectrum serves if the whitened power is level to this factor, in bands of 200 bins or an octave.
_LEVEL_FACTOR, _LEVEL_BINS = 2.0, 200
_MOST_SPECTRA = 4


@frozen(eq=False, slots=False)
class Residual:
    """y − design @ values, over `unit`, with its conditional mean in the gaps and round the circle of `precision`.

    covariance: that of the values if no sample were missing, by the order of `values`; None if not computed.
    """

    filled: Floats
    valid: Flags
    fs: float
    unit: float
    noise: Spectrum
    precision: Circulant
    values: Mapping[str, float]
    covariance: Floats | None = None

    @classmethod
    def of(cls, problem: Problem, fit: Fit | None) -> "Residual | None":
        """From an estimator's fit, if its spectrum is right, and else afresh. None if the data hold no noise."""
        samples = len(problem.y)
        size = fft.next_fast_len(samples + min(samples, _PADDING), real=True)
        values = Regression.of(problem).start if fit is None else fit.values
        observed = np.where(problem.valid, problem.y - problem.design @ values, 0.0)
        unit = float(np.sqrt(observed @ observed / np.count_nonzero(problem.valid)))
        if unit <= 1e-12 * np.abs(problem.y).max(where=problem.valid, initial=0):
            return None

        def starting(series: Floats, noise: Spectrum) -> "Residual":
            named = dict(zip(problem.names, values.tolist(), strict=True))
            precision = Circulant.of(Spectrum(noise.frequencies, noise.density / unit**2), problem.fs, size)
            return cls(closed(series[None] / unit, size)[0], problem.valid, problem.fs, unit, noise, precision, named)

        if fit is not None and fit.residuals is not None:
            residual = starting(fit.residuals, fit.noise)
            solver = ResidualSolver(residual.precision, problem.valid)
            if solver.fill(residual.filled[None], absolute=_TOLERANCE, persist=False) and residual._is_white():
                return residual
        first = burg(observed, problem.valid, min(64, samples // 8), budget=1 << 16).spectrum(problem.fs, 8192)
        return starting(bridged(observed, problem.valid), first).refitted(problem)

    @classmethod
    def of_filled(cls, problem: Problem, residuals: Floats, noise: Spectrum) -> "Residual | None":
        """A fit's filled residuals as they are, with only the ends tapered."""
        samples, unit = len(residuals), float(np.sqrt(np.mean(residuals**2)))
        if not unit:
            return None
        size = fft.next_fast_len(samples + min(samples, _PADDING), real=True)
        precision = Circulant.of(Spectrum(noise.frequencies, noise.density / unit**2), problem.fs, size)
        tapered = residuals * end_taper(samples, min(END_TAPER / samples, 0.25)) / unit
        return cls(np.pad(tapered, (0, size - samples)), problem.valid, problem.fs, unit, noise, precision, {})

    def refitted(self, problem: Problem, rescale: Floats | float = 1.0) -> Self:
        """For new masks, columns or weights. rescale: the factor by which the samples' weights have changed."""
        samples, size = len(problem.y), self.precision.size
        values = np.array([self.values.get(name, 0.0) for name in problem.names])
        filled = self.filled.copy()
        observed = (problem.y - problem.design @ values) / self.unit
        filled[:samples] = np.where(problem.valid, observed, filled[:samples] * rescale)
        columns, solver = closed(problem.design.T, size), ResidualSolver(self.precision, problem.valid)
        covariance, residual = complete_covariance(columns, self.precision), self
        for _ in range(_MOST_SPECTRA):
            solver.precision = residual.precision
            values += self.unit * solver.minimise(filled, columns, covariance, _TOLERANCE)[0]
            named = dict(zip(problem.names, values.tolist(), strict=True))
            fitted = evolve(
                residual, filled=filled, valid=problem.valid, values=named, covariance=covariance * self.unit**2
            )
            if residual is not self and fitted._is_white():
                break
            residual = fitted._with_own_spectrum()
        return fitted

    @property
    def samples(self) -> int:
        return len(self.valid)

    @cached_property
    def modes(self) -> Complexes:
        return rfft(self.filled, self.precision.size)

    @cached_property
    def weighted(self) -> Floats:
        """Q r round the circle. Its product with any shape is the numerator of that shape's GLS amplitude.

        In the gaps it is zero but for the solver's error, which is kept: cut out, it would leave edges that are far
        louder than itself.
        """
        return irfft(self.modes * self.precision.weight, self.precision.size)

    @cached_property
    def _power(self) -> Floats:
        """The periodogram, roughly made up for what is missing."""
        power: Floats = (self.modes.real**2 + self.modes.imag**2) / np.count_nonzero(self.valid)
        return power

    def _is_white(self) -> bool:
        whitened = self._power * self.precision.weight
        starts = frequency_groups(len(whitened), lambda start: max(_LEVEL_BINS, start))
        levels = np.add.reduceat(whitened, starts) / np.diff(starts, append=len(whitened))
        return bool(np.all(np.abs(np.log(levels)) < np.log(_LEVEL_FACTOR)))

    def _with_own_spectrum(self) -> Self:
        size = self.precision.size
        share = np.full(len(self._power), np.count_nonzero(self.valid) / size)
        own = smooth_spectrum(2 / self.fs * self._power * share, share, self.fs / size)
        noise = Spectrum(own.frequencies, own.density * self.unit**2)
        return evolve(self, noise=noise, precision=Circulant.of(own, self.fs, size))

    def significance(self, names: tuple[str, ...]) -> float:
        """The distance of these values from zero, in σ. The gaps are not allowed for, so it is somewhat too large."""
        assert self.covariance is not None
        places, values = [list(self.values).index(name) for name in names], np.array([self.values[n] for n in names])
        return float(np.sqrt(values @ np.linalg.solve(self.covariance[np.ix_(places, places)], values)))
