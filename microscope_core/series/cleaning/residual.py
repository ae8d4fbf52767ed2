"""The residual that the search looks at: filled, weighted, and fitted again after each change."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.autoregression import burg
from microscope_core.numerics.bands import end_taper, frequency_groups
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.interpolation import bridged
from microscope_core.numerics.learning import spectrum_of_filled
from microscope_core.numerics.noise import Noise, NoiseFit, closed
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression, is_rounding

_END_TAPER = 512
# The error left in the residual, in χ². Spread over the gaps, it moves no filter's output by a noticeable part of σ.
_TOLERANCE = 1.0
# A spectrum serves if the whitened power is level to this factor, in bands of 200 bins or an octave.
_LEVEL_FACTOR, _LEVEL_BINS = 2.0, 200
_MOST_SPECTRA = 4


@frozen(eq=False, slots=False)
class Residual:
    """y − design @ values, over `unit`, with its conditional mean in the gaps and round the circle of `noise`.

    covariance: that of the values if no sample were missing, by the order of `values`; None if not computed.
    """

    filled: Floats
    noise: Noise
    values: Mapping[str, float]
    covariance: Floats | None = None

    @classmethod
    def of(cls, problem: Problem, fit: Fit | None) -> "Residual | None":
        """From an estimator's fit, if its spectrum is right, and else afresh. None if the data hold no noise."""
        problem = evolve(problem, accuracy=evolve(problem.accuracy, repeatable=True))
        samples, values = len(problem.y), Regression.of(problem).start if fit is None else fit.values
        named = dict(zip(problem.names, values.tolist(), strict=True))
        if fit is not None and fit.residuals is not None and fit.dof:
            noise = Noise.of(fit, problem)
            if isinstance(fit, NoiseFit) and noise.precision is getattr(fit.held.solver, "precision", None):
                residual = cls(fit.rows[-1].copy(), noise, named)
                if abs(np.log(fit.chi2 / fit.dof)) < np.log(_LEVEL_FACTOR):
                    return residual
            residual = cls(closed(fit.residuals[None] / noise.unit, noise.solver.size)[0], noise, named)
            if noise.circle.fill(residual.filled[None], absolute=_TOLERANCE) and residual._is_white():
                return residual
        observed = np.where(problem.valid, problem.y - problem.design @ values, 0.0)
        if is_rounding(observed / 10, problem.y[problem.valid]):
            return None
        first = burg(observed, problem.valid, min(64, samples // 8), budget=1 << 16).spectrum(problem.fs, 8192)
        noise = Noise.stationary(first, problem, float(np.std(observed[problem.valid])) or 1.0)
        filled = closed(bridged(observed, problem.valid)[None] / noise.unit, noise.solver.size)[0]
        return cls(filled, noise, named).refitted(problem)

    @classmethod
    def of_filled(cls, residuals: Floats, noise: Noise) -> Self:
        """A fit's filled residuals as they are, with only the ends tapered."""
        tapered = residuals * taper_of_filled(len(residuals)) / noise.unit
        return cls(noise.solver.pad(tapered)[0], noise, {})

    def refitted(self, problem: Problem, rescale: Floats | float = 1.0) -> Self:
        """For new masks, columns or weights. rescale: the factor by which the samples' weights have changed."""
        samples, noise = len(problem.y), self.noise.with_gaps(problem.valid)
        noise = noise if self.values.keys() >= set(problem.names) else noise.without_lines()
        values = np.array([self.values.get(name, 0.0) for name in problem.names])
        filled = self.filled.copy()
        observed = (problem.y - problem.design @ values) / self.unit
        filled[:samples] = np.where(problem.valid, observed, filled[:samples] * rescale)
        columns = closed(problem.design.T, len(filled))
        covariance = noise.complete_covariance(columns)
        for attempt in range(_MOST_SPECTRA):
            values += self.unit * noise.residual(filled, columns, covariance, _TOLERANCE)
            named = dict(zip(problem.names, values.tolist(), strict=True))
            fitted = evolve(self, filled=filled, noise=noise, values=named, covariance=covariance * self.unit**2)
            if attempt and (fitted._is_white() or noise.accuracy.work.exhausted):
                break
            own = spectrum_of_filled(fitted._power, int(problem.valid.sum()), self.fs, len(filled))
            noise = noise.with_spectrum(own.times(self.unit**2))
        return fitted

    @property
    def valid(self) -> Flags:
        return self.noise.valid

    @property
    def samples(self) -> int:
        return len(self.valid)

    @property
    def fs(self) -> float:
        return self.noise.fs

    @property
    def unit(self) -> float:
        return self.noise.unit

    @property
    def precision(self) -> Circulant:
        return self.noise.precision

    @cached_property
    def modes(self) -> Complexes:
        return rfft(self.filled, self.precision.size)

    @cached_property
    def weighted(self) -> Floats:
        """Q r round the circle. Its product with any shape is the numerator of that shape's GLS amplitude.

        In the gaps it is zero but for the solver's error, which is kept: cut out, it would leave edges that are far
        louder than itself. Between the ends it fades, so that a step has no edge there either.
        """
        weighted = irfft(self.modes * self.precision.weight, self.precision.size)
        weighted[self.samples :] *= np.cos(np.linspace(0, np.pi / 2, len(weighted) - self.samples)) ** 2
        return weighted

    @cached_property
    def _power(self) -> Floats:
        power: Floats = self.modes.real**2 + self.modes.imag**2
        return power

    def _is_white(self) -> bool:
        whitened = self._power * self.precision.weight / np.count_nonzero(self.valid)
        starts = frequency_groups(len(whitened), lambda start: max(_LEVEL_BINS, start))
        levels = np.add.reduceat(whitened, starts) / np.diff(starts, append=len(whitened))
        return bool(np.all(np.abs(np.log(levels)) < np.log(_LEVEL_FACTOR)))

    def significance(self, names: tuple[str, ...]) -> float:
        """The distance of these values from zero, in σ. The gaps are not allowed for, so it is somewhat too large."""
        assert self.covariance is not None
        places, values = [list(self.values).index(name) for name in names], np.array([self.values[n] for n in names])
        return float(np.sqrt(values @ np.linalg.solve(self.covariance[np.ix_(places, places)], values)))


def taper_of_filled(samples: int) -> Floats:
    """Return the taper that `Residual.of_filled` applies to a series of this length."""
    return end_taper(samples, min(_END_TAPER / samples, 0.25))
