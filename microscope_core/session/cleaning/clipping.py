"""Finding glitches by recursive σ-clipping about a moving average."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.settings import MaskSettings
from microscope_core.numerics.flags import widened

_MOST_ROUNDS = 12
# The noise's level is the median deviation in blocks of this many samples, smoothed over five: good to 4 %.
_LEVEL_BLOCK, _LEVEL_SMOOTHING = 512, 5
# Where it is this many times that of the quieter stretches, the thresholds rise with it.
_LOUDER = 1.25


def glitch_mask(
    corrected: Floats,
    common: Floats | None,
    valid: Flags,
    fs: float,
    settings: MaskSettings,
    follow_noise: bool = False,
) -> Flags:
    """The samples to keep: valid, and outside the window round every outlier of the difference or the common mode."""
    series = [(corrected, settings.differential_sigma)]
    if common is not None:
        series += [(axis, settings.common_sigma) for axis in common]
    return clipped(series, valid, fs, settings, follow_noise)


def clipped(
    series: Sequence[tuple[Floats, float]], valid: Flags, fs: float, settings: MaskSettings, follow_noise: bool = False
) -> Flags:
    """Clip each series at its own threshold in σ. Each round measures σ without what the earlier ones masked.

    A large glitch pulls the average, which starts its mask up to half the average's length early.
    follow_noise: where the noise is louder, σ is too. The paper's single σ would mask such a stretch whole.
    """
    if not settings.enabled:
        return valid
    before, after = (min(round(span * fs), len(valid)) for span in (settings.before, settings.after))
    half_width = int(np.clip(settings.average * fs / 2, 2, 2000))
    kept = valid.copy()
    deviations = _deviations([values for values, _ in series], kept, half_width)
    loudness = [_loudness(deviation, kept) if follow_noise else None for deviation in deviations]
    deviations = [one if louder is None else one / louder for one, louder in zip(deviations, loudness, strict=True)]
    # Rounding error is no measure of noise.
    floors = [1e-12 * np.abs(values).max(where=valid, initial=0) for values, _ in series]
    for _ in range(_MOST_ROUNDS):
        count = int(np.count_nonzero(kept))
        outliers = np.zeros(len(kept), bool)
        for deviation, floor, (_, threshold) in zip(deviations, floors, series, strict=True):
            outliers |= np.abs(deviation) > threshold * max(np.sqrt(deviation @ deviation / max(count, 1)), floor)
        if not outliers.any():
            break
        masked = widened(outliers, before, after)
        kept &= ~masked
        # Only the averages that reach a new window change. Joined, those stretches give the same sums.
        touched = np.flatnonzero(widened(masked, 2 * half_width, 2 * half_width))
        changed = widened(masked, half_width, half_width)[touched]
        fresh = _deviations([values[touched] for values, _ in series], kept[touched], half_width)
        for deviation, part, louder in zip(deviations, fresh, loudness, strict=True):
            deviation[touched[changed]] = part[changed] / (1.0 if louder is None else louder[touched[changed]])
    return kept


def _loudness(deviation: Floats, kept: Flags) -> Floats | None:
    """The noise's local level over that of the quieter stretches, and at least one; None if it is steady."""
    observed = np.flatnonzero(kept)
    blocks = observed[: len(observed) // _LEVEL_BLOCK * _LEVEL_BLOCK].reshape(-1, _LEVEL_BLOCK)
    if len(blocks) < 2 * _LEVEL_SMOOTHING:
        return None
    levels = np.median(np.abs(deviation[blocks[:, ::2]]), axis=1)
    levels = ndimage.median_filter(levels, _LEVEL_SMOOTHING, mode="mirror")
    quiet = float(np.quantile(levels, 0.25))
    # A stretch counts if it is loud for several blocks on end; a crowd of glitches is not.
    lasting = ndimage.minimum_filter1d(levels, _LEVEL_SMOOTHING, mode="mirror")
    if not quiet or lasting.max() < _LOUDER**2 * quiet:
        return None
    local = np.maximum(ndimage.maximum_filter1d(levels, 3) / (_LOUDER * quiet), 1.0)
    return np.asarray(np.interp(np.arange(len(kept)), blocks.mean(axis=1), local))


def _deviations(series: Sequence[Floats], kept: Flags, half_width: int) -> list[Floats]:
    """Each series less its moving average over the kept samples; zero elsewhere.

    Beside a gap the average is one-sided, so it is corrected by the local slope. Otherwise a calibration signal
    would look like a glitch there, and the mask would eat its way through the session.
    """
    lags = np.arange(-half_width, half_width + 1.0)

    def moment(values: Floats, power: int) -> Floats:
        total: Floats = ndimage.correlate1d(values, lags**power, mode="constant")
        return total

    weight = kept.astype(float)
    count, first, second = (moment(weight, power) for power in range(3))
    determinant = count * second - first**2
    usable = kept & (count > 2)
    inverse = np.divide(1.0, determinant, out=np.zeros(len(kept)), where=usable)
    level, slope = second * inverse, first * inverse
    observed = (np.where(kept, values, 0.0) for values in series)
    return [(values - level * moment(values, 0) + slope * moment(values, 1)) * usable for values in observed]
