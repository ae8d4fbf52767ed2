"""A bank of matched filters for glitches (short transients) and steps, in coloured noise with gaps.

Let r be the residual of a fit, Q the inverse of its noise covariance, and s a shape that starts at some onset. The
generalised least-squares amplitude of the shape is sᵀQr / sᵀQs. Its Fisher information, the inverse of its variance,
is sᵀQs. The matched filter's output is the amplitude over its standard error, z = sᵀQr / √(sᵀQs).

`Shape` computes the numerator for all onsets at once, by a recursive filter or a cumulative sum. `MatchedFilter` holds
the information, how much of it a nearby gap takes away, and the autocorrelation of z. `FilterOutput` puts the two
together for the cleaning's `search`.

Times are in samples. Q is a `Circulant`, whose eigenvalues `weight` are the inverse noise power at each frequency.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np
from attrs import frozen
from scipy import fft, linalg, ndimage

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.numerics.flags import interval_edges
from microscope_core.numerics.precision import Circulant

# The time constants of the exponential glitches. With neighbours a factor of 4 apart, any decay has a correlation of
# 0.9 or more with one of them in white noise.
_DECAY_TIMES = (4, 16, 64, 256)
# The time constants of the ringing glitches, each of which has a period of the same length. With one cycle to a time
# constant they are broad enough in frequency to cover other ringings.
_RINGING_TIMES = (8, 24, 72)
# The rise times of the gradual steps, from 1 to 17 minutes at the mission's 4 Hz. They are odd, so each has a centre.
_RISE_TIMES = (257, 1025, 4097)
# A gradual step is tried only in a series of more than this many rise times. In a shorter one it resembles a drift.
_MIN_RISE_TIMES_IN_SERIES = 40
# A glitch is far shorter than its series, so a shape is tried only in a series of more than this many time constants.
_MIN_DECAY_TIMES_IN_SERIES = 200
# A shape whose correlation with an earlier one reaches this, after whitening, would add nothing but false alarms.
_MAX_CORRELATION = 0.92
# The glitches' filters are built and compared with FFTs of at most this length, which is many times the longest glitch.
FILTER_FFT_SIZE = 1 << 14
# The loss of information is tabulated for gaps of these lengths. A gap counts as the longest of them that it reaches.
_GAP_LENGTHS = (1, 4, 16, 48, 128)
# A gap this far from an onset, or further, is taken to cost nothing. This is four times the longest time constant.
_GAP_REACH = 1024
# This fraction is added to Q's diagonal in a gap, for a spectrum that spans more decades than doubles can invert.
_RIDGE = 1e-11
# The second index of `MatchedFilter.gap_losses` for an onset that lies before the gap.
_ONSET_BEFORE_GAP = 0
# The second index of `MatchedFilter.gap_losses` for an onset that lies after the gap.
_ONSET_AFTER_GAP = 1


@frozen
class Shape:
    """The template exp(−t/decay) cos(2πt/period) for t ≥ 0, which is zero before its onset at t = 0.

    decay: the time constant. With 0 the shape is a single-sample impulse, and with infinity it is a step.
    period: the period of the ringing; infinite if there is none.
    rise: for a step, the length of a linear ramp that is centred on t = 0. With 1 the step is sudden.
    """

    decay: float = 0.0
    period: float = np.inf
    rise: int = 1

    @property
    def is_step(self) -> bool:
        """Return whether the shape is a step, sudden or gradual."""
        return self.decay == np.inf

    @property
    def area(self) -> float:
        """Return a glitch shape's sum over time, which is its transform at zero frequency."""
        return float(self.transform(2)[0].real)

    def transform(self, size: int) -> Complexes:
        """Return the shape's Fourier transform at the frequencies of a real FFT of length `size`.

        A step's transform diverges at zero frequency, and is set to zero there.
        """
        frequencies = fft.rfftfreq(size)
        unit_delay = np.exp(-2j * np.pi * frequencies)
        if self.is_step:
            # A ramp is a sudden step smoothed by a moving average, whose transform is a sinc.
            smoothing = np.sinc(self.rise * frequencies[1:]) if self.rise > 1 else 1.0
            return np.concatenate([[0], smoothing / (1 - unit_delay[1:])])
        # A damped cosine is the mean of two geometric series, whose ratios are a pole and its conjugate.
        pole = np.exp(-1 / self.decay + 2j * np.pi / self.period) if self.decay else 0j
        return np.asarray((1 / (1 - pole * unit_delay) + 1 / (1 - pole.conjugate() * unit_delay)) / 2)

    def correlate(self, weighted: Floats) -> Floats:
        """Return Σ_t shape(t − onset) weighted(t) for every onset, in an array as long as `weighted`."""
        if not self.decay:
            return weighted
        if self.is_step:
            sums_to_end = np.cumsum(weighted[::-1])[::-1]
            if self.rise > 1:
                return ndimage.uniform_filter1d(sums_to_end, self.rise, mode="nearest")
            return sums_to_end
        # This import takes longer than most fits, so it waits until a shape needs it.
        from scipy.signal import lfilter

        # The shape is the impulse response of a recursive filter. Running that backwards in time correlates with it.
        radius = np.exp(-1 / self.decay)
        if self.period == np.inf:
            numerator = np.ones(1)
            denominator = np.array([1, -radius])
        else:
            cosine = np.cos(2 * np.pi / self.period)
            numerator = np.array([1, -radius * cosine])
            denominator = np.array([1, -2 * radius * cosine, radius**2])
        return np.asarray(lfilter(numerator, denominator, weighted[::-1])[::-1])


