"""What the observed samples can tell of a sinusoid, before any regressor takes its share.

With e = exp(−2πi f t) and Q the inverse covariance of those samples, that is D = eᴴQe and E = eᵀQe. E is what sets the
cosine apart from the sine. Frequencies are in cycles a sample, and t counts from the middle sample.
"""

from functools import cached_property
from typing import Self

import numpy as np
from attrs import frozen
from scipy import fft, ndimage

from microscope_core.data.arrays import Complexes, Flags, Floats, Indices
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.nufft import ScatteredTransform, Transform, fft_at_bins
from microscope_core.numerics.precision import periodogram
from microscope_core.series.scan.line_fit import LineFit
from microscope_core.series.scan.sampling import Sampling
from microscope_core.series.scan.statistics import local_maxima

# D is measured with combs of sinusoids, whose teeth disturb each other by a per cent or two. There are as many combs
# as fit in so many samples, within these bounds.
_PROBED_SAMPLES, _COMBS = 1 << 17, (2, 24)
# For the fewest and for the most combs: the teeth that are spread evenly in ln f, and evenly in f.
_LOG_TEETH, _EVEN_TEETH = (22, 40), (8, 40)
# Beside a line of the mask, D has a dip as narrow as the red noise's own peak. These distances, in bins, follow it.
_BESIDE_MASK_LINE = np.array([-27, -9, -3, -1, 0, 1, 3, 9, 27])
_PROBE_ERROR, _EXACT_ERROR = 1e-3, 1e-5
_LEAST_KEPT = 1e-6
# For E, a gap counts for no more than so many times its length.
_WIDEST_GAP = 3.0
# A line of the mask has this share of the observed samples as its amplitude, and this ratio to the power round it.
_MASK_LINE, _MASK_LINE_RATIO, _MOST_MASK_LINES = 0.01, 30.0, 8
# A weaker line makes no dip worth following.
_DEEP_MASK_LINE = 0.15


