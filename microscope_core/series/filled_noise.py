"""Recovers the spectrum of the true noise from a filled series, and measures the leakage that the filling has caused.

The power spectral density (PSD) of a filled series is not that of the noise. A smooth fill holds less power than the
samples that it replaces, and a poor fill carries power from loud frequencies to quiet ones (spectral leakage). Both
effects are measured here, by a parametric bootstrap:

1. To measure η(f), the fraction of the noise's power that a fill retains, simulate noise, remove the same samples, fill
   them, and divide the periodogram after by the one before.
2. Make a reference PSD that is nearly free of leakage. Fit an autoregressive model to the gap-free stretches by Burg's
   method, fill the gaps with their conditional mean under that model, smooth the periodogram, and divide it by the η of
   that fill. The model itself would not serve, because it cannot resolve periods longer than the stretches.
3. Measure the η of the method's own filler, on noise that is simulated from the reference. The noise's PSD is the
   estimator's own PSD of the filled series, divided by that η.
4. Where the filled series has far more power than the reference, it is mostly leakage and says little about the noise.
   There the reference is used.

A `Problem` is the regression y = design @ θ + noise for n samples and k parameters, with its mask of valid samples.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.autoregression import burg
from microscope_core.numerics.bands import end_taper, frequency_groups
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.noise import Noise, pad_periodically
from microscope_core.numerics.precision import Circulant, periodogram
from microscope_core.numerics.psd_estimation import MIN_EFFECTIVE_DOF
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.smoothing import smooth_spectrum

# The highest order of the autoregressive model. It need only follow the broad shape of the PSD.
_MAX_ORDER = 128
# That model is fitted to about this many samples, which fix its PSD to some 10 %.
_MODEL_SAMPLES = 1 << 15
# The model's PSD is tabulated at the frequencies of an FFT of this many samples, far finer than its order resolves.
_MODEL_PSD_SIZE = 8192
# The error that a conditional mean may have, in units of χ². It is the power of a single frequency bin or less.
_FILL_CHI2 = 1.0
# The fraction of the series that is tapered at each end before a periodogram. The estimator adam has the same default.
_END_TAPER = 0.015
# A short series is simulated several times, until the simulations have about this many samples in all.
_SIMULATED_SAMPLES = 1 << 13
# But it is simulated at most this many times, since a fill has a fixed cost however short the series is.
_MAX_SIMULATIONS = 2
# η is averaged over groups of at least this many values, counting all simulations. With 40 % of the samples missing,
# that holds its error to about 10 %.
_MIN_VALUES_PER_GROUP = 96
# Where that allows, a group's width is its frequency divided by this number. It trades resolution against scatter.
_GROUP_WIDTH_DIVISOR = 2
# The filled series gives the noise's PSD up to the first of these ratios of its power to the reference's. From the
# second, three quarters of it are leakage, and the reference gives the PSD. Between them the two are blended.
_LEAKAGE_RATIOS = (2.0, 4.0)


@frozen(eq=False)
class FilledNoise:
    """The noise of one series, before and after its gaps were filled.

    spectrum: the PSD of the true noise.
    filled: the PSD of the filled residual.
    reference: the PSD of the true noise as the gap-free stretches show it, whatever the filler and the estimator.
    """

    spectrum: Spectrum
    filled: Spectrum
    reference: Spectrum

    def leakage_factors(self, weights: Floats, fs: float) -> Floats:
        """Return the scatter of weights @ filled residual over that of weights @ true noise, shape (k,).

        weights: shape (k, n), for a series at `fs` Hz.
        """
        size = fft.next_fast_len(weights.shape[1], real=True)
        frequencies = fft.rfftfreq(size, 1 / fs)[1:]
        densities = np.array([self.filled(frequencies), self.reference(frequencies)])
        variances = np.array([densities @ np.abs(rfft(row / np.abs(row).max(), size)[1:]) ** 2 for row in weights])
        return np.asarray(np.sqrt(variances[:, 0] / variances[:, 1]))


def measure_filled_noise(
    fill: Callable[[Floats], Floats], residual: Floats, estimated: Spectrum, problem: Problem, rng: np.random.Generator
) -> FilledNoise:
    """Return the true noise of `problem`, by the steps in the module's docstring.

    fill: returns a series of shape (n,) with the gaps of `problem` filled by the method's filler.
    residual: shape (n,), the residual as `fill` filled it.
    estimated: the PSD that the estimator found for that filled residual.
    """
    reference = _reference_psd(residual, problem, rng)
    filled = _smoothed_psd(residual, problem.fs)
    try:
        spectrum = _divide(estimated, _retained_fraction(fill, reference, problem, rng))
    except AnalysisError:  # an iterative filler can fail on the simulated noise, which is no reason to lose the fit
        return FilledNoise(reference, filled, reference)

    frequencies = np.union1d(spectrum.frequencies, reference.frequencies)
    log_ratios = np.log(filled(frequencies) / reference(frequencies))
    reference_weight = np.interp(log_ratios, np.log(_LEAKAGE_RATIOS), (0, 1))
    if reference_weight.any():
        blended = spectrum(frequencies) ** (1 - reference_weight) * reference(frequencies) ** reference_weight
        spectrum = Spectrum(frequencies, blended)
    return FilledNoise(spectrum, filled, reference)


def _reference_psd(residual: Floats, problem: Problem, rng: np.random.Generator) -> Spectrum:
    """Return the noise's PSD from the valid samples of `residual` alone, nearly free of leakage."""
    noise = _autoregressive_noise(residual, problem)
    # A fit that suffers from leakage leaves much of each signal in its residual, so the regressors are fitted again.
    refilled = _smoothed_psd(_refitted_residual(noise, residual, problem), problem.fs)
    # To begin with, the fill is taken to retain the same fraction of the power as of the samples.
    first_guess = refilled.times(1 / problem.valid.mean())
    return _divide(refilled, _retained_fraction(partial(_conditional_mean, noise), first_guess, problem, rng))


