"""The Fisher information on a sinusoid in a series with gaps, at every frequency, from a few solves.

With e = exp(−2πift) and Q the inverse covariance of the observed samples, the information consists of D = eᴴQe and
E = eᵀQe, before any regressor takes its part. Solving for them at each frequency would cost a fit per frequency. But:

- D over its value without gaps is a smooth function of f. It is measured at some tens of probe frequencies, and is
  interpolated between them. One solve serves a whole comb of probes, since different frequencies hardly mix.
- E is nearly D times the spectral window at 2f. The spectral window is the Fourier transform of the samples' weights.

Frequencies are in cycles per sample, and t counts from the middle sample. A "bin" is one cycle in the solver's FFT
length. The "mask" is the series that is 1 at the valid samples and 0 in the gaps. Gaps that recur regularly give it
spectral lines.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import fft, ndimage

from microscope_core.data.arrays import Complexes, Flags, Floats, Indices
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.nufft import ScatteredTransform, Transform, fft_at_bins
from microscope_core.numerics.precision import periodogram
from microscope_core.series.scan.on_grid.sampling import Sampling
from microscope_core.series.scan.statistics import local_maxima

# The probes of one comb disturb each other by a per cent or two, so a short series gets more combs of fewer probes. The
# combs have this many samples in all.
_PROBED_SAMPLES = 1 << 17
# The fewest and the most combs.
_COMB_LIMITS = (2, 24)
# The number of probes that are spaced evenly in ln f, for the fewest and for the most combs.
_LOGARITHMIC_PROBES = (22, 40)
# The number of probes that are spaced evenly in f, for the fewest and for the most combs.
_LINEAR_PROBES = (8, 40)
# In bins. Red noise leaks to a line of the mask, and gives D a narrow dip there. Probes at these offsets follow it.
_MASK_LINE_PROBES = np.array([-27, -9, -3, -1, 0, 1, 3, 9, 27])
# A line of the mask gets those probes if it aliases more than this fraction of an amplitude. A weaker one has no dip.
_DEEP_MASK_LINE = 0.15
# The relative error to which a probe is solved, well below the error of the interpolation.
_PROBE_ERROR = 1e-3
# The relative error to which a single frequency is solved, well below the least fraction of D that is ever used.
_EXACT_ERROR = 1e-5
# The least fraction of D that the gaps are taken to leave, which keeps D positive.
_MIN_RETAINED = 1e-6
# In red noise a gap also devalues the samples beside it. For E it counts as up to this many times its length.
_MAX_GAP_WIDENING = 3.0
# But the widened gaps never take more than this fraction of the weight, which keeps the window finite.
_MAX_WIDENED_FRACTION = 0.7
# A line of the mask aliases at least this fraction of a sinusoid's amplitude.
_MIN_MASK_LINE = 0.01
# It also has this many times the median power around it, which random gaps do not reach.
_MIN_MASK_LINE_HEIGHT = 30.0
# The most lines of the mask that are followed, which bounds the cost.
_MAX_MASK_LINES = 8


@frozen(eq=False, slots=False)
class Information:
    """D and E for a series of n samples, in units of `noise.unit`. The probes are solved on first use.

    noise: the noise, with its solver for the valid samples.
    gain: the factor by which a signal is multiplied at each sample, if the noise has been variance-normalised.
    sampling: the samples' true times.
    errors: each sample's measurement uncertainty, or None.
    mask_lines: the lines of the mask, from `find_mask_lines`.
    rng: draws the probes' phases.
    """

    noise: Noise
    gain: Floats
    sampling: Sampling
    errors: Floats | None
    mask_lines: Mapping[float, float]
    rng: np.random.Generator

    def interpolated(self, frequencies: Floats, fft_length: int | None = None) -> tuple[Floats, Complexes]:
        """Return D and E at any frequencies. If `fft_length` is given, they must be 1, 2, 3, … over that length."""
        size = self.noise.solver.size
        valid = self.noise.valid
        folded = np.abs(frequencies - np.rint(frequencies))
        retained = np.interp(folded * size, *self._probes)
        hermitian = retained * self._gap_free_weight(folded) * (size * np.mean(self.gain[valid] ** 2))
        if self.sampling.jitter is not None:
            hermitian *= np.interp(folded, np.linspace(0, 0.5, len(self._jitter_factors)), self._jitter_factors)
        return hermitian, hermitian * self.window(2 * frequencies, retained * size / len(valid), fft_length)

    def exact(self, frequencies: Floats) -> tuple[Floats, Complexes]:
        """Return D and E with a solve for each frequency."""
        hermitian = np.empty(len(frequencies))
        symmetric = np.empty(len(frequencies), complex)
        rough = self.interpolated(frequencies)[0]
        for index, frequency in enumerate(frequencies):
            phases = 2 * np.pi * frequency * self.sampling.times
            rows = self.noise.solver.pad(np.cos(phases) * self.gain, np.sin(phases) * self.gain)
            (cos_cos, cos_sin), (_, sin_sin) = self.noise.solver.products(rows, _EXACT_ERROR * rough[index], 0.0)[0]
            hermitian[index] = cos_cos + sin_sin
            symmetric[index] = cos_cos - sin_sin - 2j * cos_sin
        return hermitian, symmetric

    def window(self, frequencies: Floats, retained: Floats, fft_length: int | None = None) -> Complexes:
        """Return the spectral window, which is 1 at zero frequency.

        retained: the fraction of the information that the gaps leave at each frequency. They are weighted to match it.
        fft_length: if it is given, the frequencies must be 2, 4, 6, … over that length.
        """
        if fft_length is None or self.sampling.jitter is not None:
            of_all, of_gaps = self._weight_transforms.at(frequencies)
        else:
            modes = self._weight_transforms.on_grid(fft_length // 2)
            of_all, of_gaps = fft_at_bins(modes, np.arange(1, len(frequencies) + 1))
        total_weight, gap_weight = self._weight_transforms.rows.sum(axis=1)
        gap_fraction = max(gap_weight / total_weight, 1e-12)
        max_widening = np.clip(_MAX_WIDENED_FRACTION / gap_fraction, 1, _MAX_GAP_WIDENING)
        widening = np.clip((1 - retained) / gap_fraction, 0, max_widening)
        return np.asarray((of_all - widening * of_gaps) / (total_weight - widening * gap_weight))

    @cached_property
    def _probes(self) -> tuple[Indices, Floats]:
        """Return the bins of the probes, and D at each over its value for a complete series of the solver's length."""
        size = self.noise.solver.size
        bins, comb_count = self._probe_bins()
        gap_free = self._gap_free_weight(bins / size)
        amplitudes = np.exp(2j * np.pi * self.rng.random(len(bins))) * np.sqrt(size / gap_free)
        # Each comb is solved twice, a quarter of a turn apart, so that E cancels from the combination of the two.
        combs = np.arange(len(bins)) % comb_count
        modes = np.zeros((2, comb_count, size // 2 + 1), complex)
        modes[0, combs, bins] = amplitudes
        modes[1, combs, bins] = 1j * amplitudes
        rows = irfft(modes.reshape(2 * comb_count, -1), size)
        weighted = self.noise.weigh(rows, _PROBE_ERROR * 2 * len(bins) / comb_count)
        responses = rfft(weighted, size).reshape(modes.shape)
        retained = ((responses[0, combs, bins] - 1j * responses[1, combs, bins]) / amplitudes).real / (2 * gap_free)
        # Samples with small measurement uncertainties may tell more than the spectrum implies.
        return bins, retained.clip(_MIN_RETAINED, 1 if self.errors is None else None)

    def _probe_bins(self) -> tuple[Indices, int]:
        """Return the bins at which D is measured, and the number of combs among which they are divided."""
        size = self.noise.solver.size
        highest_bin = (size - 1) // 2
        comb_count = int(np.clip(_PROBED_SAMPLES // size, *_COMB_LIMITS))
        logarithmic = np.geomspace(2, highest_bin, int(np.interp(comb_count, _COMB_LIMITS, _LOGARITHMIC_PROBES)))
        linear = np.linspace(2, highest_bin, int(np.interp(comb_count, _COMB_LIMITS, _LINEAR_PROBES)))
        in_dips = [
            frequency * size + _MASK_LINE_PROBES
            for frequency, depth in self.mask_lines.items()
            if depth > _DEEP_MASK_LINE
        ]
        bins = np.unique(np.rint(np.concatenate([logarithmic, linear, *in_dips])).clip(1, highest_bin).astype(np.intp))
        return bins, min(comb_count + 2 * len(in_dips), len(bins))

    @cached_property
    def _weight_transforms(self) -> Transform | ScatteredTransform:
        """Return the transform of two rows: the weight of every sample, and that of the missing samples alone."""
        weights = self.gain**2
        if self.errors is not None:
            weights = weights * (np.median(self.errors) / self.errors) ** 2
        return self.sampling.transform(np.array([weights, weights * ~self.noise.valid]))

    @cached_property
    def _jitter_factors(self) -> Floats:
        """Return the factor by which the jitter changes D, at even steps from zero to the Nyquist frequency."""
        frequencies = fft.rfftfreq(2 * fft.next_fast_len(self.sampling.samples, real=True))
        retained = np.interp(frequencies * self.noise.solver.size, *self._probes)
        without_jitter = retained * self._gap_free_weight(frequencies)
        return np.asarray(self.sampling.smear(without_jitter, self.noise.valid) / without_jitter)

    def _gap_free_weight(self, frequencies: Floats) -> Floats:
        """Return D per sample for a series without gaps, which is the inverse of the noise spectrum."""
        noise = self.noise
        return 2 * noise.unit**2 / (noise.fs * noise.spectrum(frequencies * noise.fs))


def find_mask_lines(valid: Flags) -> dict[float, float]:
    """Return the frequencies at which the gaps recur, each with the fraction of an amplitude that it aliases."""
    size = 2 * fft.next_fast_len(len(valid), real=True)  # two points to each 1/T
    power = periodogram(valid - valid.mean(), size) * size / np.count_nonzero(valid) ** 2
    # A line must be the highest within 10/T, so that its sidelobes do not count. One under 3/T is a single long gap.
    is_highest_nearby = ndimage.maximum_filter1d(power, 41) == power
    candidates = local_maxima(power * is_highest_nearby, above=_MIN_MASK_LINE**2)[: 8 * _MAX_MASK_LINES]
    lines: dict[float, float] = {}
    for place in candidates[candidates > 6]:
        surroundings = power[max(place - 60, 1) : place + 61]
        if power[place] > _MIN_MASK_LINE_HEIGHT * np.median(surroundings) and len(lines) < _MAX_MASK_LINES:
            lines[place / size] = float(np.sqrt(power[place]))
    return lines
