"""A completeness correction for the glitches that noise has pushed under the detection threshold.

A glitch (a short transient) of significance z is detected with the probability p = Φ(z − threshold), where Φ is the
normal distribution function. So each detection implies (1 − p)/p similar glitches that were missed, as in
inverse-probability weighting. The missed glitches come at the same phases of the satellite's orbit as the detected
ones, and so bias the same parameters. That bias is estimated by least squares, and `fit_with_detections` subtracts it.

No glitch smaller than the smallest detected one is counted, so the correction errs on the low side.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, special

from microscope_core.data.arrays import Flags, Floats
from microscope_core.series.cleaning.detections import Detections, Glitch
from microscope_core.series.cleaning.glitches import FAINT_THRESHOLDS

# Peaks of pure noise are masked too, but imply no missed glitches. They typically pass the threshold by 0.3σ, and this
# is the (1 − p)/p that each of them wrongly contributes.
_MISSED_PER_NOISE_PEAK = 0.7
# The normal matrix is computed from at most about this many evenly spaced samples, to save time. The glitches' rate
# varies slowly, so that is enough to fix the least-squares fit to it.
_MAX_ROWS = 100_000


def missed_glitch_bias(
    detections: Detections, design: Floats, searched: Flags, scale: Floats | None
) -> tuple[Floats, Floats]:
    """Return the bias that missed glitches give each parameter, shape (k,), and its covariance, shape (k, k).

    Both are zero unless the search lowered its threshold to mask faint glitches.

    design: shape (n, k), the regressors divided by `scale`.
    searched: shape (n,), true at the samples among which glitches were looked for.
    scale: shape (n,), the relative noise amplitude; None if the noise is stationary.
    """
    count = design.shape[1]
    glitches = [glitch for glitch in detections.glitches if not glitch.given]
    if detections.threshold is None or detections.threshold > FAINT_THRESHOLDS[0] or not glitches:
        return np.zeros(count), np.zeros((count, count))
    starts = np.array([glitch.start for glitch in glitches])
    areas = _missed_areas(glitches, detections.threshold, detections.expected_noise_peaks)
    if scale is not None:
        areas = areas / scale[starts]
    # With the design X, an impulse of area a at sample i moves the least-squares parameters by a X_i (XᵀX)⁻¹.
    shifts = (areas[:, None] * design[starts]) @ _inverse_normal_matrix(design, searched)
    # The detections are a Poisson process, so the covariance of a sum over them is the sum of the squares.
    return shifts.sum(axis=0), shifts.T @ shifts


def _missed_areas(glitches: Sequence[Glitch], threshold: float, noise_peaks: float) -> Floats:
    """Return, for each detected glitch, the total area (the sum over time) of the missed ones that it stands for.

    threshold: the detection threshold in σ.
    noise_peaks: how many of the detections noise alone would have given.
    """
    margins = np.array([glitch.significance for glitch in glitches]) - threshold
    missed_counts = special.ndtr(-margins) / special.ndtr(margins)
    real_fraction = 1 - _MISSED_PER_NOISE_PEAK * noise_peaks / max(missed_counts.sum(), 1e-9)
    missed_counts *= max(real_fraction, 0.0)

    # The noise that hid a glitch stays in the data too, and cancels a part of it. What is left is the mean of a normal
    # distribution about the glitch's own height, truncated at the threshold.
    heights = threshold + margins
    inverse_mills_ratios = np.exp(-(margins**2) / 2 - special.log_ndtr(-margins)) / np.sqrt(2 * np.pi)
    heights_when_missed = heights - inverse_mills_ratios
    areas = np.array([glitch.area for glitch in glitches])
    areas *= heights_when_missed / heights

    # The total is spread evenly over all the detections of one sign. Together they show how the glitches' rate varies
    # in time far better than the faintest ones alone do.
    for of_one_sign in (areas > 0, areas < 0):
        if of_one_sign.any():
            areas[of_one_sign] = np.mean((areas * missed_counts)[of_one_sign])
    return areas


def _inverse_normal_matrix(design: Floats, searched: Flags) -> Floats:
    """Return an estimate of (XᵀX)⁻¹, shape (k, k), for the rows X of the design at which `searched` is true."""
    stride = len(design) // _MAX_ROWS + 1
    rows = design[::stride][searched[::stride]]
    # The columns are scaled to unit norm, so that the pseudo-inverse's cut-off does not depend on their units.
    norms = np.linalg.norm(rows, axis=0) + np.finfo(float).tiny
    normal_matrix = (rows / norms).T @ (rows / norms) * stride
    return np.asarray(linalg.pinvh(normal_matrix, rtol=1e-10) / np.outer(norms, norms))
