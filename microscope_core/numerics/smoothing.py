"""From a periodogram to a noise spectrum: a smooth continuum, times the narrow lines that stand out of it."""

import numpy as np
from scipy import linalg, ndimage

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.precision import WIDEST_RANGE

# The continuum has a knot every 2 % in frequency, finer than any bend that the penalty lets through.
_CELL_RATIO = 1.02
# The penalty on the bend d²ln S/dln f² is quadratic below _SHARP_BEND, and linear above. A quadratic one throughout
# would spread a real bend down to the lowest bins, and quote errors a quarter too small there.
_STIFFNESS = 100.0
_SHARP_BEND = 0.03
# Below this bin it stays quadratic: so few bins, mostly taken by the fit, would let the slope run away.
_FIRST_BEND = 24
# A fixed number of Newton's steps keeps the spectrum a continuous function of the data.
_NEWTON_STEPS = 12
# The spectrum may rise below the first bin by at most this factor in each octave, as a random walk's does.
_STEEPEST_OCTAVE = 4.0
# A line is 1 to 256 bins wide.
_LINE_LEVELS = 9
# A line must gain this much log-likelihood beyond ln(bins), which noise alone does in one spectrum of e⁵ = 150.
_LINE_MARGIN = 5
# A dip needs more bins than this to be believed; and a block must lie this many of its own widths from zero
# frequency, or it is continuum.
_FEWEST_IN_DIP, _FIRST_BLOCK = 6, 3
# In bins. What is narrower than this may be a signal, and what is wider is noise.
NARROWEST_NOISE = 41


