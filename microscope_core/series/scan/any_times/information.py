"""The Fisher information on a sinusoid at arbitrary times, at many frequencies, in less time than a solve for each.

With e = exp(−2πift) and Q the inverse covariance of the samples, the information consists of D = eᴴQe and E = eᵀQe,
before any regressor takes its part. A series is made of independent parts, each a group of runs that share one noise
(`weighting.py`), and this module treats one part. Solving for each of m frequencies would take a time of order n m for
n samples. These methods are faster:

- In white noise Q is diagonal. Then D is the sum of the weights, and E is their Fourier transform at 2f. This is the
  fast Lomb–Scargle periodogram (Press and Rybicki 1989), and it is exact.
- For few samples, Q is written out. D and E are then Fourier sums over the pairs of samples, at the differences and at
  the sums of their times. This is exact too.
- For many samples D is a smooth function of f, except near the frequencies at which the sampling repeats. It is solved
  at some probe frequencies and interpolated. E is then nearly D times the spectral window at 2f.
- Runs on grids use the probes of `on_grid/information.py`.
"""

from functools import cached_property

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.numerics.state_space import Factor
from microscope_core.series.scan.any_times.transforms import FrequencyGrid, complex_waves
from microscope_core.series.scan.any_times.weighting import PartNoise
from microscope_core.series.scan.any_times.window import SpectralWindow
from microscope_core.series.scan.equations import MIN_FRACTION_IF_EXACT, MIN_FRACTION_IF_INTERPOLATED
from microscope_core.series.scan.on_grid.information import Information, find_mask_lines
from microscope_core.series.scan.on_grid.sampling import Sampling

# Q is written out for up to this many samples. Their half a million pairs take about 100 MB in a non-uniform FFT.
_MAX_PAIRED_SAMPLES = 1000
# The sums over pairs take as long as solving for this many frequencies per sample.
_PAIRS_COST = 4
# Those sums err by about 1e-7 of the trace of Q. Where D is under this fraction of that trace, it is solved instead.
_MIN_PAIRED_FRACTION = 1e-2
# The evenly spaced probes times the samples are this many, which takes about a second.
_PROBED_VALUES = 1e7
# The ratio of neighbouring probes near zero frequency. Interpolation then follows a bend of the spectrum to under 1 %.
_PROBE_RATIO = 1.2
# The same ratio for the probes' offsets from a peak of the spectral window, where the dips of D are shallower.
_OFFSET_RATIO = 1.6
# The most peaks of the window that get such probes, which bounds the cost.
_MAX_PROBED_PEAKS = 8
# A frequency is solved, and not interpolated, if the window at twice that frequency is higher than this.
_MAX_INTERPOLATED_WINDOW = 0.1
# But at most this many are, which costs as much as the probes do.
_MAX_SOLVED_ON_PEAKS = 256
# If a sinusoid makes fewer cycles than this in a typical run, that run's offset leaves too little to interpolate.
_MIN_CYCLES_PER_RUN = 0.7
# Runs whose steps agree to this many decimals of their logarithm share one interpolation, to save time.
_STEP_DECIMALS = 3


