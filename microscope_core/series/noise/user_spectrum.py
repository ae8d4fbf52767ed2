"""Generalised least squares (GLS) in a noise spectrum that the user supplies, as in `fit(noise=...)`.

`KnownNoise` takes the power spectral density (PSD) as exact. `OwnNoise` takes a PSD with free parameters, and repeats
two steps until they converge:

1. Fill the gaps with their conditional mean, and fit the regressors by GLS in the current PSD.
2. Fit the PSD's parameters to the residual's periodogram I(f), by maximising Whittle's likelihood (Whittle 1953):
   that is, by minimising Σ (ln S(f) + I(f)/S(f)).

A `Problem` is the regression y = design @ θ + noise. A `Regression` is that problem rewritten with an orthonormal basis
and with the residual divided by its rms, `Regression.scale`. The solvers embed the covariance in a circulant matrix,
for which the series is padded to a longer FFT length.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike
from scipy import optimize

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt
from microscope_core.data.noise import NoiseEstimate
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import InputError
from microscope_core.numerics.fourier import spectrum_frequencies
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.psd_estimation import fit_with_estimated_psd
from microscope_core.numerics.regression import Regression

# The most repetitions of the two steps, which bounds the cost.
_MAX_ITERATIONS = 30
# The PSD is taken not to fit only if χ² is at least this many standard deviations from its expected value.
_CHI2_SIGMAS = 4.0
# χ² must also be off by this fraction, which is 5 % in an error bar. A long series would otherwise fail over a trifle.
_CHI2_FRACTION = 0.1
# The step of the finite differences in the unconstrained parameters. It is a relative change of the PSD's parameters.
_DIFFERENCE_STEP = 1e-4
# Whittle's likelihood is summed over at most this many logarithmically spaced groups of bins, to bound the cost.
_MAX_GROUPS = 20_000
# A known PSD is evaluated down to this fraction of the padded FFT's first frequency. That misses only 1 % of the error
# of a trend in a random walk.
_LOWEST_FREQUENCY_FRACTION = 1 / 64
# Arguments of the exponential function are limited to this size, so that it cannot overflow.
_MAX_EXPONENT = 200


class NoiseModel(Protocol):
    """What a user's own parametric noise model must provide."""

    @property
    def parameters(self) -> Mapping[str, float]:
        """Return the names of the keyword arguments of `psd`, with their starting values."""

    def psd(self, frequencies: Floats, *arguments: Any, **values: Any) -> ArrayLike:
        """Return the one-sided PSD at `frequencies` (Hz), in the series' unit squared per Hz."""


@frozen
class KnownNoise:
    """An `Estimator`: GLS in a noise spectrum that is taken as exact.

    psd: returns the one-sided PSD, in the series' unit squared per Hz, for an array of frequencies in Hz.
    """

    psd: Callable[[Floats], ArrayLike]

    name: ClassVar = "GLS with the given noise"
    handles_gaps: ClassVar = True
    knows_noise: ClassVar = True
    knows_noise_level: ClassVar = True
    needs_exact_rate: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the fit of `problem`, marked as not to be trusted if χ² contradicts the PSD. `rng` is not used."""
        regression = Regression.of(problem, free_offset=True)
        size = regression.padded_size()
        fft_frequencies = spectrum_frequencies(size, problem.fs)[1:]
        lower_frequencies = np.geomspace(_LOWEST_FREQUENCY_FRACTION, 1, 12, endpoint=False) * fft_frequencies[0]
        spectrum = tabulate_psd(self.psd, np.r_[lower_frequencies, fft_frequencies], 1.0)
        fit = Noise.stationary(spectrum, regression, regression.scale, size).fit(regression)
        return regression.to_fit(evolve(fit, diagnostics=_check_chi2(fit)))


@frozen
class OwnNoise:
    """An `Estimator`: GLS in the user's own parametric PSD, which is fitted by Whittle's likelihood.

    It iterates as the default estimator, mecm, does, with the model in place of a smoothed periodogram.

    model: the PSD and its parameters.
    """

    model: NoiseModel

    name: ClassVar = KnownNoise.name
    handles_gaps: ClassVar = True
    knows_noise: ClassVar = True
    needs_exact_rate: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the fit of `problem`, with the PSD's fitted parameters in `Fit.noise_model`."""
        return _fit_parametric_psd(problem, self.model, rng)


