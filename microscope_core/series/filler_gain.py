"""Measures how much of a weak signal survives gap filling, by injecting a test signal (the "probe").

A gap filler may be nonlinear, and restores only part of a weak signal in the gaps. A fit of the filled series therefore
responds to the true parameters with a gain matrix

    G = W (M A + (1 − M) A β),

by which `filled_fit.py` corrects the values and their errors. Here A is the design matrix, W holds the estimator's
weights (estimate = W y), M keeps the valid samples, and the diagonal matrix β holds the fraction of each column of A
that the filler restores in the gaps. β is measured as follows:

1. Make a probe: weak random-phase noise round the frequencies that determine the parameters.
2. Fill the series once more with the probe added. The change in the filled series is the filler's response.
3. For each parameter, correlate the response in the gaps with the probe, by a matched filter over that parameter's
   frequencies, and divide by the probe's own correlation.

A `Problem` holds A and M for n samples and k parameters. Its `drift` lists the slow columns, such as offset and trend.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import AnalysisError
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.precision import Circulant

# The probe's amplitude at each frequency, relative to the noise's. A stronger probe is easier to measure, but the
# filler's response to it is less linear.
_PROBE_AMPLITUDE = 0.5
# The probe covers a parameter's frequencies divided and multiplied by this factor. A wider band averages over more
# frequency bins, but the gain may vary across it.
_PROBE_BAND_FACTOR = 1.7
# A gain below this fraction of the gain with zeros in the gaps is too small to be measured, and the fit is refused.
_MIN_RELATIVE_GAIN = 0.1
# The most power, relative to the noise's, that the response may have beyond the attenuated probe. Two unrelated fills
# differ by twice the noise's power, so more than that means that the first fill had suppressed the noise.
_MAX_UNEXPLAINED_POWER = 4.0
# About this many samples are enough to fit the drift that a signal's column contains.
_DRIFT_FIT_SAMPLES = 50_000


def filler_gain(
    fill: Callable[[Floats], Floats],
    filled: Floats,
    weights: Floats,
    noise: Spectrum,
    problem: Problem,
    rng: np.random.Generator,
) -> Floats:
    """Return the gain matrix G, shape (k, k). Raise AnalysisError if the filler erases a signal.

    fill: returns a series of shape (n,) with the gaps of `problem` filled.
    filled: shape (n,), the residual as `fill` filled it without the probe.
    weights: W, shape (k, n).
    noise: the residual's power spectral density.
    """
    # A signal's mean can be far larger than its oscillation, and a filler restores the two differently. So G is
    # measured for the signals less their drift, where design = detrended design @ mixing, and is transformed back.
    count = len(weights)
    mixing = np.eye(count)
    drift = list(problem.drift)
    signals = [column for column in range(count) if column not in drift]
    if drift and signals:
        thinned = problem.design[:: len(filled) // _DRIFT_FIT_SAMPLES + 1]
        norms = np.linalg.norm(thinned[:, drift], axis=0)
        coefficients = np.linalg.lstsq(thinned[:, drift] / norms, thinned[:, signals])[0]
        mixing[np.ix_(drift, signals)] = coefficients / norms[:, None]
    unmixing = 2 * np.eye(count) - mixing  # the inverse, since mixing = 1 + N with N² = 0
    detrended = evolve(problem, design=problem.design @ unmixing)
    return unmixing @ _measure_gain(fill, filled, mixing @ weights, noise, detrended, rng) @ mixing


def _measure_gain(
    fill: Callable[[Floats], Floats],
    filled: Floats,
    weights: Floats,
    noise: Spectrum,
    problem: Problem,
    rng: np.random.Generator,
) -> Floats:
    """Inject the probe, and return G, shape (k, k), for the design as it is. The arguments are `filler_gain`'s."""
    samples = len(filled)
    gaps = np.flatnonzero(~problem.valid)
    size = fft.next_fast_len(samples, real=True)
    noise_power = 1 / Circulant.of(noise, problem.fs, size).weight  # in each bin: the PSD times fs/2
    bands = [_band_weights(np.abs(rfft(row, size)) ** 2 * noise_power) for row in weights]

    amplitudes = _PROBE_AMPLITUDE * np.sqrt(noise_power * size) * np.any(bands, axis=0)
    amplitudes[0] = min(amplitudes[:2])  # at zero frequency the PSD is only extrapolated, and can be vast
    probe_transform = amplitudes * np.exp(2j * np.pi * rng.random(len(amplitudes)))
    probe = irfft(probe_transform, size)[:samples]
    response = fill(filled + probe) - filled
    taper = end_taper(samples, 0.1)
    tapered_probe = rfft(probe * taper, size)
    tapered_response = rfft(response * taper, size)

    gain_from_gaps = weights[:, gaps] @ problem.design[gaps]  # W (1 − M) A
    gain: Floats = weights @ problem.design  # what a perfect filler would give; the losses are subtracted below
    for column, band in enumerate(bands):
        gap_fraction = gain_from_gaps[column, column]  # the loss of gain if the gaps were filled with zeros
        if not gap_fraction:
            continue
        matched_filter = irfft(probe_transform * band / noise_power, size)[gaps]
        restored = (matched_filter @ response[gaps]) / (matched_filter @ probe[gaps])  # this column's β
        loss = gap_fraction * (1 - restored)
        max_loss = 1 - _MIN_RELATIVE_GAIN * (1 - min(gap_fraction, 0.95))
        unexplained_power = np.average(
            np.abs(tapered_response - (1 - loss) * tapered_probe) ** 2 / (noise_power * size), weights=band
        )
        if column in problem.drift:
            # The probe has few frequencies this low, so β is rough. A filler does no worse there than zeros would.
            max_loss = min(max_loss, max(gap_fraction, 0.0))
        elif loss > max_loss or unexplained_power > _MAX_UNEXPLAINED_POWER:
            raise AnalysisError(
                f"With these gaps, filling erases the signal of {problem.names[column]} along with the noise. "
                "Use an estimator that takes the gaps itself, such as mecm, and no filler."
            )
        gain[:, column] -= gain_from_gaps[:, column] * np.clip(loss, 0.0, max_loss) / gap_fraction
    return gain


def _band_weights(bin_variances: Floats) -> Floats:
    """Return a weight for each frequency bin, which marks the band over which one parameter's β is averaged.

    bin_variances: each bin's contribution to the parameter's variance. The weights are its normalised running mean,
        over a window that widens with frequency. They are zero where the window holds 2 % of the variance or less.
    """
    bins = np.arange(len(bin_variances))
    # The margins of 8 and 16 bins keep the window wide enough for an average at the lowest frequencies.
    low = np.maximum(bins / _PROBE_BAND_FACTOR - 8, 0).astype(np.intp)
    high = np.minimum(bins * _PROBE_BAND_FACTOR + 16, len(bins)).astype(np.intp)
    cumulative = np.r_[0, np.cumsum(bin_variances)]
    fraction_in_window = (cumulative[high] - cumulative[low]) / cumulative[-1]
    return np.where(fraction_in_window > 0.02, fraction_in_window / (high - low), 0.0)
