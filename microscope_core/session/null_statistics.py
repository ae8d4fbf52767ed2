"""The statistics of one EP segment from which the null tests and the systematic error budget are computed.

An EP segment is a stretch of data that tests the equivalence principle. Its fit gives δ, the coefficient of the
gravity g_x, which is a sinusoid at the frequency f_EP = f_spin + f_orb (the satellite's spin and orbital frequencies).
The statistics are all computed from that fit's residuals, without another fit:

- δ at the frequencies beside f_EP, where there is no signal. It should scatter as δ's error bar says.
- δ from each half of the segment. The two should agree.
- The amplitude of the mirror sideband at f_spin − f_orb, which results call the "twin". A line at f_spin whose
  amplitude follows the orbit has two equal sidebands, so this one reveals a false signal in the other, at f_EP.
- The effect on δ of the glitches that are too faint to be masked.

The first and the third use one identity of generalised least squares (GLS). If the gaps of the residuals are filled
with their conditional mean, their Fourier transform is proportional to the GLS amplitude of a sinusoid, at every
frequency at once. The factor is the fraction of the information that the gaps leave. It varies slowly with frequency,
so it is taken from δ's own error.

`campaign/null_tests.py` and `campaign/budget/systematic.py` combine these statistics over the segments.
"""

import math
from collections.abc import Mapping

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.systematic import Systematic
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.fourier import rfft
from microscope_core.numerics.noise import Noise
from microscope_core.session.cleaning.subthreshold_glitches import SubthresholdBias, estimate_subthreshold_bias
from microscope_core.session.equation import Equation
from microscope_core.session.fit import SessionFit

# δ is evaluated at up to this many frequencies beside f_EP. Their 600 pulls measure the scatter to 3 %.
_MAX_NEIGHBOURS = 300
# Those frequencies lie between these multiples of f_EP. A wider band has more of them, but its noise is less like δ's.
_NEIGHBOUR_BAND = (0.5, 2.5)
# In frequency bins. Nearer than this to a fitted line, the fit has absorbed a part of the residuals' noise.
_FITTED_LINE_WIDTH = 1.5
# One half fades into the other over this fraction of the segment. A sharp cut would leak power, as a gap does.
_CROSSFADE_FRACTION = 0.05
# The fraction of the samples that is tapered at each end before a transform. More would leak less, but lose data.
_TAPER_FRACTION = 0.015


@frozen
class SegmentChecks:
    """The statistics of one EP segment. Amplitudes are given as the δ that they would mimic.

    neighbour_pulls: δ over its quoted error at the frequencies beside f_EP, two quadratures for each frequency.
    independent_pulls: the effective number of independent values among those pulls. Gaps reduce it.
    halves: δ from the first half and δ from the second half, each minus δ from the whole segment.
    halves_sigma: the standard error of the difference between the two halves.
    leftover: what the glitches under the detection threshold may do to δ, or None if the segment is too short to tell.
    glitch_correction: the amount that was subtracted from δ for the glitches just under that threshold.
    gravity_amplitude: the amplitude of g_x, in m/s². An acceleration at f_EP is divided by it to give a δ.
    systematics: the sources of systematic error that the terms of the measurement equation declare.
    mirror_sideband: the amplitude at f_spin − f_orb, and the standard error of each of its two quadratures. It is
        None if that frequency cannot be told from another line.
    """

    neighbour_pulls: tuple[float, ...]
    independent_pulls: float
    halves: tuple[float, float]
    halves_sigma: float
    leftover: SubthresholdBias | None
    glitch_correction: float
    gravity_amplitude: float
    systematics: tuple[Systematic, ...]
    mirror_sideband: tuple[float, float] | None = None


