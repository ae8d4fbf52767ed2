"""Removing telegraph noise: a large number of sudden steps, as of a bias that flips between levels.

A regressor for each step would make the fit too slow. So the cleaning's `search` sizes all the steps at once by
generalised least squares, and subtracts them from the series. Let the columns of S be unit steps at the onsets, Q the
inverse of the noise covariance, and r the residual with the steps left in it. Each round does this:

1. Find new onsets as peaks of the step filter's output z, which is a step's fitted size over its standard error.
2. Move each known onset by a few samples, if that lowers χ².
3. Solve (SᵀQS) a = SᵀQr for the sizes a, and drop the steps that are not significant.
4. Shrink the sizes towards plus or minus one common size, as far as they are alike (empirical Bayes). Sizes that were
   left free would take much of the information on a slow signal, which is a sinusoid that the fit is to measure.

Positions are in samples. The mission samples at 4 Hz.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg

from microscope_core.data.arrays import Floats, Indices
from microscope_core.series.cleaning.detections import TelegraphSteps
from microscope_core.series.cleaning.peaks import STEP_PREFERENCE, FilterOutput, bonferroni_threshold
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.shapes import STEP

# At most this many steps are sized, because the cost of doing so grows as their number cubed.
_MAX_STEPS = 2000
# In samples (20 minutes). Steps closer together than this may be one level that wanders, and are counted only once
# when deciding whether there is telegraph noise.
_MIN_SEPARATION = 4800
# In samples: how far an onset may be moved in one round.
_MAX_ONSET_SHIFT = 32
# The fall of χ² for which an onset is moved. It corresponds to 3σ.
_ONSET_SHIFT_CHI2 = 9.0
# A peak under this many times the sidelobe of a higher one waits for a later round. No wider margin is needed, since a
# false step is soon dropped.
_SIDELOBE_MARGIN = 2.0
# In σ. A step whose size is less significant than this is dropped.
_MIN_SIGNIFICANCE = 3.0
# A change of the sizes that amounts to less χ² than this for each step is not worth another round.
_CONVERGED_CHI2_PER_STEP = 0.25
# In samples. A step's z at its onset is compared with the other shapes' z over at least this distance on each side.
_MIN_COMPARISON_REACH = 16
# The number of false steps that noise alone may give in a series. Telegraph noise has far more steps than this.
_EXPECTED_FALSE_STEPS = 0.1
# The fraction of a signal's information that is recorded as lost is capped here, which keeps its error bar finite.
_MAX_INFORMATION_LOST = 0.9


def telegraph_threshold(step_output: FilterOutput, known: TelegraphSteps) -> float:
    """Return the threshold in σ for a new telegraph step in the output of the filter for sudden steps.

    It is lower than the threshold for a single step. The steps' own power is in the estimated noise spectrum, and keeps
    each z low until most of them have been subtracted. Once some are `known`, the threshold is the z from which another
    step of their size is more probable than noise, given how frequent they are.
    """
    samples = len(step_output.z)
    independent_onsets = samples // max(step_output.filter.resolution, 1) + 1
    if not known.onsets:
        return bonferroni_threshold(independent_onsets, 1, _EXPECTED_FALSE_STEPS)
    typical_z = float(np.median(np.abs(known.sizes))) / step_output.amplitude_per_z / step_output.overall_scale
    prior_odds_against = max(independent_onsets / len(known.onsets), 1)
    # Here the likelihood ratio of N(typical_z, 1) to N(0, 1) equals the prior odds against a step.
    break_even_z = typical_z / 2 + np.log(prior_odds_against) / typical_z
    highest = bonferroni_threshold(samples, 1, _EXPECTED_FALSE_STEPS)
    return float(np.clip(break_even_z, _MIN_SIGNIFICANCE, highest))


def find_sudden_steps(step_output: FilterOutput, others: Sequence[FilterOutput], threshold: float) -> Indices:
    """Return the sorted onsets at which a sudden step passes `threshold` and fits better than any other shape.

    others: the outputs of the filters for the other shapes, which are glitches and gradual steps.
    """
    onsets = step_output.maxima(threshold)
    highest_first = np.argsort(-np.abs(step_output.z[onsets]))
    onsets = onsets[highest_first][:_MAX_STEPS]
    heights = np.abs(step_output.z[onsets])
    reach = max(step_output.filter.resolution, _MIN_COMPARISON_REACH)
    sidelobes = step_output.filter.sidelobes
    may_be_sidelobe = np.zeros(len(onsets), bool)
    accepted = []
    for index, onset in enumerate(onsets.tolist()):
        if may_be_sidelobe[index]:
            continue
        near = slice(max(onset - reach, 0), onset + reach)
        step_z = _highest_nominal_z(step_output, slice(onset, onset + 1))
        best_other_z = max((_highest_nominal_z(other, near) for other in others), default=0)
        if STEP_PREFERENCE * step_z > best_other_z:
            accepted.append(onset)
        lags = np.abs(onsets - onset).clip(max=len(sidelobes) - 1)
        may_be_sidelobe |= heights < _SIDELOBE_MARGIN * heights[index] * sidelobes[lags]
    return np.array(sorted(accepted), np.intp)


def is_telegraph_noise(onsets: Indices, min_steps: int) -> bool:
    """Return whether the sorted `onsets` hold at least `min_steps` well separated steps. With 0, the answer is no."""
    separate_steps = np.count_nonzero(np.diff(onsets, prepend=-_MIN_SEPARATION) >= _MIN_SEPARATION)
    return bool(0 < min_steps <= separate_steps)


def fit_telegraph_steps(
    residual: Residual, known: TelegraphSteps, new_onsets: Indices, frequency: float, scale: Floats | None
) -> TelegraphSteps:
    """Return the known and the new steps, sized together; or `known` itself if that would change too little to matter.

    known: the steps that have already been subtracted from `residual`.
    frequency: the signal's frequency in Hz, at which the loss of information is computed.
    scale: shape (n,), the relative noise amplitude by which the residual has been divided, if any.
    """
    fft_size = residual.precision.size
    precision = residual.precision.weight
    step_power = np.abs(STEP.transform(fft_size)) ** 2
    # These are sᵀQs′ for two unit steps, by the lag between them, and sᵀQr for a unit step, by its onset.
    step_products = fft.irfft(step_power * precision, fft_size)
    scores = STEP.correlate(residual.weighted)[: residual.samples]
    # Until the end, sizes are in the residual's units: times these weights, and over `residual.unit`.
    sample_weights = np.ones(residual.samples) if scale is None else 1 / scale
    old_onsets = np.array(known.onsets, np.intp)
    old_sizes = np.array(known.sizes) * sample_weights[old_onsets] / residual.unit

    shifted_onsets = _shift_onsets(old_onsets, old_sizes, scores, step_products)
    onsets = np.union1d(shifted_onsets, new_onsets[~np.isin(new_onsets, old_onsets)])[:_MAX_STEPS]
    while True:
        normal_matrix = step_products[np.abs(onsets[:, None] - onsets)]
        # The second term puts back the steps that had been subtracted.
        right_side = scores[onsets] + step_products[np.abs(onsets[:, None] - old_onsets)] @ old_sizes
        covariance = linalg.pinvh(normal_matrix)
        sizes = covariance @ right_side
        is_weak = np.abs(sizes) < _MIN_SIGNIFICANCE * np.sqrt(np.diag(covariance))
        if not is_weak.any():
            break
        # Two onsets that stand for one true step are both weak, so only every second weak one is dropped.
        onsets = np.delete(onsets, np.flatnonzero(is_weak)[::2])
        if not len(onsets):
            return TelegraphSteps()
    sizes, covariance = _shrink_to_common_size(sizes, covariance, sample_weights[onsets])
    if np.array_equal(onsets, old_onsets):
        change = sizes - old_sizes
        if change @ normal_matrix @ change < 1 + _CONVERGED_CHI2_PER_STEP * len(onsets):
            return known

    # The uncertainty of the sizes adds power at the signal's frequency. Relative to the noise there, that is the
    # fraction of the signal's information which is lost.
    signal_bin = max(int(np.rint(frequency / residual.fs * fft_size)), 1)
    phasors = np.exp(2j * np.pi * signal_bin / fft_size * onsets)
    variance_at_signal = (phasors.conj() @ covariance @ phasors).real
    information_lost = variance_at_signal * step_power[signal_bin] * precision[signal_bin] / residual.samples
    information_lost = float(min(information_lost, _MAX_INFORMATION_LOST))
    sizes *= residual.unit / sample_weights[onsets]
    return TelegraphSteps(tuple(onsets.tolist()), tuple(sizes.tolist()), information_lost)


def _highest_nominal_z(output: FilterOutput, span: slice) -> float:
    """Return the largest |z| in the span, in the σ that the spectrum predicts rather than the measured σ."""
    local_scale = output.local_scale[span] if isinstance(output.local_scale, np.ndarray) else output.local_scale
    return float(np.max(np.abs(output.z[span]) * local_scale) * output.overall_scale)


def _shift_onsets(onsets: Indices, sizes: Floats, scores: Floats, step_products: Floats) -> Indices:
    """Return the onsets of the subtracted steps, each moved to the best sample nearby if that lowers χ² enough.

    scores: sᵀQr for a unit step s at each onset, where the steps have been subtracted from r.
    step_products: sᵀQs′ for two unit steps, by the lag between them.
    """
    lags = np.arange(-_MAX_ONSET_SHIFT, _MAX_ONSET_SHIFT + 1)
    trials = (onsets[:, None] + lags).clip(1, len(scores) - 1)
    # For each step (row) and lag (column), this is the fall of χ² if a step of the same size stood there instead.
    chi2_gains = 2 * sizes[:, None] * (scores[trials] - scores[onsets, None])
    chi2_gains -= 2 * sizes[:, None] ** 2 * (step_products[0] - step_products[np.abs(lags)])
    best_trials = trials[np.arange(len(onsets)), chi2_gains.argmax(axis=1)]
    return np.where(chi2_gains.max(axis=1) > _ONSET_SHIFT_CHI2, best_trials, onsets)


def _shrink_to_common_size(sizes: Floats, covariance: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the posterior mean and covariance of the sizes, under a Gaussian prior about ± one common size.

    The prior's centre and width are estimated from the sizes themselves.

    weights: the factor by which the series, and so each step's size, has been multiplied at each onset.
    """
    # These would be the sizes if every step had a magnitude of 1.
    pattern = np.sign(sizes) * weights
    common_size = np.mean(sizes / pattern)
    # The prior's variance is the part of the scatter about the common size that measurement error does not explain.
    excess_variance = np.mean((sizes - pattern * common_size) ** 2 - np.diag(covariance))
    prior_variance = max(float(excess_variance), 0)
    inverse = linalg.pinvh(covariance + prior_variance * np.eye(len(sizes)))
    # The common size itself has a flat prior, so its direction is projected out.
    weighted_pattern = inverse @ pattern
    inverse -= np.outer(weighted_pattern, weighted_pattern) / (pattern @ inverse @ pattern)
    return sizes - covariance @ inverse @ sizes, covariance - covariance @ inverse @ covariance
