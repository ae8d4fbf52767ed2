"""A fit under the user's own noise: a spectrum that is known, or one with free parameters."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike
from scipy import optimize

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    doubt,
)
from microscope_core.data.noise import NoiseEstimate
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import InputError
from microscope_core.numerics.fourier import spectrum_frequencies
from microscope_core.numerics.learning import learn
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression

_MOST_ITERATIONS = 30
# χ² is doubted if it is this many of its own σ from its expected value, and off by this share too.
_CHI2_SIGMAS, _CHI2_SHARE = 4.0, 0.1
_STEP = 1e-4
# The likelihood is summed over at most so many groups of frequencies.
_MOST_GROUPS = 20_000
# A known spectrum is followed down to this share of the circle's first frequency, which leaves 1 % of the error of a
# trend in a random walk unseen.
_LOWEST_BIN = 1 / 64


class NoiseModel(Protocol):
    """`psd` is one-sided, in unit²/Hz. `parameters` are its keyword arguments, with their starting values."""

    @property
    def parameters(self) -> Mapping[str, float]: ...

    def psd(self, frequencies: Floats, *arguments: Any, **values: Any) -> ArrayLike: ...


@frozen
class KnownNoise:
    """GLS with the spectrum `psd`, taken as exact."""

    psd: Callable[[Floats], ArrayLike]

    name: ClassVar = "GLS with the given noise"
    handles_gaps: ClassVar = True
    knows_noise: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        regression = Regression.of(problem, free_offset=True)
        size = regression.padded_size()
        frequencies = spectrum_frequencies(size, problem.fs)
        frequencies = np.r_[np.geomspace(_LOWEST_BIN, 1, 12, endpoint=False) * frequencies[1], frequencies[1:]]
        fit = Noise.stationary(_sampled(self.psd, frequencies, 1.0), regression, regression.scale, size).fit(regression)
        return regression.to_fit(evolve(fit, diagnostics=_misfit(fit)))


@frozen
class OwnNoise:
    """As `mecm`, but each new spectrum is the model's best fit to the periodogram (Whittle's likelihood)."""

    model: NoiseModel

    name: ClassVar = KnownNoise.name
    handles_gaps: ClassVar = True
    knows_noise: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        return _fit_own(problem, self.model, rng)


def _fit_own(problem: Problem, model: NoiseModel, rng: np.random.Generator) -> Fit:
    regression = Regression.of(problem, free_offset=True)
    size, names = regression.padded_size(), list(model.parameters)
    start = np.array([model.parameters[name] for name in names], float)
    free, covariance = np.zeros(len(names)), np.zeros((len(names), len(names)))

    def values_of(free: Floats) -> Floats:
        """A parameter that starts positive stays so."""
        positive, other = start * np.exp(free.clip(-200, 200)), start + free * np.where(start, -start, 1)
        return np.asarray(np.where(start > 0, positive, other))

    def spectrum_of(free: Floats, frequencies: Floats) -> Spectrum:
        values = dict(zip(names, values_of(free).tolist(), strict=True))
        return _sampled(lambda at: model.psd(at, **values), frequencies, regression.scale)

    def smoother(power: Floats, exposure: Floats, spacing: float) -> Spectrum:
        nonlocal free, covariance
        starts = np.unique(np.geomspace(1, len(power) - 1, _MOST_GROUPS).astype(np.intp))
        sums, counts = np.add.reduceat(power, starts), np.add.reduceat(exposure, starts)
        middles = spacing * (starts + np.diff(starts, append=len(power)) / 2 - 0.5)

        def logarithm(free: Floats) -> Floats:
            return np.asarray(np.log(spectrum_of(free, middles).density))

        def deviances(free: Floats) -> Floats:
            excess = (np.log(sums / counts) - logarithm(free)).clip(max=200)
            return np.asarray(np.sign(excess) * np.sqrt(counts * (np.expm1(excess) - excess)))

        def log_misfits(free: Floats) -> Floats:
            return np.asarray(np.sqrt(counts) * (np.log(sums / counts) - logarithm(free)))

        # A far start is first brought near by the logarithms, which cannot overflow.
        free = optimize.least_squares(log_misfits, free).x
        free = optimize.least_squares(deviances, free).x
        slopes = np.array([logarithm(free + step) - logarithm(free - step) for step in _STEP * np.eye(len(free))])
        covariance = np.linalg.pinv(slopes * counts @ slopes.T / (2 * _STEP) ** 2, rcond=1e-30)
        return spectrum_of(free, spectrum_frequencies(size, problem.fs))

    first = spectrum_of(free, spectrum_frequencies(size, problem.fs))
    first = Spectrum(first.frequencies, first.density / np.mean(first.density) * 2 / problem.fs)
    fit = learn(regression, first, lambda s: Circulant.of(s, problem.fs, size), _MOST_ITERATIONS, rng, smoother)
    sigmas = np.abs(values_of(free + _STEP) - values_of(free)) / _STEP * np.sqrt(np.diag(covariance))
    values, errors = (dict(zip(names, numbers.tolist(), strict=True)) for numbers in (values_of(free), sigmas))
    return regression.to_fit(
        evolve(fit, diagnostics=_misfit(fit), noise_model=NoiseEstimate(type(model).__name__, values, errors))
    )


def _sampled(psd: Callable[[Floats], ArrayLike], frequencies: Floats, scale: float) -> Spectrum:
    try:
        density = np.broadcast_to(np.asarray(psd(frequencies), float), frequencies.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"The noise must give one density for each frequency of an array ({error}).") from error
    if not np.all(usable := np.isfinite(density) & (density > 0)):
        bad = int(np.argmin(usable))
        raise InputError(
            f"The noise spectrum is {density[bad]} at {frequencies[bad]:.3g} Hz. Make it positive, and finite."
        )
    return Spectrum(frequencies, density / scale**2)


def _misfit(fit: Fit) -> tuple[Diagnostic, ...]:
    ratio = fit.chi2 / fit.dof
    if abs(ratio - 1) < max(_CHI2_SIGMAS * (2 / fit.dof) ** 0.5, _CHI2_SHARE):
        return ()
    message = (
        f"The residual has {ratio:.3g} times the power of the given spectrum, so the error bars are not to be trusted. "
        "It should be one-sided, in unit²/Hz, at this sampling rate."
    )
    return (doubt(Code.NOISE_MISFIT, message),)