def check_segment(
    fitted: SessionFit, delta_name: str, f_ep: float, equation: Equation, values: Mapping[str, float]
) -> SegmentChecks:
    """Return the statistics of a fitted EP segment.

    fitted: the segment's fit, which must include its weights (∂values/∂data) and its filled residuals.
    delta_name: the name of the parameter that is δ.
    f_ep: the frequency of the signal, in Hz.
    values: the parameter values with which the data were corrected.
    """
    # If the noise changes its level, these two are divided by that level, so that their noise is stationary.
    problem, fit = fitted.clean.variance_normalised()
    assert fit.weights is not None and fit.residuals is not None
    detections = fitted.clean.detections
    column = fitted.parameter_names.index(delta_name)
    residuals = fit.residuals
    weights = fit.weights[column]
    regressor = problem.design[:, column]

    # The tests judge the error that the estimator quotes, which may differ from the one that its weights and PSD imply.
    noise = Noise.of(fit, problem)
    implied_variance = noise.covariance_of(weights[None])[0, 0]
    quoted_over_implied = float(fit.sigmas[column] / np.sqrt(implied_variance))

    fitted_lines = [f_ep, 2 * f_ep, *(line.frequency for line in detections.lines)]
    signal_variance = implied_variance * np.var(regressor)
    pulls, information_fraction = _neighbour_pulls(problem, fit, f_ep, signal_variance, fitted_lines)
    # Weights that give the gaps their share belong to a fit through a filler. The power that its residual lacks is then
    # in `quoted_over_implied`, and must not be allowed for twice.
    in_gaps = weights[~problem.valid]
    if in_gaps @ in_gaps > np.mean(~problem.valid) * (weights @ weights) / 2:
        pulls = pulls * np.sqrt(information_fraction)
    # Cleaning removes a fraction of the noise along with the glitches and the steps.
    pulls = pulls / (quoted_over_implied * detections.remaining_noise_fraction)

    gravity_amplitude = float(np.sqrt(2) * np.std(fitted.problem.design[:, column]))
    sideband = _measure_mirror_sideband(fitted, problem, fit, f_ep, float(fit.sigmas[column]) * gravity_amplitude)
    if sideband is not None:
        sideband = (sideband[0] / gravity_amplitude, sideband[1] / gravity_amplitude)

    first_half, second_half = _weights_of_halves(weights, regressor)
    halves_variance = float(noise.covariance_of((first_half - second_half)[None])[0, 0])
    return SegmentChecks(
        neighbour_pulls=tuple(pulls.round(3).tolist()),
        independent_pulls=len(pulls) * information_fraction,
        halves=(float(first_half @ residuals), float(second_half @ residuals)),
        halves_sigma=quoted_over_implied * halves_variance**0.5,
        leftover=estimate_subthreshold_bias(regressor, residuals, noise, weights, detections, fitted.clean.noise_scale),
        glitch_correction=float(fitted.clean.missed_glitch_bias[column]),
        gravity_amplitude=gravity_amplitude,
        systematics=tuple(equation.systematics(fitted.session, values)),
        mirror_sideband=sideband,
    )


def _weights_of_halves(weights: Floats, regressor: Floats) -> tuple[Floats, Floats]:
    """Return the weights that estimate δ from the first half alone, and those for the second half, each of shape (n,).

    Each is the whole segment's `weights` times a window, scaled so that its response to δ's `regressor` is one.
    """
    window = np.clip(0.5 + (0.5 - np.linspace(0, 1, len(weights))) / _CROSSFADE_FRACTION, 0, 1)
    first = weights * window
    second = weights * (1 - window)
    return first / (first @ regressor), second / (second @ regressor)