def smooth_spectrum(power: Floats, exposure: Floats, spacing: float) -> Spectrum:
    """The spectrum S that maximises the penalised Whittle likelihood −Σ (exposure ln S + power/S).

    power: a one-sided periodogram (unit²/Hz) at 0, spacing, 2 spacing, … Hz; its first bin is not used.
    exposure: the expected power/S in each bin, at most 1: what gaps, tapers and the fit leave of the noise.
    The continuum is a power law where the data cannot tell otherwise, so its slope carries on below the first bin.
    """
    power, exposure = power[1:], exposure[1:]
    power = np.maximum(power, power.max() / WIDEST_RANGE / 10)
    bins = len(power)
    edges = np.unique(np.r_[np.geomspace(1, bins + 1, int(np.log(bins + 1) / np.log(_CELL_RATIO)) + 2), bins + 1] // 1)
    starts = edges[:-1].astype(np.intp) - 1
    knots = np.sqrt(edges[:-1] * (edges[1:] - 1))
    counts = np.add.reduceat(exposure, starts)

    def on_bins(level: Floats) -> Floats:
        return np.asarray(np.interp(np.arange(1.0, bins + 1), knots, np.exp(level)))

    # Lines hardly move a mean of logarithms, which therefore gives the first continuum.
    level: Floats = np.add.reduceat(exposure * np.log(power / exposure), starts) / counts + np.euler_gamma
    level = _continuum(np.log(knots), level, counts, whittle=False)
    for _ in range(2):
        ratio = power / on_bins(level)
        lines = _line_factors(ratio, exposure)
        level += np.log(np.add.reduceat(ratio / lines, starts) / counts)
        level = _continuum(np.log(knots), level, counts, whittle=True)
        if np.all(lines == 1):
            break
    continuum = on_bins(level)
    return _as_spectrum(continuum * _line_factors(power / continuum, exposure), continuum, knots, spacing)


def narrow_peaks(level: Floats, width: int) -> Floats:
    """How far ln S, on even bins up to the Nyquist frequency, stands above itself without what is under `width` wide.

    A rise towards zero frequency is no peak. One towards the Nyquist frequency is, since the spectrum turns there.
    """
    padded = np.pad(np.pad(level, (0, width), "reflect"), (width, 0), "edge")
    return np.asarray(level - ndimage.grey_opening(padded, (width,))[width:-width])


def without_lines(spectrum: Spectrum, samples: int, fs: float, width: int = NARROWEST_NOISE) -> Spectrum:
    """Without the peaks that are under `width` bins wide in a series of so many samples."""
    frequencies = np.r_[0.25, 1 : samples // 2 + 1] * fs / samples
    peaks = narrow_peaks(level := np.log(spectrum(frequencies)), width)
    return spectrum if peaks.max() < 0.02 else Spectrum(frequencies, np.exp(level - peaks))


def _as_spectrum(density: Floats, continuum: Floats, knots: Floats, spacing: float) -> Spectrum:
    steps = np.flatnonzero(np.abs(np.diff(density / continuum)) > 1e-9)
    kept: Indices = np.unique(np.r_[np.rint(knots).astype(np.intp) - 1, steps, steps + 1, len(density) - 1])
    # Zero frequency stands for all that is slower than the first bin: the power law at a quarter of it,
    # but no steeper than a random walk.
    below = continuum[0] * min(continuum[0] / continuum[1], _STEEPEST_OCTAVE) ** 2
    return Spectrum(np.r_[0.25, kept + 1] * spacing, np.r_[below, density[kept]])


def _continuum(places: Floats, measured: Floats, counts: Floats, *, whittle: bool) -> Floats:
    """A smoothing spline of the cells' log levels, by Newton's method. Its penalty relaxes at sharp bends."""
    gaps = np.diff(places)
    spans = (gaps[:-1] + gaps[1:]) / 2
    stencil = np.array([1 / gaps[:-1], -1 / gaps[:-1] - 1 / gaps[1:], 1 / gaps[1:]]) / spans
    inner = len(spans)

    def bend(level: Floats) -> Floats:
        curvature: Floats = stencil[0] * level[:-2] + stencil[1] * level[1:-1] + stencil[2] * level[2:]
        return curvature

    level, weights = measured, _STIFFNESS * spans
    for iteration in range(_NEWTON_STEPS):
        if whittle and iteration:
            ratio = np.exp(np.clip(measured - level, -30, 30))
            stiffness = counts * np.maximum(ratio, 1.0)
            target = stiffness * level + counts * (ratio - 1)
        else:
            stiffness, target = counts, counts * measured
        band = np.zeros((3, len(level)))
        band[0] = stiffness
        for i in range(3):
            for j in range(i, 3):
                band[j - i, i : i + inner] += weights * stencil[i] * stencil[j]
        level = linalg.solveh_banded(band, target, lower=True, check_finite=False)
        weights = _STIFFNESS * spans / np.hypot(1, bend(level) / _SHARP_BEND * (places[1:-1] > np.log(_FIRST_BEND)))
    return level


def _line_factors(ratio: Floats, exposure: Floats) -> Floats:
    """The factor on the continuum in each bin: 1, but for the dyadic blocks that the likelihood sets apart.

    Each block with a level of its own must gain more than the luckiest of all the bins would by chance.
    """
    bins, block = len(ratio), 1 << (_LINE_LEVELS - 1)
    price = np.log(bins) + _LINE_MARGIN
    # A level is the mean of its halves, so padding with exact agreement changes nothing.
    power, count = np.full((2, bins + -bins % block), 1e-9, np.float32)
    power[:bins], count[:bins] = ratio.clip(1e-17, 1e17), exposure
    best = np.zeros(len(power), np.float32)
    chosen = []
    for depth in range(_LINE_LEVELS):
        if depth:
            power, count, best = (values[::2] + values[1::2] for values in (power, count, best))
        # (P − N)²/(2 min(P, N)) bounds the gain, and spares most of the logarithms.
        places = np.flatnonzero((power - count) ** 2 > np.float32(2 * price) * np.minimum(power, count))
        level = power[places] / count[places]
        gain = count[places] * (level - 1 - np.log(level)) - price
        wins = (
            (gain > best[places])
            & ((level > 1) | (count[places] > _FEWEST_IN_DIP))
            & (places >= (_FIRST_BLOCK if depth else 0))
        )
        best[places[wins]] = gain[wins]
        chosen.append((places[wins], level[wins]))
    factors = np.ones(bins + -bins % block)
    for depth, (places, level) in enumerate(chosen):
        factors.reshape(-1, 1 << depth)[places] = level[:, None]
    return factors[:bins]
