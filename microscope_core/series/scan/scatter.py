"""How far χ² scatters in noise, as the data show it. Whatever is wrong with the spectrum then cancels."""

import numpy as np
from attrs import frozen
from scipy import ndimage

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.bands import frequency_groups
from microscope_core.numerics.smoothing import smooth_spectrum, without_lines

# Bumps are sought in groups of at least so many bins and 1/50 of their frequency, averaged with these weights.
_BUMP_BINS, _BUMPS_PER_FREQUENCY, _BUMP_WINDOW = 24, 50, np.array([0.4, 0.85, 1, 0.85, 0.4])
# A bin counts up to this multiple of the mean, so that a line makes no bump. The second is then the variance of such
# an average, times its count. A bump is believed from the first to the second of these many σ.
_CLIPPED, _BUMP_SCATTER, _BUMP_BELIEF = 4.0, 0.7, (2.0, 4.0)
# A peak that noise would hardly reach is taken out of so many bins on each side first.
SIDELOBES = 32
# A local level is the mean of so many bins on each side, beyond those that a line's main lobe would fill.
_SIDES, _GUARD = (5, 12, 30), 1
# It is judged over so many bins.
_JUDGED_BINS = 97
# In a spectrum of up to so many bins, its prior chance is learnt in so many rounds, from the least one up.
_SHORT, _PRIOR_ROUNDS, _LEAST_PRIOR = 1000, 2, 1e-3
# Each pair of bins enters that judgement twice, since each foretells the other.
_TEMPER = 0.5
# A given noise is left as it is unless the measured continuum gains this much log-likelihood on it.
_MISFIT_PRICE = 8.0


@frozen(eq=False)
class Scatter:
    """On a grid of `every` frequencies to a bin, which are 1, 2, … over `grid` cycles a sample.

    chi2: zero where it is not known. modes: the numerator over its σ.
    window: what a line shows at −SIDELOBES to SIDELOBES bins from itself, on the same grid.
    coupled: neighbouring bins go together, as among runs, and would pass for fine features of the spectrum.
    """

    chi2: Floats
    modes: Complexes
    window: Complexes
    every: int
    grid: int
    coupled: bool = False


def excess_of(scatter: Scatter, samples: int, *, given: bool) -> Spectrum:
    """The level of χ²/2, which is one if the spectrum is right. given: that spectrum is the user's word."""
    chi2, spacing = scatter.chi2[scatter.every - 1 :: scatter.every], scatter.every / scatter.grid
    exposure, cycles = np.where(chi2 > 0, 1.0, 1e-3), spacing * np.arange(1, len(chi2) + 1)
    power = np.where(chi2 > 0, chi2 / 2, exposure)
    smooth = without_lines(smooth_spectrum(np.r_[1.0, power], np.r_[1.0, exposure], spacing), samples, 1.0)
    # Nor is a narrow dip followed: beside a null, its few bins differ far too much to share a level.
    smooth = _inverse(without_lines(_inverse(smooth), samples, 1.0))
    centres, bumps = _bumps(power / smooth(cycles), exposure)
    knots = np.union1d(smooth.frequencies, spacing * centres)
    smooth = Spectrum(knots, smooth(knots) * np.interp(knots, spacing * centres, bumps))
    level = smooth(cycles)
    if given:
        lineless = _without_outliers(power)
        if np.sum(lineless * (1 - 1 / level) - exposure * np.log(level)) < _MISFIT_PRICE:
            smooth, level = Spectrum(np.ones(1), np.ones(1)), np.ones(len(level))
    if scatter.coupled:
        return smooth
    factors = _local_factors(*_beside_peaks(scatter, power / level, exposure, level))
    knots = np.union1d(smooth.frequencies, cycles[ndimage.maximum_filter1d(factors, 3) > 1.01])
    return Spectrum(knots, smooth(knots) * np.interp(knots, cycles, np.where(factors > 1.01, factors, 1.0)))


def _inverse(spectrum: Spectrum) -> Spectrum:
    return Spectrum(spectrum.frequencies, 1 / spectrum.density)


