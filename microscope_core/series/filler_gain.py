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
4. Repeat with further probes, and pool the correlations, until G is known to 10 %. One probe is enough for a long
   series. A short one has few frequencies and few gaps to average over, and a filler that thresholds adds noise of its
   own to each response.

A `Problem` holds A and M for n samples and k parameters. Its `drift` lists the slow columns, such as offset and trend.
"""

import copy
from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.arrays import Complexes, Flags, Floats, Indices
from microscope_core.data.problem import Fit, Problem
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
# differ by twice the noise's power, so more than that suggests that the first fill had suppressed the noise.
_MAX_UNEXPLAINED_POWER = 4.0
# Probes are added until the standard error of each signal's gain is below this fraction of that gain. A short series'
# error bar is hardly known better.
_GAIN_TOLERANCE = 0.1
# The most probes. With the noisiest responses, those of two unrelated fills, they fix a short series' gain to 0.1.
_MAX_PROBES = 16
# The probes together have at most this many samples, which bounds the cost. A longer series gets a single probe.
_MAX_PROBED_SAMPLES = 1 << 16
# The probe's correlation in the gaps counts as at least this fraction of its expected value. Over a few gaps in
# coloured noise it can come out near zero or negative, and β is divided by it.
_MIN_GAP_CORRELATION = 0.5
# A corrected error bar cannot truly be smaller than that of complete data. This fraction of it leaves room for the
# scatter of both.
_MIN_ERROR_OVER_GAP_FREE = 0.6
# A signal that is injected to test such an error bar has this many σ. It stands above the noise, but is not yet so
# strong that a filler would take it for a line.
_INJECTED_SIGMAS = 3.0
# About this many samples are enough to fit the drift that a signal's column contains.
_DRIFT_FIT_SAMPLES = 50_000


@frozen(eq=False)
class FillerGain:
    """What the probes have shown about a filler, for k parameters.

    matrix: the gain matrix G, shape (k, k).
    is_erratic: shape (k,), true for a signal at whose frequencies the response was far louder than the filled series.
        Either the filler had cancelled the noise there, or it leaks more in some fills than in others.
    """

    matrix: Floats
    is_erratic: Flags


def _erased_signal_error(name: str) -> AnalysisError:
    """Return the error that refuses a fit because the filler erases the signal of the parameter `name`."""
    return AnalysisError(
        f"With these gaps, filling erases the signal of {name} along with the noise. "
        "Use an estimator that takes the gaps itself, such as mecm, and no filler."
    )


def filler_gain(
    fill: Callable[[Floats], Floats],
    filled: Floats,
    weights: Floats,
    noise: Spectrum,
    problem: Problem,
    rng: np.random.Generator,
) -> FillerGain:
    """Return the filler's gain. Raise AnalysisError if the filler erases a signal.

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
    gain = _measure_gain(fill, filled, mixing @ weights, noise, detrended, rng)
    return evolve(gain, matrix=unmixing @ gain.matrix @ mixing)


def refuse_cancelled_signals(
    fill: Callable[[Floats], Floats], filled: Floats, fit: Fit, problem: Problem, gain: FillerGain, noise_gains: Floats
) -> None:
    """Raise AnalysisError if the filler cancels a signal and the noise beside it, in a way that the probes have missed.

    A probe averages over a band, and so misses a loss in a narrow part of it. The sign of such a loss is a corrected
    error bar that is smaller than complete data could give. The noise of complete data can be overestimated, so the
    signal itself is then injected, to confirm the loss.

    fill, filled: as in `filler_gain`.
    fit: the estimator's fit of `filled`, with its weights.
    noise_gains: shape (k,), the scatter of each estimate in the filled noise over its scatter in the true noise.
    """
    assert fit.weights is not None
    least_gains = _MIN_ERROR_OVER_GAP_FREE * np.minimum(np.diag(gain.matrix), 1.0)
    for column in np.flatnonzero(noise_gains < least_gains):
        if column in problem.drift:
            continue
        amplitude = _INJECTED_SIGMAS * fit.sigmas[column] / noise_gains[column]
        response = fill(filled + amplitude * problem.design[:, column]) - filled
        if gain.is_erratic[column] or fit.weights[column] @ response < least_gains[column] * amplitude:
            raise _erased_signal_error(problem.names[column])


def _measure_gain(
    fill: Callable[[Floats], Floats],
    filled: Floats,
    weights: Floats,
    noise: Spectrum,
    problem: Problem,
    rng: np.random.Generator,
) -> FillerGain:
    """Inject probes, and return the gain for the design as it is. The arguments are `filler_gain`'s."""
    probing = _Probing.of(fill, filled, weights, noise, problem)
    gain_from_gaps = weights[:, probing.gaps] @ problem.design[probing.gaps]  # W (1 − M) A
    gap_fractions = np.diag(gain_from_gaps)  # each column's loss of gain if the gaps were filled with zeros
    is_signal = gap_fractions != 0
    is_signal[list(problem.drift)] = False
    losses, unexplained_powers = _pool_probes(probing, gap_fractions, is_signal, rng)

    gain: Floats = weights @ problem.design  # what a perfect filler would give; the losses are subtracted below
    for column in np.flatnonzero(gap_fractions):
        gap_fraction = gap_fractions[column]
        max_loss = 1 - _MIN_RELATIVE_GAIN * (1 - min(gap_fraction, 0.95))
        if not is_signal[column]:
            # The probe has few frequencies this low, so β is rough. A filler does no worse there than zeros would.
            max_loss = min(max_loss, max(gap_fraction, 0.0))
        elif losses[column] > max_loss:
            raise _erased_signal_error(problem.names[column])
        gain[:, column] -= gain_from_gaps[:, column] * np.clip(losses[column], 0.0, max_loss) / gap_fraction
    return FillerGain(gain, is_signal & (unexplained_powers > _MAX_UNEXPLAINED_POWER))