# A sudden step from 0 to 1.
STEP = Shape(np.inf)


@frozen(eq=False)
class MatchedFilter:
    """A shape, with the statistics of its filter's output z in a given noise.

    shape: the template s.
    information: sᵀQs, the inverse variance of the shape's amplitude far from any gap.
    correlation: the autocorrelation of z at the lags 0, 1, 2, and so on. It is also the profile of an event in z.
    sidelobes: for each lag, the largest absolute autocorrelation at that lag or beyond.
    frequency: the rms frequency of z in cycles per sample, which sets how often noise alone gives a peak.
    gap_losses: the fraction of the information that one gap takes away, indexed by the gap's class in `_GAP_LENGTHS`,
        the side on which the onset lies, and the number of samples between the two. It is None for a gradual step.
    """

    shape: Shape
    information: float
    correlation: Floats
    sidelobes: Floats
    frequency: float
    gap_losses: Floats | None

    @classmethod
    def of(cls, shape: Shape, precision: Circulant) -> Self:
        """Return the filter for `shape` in noise whose inverse covariance is `precision`."""
        size = precision.size
        transform = shape.transform(size)
        autocovariance = fft.irfft(np.abs(transform) ** 2 * precision.weight, size)
        information = autocovariance[0]
        correlation = autocovariance[: size // 2] / information
        sidelobes = np.maximum.accumulate(np.abs(correlation[::-1]))[::-1]
        # A sinusoid of frequency f has the correlation cos 2πf at a lag of one sample.
        frequency = float(np.arccos(np.clip(correlation[1], -1, 1)) / (2 * np.pi))
        # A gradual step has next to no information inside its rise, which is where a gap would matter.
        gap_losses = None
        if shape.rise <= 1:
            weighted_shape = fft.irfft(transform * precision.weight, size)
            precision_row = fft.irfft(precision.weight, size)
            gap_losses = _information_lost_to_gaps(weighted_shape, precision_row) / information
        return cls(shape, float(information), correlation, sidelobes, frequency, gap_losses)

    @property
    def resolution(self) -> int:
        """Return the lag from which the absolute autocorrelation of z stays at or under one half."""
        return int(np.count_nonzero(self.sidelobes > 0.5))

    def information_fraction(self, valid: Flags) -> Floats:
        """Return, for each onset, the fraction of the information that the gaps leave; shape (n,).

        Only the nearest gap on each side counts, and their two fractions are multiplied. Each end of the series counts
        as a long gap. The fraction is 0 inside a gap, except for a gradual step, for which it is 1 everywhere.
        """
        if self.gap_losses is None:
            return np.ones(len(valid), np.float32)
        samples = len(valid)
        reach = self.gap_losses.shape[-1]
        # The i-th unbroken run of valid samples lies between the gaps i and i + 1.
        starts, stops = interval_edges(valid).T
        run_lengths = stops - starts
        gap_lengths = np.r_[samples, starts[1:] - stops[:-1], samples]
        gap_classes = np.digitize(gap_lengths, _GAP_LENGTHS) - 1
        # For each valid sample, count the samples back to the last gap and on to the next one.
        since_gap = np.arange(run_lengths.sum()) - np.repeat(np.cumsum(run_lengths) - run_lengths, run_lengths)
        until_gap = np.repeat(run_lengths, run_lengths) - 1 - since_gap
        # The two tables are flat, with the index gap class × reach + distance.
        after_gap = (1 - self.gap_losses[:, _ONSET_AFTER_GAP]).clip(0).astype(np.float32).ravel()
        before_gap = (1 - self.gap_losses[:, _ONSET_BEFORE_GAP]).clip(0).astype(np.float32).ravel()
        fraction = np.zeros(samples, np.float32)
        fraction[valid] = (
            after_gap[np.repeat(gap_classes[:-1] * reach, run_lengths) + np.minimum(since_gap, reach - 1)]
            * before_gap[np.repeat(gap_classes[1:] * reach, run_lengths) + np.minimum(until_gap, reach - 1)]
        )
        return fraction


def _information_lost_to_gaps(weighted_shape: Floats, precision_row: Floats) -> Floats:
    """Return the information that a single gap takes from a shape s, indexed like `MatchedFilter.gap_losses`.

    For a gap over the samples m, the loss is (Qs)_mᵀ (Q_mm)⁻¹ (Qs)_m. The entry for the greatest distance is left at
    zero, and serves for all gaps further away.

    weighted_shape: Qs, for an onset at sample 0.
    precision_row: the first row of Q.
    """
    size = len(precision_row)
    reach = min(_GAP_REACH, size // 4)
    losses = np.zeros((len(_GAP_LENGTHS), 2, reach))
    distances = np.arange(1, reach)
    for gap_class, nominal_length in enumerate(_GAP_LENGTHS):
        length = min(nominal_length, size // 4)
        inverse = np.linalg.inv(linalg.toeplitz(precision_row[:length]) + _RIDGE * precision_row[0] * np.eye(length))
        # Row i holds Qs over a gap that starts at sample i, wrapping round the end.
        windows = np.lib.stride_tricks.sliding_window_view(np.r_[weighted_shape, weighted_shape[:length]], length)
        for side, gap_starts in ((_ONSET_BEFORE_GAP, distances), (_ONSET_AFTER_GAP, -distances - length + 1)):
            in_gap = windows[gap_starts % size]
            losses[gap_class, side, :-1] = np.einsum("ij,ij->i", in_gap @ inverse, in_gap)
    return losses


def step_filters(precision: Circulant, samples: int) -> list[MatchedFilter]:
    """Return the filter for a sudden step, followed by those for the gradual steps that suit a series this long."""
    ramps = [Shape(np.inf, rise=rise) for rise in _RISE_TIMES if rise * _MIN_RISE_TIMES_IN_SERIES < samples]
    return [MatchedFilter.of(shape, precision) for shape in (STEP, *ramps)]


def glitch_filters(precision: Circulant, samples: int) -> Iterator[MatchedFilter]:
    """Yield a filter for each shape of glitch that this noise lets one tell from the shapes before it.

    The order is the quickest decay, the impulse, the slower decays and the ringings. So where the first two are alike
    the decay is the one that stays, because its output is the smoother.
    """
    quickest, *slower = [Shape(decay) for decay in _DECAY_TIMES]
    ringings = [Shape(decay, period=decay) for decay in _RINGING_TIMES]
    size = precision.size
    chosen: list[Complexes] = []
    for shape in (quickest, Shape(), *slower, *ringings):
        if shape.decay * _MIN_DECAY_TIMES_IN_SERIES >= samples:
            continue
        whitened = shape.transform(size) * np.sqrt(precision.weight)
        whitened /= np.sqrt(fft.irfft(np.abs(whitened) ** 2, size)[0])
        # Each shape now has unit norm, so these are the largest correlations over all lags.
        correlations = (np.abs(fft.irfft(whitened * other.conj(), size)).max() for other in chosen)
        if all(correlation < _MAX_CORRELATION for correlation in correlations):
            chosen.append(whitened)
            yield MatchedFilter.of(shape, precision)