@frozen(eq=False, slots=False)
class Information:
    """teeth: the bins of the solver's circle at which D was measured. kept: D over its value with no gap at all.

    gain: by which a signal is multiplied at each sample, where the noise has been levelled.
    precisions: how much each sample counts, beside the others, by its stated error.
    """

    noise: Noise
    gain: Floats
    sampling: Sampling
    precisions: Floats
    teeth: Indices
    kept: Floats

    @classmethod
    def of(cls, fit: LineFit, mask_lines: dict[float, float], rng: np.random.Generator) -> Self:
        return cls.measured(fit.noise, fit.gain, fit.sampling, fit.problem.errors, mask_lines, rng)

    @classmethod
    def measured(
        cls,
        noise: Noise,
        gain: Floats,
        sampling: Sampling,
        errors: Floats | None,
        mask_lines: dict[float, float],
        rng: np.random.Generator,
    ) -> Self:
        size = noise.solver.size
        combs, top = int(np.clip(_PROBED_SAMPLES // size, *_COMBS)), (size - 1) // 2
        logarithmic, even = (int(np.interp(combs, _COMBS, counts)) for counts in (_LOG_TEETH, _EVEN_TEETH))
        deep = [line * size + _BESIDE_MASK_LINE for line, depth in mask_lines.items() if depth > _DEEP_MASK_LINE]
        places = np.concatenate([np.geomspace(2, top, logarithmic), np.linspace(2, top, even), *deep])
        teeth = np.unique(np.rint(places).clip(1, top).astype(np.intp))
        combs = min(combs + 2 * len(deep), len(teeth))
        amplitudes = np.exp(2j * np.pi * rng.random(len(teeth))) * np.sqrt(size / _weight(noise, teeth / size))
        # Each comb twice, a quarter of a turn apart, so that E cancels.
        comb, modes = np.arange(len(teeth)) % combs, np.zeros((2, combs, size // 2 + 1), complex)
        modes[0, comb, teeth], modes[1, comb, teeth] = amplitudes, 1j * amplitudes
        rows = irfft(modes.reshape(2 * combs, -1), size)
        images = rfft(noise.weigh(rows, _PROBE_ERROR * 2 * len(teeth) / combs), size).reshape(modes.shape)
        kept = ((images[0, comb, teeth] - 1j * images[1, comb, teeth]) / amplitudes).real / 2
        kept /= _weight(noise, teeth / size)
        # Samples with small stated errors may tell more than the spectrum says.
        most = 1 if errors is None else None
        precisions = np.ones(len(gain)) if errors is None else (np.median(errors) / errors) ** 2
        return cls(noise, gain, sampling, precisions, teeth, kept.clip(_LEAST_KEPT, most))

    def smooth(self, cycles: Floats, grid: int | None = None) -> tuple[Floats, Complexes]:
        """D and E at any frequencies. grid: if given, they are its bins from 1 up."""
        size, valid, folded_cycles = self.noise.solver.size, self.noise.valid, np.abs(cycles - np.rint(cycles))
        kept = np.interp(folded_cycles * size, self.teeth, self.kept)
        hermitian = kept * _weight(self.noise, folded_cycles) * (size * np.mean(self.gain[valid] ** 2))
        if self.sampling.jitter is not None:
            hermitian *= np.interp(folded_cycles, np.linspace(0, 0.5, len(self._blur)), self._blur)
        return hermitian, hermitian * self.window(2 * cycles, kept * size / len(valid), grid)

    def window(self, cycles: Floats, kept: Floats, grid: int | None = None) -> Complexes:
        """The transform of the samples' weights, over their sum. The gaps are given the length that leaves `kept`."""
        if grid is None or self.sampling.jitter is not None:
            whole, gaps = self._windows.at(cycles)
        else:
            whole, gaps = self._on_grid(grid, len(cycles))
        total, lost = self._windows.rows.sum(axis=1)
        share = max(lost / total, 1e-12)
        widening = np.clip((1 - kept) / share, 0, np.clip(0.7 / share, 1, _WIDEST_GAP))
        return np.asarray((whole - widening * gaps) / (total - widening * lost))

    def exact(self, cycles: Floats) -> tuple[Floats, Complexes]:
        hermitian, symmetric = np.empty(len(cycles)), np.empty(len(cycles), complex)
        for index, (frequency, rough) in enumerate(zip(cycles, self.smooth(cycles)[0], strict=True)):
            phase = 2 * np.pi * frequency * self.sampling.times
            rows = self.noise.solver.pad(np.cos(phase) * self.gain, np.sin(phase) * self.gain)
            (cos, both), (_, sin) = self.noise.solver.products(rows, _EXACT_ERROR * rough, 0.0)[0]
            hermitian[index], symmetric[index] = cos + sin, cos - sin - 2j * both
        return hermitian, symmetric

    @cached_property
    def _windows(self) -> Transform | ScatteredTransform:
        weights = self.gain**2 * self.precisions
        return self.sampling.transform(np.array([weights, weights * ~self.noise.valid]))

    @cached_property
    def _blur(self) -> Floats:
        """The factor by which the jitter changes D, from zero to the Nyquist frequency."""
        cycles = fft.rfftfreq(2 * fft.next_fast_len(self.sampling.samples, real=True))
        even = np.interp(cycles * self.noise.solver.size, self.teeth, self.kept) * _weight(self.noise, cycles)
        return np.asarray(self.sampling.blurred(even, self.noise.valid) / even)

    def _on_grid(self, grid: int, count: int) -> Complexes:
        """At twice the grid's frequencies."""
        return fft_at_bins(self._windows.on_grid(grid // 2), np.arange(1, count + 1))


def _weight(noise: Noise, cycles: Floats) -> Floats:
    """Q of complete data."""
    return 2 * noise.unit**2 / (noise.fs * noise.spectrum(cycles * noise.fs))


def mask_lines_of(valid: Flags) -> dict[float, float]:
    """The frequencies at which the gaps recur, each with the share of a line that it passes to an image."""
    size, observed = 2 * fft.next_fast_len(len(valid), real=True), np.count_nonzero(valid)
    power = periodogram(valid - valid.mean(), size) * size / observed**2
    lines: dict[float, float] = {}
    strong = np.where(power > _MASK_LINE**2, power, 0.0)
    summits = ndimage.maximum_filter1d(strong, 41) == strong
    for place in local_maxima(strong * summits)[: 8 * _MOST_MASK_LINES]:
        near = power[max(place - 60, 1) : place + 61]
        if place > 6 and strong[place] > _MASK_LINE_RATIO * np.median(near) and len(lines) < _MOST_MASK_LINES:
            lines[place / size] = float(np.sqrt(power[place]))
    return lines
