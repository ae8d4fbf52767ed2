"""The bank of shapes that the search correlates with, and how each looks through the noise."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from attrs import frozen
from scipy import fft, linalg, ndimage

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.numerics.flags import run_edges
from microscope_core.numerics.precision import Circulant

# In samples. With neighbours a factor 4 apart, any decay matches one of them to 0.9 in white noise.
_DECAYS = (4, 16, 64, 256)
# Ringing: decay times in samples, each with a period as long. One cycle to a decay time is broad enough in frequency
# for these to cover the rest.
_RINGINGS = (8, 24, 72)
# The times that a leap may take, in samples, beside none at all.
_RISES = (257, 1025, 4097)
_SHORTEST_FOR_RISE = 40
# A glitch is far shorter than its series.
_SHORTEST_SERIES = 200
# A shape that matches an earlier one this well, through the noise, adds nothing but false alarms.
_ALIKE = 0.92
# Shapes are compared on a circle of at most this many samples, which is many times the longest.
CIRCLE = 1 << 14
# A gap counts as the longest of these lengths that it reaches.
_GAP_LENGTHS = (1, 4, 16, 48, 128)
_GAP_REACH = 1024
# For a spectrum that spans more decades than double precision can invert.
_RIDGE = 1e-11


@frozen
class Shape:
    """exp(−t/decay) cos(2πt/period) from t = 0 on, in samples. No decay is an impulse; an endless one is a step.

    rise: a step takes this many samples, centred on t = 0.
    """

    decay: float = 0.0
    period: float = np.inf
    rise: int = 1

    @property
    def is_step(self) -> bool:
        return self.decay == np.inf

    @property
    def area(self) -> float:
        """Its sum over time."""
        return float(self.transform(2)[0].real)

    def transform(self, size: int) -> Complexes:
        """At the frequencies of a real FFT. A step has no mean."""
        delay = np.exp(-2j * np.pi * fft.rfftfreq(size))
        if self.is_step:
            return np.concatenate(
                [[0], np.sinc(self.rise * fft.rfftfreq(size)[1:]) ** (self.rise > 1) / (1 - delay[1:])]
            )
        pole = np.exp(-1 / self.decay + 2j * np.pi / self.period) if self.decay else 0j
        return np.asarray((1 / (1 - pole * delay) + 1 / (1 - pole.conjugate() * delay)) / 2)

    def correlate(self, weighted: Floats) -> Floats:
        """Σ_t shape(t − onset) weighted(t), for every onset."""
        from scipy.signal import lfilter

        if not self.decay:
            return weighted
        if self.is_step:
            after = np.cumsum(weighted[::-1])[::-1]
            return ndimage.uniform_filter1d(after, self.rise, mode="nearest") if self.rise > 1 else after
        radius, cosine = np.exp(-1 / self.decay), np.cos(2 * np.pi / self.period)
        if self.period == np.inf:
            zeros, poles = np.ones(1), np.array([1, -radius])
        else:
            zeros, poles = np.array([1, -radius * cosine]), np.array([1, -2 * radius * cosine, radius**2])
        return np.asarray(lfilter(zeros, poles, weighted[::-1])[::-1])


STEP = Shape(np.inf)


@frozen(eq=False)
class MatchedFilter:
    """A shape, with what the noise makes of it away from gaps.

    information: shape Q shape, the inverse variance of its amplitude.
    correlation: of its output, at each lag. sidelobes: the largest at that lag or beyond.
    frequency: the output's rms frequency in cycles per sample, which sets how often noise alone peaks.
    gap_losses: for each length of gap, the share of the information lost at each distance before and after it.
    """

    shape: Shape
    information: float
    correlation: Floats
    sidelobes: Floats
    frequency: float
    gap_losses: Floats | None

    @classmethod
    def of(cls, shape: Shape, precision: Circulant) -> Self:
        size, transform = precision.size, shape.transform(precision.size)
        covariance = fft.irfft(np.abs(transform) ** 2 * precision.weight, size)
        correlation = covariance[: size // 2] / covariance[0]
        sidelobes = np.maximum.accumulate(np.abs(correlation[::-1]))[::-1]
        frequency = float(np.arccos(np.clip(correlation[1], -1, 1)) / (2 * np.pi))
        if shape.rise > 1:  # it has next to no information inside its rise, which is where a gap would matter
            return cls(shape, float(covariance[0]), correlation, sidelobes, frequency, None)
        weighted, kernel = fft.irfft(transform * precision.weight, size), fft.irfft(precision.weight, size)
        return cls(
            shape,
            float(covariance[0]),
            correlation,
            sidelobes,
            frequency,
            _gap_losses(weighted, kernel) / covariance[0],
        )

    @property
    def resolution(self) -> int:
        """The lag at which the output's correlation has fallen to a half for good."""
        return int(np.count_nonzero(self.sidelobes > 0.5))

    def kept_share(self, valid: Flags) -> Floats:
        """The share of the information that the nearest gap on each side leaves, for each onset."""
        if self.gap_losses is None:
            return np.ones(len(valid), np.float32)
        samples, reach = len(valid), self.gap_losses.shape[-1]
        starts, stops = run_edges(valid).T
        before = np.r_[samples, starts[1:] - stops[:-1]]
        kinds = np.digitize(np.r_[before, samples], _GAP_LENGTHS) - 1
        lengths = stops - starts
        since = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        until = np.repeat(lengths, lengths) - 1 - since
        kept = np.zeros(samples, np.float32)
        after_gap, before_gap = ((1 - self.gap_losses[:, side]).clip(0).astype(np.float32).ravel() for side in (1, 0))
        kept[valid] = (
            after_gap[np.repeat(kinds[:-1] * reach, lengths) + np.minimum(since, reach - 1)]
            * before_gap[np.repeat(kinds[1:] * reach, lengths) + np.minimum(until, reach - 1)]
        )
        return kept


