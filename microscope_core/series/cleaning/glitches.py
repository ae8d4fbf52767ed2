"""Masking glitches (short transients): how long each mask is, and how far the detection threshold may be lowered.

The cleaning's `search` finds glitches as peaks of a matched filter's output z, which is the fitted amplitude of a shape
over its standard error. It starts at a threshold that noise alone rarely passes anywhere. Fainter glitches can still
add up to a false signal, so the threshold is then lowered in stages. A stage is used only if a Poisson test finds more
peaks above it than noise would give. Some peaks of noise are then masked too, and the error bars must allow for that.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.numerics.flags import interval_edges
from microscope_core.series.cleaning.detections import Glitch
from microscope_core.series.cleaning.peaks import FilterOutput, Peak

# In σ: the stages of the lowered threshold. The last two are tried twice, since each refit reveals more glitches. In
# the mission's noise, masking the peaks of noise takes 2 % of its variance at 3.5σ and 11 % at 3σ, which costs more
# than the glitches between those two do.
FAINT_THRESHOLDS = (5.0, 4.5, 4.0, 4.0, 3.5, 3.5)
# The first stage that is used needs an excess of peaks with a p-value under this, so that pure noise is left alone.
_FIRST_P_VALUE = 1e-4
# The excess at that first stage must hold even if σ has been underestimated by this fraction.
_SIGMA_ERROR = 0.04
# Once faint glitches are known to exist, a p-value under this is enough for a further stage.
_LATER_P_VALUE = 0.05
# In σ. A mask ends where the rest of the decaying shape would have this z, well within the noise.
_Z_BEYOND_MASK = 0.5
# In samples: the widest margin round an onset. A slow shape is dated by its sharp onset, far better than its filter's
# resolution suggests.
_MAX_MARGIN = 24
# In σ. All the masks are lengthened if the samples just outside them, summed over the masks, are this significant.
_EXTENSION_THRESHOLD = 4.0
# That test needs at least this many masks, because it takes its standard error from their scatter.
_MIN_STACKED_MASKS = 10


def glitch_at(peak: Peak, samples: int) -> Glitch:
    """Return the glitch that a peak stands for, with its mask, in a series of length `samples`.

    The mask covers half the filter's resolution on each side of the onset, and goes on for as long as the shape lasts.
    """
    matched = peak.output.filter
    margin = min(matched.resolution // 2, _MAX_MARGIN)
    decay_length = round(matched.shape.decay * np.log(abs(peak.z) / _Z_BEYOND_MASK))
    return Glitch(
        start=max(peak.onset - margin, 0),
        stop=min(peak.onset + 1 + max(decay_length, margin), samples),
        size=peak.amplitude,
        significance=abs(peak.z),
        area=peak.amplitude * matched.shape.area,
    )


def excess_of_peaks(
    outputs: Sequence[FilterOutput], threshold: float, *, first: bool
) -> tuple[FilterOutput, list[int]]:
    """Return the output whose peaks beyond `threshold` most clearly outnumber those of noise, and the signs that do.

    The signs are a list of +1, −1 or both. It is empty if even that output has no significant excess.

    first: no faint glitches have been accepted yet, so the stricter test applies.
    """
    # Noise passes a threshold more often if σ is underestimated, which has the same effect as a lower threshold.
    noise_threshold = threshold * (1 - _SIGMA_ERROR) if first else threshold
    p_values = []
    rankings = []
    for output in outputs:
        heights = output.z[output.resolved_maxima(threshold)]
        expected = output.expected_peaks(noise_threshold)
        counts = {sign: np.count_nonzero(sign * heights > 0) for sign in (1, -1)}
        # The regularised incomplete gamma function is the Poisson probability of at least `count` peaks.
        p_value = {sign: special.gammainc(count, expected) if count else 1.0 for sign, count in counts.items()}
        p_values.append(p_value)
        # The p-values can underflow to zero, so the larger count breaks a tie.
        rankings.append(min((p_value[sign], -counts[sign]) for sign in (1, -1)))
    best = rankings.index(min(rankings))
    limit = _FIRST_P_VALUE if first else _LATER_P_VALUE
    return outputs[best], [sign for sign in (1, -1) if p_values[best][sign] < limit]


def masked_noise_fraction(output: FilterOutput, threshold: float, noise_peaks: float, precision: float) -> float:
    """Return the fraction of the noise variance, at a signal's frequency, that is masked along with the glitches.

    Masking a peak of noise removes a variance of z² in the direction of the filter's shape, and above the threshold z²
    is threshold² + 2 on average. A signal at that frequency loses the same fraction, so its true error is the quoted
    one over (1 − fraction).

    noise_peaks: the number of peaks that noise alone gives above `threshold`.
    precision: the eigenvalue of the inverse noise covariance at the signal's frequency.
    """
    peaks_per_sample = noise_peaks / np.count_nonzero(output.information_fraction)
    mean_z_squared = threshold**2 + 2
    matched = output.filter
    # A signal is slow beside a glitch, so the shape's transform at the signal's frequency is the shape's area.
    return float(peaks_per_sample * mean_z_squared * matched.shape.area**2 * precision / matched.information)


def needed_mask_extension(output: FilterOutput, masked: Flags) -> tuple[int, int]:
    """Return by how many samples every glitch's mask should be lengthened: before it, and after it.

    What one glitch leaves outside its mask may be lost in the noise, and yet many of them can add up to a false signal.
    So the samples just outside all the masks are summed. Where that sum is significant, the masks grow by a quarter of
    their median length.

    output: the output of a filter for a short glitch.
    masked: true in the glitches' present masks.
    """
    starts, stops = interval_edges(masked).T
    if len(starts) < _MIN_STACKED_MASKS:
        return 0, 0
    growth = max(int(np.median(stops - starts)) // 4, 1)
    running_sum = np.r_[0, np.cumsum(output.z * np.sqrt(output.information_fraction), dtype=float)]
    before = growth if _is_stack_significant(running_sum, starts, -growth) else 0
    after = growth if _is_stack_significant(running_sum, stops, growth) else 0
    return before, after


def _is_stack_significant(running_sum: Floats, edges: Indices, reach: int) -> bool:
    """Return whether the sums over `reach` samples from each of the `edges` add up to significantly more than zero.

    Either sign counts. A negative `reach` goes back in time.

    running_sum: shape (n + 1,), the cumulative sum of the series, starting from 0.
    """
    edges = edges[(edges + reach >= 0) & (edges + reach < len(running_sum))]
    sums = running_sum[edges + reach] - running_sum[edges]
    return bool(abs(sums.sum()) > _EXTENSION_THRESHOLD * np.sqrt(sums @ sums))
