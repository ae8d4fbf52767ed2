"""Least squares with a smooth window at each gap (apodisation): the estimator `taper`, the usual baseline.

The sharp edges of a gap leak noise from the loud frequencies of a spectrum into the quiet ones. A window that falls
smoothly to zero at each gap leaks less, at the price of the samples on its ramps. The fit uses no filled sample.

1. Build the window. It rises as sin² over a set number of samples after each gap, and falls likewise before the next.
   The two ends of the series count as gaps.
2. Multiply the data and the regressors by it, and fit by weighted least squares in frequency (`fourier_fit.py`). The
   weights come from the power spectral density (PSD) of the windowed residual. An offset is always fitted too. If the
   gaps recur at a signal's frequency, the window would otherwise turn the noise's unknown mean into that signal.
3. The estimate is linear in the samples, θ = W y, so its covariance is W C Wᵀ, where C is the noise's covariance. W
   contains the window, so this counts the leakage that is left. The windowed residual's PSD holds that leakage too. To
   count it only once, C comes from that PSD after deconvolution by Gold's ratio method.

The fit reports the windowed residual's PSD, leakage included. The deconvolved one serves only the covariance, because
it is hardly determined at frequencies where the leakage outweighs the noise.
"""

from functools import partial
from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen, validators
from scipy import fft

from microscope_core.builtin.fourier_fit import fit_in_frequency
from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.precision import Circulant, periodogram
from microscope_core.numerics.regression import Regression
from microscope_core.numerics.smoothing import smooth_spectrum

# The default ramp, in samples. At the mission's 4 Hz it lasts 16 s, and so stops the leakage from above about 0.1 Hz,
# where most of the mission's noise lies.
_USUAL_RAMP = 64
# The window must leave this many samples' worth of data beyond the number of parameters. It is the number that
# `Regression.require_spectrum` asks of a series without a window.
_MIN_EFFECTIVE_SAMPLES = 24
# The design can fit an offset if it leaves less than this fraction of a constant's sum of squares. `Regression.of` uses
# the same limit.
_UNFITTED_OFFSET_FRACTION = 1e-6
# The window's power within this many cycles per record of zero frequency is its main lobe. That only blurs the PSD by
# less than the smoothing does, so it is not deconvolved.
_MAIN_LOBE_CYCLES = 4
# Below this many cycles per record the smoothed PSD is too rough to predict leakage. It would overstate the power that
# the fit has left there, and error bars in red noise would come out up to half too small.
_SLOW_CYCLES = 16
# After j steps of the deconvolution, about 1/(j + 1) of the leakage is still counted twice. More steps than these
# magnify the smoothed PSD's own error: with ten, values in a random walk scattered by 1.5 times their error bars.
_DECONVOLUTION_STEPS = 3
# Pure leakage leaves this fraction of the windowed PSD after those steps. Less would mean that it was overestimated.
_MIN_NOISE_FRACTION = 1 / (_DECONVOLUTION_STEPS + 1)