def _pool_probes(
    probing: "_Probing", gap_fractions: Floats, is_signal: Flags, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Inject probes until the signals' gains are precise. Return each column's loss of gain and unexplained power.

    gap_fractions: shape (k,), each column's loss of gain if the gaps were filled with zeros.
    is_signal: shape (k,), the columns whose gain has to be precise.
    """
    most_probes = int(np.clip(_MAX_PROBED_SAMPLES // len(probing.filled), 1, _MAX_PROBES))
    expected_correlations = probing.expected_gap_correlations()
    independent_bins = probing.bands.sum(axis=1) ** 2 / np.sum(probing.bands**2, axis=1)
    totals = np.zeros((5, len(gap_fractions)))
    for count in range(1, most_probes + 1):
        totals += probing.inject(rng)
        if count == 1:
            # Further probes draw on a copy, so that the caller's later random numbers do not depend on their number.
            rng = copy.deepcopy(rng)
        injected, restored, probe_power, cross_power, response_power = totals / count
        least_correlations = _MIN_GAP_CORRELATION * expected_correlations
        losses = gap_fractions * (injected - restored) / np.maximum(injected, least_correlations)
        gains = 1 - losses
        unexplained_powers = response_power - 2 * gains * cross_power + gains**2 * probe_power
        # The unexplained power is the noise against which the probe is measured, in two quadratures of each bin.
        gain_variances = unexplained_powers / (2 * _PROBE_AMPLITUDE**2 * independent_bins * count)
        is_precise = (gain_variances < (_GAIN_TOLERANCE * gains) ** 2) & (injected > least_correlations) & (gains > 0)
        if is_precise[is_signal].all():
            break
    return losses, unexplained_powers


@frozen(eq=False)
class _Probing:
    """Everything that is needed to inject a probe into one filled series of n samples, with m frequency bins.

    fill, filled: as in `filler_gain`.
    gaps: the indices of the missing samples.
    size: the FFT length.
    noise_power: the noise's power in each bin, which is its PSD times fs/2, shape (m,).
    bands: for each of the k parameters, the weight of each bin in the average of its β, shape (k, m).
    amplitudes: the modulus of a probe's transform, shape (m,).
    """

    fill: Callable[[Floats], Floats]
    filled: Floats
    gaps: Indices
    size: int
    noise_power: Floats
    bands: Floats
    amplitudes: Floats

    @classmethod
    def of(
        cls, fill: Callable[[Floats], Floats], filled: Floats, weights: Floats, noise: Spectrum, problem: Problem
    ) -> "_Probing":
        """Choose the probe's frequencies and amplitudes. The arguments are `filler_gain`'s."""
        size = fft.next_fast_len(len(filled), real=True)
        noise_power = 1 / Circulant.of(noise, problem.fs, size).weight
        bands = np.array([_band_weights(np.abs(rfft(row, size)) ** 2 * noise_power) for row in weights])
        amplitudes = _PROBE_AMPLITUDE * np.sqrt(noise_power * size) * np.any(bands, axis=0)
        amplitudes[0] = min(amplitudes[:2])  # at zero frequency the PSD is only extrapolated, and can be vast
        return cls(fill, filled, np.flatnonzero(~problem.valid), size, noise_power, bands, amplitudes)

    def expected_gap_correlations(self) -> Floats:
        """Return the mean, over all probes, of each matched filter's product with the probe in the gaps, shape (k,)."""
        # By Parseval's theorem. Each bin also stands for its negative frequency.
        over_all_samples = 2 * self.bands @ (self.amplitudes**2 / self.noise_power) / self.size
        return np.asarray(over_all_samples * len(self.gaps) / self.size)

    def inject(self, rng: np.random.Generator) -> Floats:
        """Fill the series with one new probe added, and return five measurements for each parameter, shape (5, k).

        The first two are the matched filter's products, in the gaps, with the probe and with the response. The others
        are averages over the parameter's band, relative to the noise's power: the probe's power, its cross power with
        the response, and the response's power.
        """
        samples = len(self.filled)
        probe_transform = self.amplitudes * np.exp(2j * np.pi * rng.random(len(self.amplitudes)))
        probe = irfft(probe_transform, self.size)[:samples]
        response = self.fill(self.filled + probe) - self.filled

        injected = []
        restored = []
        for band in self.bands:
            matched_filter = irfft(probe_transform * band / self.noise_power, self.size)[self.gaps]
            injected.append(matched_filter @ probe[self.gaps])
            restored.append(matched_filter @ response[self.gaps])

        taper = end_taper(samples, 0.1)
        tapered_probe = rfft(probe * taper, self.size)
        tapered_response = rfft(response * taper, self.size)
        probe_power = self._band_averages(tapered_probe, tapered_probe)
        cross_power = self._band_averages(tapered_probe, tapered_response)
        response_power = self._band_averages(tapered_response, tapered_response)
        return np.array([injected, restored, probe_power, cross_power, response_power])

    def _band_averages(self, first: Complexes, second: Complexes) -> Floats:
        """Return the cross power of two transforms, relative to the noise's, averaged over each band; shape (k,)."""
        relative_power = (first.conj() * second).real / (self.noise_power * self.size)
        return np.asarray(self.bands @ relative_power / self.bands.sum(axis=1))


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
