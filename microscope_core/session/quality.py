"""Goodness-of-fit tests for one segment (a session, or a part of one) that its χ² cannot make.

The noise PSD is estimated from the fit's own residuals, so χ² is near its expectation even if the model is wrong.
These tests look at the residuals in other ways:

- They count the outliers among the whitened residuals, which are glitches that the mask missed.
- They search the periodogram for an unmodelled line beside each signal.
- They make the checks for bias in `session/bias.py`.

A segment that tests the equivalence principle measures δ, the amplitude of a signal at the frequency f_EP. It gets two
more tests:

- A line at f_EP in the mask itself shows that the glitches follow the signal, so that any unmasked part biases δ.
- The "cost" is δ's error over the error that it would have if the whole segment were as good as its quiet stretches.

The answers are stored in a `Quality`, from which `campaign/alerts.py` words the warnings.
"""

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import add_diagnostics, doubt
from microscope_core.data.problem import Fit
from microscope_core.data.session_result import Quality
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.fourier import convolve
from microscope_core.numerics.precision import Circulant, periodogram
from microscope_core.series.cleaning.orbit_harmonics import unresolved_harmonics
from microscope_core.session.bias import bias_doubts
from microscope_core.session.fit import SessionFit
from microscope_core.session.quiet_noise import measure_quiet_noise

# In σ, the size from which a whitened residual is an outlier. Gaussian noise reaches it once in 500 million samples.
_OUTLIER_SIGMAS = 6.0
# An unmodelled line is sought within this many bins of a signal, which is the default half width of a fitted band.
_SEARCH_BINS = 12
# A bin holds a line if its power is this many times the local mean. Noise alone does that in one bin of ten million.
_LINE_RATIO = 16.0


def assess_quality(fitted: SessionFit, residuals: Floats | None, f_ep: float | None) -> tuple[Quality, Floats | None]:
    """Return the quality of a segment's fit, and its whitened residuals, shape (n,), which have unit variance.

    residuals: the fit's residuals, with their gaps filled. With None, the tests are skipped: the quality then holds
        only the fit's χ² and its messages, and None is returned for the whitened residuals.
    f_ep: in Hz, or None if the segment does not measure δ.
    """
    problem = fitted.problem
    fit = _fit_with_doubts(fitted, f_ep)
    if residuals is not None:
        fit = add_diagnostics(fit, *bias_doubts(fitted))
    quality = Quality(
        chi2=float(fit.chi2),
        dof=float(fit.dof),
        converged=bool(fit.converged),
        notes=fit.notes,
        doubts=fit.doubts,
        codes=tuple(one.code for one in fit.diagnostics),
    )
    if residuals is None:
        return quality, None
    if f_ep:
        quality = _with_cost(quality, fitted, residuals, f_ep)

    if fitted.clean.noise_scale is not None:
        residuals = residuals / fitted.clean.noise_scale
    samples = len(residuals)
    fft_size = fft.next_fast_len(samples, real=True)
    # The taper covers 512 samples at each end, but no less than 1.5 % of the segment and no more than 30 %.
    taper = end_taper(samples, np.clip(512 / samples, 0.015, 0.3))
    whitening = np.sqrt(Circulant.of(fit.noise, problem.fs, fft_size).weight)
    whitening[:3] = 0  # these bins are the drift's, and their noise level is only extrapolated
    whitened = convolve((residuals * taper)[None], whitening, fft_size)[0, :samples]

    power = periodogram(residuals * taper, fft_size)
    unmodelled_line = None
    for signal_frequency in fitted.plan.lines.values():
        line_bin = _find_line_near(power, signal_frequency * fft_size / problem.fs)
        if line_bin is not None:
            unmodelled_line = line_bin * problem.fs / fft_size
            break
    quality = evolve(
        quality,
        outliers=int(np.count_nonzero((np.abs(whitened) > _OUTLIER_SIGMAS) & problem.valid)),
        unmodelled_line=unmodelled_line,
        mask_line=_mask_modulation(problem.valid, f_ep / problem.fs) if f_ep else None,
    )
    return quality, whitened


