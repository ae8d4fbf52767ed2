"""Masking glitches (short transients) by iterative σ-clipping about a moving average (Bergé et al., arXiv:2012.06484).

Each round takes these steps, until it finds no outlier:

1. Subtract from each sample a straight line fitted to the unmasked samples round it. Away from gaps, this is the same
   as subtracting a moving average.
2. Take σ as the rms of these deviations over the unmasked samples.
3. Mask a window round every sample whose deviation is beyond a threshold times σ.

A session (one continuous measurement by the satellite) is clipped before it is fitted. The instrument has two test
masses, and both the difference of their accelerations and their mean, the common mode, are clipped.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.settings import MaskSettings
from microscope_core.numerics.flags import widen_mask

# The clipping stops after this many rounds even if it still finds outliers. This bounds its time.
_MAX_ROUNDS = 12
# In samples: the least half width of the moving average, so that the line is fitted to more points than it needs.
_MIN_HALF_WIDTH = 2
# In samples: the greatest half width of the moving average, whose cost is proportional to its width.
_MAX_HALF_WIDTH = 2000
# σ is never taken below this fraction of the series' largest value, since rounding error is no measure of noise.
_ROUNDING_FLOOR = 1e-12
# The local noise level is the median absolute deviation in blocks of this many valid samples.
_LEVEL_BLOCK = 512
# That level is smoothed by a running median over this many blocks, which makes it good to 4 %.
_LEVEL_SMOOTHING = 5
# Where the level is more than this many times that of the quiet blocks, the thresholds rise in proportion. This
# happens only if some stretch of the series is louder by the square of this ratio.
_LOUD_RATIO = 1.25


def glitch_mask(
    corrected: Floats,
    common: Floats | None,
    valid: Flags,
    fs: float,
    settings: MaskSettings,
    follow_noise: bool = False,
) -> Flags:
    """Return flags of shape (n,) that are true at the samples to keep: valid, and not near an outlier of any channel.

    corrected: shape (n,), the differential acceleration with the model of the measurement subtracted.
    common: shape (axes, n), the common-mode acceleration, or None if the session lacks it.
    fs: the sampling rate in Hz.
    follow_noise: raise the thresholds where the noise is louder.
    """
    channels = [(corrected, settings.differential_sigma)]
    if common is not None:
        channels += [(axis, settings.common_sigma) for axis in common]
    return sigma_clip(channels, valid, fs, settings, follow_noise)


def sigma_clip(
    channels: Sequence[tuple[Floats, float]],
    valid: Flags,
    fs: float,
    settings: MaskSettings,
    follow_noise: bool = False,
) -> Flags:
    """Clip several channels under one mask, and return flags of shape (n,) that are true at the samples to keep.

    A large glitch pulls the moving average, so its mask can start early by up to half the average's length.

    channels: each channel's values, shape (n,), with its own threshold in σ.
    fs: the sampling rate in Hz.
    settings: gives the lengths of the moving average and of the masked window, in seconds.
    follow_noise: raise σ where the noise is louder. With the mission's single σ, a loud stretch is masked entirely.
    """
    if not settings.enabled:
        return valid
    before = min(round(settings.before * fs), len(valid))
    after = min(round(settings.after * fs), len(valid))
    half_width = int(np.clip(settings.average * fs / 2, _MIN_HALF_WIDTH, _MAX_HALF_WIDTH))
    series = [values for values, _ in channels]
    thresholds = [threshold for _, threshold in channels]
    sigma_floors = [_ROUNDING_FLOOR * np.abs(values).max(where=valid, initial=0) for values in series]

    unmasked = valid.copy()
    deviations = _deviations_from_local_line(series, unmasked, half_width)
    scales = [_local_noise_scale(deviation, unmasked) if follow_noise else None for deviation in deviations]
    deviations = [
        deviation if scale is None else deviation / scale for deviation, scale in zip(deviations, scales, strict=True)
    ]
    for _ in range(_MAX_ROUNDS):
        count = int(np.count_nonzero(unmasked))
        outliers = np.zeros(len(unmasked), bool)
        for deviation, floor, threshold in zip(deviations, sigma_floors, thresholds, strict=True):
            # The deviations are zero at masked samples, so this is the rms over the unmasked ones.
            sigma = max(np.sqrt(deviation @ deviation / max(count, 1)), floor)
            outliers |= np.abs(deviation) > threshold * sigma
        if not outliers.any():
            break
        newly_masked = widen_mask(outliers, before, after)
        unmasked &= ~newly_masked

        # Only the deviations within `half_width` of a new mask change, and they depend on the samples within twice that
        # distance. Those stretches are cut out and joined, which gives the same sums at far less cost.
        needed = np.flatnonzero(widen_mask(newly_masked, 2 * half_width, 2 * half_width))
        is_changed = widen_mask(newly_masked, half_width, half_width)[needed]
        changed = needed[is_changed]
        updates = _deviations_from_local_line([values[needed] for values in series], unmasked[needed], half_width)
        for deviation, update, scale in zip(deviations, updates, scales, strict=True):
            deviation[changed] = update[is_changed] / (1.0 if scale is None else scale[changed])
    return unmasked


def _local_noise_scale(deviation: Floats, unmasked: Flags) -> Floats | None:
    """Return the factor, at least 1, by which σ is raised at each sample; shape (n,).

    The result is None if the noise is stationary, or if the series is too short to tell.
    """
    observed = np.flatnonzero(unmasked)
    blocks = observed[: len(observed) // _LEVEL_BLOCK * _LEVEL_BLOCK].reshape(-1, _LEVEL_BLOCK)
    if len(blocks) < 2 * _LEVEL_SMOOTHING:
        return None
    # Taking every second sample halves the cost of the medians.
    levels = np.median(np.abs(deviation[blocks[:, ::2]]), axis=1)
    levels = ndimage.median_filter(levels, _LEVEL_SMOOTHING, mode="mirror")
    quiet_level = float(np.quantile(levels, 0.25))
    # A stretch counts only if it is loud for several blocks in a row, which a cluster of glitches is not.
    sustained_levels = ndimage.minimum_filter1d(levels, _LEVEL_SMOOTHING, mode="mirror")
    if not quiet_level or sustained_levels.max() < _LOUD_RATIO**2 * quiet_level:
        return None
    # Each block takes the level of its loudest neighbour, so that the edges of a loud stretch are covered.
    block_factors = np.maximum(ndimage.maximum_filter1d(levels, 3) / (_LOUD_RATIO * quiet_level), 1.0)
    return np.asarray(np.interp(np.arange(len(unmasked)), blocks.mean(axis=1), block_factors))


def _deviations_from_local_line(series: Sequence[Floats], unmasked: Flags, half_width: int) -> list[Floats]:
    """Return each series less a straight line fitted to the unmasked samples within `half_width` of each sample.

    The result is zero at masked samples, and where the window holds fewer than three unmasked ones.

    A plain moving average would be one-sided beside a gap. The steep slope of a large calibration signal would then
    look like a glitch there, and the mask would grow from round to round through the whole session.
    """
    lags = np.arange(-half_width, half_width + 1.0)

    def moment(values: Floats, power: int) -> Floats:
        """Return Σ lag^power × values[i + lag] over the window round each sample i."""
        total: Floats = ndimage.correlate1d(values, lags**power, mode="constant")
        return total

    # By the normal equations, the line's value at lag 0 is (m₂ Σy − m₁ Σ lag y) / (m₀ m₂ − m₁²), where m_p is the sum
    # of lag^p over the unmasked samples.
    weight = unmasked.astype(float)
    m0, m1, m2 = (moment(weight, power) for power in range(3))
    determinant = m0 * m2 - m1**2
    usable = unmasked & (m0 > 2)
    inverse = np.divide(1.0, determinant, out=np.zeros(len(unmasked)), where=usable)
    sum_factor = m2 * inverse
    slope_factor = m1 * inverse
    deviations: list[Floats] = []
    for values in series:
        observed = np.where(unmasked, values, 0.0)
        deviations.append((observed - sum_factor * moment(observed, 0) + slope_factor * moment(observed, 1)) * usable)
    return deviations