@frozen(eq=False, slots=False)
class PartInformation:
    """D and E for one part.

    part: the part's noise.
    times: the times of the part's samples, without any padding.
    grid: the default frequencies of the scan.
    window: the spectral window of the whole series.
    rng: draws the phases of the probes on a grid.
    """

    part: PartNoise
    times: Floats
    grid: FrequencyGrid
    window: SpectralWindow
    rng: np.random.Generator

    def at(self, frequencies: Floats, *, exactly: bool) -> tuple[Floats, Complexes, Floats | float]:
        """Return D and E, and the least fraction of D that can be believed once the regressors have taken their part.

        exactly: use no interpolation, whatever that costs.
        """
        samples = len(self.times)
        if not self.part.is_uneven:
            return (*self.solved(frequencies), MIN_FRACTION_IF_EXACT) if exactly else self._on_grids(frequencies)
        if not self.part.noise.kalman_filter.sources:
            return (*self._in_white_noise(frequencies), MIN_FRACTION_IF_EXACT)
        if samples <= _MAX_PAIRED_SAMPLES and len(frequencies) > _PAIRS_COST * samples:
            return (*self._from_pairs(frequencies), MIN_FRACTION_IF_EXACT)
        is_cheap = samples <= _MAX_PAIRED_SAMPLES or len(self.grid.frequencies) <= len(self._probe_frequencies)
        if exactly or is_cheap or frequencies.max() > self.grid.highest:
            return (*self.solved(frequencies), MIN_FRACTION_IF_EXACT)
        return (*self._from_probes(frequencies), MIN_FRACTION_IF_INTERPOLATED)

    def solved(self, frequencies: Floats) -> tuple[Floats, Complexes]:
        """Return D and E by applying Q to the cosine and the sine of each frequency. This is slow, and exact."""
        part = self.part
        products = []
        for waves in complex_waves(self.times, frequencies):
            columns = waves.view(float)  # the cosine and minus the sine of each frequency in turn
            if part.is_uneven:
                scaled = columns / (part.scale * part.noise.unit)[:, None]
                left = right = part.noise.kalman_filter.innovations(scaled.T, self._kalman_factors).T
            else:
                left = columns
                right = part.weigh(columns.T).T
            squares = np.einsum("nm,nm->m", left, right)
            products.append([squares[::2], squares[1::2], np.einsum("nm,nm->m", left[:, ::2], right[:, 1::2])])
        cos_cos, sin_sin, cross = np.hstack(products)
        return cos_cos + sin_sin, cos_cos - sin_sin + 2j * cross

    @cached_property
    def _kalman_factors(self) -> list[Factor]:
        """Return the Kalman filter's factorisation of the covariance, which every frequency shares."""
        return list(self.part.noise.kalman_filter.factors())

    def _in_white_noise(self, frequencies: Floats) -> tuple[Floats, Complexes]:
        """Return D and E for a diagonal Q."""
        weights = self.part.weigh(np.ones((1, len(self.times))))
        symmetric = self.grid.fourier_sums(weights, 2 * self.times, frequencies)[0]
        return np.full(len(frequencies), weights.sum()), symmetric

    def _from_pairs(self, frequencies: Floats) -> tuple[Floats, Complexes]:
        """Return D and E as sums over all the pairs of samples."""
        precision = self.part.weigh(np.eye(len(self.times)))
        first, second = np.triu_indices(len(self.times))
        # Each entry above the diagonal stands for its mirror image too.
        entries = (precision[first, second] * np.where(first == second, 1, 2))[None]
        hermitian = self.grid.fourier_sums(entries, self.times[second] - self.times[first], frequencies)[0].real
        symmetric = self.grid.fourier_sums(entries, self.times[second] + self.times[first], frequencies)[0]
        # In steep red noise the entries nearly cancel at low frequencies, and the transform's own error would show.
        inexact = np.flatnonzero(hermitian < _MIN_PAIRED_FRACTION * np.trace(precision))
        if len(inexact):
            hermitian[inexact], symmetric[inexact] = self.solved(frequencies[inexact])
        return hermitian, symmetric

    def _from_probes(self, frequencies: Floats) -> tuple[Floats, Complexes]:
        """Return D and E, interpolated between the probes."""
        probes = self._probe_frequencies
        log_hermitian, remainders = self._probe_table
        hermitian = np.exp(np.interp(np.log(frequencies), np.log(probes), log_hermitian))
        remainder = np.interp(frequencies, probes, remainders) * np.exp(-4j * np.pi * frequencies * self.times[0])
        window = self._window_at_twice(frequencies)
        symmetric = hermitian * (window + remainder)
        # Where the window is high, one phase is measured far better than the other, and red noise changes by how much.
        on_peaks = np.flatnonzero(np.abs(window) > _MAX_INTERPOLATED_WINDOW)
        on_peaks = on_peaks[np.argsort(-np.abs(window[on_peaks]))[:_MAX_SOLVED_ON_PEAKS]]
        if len(on_peaks):
            hermitian[on_peaks], symmetric[on_peaks] = self.solved(frequencies[on_peaks])
        return hermitian, symmetric

    @cached_property
    def _probe_frequencies(self) -> Floats:
        """Return the frequencies at which D is solved: spread evenly, and crowded near zero and the window's peaks."""
        lowest = self.grid.step
        highest = self.grid.highest

        def ladder(top: float, ratio: float) -> Floats:
            """Return frequencies from the lowest up to `top`, with this ratio between neighbours."""
            return np.exp(np.arange(np.log(lowest), np.log(top), np.log(ratio)))

        probes = [
            ladder(highest, _PROBE_RATIO),
            np.linspace(lowest, highest, int(_PROBED_VALUES / len(self.times)) + 2),
        ]
        peaks = self.window.significant_peaks[0]
        for peak in peaks[(peaks < highest) & (peaks > 2 * lowest)][:_MAX_PROBED_PEAKS]:
            offsets = ladder(peak / 2, _OFFSET_RATIO)
            probes.append(peak + np.r_[0, offsets, -offsets])
        return np.unique(np.concatenate(probes).clip(lowest, highest))

    @cached_property
    def _probe_table(self) -> tuple[Floats, Complexes]:
        """Return ln D at each probe, and what the spectral window fails to explain of E/D there.

        That remainder comes mostly from the start of the series, where the slowest noise is taken to begin at zero. So
        it is a smooth function of frequency once its phase is counted from the first sample.
        """
        probes = self._probe_frequencies
        hermitian, symmetric = self.solved(probes)
        remainders = symmetric / hermitian - self._window_at_twice(probes)
        return np.log(hermitian), remainders * np.exp(4j * np.pi * probes * self.times[0])

    def _window_at_twice(self, frequencies: Floats) -> Complexes:
        """Return the part's spectral window at twice these frequencies."""
        return np.asarray(self.grid.fourier_sums(self.part.relative_weights[None], 2 * self.times, frequencies)[0])

    def _on_grids(self, frequencies: Floats) -> tuple[Floats, Complexes, Floats]:
        """Return what `at` does for runs on grids, to a few per cent.

        Each run contributes its fraction of what the joined runs have at the same number of cycles per sample.
        """
        part = self.part.part_problem.part
        noise = self.part.noise
        run_fractions = part.sum_by_run(noise.valid / self.part.scale**2) / np.count_nonzero(noise.valid)
        log_steps, groups = np.unique(
            np.log([run.step for run in part.runs]).round(_STEP_DECIMALS), return_inverse=True
        )
        hermitian = np.zeros(len(frequencies))
        for step, fraction in zip(np.exp(log_steps), np.bincount(groups, run_fractions), strict=True):
            cycles_per_sample = frequencies * step
            folded = np.abs(cycles_per_sample - np.rint(cycles_per_sample))
            hermitian += fraction * np.interp(folded, *self._joined_table) / noise.unit**2

        durations = np.array([(run.points.stop - run.points.start - 1) * run.step for run in part.runs])
        typical_duration = durations @ durations / durations.sum()
        is_too_slow = frequencies * typical_duration < _MIN_CYCLES_PER_RUN
        min_fraction = np.where(is_too_slow, np.inf, MIN_FRACTION_IF_INTERPOLATED)
        return hermitian, hermitian * self._window_at_twice(frequencies), min_fraction

    @cached_property
    def _joined_table(self) -> tuple[Floats, Floats]:
        """Return frequencies in cycles per sample, and D at each for the runs joined into one series."""
        noise = self.part.noise
        samples = len(noise.valid)
        mask_lines = find_mask_lines(noise.valid)
        information = Information(noise, np.ones(samples), Sampling(samples), self.part.errors, mask_lines, self.rng)
        frequencies = np.linspace(0, 0.5, samples + 1)
        return frequencies, information.interpolated(frequencies)[0]