def _gap_losses(weighted: Floats, kernel: Floats) -> Floats:
    """(Q shape)_m Q_mm⁻¹ (Q shape)_m for one gap m, shape (lengths, before or after, distance)."""
    size = len(kernel)
    reach = min(_GAP_REACH, size // 4)
    losses, distances = np.zeros((len(_GAP_LENGTHS), 2, reach)), np.arange(1, reach)
    for kind, length in enumerate(min(length, size // 4) for length in _GAP_LENGTHS):
        inverse = np.linalg.inv(linalg.toeplitz(kernel[:length]) + _RIDGE * kernel[0] * np.eye(length))
        for side, lags in enumerate((distances, -distances - length + 1)):
            overlaps = np.lib.stride_tricks.sliding_window_view(np.r_[weighted, weighted[:length]], length)[lags % size]
            losses[kind, side, :-1] = np.einsum("ij,ij->i", overlaps @ inverse, overlaps)
    return losses


def leap_filters(precision: Circulant, samples: int) -> list[MatchedFilter]:
    """The sudden one first."""
    rises = [rise for rise in _RISES if rise * _SHORTEST_FOR_RISE < samples]
    return [MatchedFilter.of(shape, precision) for shape in (STEP, *(Shape(np.inf, rise=rise) for rise in rises))]


def glitch_filters(precision: Circulant, samples: int) -> Iterator[MatchedFilter]:
    """The shapes that this noise lets one tell apart, the short ones first.

    Where an impulse and the quickest decay are alike, the decay stays: its output is the smoother.
    """
    shapes = [Shape(_DECAYS[0]), Shape(), *map(Shape, _DECAYS[1:]), *(Shape(decay, decay) for decay in _RINGINGS)]
    chosen: list[Complexes] = []
    for shape in (shape for shape in shapes if shape.decay * _SHORTEST_SERIES < samples):
        whitened = shape.transform(precision.size) * np.sqrt(precision.weight)
        whitened /= np.sqrt(fft.irfft(np.abs(whitened) ** 2, precision.size)[0])
        if all(np.abs(fft.irfft(whitened * other.conj(), precision.size)).max() < _ALIKE for other in chosen):
            chosen.append(whitened)
            yield MatchedFilter.of(shape, precision)