def _fit_with_doubts(fitted: SessionFit, f_ep: float | None) -> Fit:
    """Return the segment's fit, with a doubt for each failure of its cleaning or its gap filling.

    A doubt is a diagnostic that makes the run's result not trusted.
    """
    fit = fitted.fit
    detections = fitted.clean.detections
    if not detections.converged:
        message = "The search for leaps and glitches did not come to an end. Look at its events, and at the residual."
        fit = add_diagnostics(fit, doubt(Code.CLEANING, message))
    duration = len(fitted.problem.y) / fitted.problem.fs
    if f_ep and detections.harmonics and unresolved_harmonics(detections.harmonics, [f_ep], duration):
        message = (
            "Something repeats each orbit, and f_EP is a multiple of the orbital frequency. The part of it at f_EP "
            "cannot be told from δ; the error bar allows for as much as lies at the nearest other multiples."
        )
        fit = add_diagnostics(fit, doubt(Code.CLEANING, message))
    # An estimator explains its own failures, so an unexplained one comes from the later filling of the residuals.
    if not (fit.converged or fit.doubts):
        message = "The gaps could not be filled for the tests of the fit. Try --exact."
        fit = add_diagnostics(fit, doubt(Code.NO_CONVERGENCE, message))
    return fit


def _with_cost(quality: Quality, fitted: SessionFit, residuals: Floats, f_ep: float) -> Quality:
    """Return `quality` with the cost and the loud stretches filled in, or unchanged if they cannot be measured."""
    problem = fitted.problem
    measured = measure_quiet_noise(residuals, problem.valid, problem.fs, f_ep)
    if measured is None:
        return quality
    quiet_psd, loud_spans = measured
    if not quiet_psd:
        return quality
    # δ is the first column of the design matrix.
    quiet_sigma = np.sqrt(problem.fs * quiet_psd / (2 * len(residuals) * np.var(problem.design[:, 0])))
    loud = tuple((fitted.offset + start / problem.fs, fitted.offset + stop / problem.fs) for start, stop in loud_spans)
    return evolve(quality, cost=float(fitted.fit.sigmas[0] / quiet_sigma), loud=loud)


def _local_mean_power(power: Floats, centre_bin: float) -> float:
    """Return the mean of the periodogram `power` round a bin, without any lines.

    It is estimated from the median, which lines do not move. A periodogram of noise is exponentially distributed, so
    its median is ln 2 times its mean.
    """
    width = max(min(0.4 * centre_bin, 200), 4)
    nearby = power[max(int(centre_bin - width), 1) : int(centre_bin + 2 * width) + 1]
    return float(np.median(nearby) / np.log(2))


def _find_line_near(power: Floats, centre_bin: float) -> int | None:
    """Return the bin of the periodogram's highest peak near `centre_bin`, or None if that peak could be noise."""
    first = int(max(centre_bin - _SEARCH_BINS, 0.75 * centre_bin, 1))
    peak = first + int(np.argmax(power[first : int(centre_bin + _SEARCH_BINS) + 1]))
    # The ratio is doubled, because on a steep spectrum the mean power changes across these bins.
    return peak if power[peak] > 2 * _LINE_RATIO * _local_mean_power(power, centre_bin) else None


def _mask_modulation(valid: Flags, cycles_per_sample: float) -> float | None:
    """Return the amplitude of the mask's line at a frequency, as a fraction of the samples, or None if it has none."""
    samples = len(valid)
    masked_indices = np.flatnonzero(~valid)
    if len(masked_indices) == 0:
        return None
    phasor = np.exp(-2j * np.pi * cycles_per_sample)
    # The transform of the mask's mean is a geometric series. It is subtracted, so that it does not leak into the line.
    transform_of_mean = len(masked_indices) / samples * (1 - phasor**samples) / (1 - phasor)
    magnitude = abs(np.sum(phasor**masked_indices) - transform_of_mean)
    fft_size = fft.next_fast_len(samples, real=True)
    mean_power = _local_mean_power(periodogram(valid - valid.mean(), fft_size), cycles_per_sample * fft_size)
    return float(2 * magnitude / samples) if magnitude**2 / fft_size > _LINE_RATIO * mean_power else None