@frozen
class Taper:
    """Weighted least squares in frequency, with a smooth window at each gap (a baseline: it loses data and leaks).

    Its error bars include the leakage that the window leaves, so they can be several times those of `mecm`. Where that
    leakage outweighs the noise, they err on the large side. In random-walk noise, with gaps that recur at the signal's
    frequency, they were several times the scatter.

    ramp: the number of samples over which the window rises from zero to one beside each gap and each end. By default it
        is 64, or half the mean length of the gap-free stretches if that is less.
    max_iterations: the greatest number of times that the noise spectrum is estimated.
    """

    ramp: int | None = field(default=None, validator=validators.optional(validators.ge(1)))
    max_iterations: int = field(default=8, validator=validators.ge(1))

    # The window is zero in the gaps, so no gap filler runs first.
    handles_gaps: ClassVar = True
    # Its PSD is only extrapolated to the lowest frequencies, so the pipeline refits offsets and trends.
    extrapolates_spectrum: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the fit, with its weights and its residuals. `rng` is not used."""
        fit = self._fit_every_column(_with_offset(problem))
        wanted = slice(len(problem.names))
        assert fit.weights is not None
        return evolve(
            fit,
            values=fit.values[wanted],
            covariance=fit.covariance[wanted, wanted],
            weights=fit.weights[wanted],
            names=problem.names,
        )

    def _fit_every_column(self, problem: Problem) -> Fit:
        """Return the windowed fit of a problem whose design can fit an offset."""
        regression = Regression.of(problem)
        if regression.noise_free:
            return regression.white_fit()
        regression.require_spectrum()
        ramp = self.ramp or _default_ramp(problem.valid)
        window = gap_window(problem.valid, ramp)
        # The estimate does not depend on the window's scale. With this one, Σ window² is the effective number of
        # samples, (Σ w²)²/Σ w⁴, from which the PSD's smoother takes the degrees of freedom.
        window *= np.sqrt(np.sum(window**2) / np.sum(window**4))
        effective_samples = float(window @ window)
        if effective_samples < len(regression.basis) + _MIN_EFFECTIVE_SAMPLES:
            raise AnalysisError(
                f"With ramps of {ramp} samples, the window of taper leaves only {effective_samples:.0f} samples' worth "
                "of data, too few to estimate a noise spectrum. Set a shorter ramp, or use the estimator mecm."
            )
        fft_length = regression.padded_size()
        remove_leakage = partial(deconvolve, window=window, fs=problem.fs, fft_length=fft_length)
        fit = fit_in_frequency(problem, regression, window, self.max_iterations, remove_leakage)
        return evolve(fit, residuals=_filled_residuals(fit, regression, fft_length))


def gap_window(valid: Flags, ramp: int) -> Floats:
    """Return a window, shape (n,), that is zero in the gaps and one from `ramp` samples beyond any gap or end.

    It is the product of a rising and a falling ramp. So in a stretch shorter than two ramps it stays below one, and is
    no steeper than elsewhere.
    """
    rising = _rise_after_gaps(valid, ramp)
    falling = _rise_after_gaps(valid[::-1], ramp)[::-1]
    return rising * falling


def deconvolve(windowed: Spectrum, residual: Floats, window: Floats, fs: float, fft_length: int) -> Spectrum:
    """Return the PSD S of noise whose periodogram, after multiplication by `window`, has the expected value `windowed`.

    That expected value is the convolution S ∗ K, where K is the window's power spectrum with a sum of one. Gold's ratio
    method repeats S ← S × windowed/(S ∗ K), which keeps S positive.

    residual: the series, shape (n,), from which `windowed` was estimated. The leakage out of the lowest frequencies is
        computed from its own periodogram there.
    fft_length: the number of samples, at least the window's, over which the noise is taken to be periodic.
    """
    frequencies = fft.rfftfreq(fft_length, 1 / fs)
    sidelobes = periodogram(window, fft_length) / (window @ window)
    sidelobes[frequencies <= _MAIN_LOBE_CYCLES * fs / len(window)] = 0
    # A convolution of spectra is a product of autocovariances. The value at lag zero is the sum over all frequencies.
    sidelobe_autocovariance = fft_length * irfft(sidelobes, fft_length)
    main_lobe_fraction = 1 - sidelobe_autocovariance[0]
    is_slow = frequencies < _SLOW_CYCLES * fs / len(window)
    measured_density = 2 / fs * fft_length / (window @ window) * periodogram(window * residual, fft_length)
    slow_density = measured_density / main_lobe_fraction
    dof = np.full(len(frequencies), (window @ window) / fft_length)

    def smooth(density: Floats) -> Floats:
        """Return `density` as the estimator's smoother would see it, at the frequencies of `windowed`."""
        return smooth_spectrum(density * dof, dof, fs / fft_length)(windowed.frequencies)

    spectrum = windowed
    for _ in range(_DECONVOLUTION_STEPS):
        density = spectrum(frequencies)
        autocovariance = irfft(np.where(is_slow, slow_density, density), fft_length)
        leakage = rfft(autocovariance * sidelobe_autocovariance, fft_length).real
        leakage = np.maximum(leakage, 0)  # rounding can make it negative where the spectrum is very quiet
        # `windowed` was smoothed, so the ratio must be too. Otherwise a narrow peak of leakage would dig a hole in S.
        noise_fraction = smooth(density) / smooth(main_lobe_fraction * density + leakage)
        spectrum = Spectrum(windowed.frequencies, windowed.density * np.maximum(noise_fraction, _MIN_NOISE_FRACTION))
    return spectrum


def _with_offset(problem: Problem) -> Problem:
    """Return the problem with a constant as its last column, or unchanged if its columns can already fit one."""
    offset = np.ones(len(problem.y)) if problem.offset is None else problem.offset
    observed_offset = offset * problem.valid
    fitted_part = Regression.of(problem).basis @ observed_offset
    unfitted_fraction = 1 - (fitted_part @ fitted_part) / (observed_offset @ observed_offset)
    if unfitted_fraction < _UNFITTED_OFFSET_FRACTION:
        return problem
    return evolve(
        problem,
        design=np.column_stack([problem.design, offset]),
        names=(*problem.names, "an offset"),
        drift=(*problem.drift, len(problem.names)),
    )


def _filled_residuals(fit: Fit, regression: Regression, fft_length: int) -> Floats:
    """Return the fit's residuals, shape (n,), with their conditional mean in the gaps.

    No value or error bar depends on this. It serves the pipeline's tests of the residuals, which would take the edges
    of unfilled gaps for glitches.
    """
    assert fit.residuals is not None
    if regression.valid.all():
        return fit.residuals
    precision = Circulant.of(fit.noise.times(regression.scale**-2), regression.fs, fft_length)
    solver = GapSolver(precision, regression.valid, accuracy=regression.accuracy)
    rows = solver.pad(fit.residuals / regression.scale)
    solver.fill(rows, absolute=1.0)  # an error of one in χ² is far below what those tests notice
    filled: Floats = rows[0, : len(regression.valid)] * regression.scale
    return filled


def _default_ramp(valid: Flags) -> int:
    """Return the usual ramp in samples, shortened if two of them would not fit into a stretch of the mean length."""
    stretches = np.count_nonzero(valid[1:] & ~valid[:-1]) + int(valid[0])
    mean_length = np.count_nonzero(valid) / stretches
    return int(np.clip(mean_length / 2, 1, _USUAL_RAMP))


def _rise_after_gaps(valid: Flags, ramp: int) -> Floats:
    """Return sin²(π d/(2 ramp)) up to d = `ramp`, and one beyond. d counts the samples since a gap or the start."""
    index = np.arange(len(valid))
    last_missing = np.maximum.accumulate(np.where(valid, -1, index))
    progress = np.minimum((index - last_missing) / ramp, 1)
    rise: Floats = np.sin(np.pi / 2 * progress) ** 2
    return rise