def _refitted_residual(noise: Noise, residual: Floats, problem: Problem) -> Floats:
    """Return what generalised least squares in `noise` leaves of `residual`, shape (n,), with its gaps filled."""
    regression = Regression.of(evolve(problem, y=residual), free_offset=True)
    columns = pad_periodically(regression.basis, noise.solver.size)
    (filled,) = noise.solver.pad(regression.residual * (regression.scale / noise.unit))
    noise.residual(filled, columns, noise.gap_free_covariance(columns), _FILL_CHI2)
    return np.asarray(noise.unit * filled[: len(residual)])


def _autoregressive_noise(residual: Floats, problem: Problem) -> Noise:
    """Return an autoregressive model of the gap-free stretches of `residual`, with a solver for the problem's gaps."""
    observed = residual[problem.valid]
    unit = float(observed.std())
    model = burg((residual - observed.mean()) / unit, problem.valid, _MAX_ORDER, budget=_MODEL_SAMPLES)
    return Noise.stationary(model.spectrum(problem.fs, _MODEL_PSD_SIZE).times(unit**2), problem, unit)


def _conditional_mean(noise: Noise, series: Floats) -> Floats:
    """Return `series`, shape (n,), with its conditional mean under `noise` in the gaps."""
    mean = series[noise.valid].mean()
    centred = np.where(noise.valid, series - mean, 0.0)
    return np.asarray(mean + noise.unit * noise.fill(centred, chi2=_FILL_CHI2)[: len(series)])


def _tapered_periodogram(series: Floats, fs: float) -> tuple[Floats, float]:
    """Return the one-sided periodogram of a complete series less its mean, in unit²/Hz, and the bins' spacing in Hz."""
    size = fft.next_fast_len(len(series), real=True)
    taper = end_taper(len(series), _END_TAPER)
    power = periodogram((series - series.mean()) * taper, size)
    return power * (2 / fs * size / (taper @ taper)), fs / size


def _smoothed_psd(series: Floats, fs: float) -> Spectrum:
    """Return the PSD of a complete series, shape (n,), sampled at `fs` Hz."""
    power, spacing = _tapered_periodogram(series, fs)
    return smooth_spectrum(power, np.ones(len(power)), spacing)


def _retained_fraction(
    fill: Callable[[Floats], Floats], spectrum: Spectrum, problem: Problem, rng: np.random.Generator
) -> Spectrum:
    """Return η(f): the power of simulated noise with the PSD `spectrum` after `fill`, over its power before.

    The same noise is in the numerator and the denominator, so most of its scatter cancels.
    """
    samples = len(problem.y)
    count = int(np.clip(_SIMULATED_SAMPLES // samples, 1, _MAX_SIMULATIONS))
    size = fft.next_fast_len(samples, real=True)
    simulations = Circulant.of(spectrum, problem.fs, size).colour(rng.standard_normal((count, size)))[:, :samples]
    before = np.zeros(size // 2)
    after = np.zeros(size // 2)
    for simulation in simulations:
        power, spacing = _tapered_periodogram(simulation, problem.fs)
        before += power[1:]
        after += _tapered_periodogram(fill(simulation), problem.fs)[0][1:]
    frequencies = spacing * np.arange(1, len(before) + 1)
    least_width = _MIN_VALUES_PER_GROUP // count
    starts = frequency_groups(len(frequencies), lambda start: max(least_width, start // _GROUP_WIDTH_DIVISOR))
    # Dividing by the PSD gives every bin of a group the same weight.
    density = spectrum(frequencies)
    fractions = np.add.reduceat(after / density, starts) / np.add.reduceat(before / density, starts)
    centres = np.add.reduceat(frequencies, starts) / np.diff(starts, append=len(frequencies))
    return Spectrum(centres, np.maximum(fractions, MIN_EFFECTIVE_DOF))


def _divide(spectrum: Spectrum, fraction: Spectrum) -> Spectrum:
    """Return `spectrum` divided by `fraction`, tabulated at the frequencies of both."""
    frequencies = np.union1d(spectrum.frequencies, fraction.frequencies)
    return Spectrum(frequencies, spectrum(frequencies) / fraction(frequencies))