def _bumps(ratio: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """The smoother is too stiff for a resonance. Returns bins, and the mean `ratio` round each where it stands out."""
    starts = frequency_groups(len(ratio), lambda start: max(_BUMP_BINS, start // _BUMPS_PER_FREQUENCY))
    sums, counts = (
        np.convolve(np.add.reduceat(part, starts), _BUMP_WINDOW, "full")[2:-2]
        for part in (np.minimum(ratio, _CLIPPED), exposure)
    )
    excess = sums / counts / -np.expm1(-_CLIPPED) - 1
    belief = np.interp(excess * np.sqrt(counts / _BUMP_SCATTER), _BUMP_BELIEF, (0, 1))
    return starts + np.diff(starts, append=len(ratio)) / 2, 1 + belief * excess


def _beside_peaks(scatter: Scatter, ratio: Floats, exposure: Floats, level: Floats) -> tuple[Floats, Floats]:
    """The ratio and its exposure, given each high peak. Beside a long gap, a line's sidelobes would pass for noise."""
    every, reach = scatter.every, SIDELOBES * scatter.every
    ratio, exposure, modes = ratio.copy(), exposure.copy(), scatter.modes.copy()
    heights = scatter.chi2 / 2 / np.pad(np.repeat(level, every), (0, every), "edge")[: len(scatter.chi2)]
    highest = heights == ndimage.maximum_filter1d(heights, reach + 1)
    for peak in np.flatnonzero(highest & (heights > _rare_height(len(ratio)))).tolist():
        near = np.arange(max(peak - reach, 0), min(peak + reach + 1, len(modes)))
        window = scatter.window[near - peak + reach]
        modes[near] -= modes[peak] * window
        own = ((near + 1) % every == 0) & (scatter.chi2[near] > 0)
        bins = near[own] // every
        ratio[bins] = np.abs(modes[near[own]]) ** 2 / level[bins]
        exposure[bins] *= np.maximum(1 - np.abs(window[own]) ** 2, 1e-3)
    return ratio, exposure


def _rare_height(bins: int) -> float:
    """The χ²/2 that noise reaches in one of so many bins, once in a hundred searches."""
    return float(np.log(100 * bins))


def _without_outliers(ratio: Floats) -> Floats:
    """A line fills two bins or three, and so leaves the median round it alone."""
    usual = ndimage.median_filter(ratio, 2 * (_SIDES[0] + _GUARD) + 1, mode="reflect") / np.log(2)
    return np.asarray(np.minimum(ratio, (_CLIPPED + 1) * np.maximum(usual, 1)))


def _local_factors(ratio: Floats, exposure: Floats) -> Floats:
    """By how much the noise is louder than the continuum, where the spectrum has finer features than that can follow.

    The mean m of N neighbours foretells a bin with the tail (1 + x/Nm)^−N. The factor is that of the exponential
    which has the same tail at a rare height. The tails of several such means and of the continuum are averaged, by
    how well each foretells the bins round it.
    """
    ratio, height = _without_outliers(ratio), _rare_height(len(ratio))
    gains, factors = np.zeros((len(_SIDES) + 1, len(ratio))), np.ones((len(_SIDES) + 1, len(ratio)))
    for row, side in enumerate(_SIDES, 1):
        window = np.r_[np.ones(side), np.zeros(2 * _GUARD + 1), np.ones(side)]
        # The continuum counts as a tenth of a bin, so that there is always a level.
        sums, counts = (ndimage.convolve1d(part, window, mode="constant") + 0.1 for part in (ratio, exposure))
        counts = np.maximum(counts, _SIDES[0])
        gain = exposure * (ratio + np.log(counts / sums) - (counts + 1) * np.log1p(ratio / sums))
        gains[row] = _TEMPER * _JUDGED_BINS * ndimage.uniform_filter1d(gain, _JUDGED_BINS, mode="constant")
        factors[row] = np.maximum(sums * np.expm1(height / counts) / height, 1)
    likelihoods = np.exp(gains - gains.max(axis=0))
    priors = _priors(likelihoods[:, :: _JUDGED_BINS // 8], len(ratio))
    weights = priors[:, None] * likelihoods / (priors @ likelihoods)
    tails = np.sum(weights * np.expm1(-height / factors), axis=0)
    return np.asarray(-height / np.log1p(tails))


def _priors(likelihoods: Floats, bins: int) -> Floats:
    """The chance of the continuum and of each local mean, by EM: a spectrum that is rough in many places is so in more.

    A long spectrum is no likelier than a short one to be rough somewhere, so its least chance for each place is lower.
    In smooth noise, a round takes about a factor e off the chance of the narrowest mean.
    """
    longer = max(bins / _SHORT, 1.0)
    priors = np.r_[1, np.full(len(_SIDES), _LEAST_PRIOR)]
    for _ in range(_PRIOR_ROUNDS + round(np.log(longer))):
        priors = np.maximum(priors * np.mean(likelihoods / (priors @ likelihoods), axis=1), _LEAST_PRIOR / longer)
    return np.asarray(priors)
