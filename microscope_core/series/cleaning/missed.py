"""The glitches that noise has pushed under the threshold, judged from those that it has not.

One that stands z high is found with the chance P = Φ(z − threshold), so each such one that is found stands for
(1 − P)/P that are not. They come at the same times of the orbit, and so shift the same parameters. This counts no
glitch that is smaller than the smallest found: it errs on the low side.
"""

import numpy as np
from scipy import linalg, special

from microscope_core.data.arrays import Flags, Floats
from microscope_core.series.cleaning.findings import Findings
from microscope_core.series.cleaning.glitches import THRESHOLDS

# Peaks of noise alone are masked too, and stand for nothing. They pass the threshold by 0.3σ, which gives these odds.
_ODDS_OF_NOISE = 0.7


def missed_glitches(findings: Findings, design: Floats, searched: Flags, scale: Floats | None) -> tuple[Floats, Floats]:
    """The shift of each parameter, shape (k,), and its covariance. Both are zero unless faint glitches were found.

    design: shape (n, k), over the noise's amplitude `scale`. searched: the samples among which they were found.
    """
    count, found = design.shape[1], [glitch for glitch in findings.glitches if not glitch.given]
    if findings.threshold is None or findings.threshold > THRESHOLDS[0] or not found:
        return np.zeros(count), np.zeros((count, count))
    places = np.array([glitch.start for glitch in found])
    above = np.array([glitch.significance for glitch in found]) - findings.threshold
    odds, areas = special.ndtr(-above) / special.ndtr(above), np.array([glitch.area for glitch in found])
    # The noise that hid them is left in the data too, and makes up for a part of them.
    hidden = findings.threshold + above - np.exp(-(above**2) / 2 - special.log_ndtr(-above)) / np.sqrt(2 * np.pi)
    areas *= hidden / (findings.threshold + above)
    odds *= max(1 - _ODDS_OF_NOISE * findings.noise_peaks / max(odds.sum(), 1e-9), 0.0)
    # All of one sign share them evenly: together, they show the rate's rhythm far better than the faintest alone.
    for group in (group for group in (areas > 0, areas < 0) if group.any()):
        areas[group] = np.mean((areas * odds)[group])
    # Their rate varies slowly, so a sample in every few fixes the least-squares fit to it.
    stride = len(design) // 100_000 + 1
    thinned = design[::stride][searched[::stride]]
    norms = np.linalg.norm(thinned, axis=0) + np.finfo(float).tiny
    inverse = linalg.pinvh((thinned / norms).T @ (thinned / norms) * stride, rtol=1e-10) / np.outer(norms, norms)
    effects = (areas / (1.0 if scale is None else scale[places]))[:, None] * design[places] @ inverse
    return effects.sum(axis=0), effects.T @ effects