def _fit_parametric_psd(problem: Problem, model: NoiseModel, rng: np.random.Generator) -> Fit:
    """Fit the regressors and the model's parameters in turn, and return the final fit."""
    regression = Regression.of(problem, free_offset=True)
    size = regression.padded_size()
    names = list(model.parameters)
    start = np.array([model.parameters[name] for name in names], float)
    # The optimiser's unconstrained parameters, which are zero at the starting values, and their covariance.
    # `fit_periodogram` updates both.
    free = np.zeros(len(names))
    covariance = np.zeros((len(names), len(names)))

    def to_values(point: Floats) -> Floats:
        """Return the model's parameters for the unconstrained `point`. A parameter that starts positive stays so."""
        if_positive = start * np.exp(point.clip(-_MAX_EXPONENT, _MAX_EXPONENT))
        otherwise = start + point * np.where(start, -start, 1)  # in units of |start|, or of 1 if the start is zero
        return np.asarray(np.where(start > 0, if_positive, otherwise))

    def model_spectrum(point: Floats, frequencies: Floats) -> Spectrum:
        """Return the model's PSD at `frequencies`, in the units of the normalised residual."""
        values = dict(zip(names, to_values(point).tolist(), strict=True))
        return tabulate_psd(lambda at: model.psd(at, **values), frequencies, regression.scale)

    def fit_periodogram(power: Floats, effective_counts: Floats, spacing: float) -> Spectrum:
        """Fit the model to the periodogram `power`, whose bins are `spacing` Hz apart, and return the fitted PSD.

        effective_counts: for each bin, the fraction of the noise power that the gaps and the fit leave in it.
        """
        nonlocal free, covariance
        group_starts = np.unique(np.geomspace(1, len(power) - 1, _MAX_GROUPS).astype(np.intp))
        counts = np.add.reduceat(effective_counts, group_starts)
        log_measured = np.log(np.add.reduceat(power, group_starts) / counts)
        centres = spacing * (group_starts + np.diff(group_starts, append=len(power)) / 2 - 0.5)

        def log_model(point: Floats) -> Floats:
            """Return the logarithm of the model's PSD at the groups' centres."""
            return np.asarray(np.log(model_spectrum(point, centres).density))

        def log_residuals(point: Floats) -> Floats:
            """Return the weighted differences between the logarithms of the periodogram and of the model."""
            return np.asarray(np.sqrt(counts) * (log_measured - log_model(point)))

        def deviance_residuals(point: Floats) -> Floats:
            """Return residuals whose sum of squares is minus Whittle's log-likelihood, up to a constant."""
            log_ratio = (log_measured - log_model(point)).clip(max=_MAX_EXPONENT)
            return np.asarray(np.sign(log_ratio) * np.sqrt(counts * (np.expm1(log_ratio) - log_ratio)))

        # A distant start is first brought near by a fit of the logarithms, which cannot overflow.
        free = optimize.least_squares(log_residuals, free).x
        free = optimize.least_squares(deviance_residuals, free).x
        steps = _DIFFERENCE_STEP * np.eye(len(free))
        differences = np.array([log_model(free + step) - log_model(free - step) for step in steps])
        fisher_information = differences * counts @ differences.T / (2 * _DIFFERENCE_STEP) ** 2
        covariance = np.linalg.pinv(fisher_information, rcond=1e-30)
        return model_spectrum(free, spectrum_frequencies(size, problem.fs))

    def precision_of(spectrum: Spectrum) -> Circulant:
        """Return the circulant inverse covariance of noise that has this PSD."""
        return Circulant.of(spectrum, problem.fs, size)

    # Start from the shape that the user's values give, scaled to the unit variance of the normalised residual.
    first = model_spectrum(free, spectrum_frequencies(size, problem.fs))
    first = Spectrum(first.frequencies, first.density / np.mean(first.density) * 2 / problem.fs)
    fit = fit_with_estimated_psd(regression, first, precision_of, _MAX_ITERATIONS, rng, fit_periodogram)

    slopes = np.abs(to_values(free + _DIFFERENCE_STEP) - to_values(free)) / _DIFFERENCE_STEP
    sigmas = slopes * np.sqrt(np.diag(covariance))
    estimate = NoiseEstimate(
        type(model).__name__,
        dict(zip(names, to_values(free).tolist(), strict=True)),
        dict(zip(names, sigmas.tolist(), strict=True)),
    )
    return regression.to_fit(evolve(fit, diagnostics=_check_chi2(fit), noise_model=estimate))


def tabulate_psd(psd: Callable[[Floats], ArrayLike], frequencies: Floats, scale: float) -> Spectrum:
    """Return the user's `psd` at `frequencies`, over `scale`². Raise InputError unless it is finite and positive."""
    try:
        density = np.broadcast_to(np.asarray(psd(frequencies), float), frequencies.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"The noise must give one density for each frequency of an array ({error}).") from error
    usable = np.isfinite(density) & (density > 0)
    if not np.all(usable):
        bad = int(np.argmin(usable))
        raise InputError(
            f"The noise spectrum is {density[bad]} at {frequencies[bad]:.3g} Hz. Make it positive, and finite."
        )
    return Spectrum(frequencies, density / scale**2)


def _check_chi2(fit: Fit) -> tuple[Diagnostic, ...]:
    """Return a diagnostic if the fit's χ² contradicts the PSD, and otherwise an empty tuple."""
    ratio = fit.chi2 / fit.dof
    if abs(ratio - 1) < max(_CHI2_SIGMAS * (2 / fit.dof) ** 0.5, _CHI2_FRACTION):
        return ()
    message = (
        f"The residual has {ratio:.3g} times the power of the given spectrum, so the error bars are not to be trusted. "
        "It should be one-sided, in unit²/Hz, at this sampling rate."
    )
    return (doubt(Code.NOISE_MISFIT, message),)