def _measure_mirror_sideband(
    fitted: SessionFit, problem: Problem, fit: Fit, f_ep: float, sigma_at_f_ep: float
) -> tuple[float, float] | None:
    """Return the amplitude at f_spin − f_orb and the standard error of each of its quadratures, both in m/s².

    Return None if another line is too near to that frequency, as f_EP itself is when the satellite does not spin.

    problem, fit: those of `fitted`, divided by the level of the noise.
    sigma_at_f_ep: the standard error of an amplitude at f_EP, in m/s².
    """
    assert fit.residuals is not None
    samples = len(problem.y)
    detections = fitted.clean.detections
    f_spin = fitted.frequencies.get("f_spin", 0.0)
    frequency = abs(2 * f_spin - f_ep)
    resolution = _FITTED_LINE_WIDTH * problem.fs / samples
    if any(abs(frequency - other) < resolution for other in (0.0, f_spin, f_ep, 2 * f_ep)):
        return None

    # Cleaning may have fitted a line here already. The residuals then no longer hold the sideband.
    for line in detections.lines:
        distance = abs(line.frequency - frequency)
        if distance < resolution / 6:  # within a quarter of a bin, that line is the sideband itself
            cosine_and_sine = [problem.names.index(name) for name in line.names[:2]]
            amplitude = float(np.linalg.norm(fit.values[cosine_and_sine]))
            return amplitude, float(np.sqrt(np.mean(fit.sigmas[cosine_and_sine] ** 2)))
        if distance < resolution:  # an unrelated line has absorbed the sideband
            return None
    # Cleaning may also have subtracted a periodic disturbance, one of whose harmonics lies here.
    if detections.harmonics and abs(math.remainder(frequency, detections.harmonics.frequency)) < resolution:
        return None

    taper = end_taper(samples, _TAPER_FRACTION)
    transform = (fit.residuals * taper) @ np.exp(-2j * np.pi * frequency / problem.fs * np.arange(samples))
    psd_at_sideband, psd_at_f_ep = fit.psd([frequency, f_ep])
    gap_free_variance = problem.fs * psd_at_f_ep / samples
    information_fraction = _clip_information_fraction(gap_free_variance / sigma_at_f_ep**2, problem)
    amplitude = 2 * abs(transform) / (information_fraction * taper.sum())
    sigma = float(np.sqrt(problem.fs * psd_at_sideband / (information_fraction * samples)))
    return amplitude, sigma


def _neighbour_pulls(
    problem: Problem, fit: Fit, f_ep: float, signal_variance: float, fitted_lines: list[float]
) -> tuple[Floats, float]:
    """Return the pulls at the frequencies nearest to f_EP, and the fraction of the information that the gaps leave.

    A pull is an amplitude over its standard error. Each frequency gives two, one for each quadrature. If the fit's
    PSD is right, they are standard normal.

    signal_variance: the variance of δ's estimate times the mean square of its regressor, in (m/s²)².
    fitted_lines: the frequencies to stay clear of, in Hz.
    """
    assert fit.residuals is not None
    samples = len(fit.residuals)
    fft_size = fft.next_fast_len(samples, real=True)
    taper = end_taper(samples, _TAPER_FRACTION)
    low, high = (min(round(f_ep * multiple * fft_size / problem.fs), fft_size // 2) for multiple in _NEIGHBOUR_BAND)
    bins = np.arange(max(low, 4), high)  # the fit of the drift has absorbed the lowest bins
    frequencies = bins * problem.fs / fft_size
    distance_to_lines = np.abs(frequencies[:, None] - fitted_lines).min(axis=1)
    is_clear = distance_to_lines > _FITTED_LINE_WIDTH * problem.fs / samples
    nearest_first = np.argsort(np.abs(frequencies[is_clear] - f_ep))
    chosen = np.flatnonzero(is_clear)[nearest_first[:_MAX_NEIGHBOURS]]

    gap_free_variance = problem.fs * float(fit.psd(f_ep)) / (2 * samples)
    information_fraction = _clip_information_fraction(gap_free_variance / signal_variance, problem)
    transform = rfft(fit.residuals * taper, fft_size)[bins[chosen]]
    quadrature_variance = information_fraction * (taper @ taper) * problem.fs * fit.psd(frequencies[chosen]) / 4
    pulls = transform / np.sqrt(quadrature_variance)
    return np.asarray(pulls, complex).view(float), information_fraction


def _clip_information_fraction(variance_ratio: float, problem: Problem) -> float:
    """Return the fraction of the information that the gaps leave, given δ's gap-free variance over its actual one.

    An estimator that is far from optimal has a large variance for other reasons than the gaps. Gaps cost at most
    about three times their own fraction of the samples, so the ratio is kept above the cube of the valid fraction.
    """
    return float(np.clip(variance_ratio, problem.valid.mean() ** 3, 1.0))
