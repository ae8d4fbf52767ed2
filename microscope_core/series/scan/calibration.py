"""Calibrate a periodogram against its own scatter, so that an error in the noise spectrum cancels.

If the noise is what the fit assumed, χ²/2 is exponentially distributed with a mean of one at every frequency. Its
measured mean, as a function of frequency, is called the excess. The periodogram is divided by it. It has three factors:

1. A smooth continuum, which ignores narrow peaks, since those may be signals.
2. Bumps that are too narrow for the smoother, such as resonances.
3. The mean of the nearest bins, where the spectrum proves to have finer features still. This is the cell averaging of
   a constant-false-alarm-rate (CFAR) detector. It is used as far as it predicts the data better than the continuum.

A "bin" is the spacing of independent frequencies, about 1/T. The "power" of a bin is its χ²/2, and its "weight" is the
power that it would have in pure noise: one, or nearly zero if it is not measured.
"""

import numpy as np
from scipy import ndimage

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.bands import frequency_groups
from microscope_core.numerics.smoothing import smooth_spectrum, without_lines
from microscope_core.series.scan.equations import Equations

# The excess of a periodogram that needs no calibration.
NO_EXCESS = Spectrum(np.ones(1), np.ones(1))
# In bins. A high peak's sidelobes are subtracted this far on each side, before the level around it is measured.
SIDELOBE_BINS = 32
# The weight of a bin that is not measured. It is not zero, so that every average has a value.
_UNMEASURED_WEIGHT = 1e-3
# A noise that the user has given is left as it is, unless the measured continuum gains this much log-likelihood on it.
_MIN_GAIN_OVER_GIVEN = 8.0
# Bumps are sought in groups of at least this many bins.
_MIN_GROUP_BINS = 24
# At high frequencies a group spans this fraction of its frequency, as the width of a resonance does.
_GROUPS_PER_FREQUENCY = 50
# The weights with which five neighbouring groups are averaged.
_GROUP_WEIGHTS = np.array([0.4, 0.85, 1, 0.85, 0.4])
# In that average, a bin counts for at most this many times the mean, so that a line makes no bump.
_CLIPPING = 4.0
# The variance of such an average in pure noise, times the number of its bins.
_CLIPPED_VARIANCE = 0.7
# A bump is ignored below the first of these numbers of σ, and is believed in full from the second.
_BUMP_BELIEF = (2.0, 4.0)
# The local means that are tried take these numbers of bins on each side.
_LOCAL_BINS = (5, 12, 30)
# They skip this many bins on each side, which a line's main lobe would fill.
_GUARD_BINS = 1
# How well a local mean predicts the data is judged over this many bins.
_JUDGED_BINS = 97
# Each pair of bins enters that judgement twice, since each predicts the other. So its log-likelihood is halved.
_TEMPERING = 0.5
# The prior probability that a local mean starts from, in a spectrum of `_SHORT_SPECTRUM` bins or fewer.
_MIN_PRIOR = 1e-3
# A spectrum of up to this many bins is short. A longer one gets a lower least prior, and more rounds to reach it.
_SHORT_SPECTRUM = 1000
# The rounds of expectation maximisation that fit the priors of a short spectrum.
_PRIOR_ROUNDS = 2
# A local factor is ignored unless it exceeds this, which keeps the table of the excess small.
_MIN_LOCAL_FACTOR = 1.01


def measure_excess(
    equations: Equations, *, steps_per_bin: int, samples: int, window: Complexes | None, noise_is_given: bool
) -> Spectrum:
    """Return the mean of χ²/2 as a function of frequency, which is one if the assumed noise is right.

    equations: at 1, 2, 3, … times a step, in cycles per sample.
    steps_per_bin: the number of those steps in a bin.
    samples: the length of an evenly sampled series that has such bins.
    window: the spectral window at those steps, from −`SIDELOBE_BINS` to `SIDELOBE_BINS` bins. It is None if long
        pauses make neighbouring bins alike. They would then pass for fine features, so no local mean is tried.
    noise_is_given: the user has stated the noise, or its model.
    """
    all_chi2 = equations.chi2()
    chi2 = all_chi2[steps_per_bin - 1 :: steps_per_bin]
    bin_width = steps_per_bin * equations.frequencies[0]
    frequencies = bin_width * np.arange(1, len(chi2) + 1)
    weights = np.where(chi2 > 0, 1.0, _UNMEASURED_WEIGHT)
    power = np.where(chi2 > 0, chi2 / 2, weights)

    continuum = without_lines(smooth_spectrum(np.r_[1.0, power], np.r_[1.0, weights], bin_width), samples, 1.0)
    # A narrow dip is not followed either: beside a null of the spectrum, its bins differ too much to share a level.
    continuum = _reciprocal(without_lines(_reciprocal(continuum), samples, 1.0))
    group_centres, bump_factors = _bumps(power / continuum(frequencies), weights)
    knots = np.union1d(continuum.frequencies, bin_width * group_centres)
    excess = Spectrum(knots, continuum(knots) * np.interp(knots, bin_width * group_centres, bump_factors))
    level = excess(frequencies)
    if noise_is_given:
        gain = np.sum(_without_outliers(power) * (1 - 1 / level) - weights * np.log(level))
        if gain < _MIN_GAIN_OVER_GIVEN:
            excess = NO_EXCESS
            level = np.ones(len(level))
    if window is None:
        return excess

    ratios, weights = _without_sidelobes(equations, all_chi2, window, steps_per_bin, power / level, weights, level)
    factors = _local_factors(ratios, weights)
    knots = np.union1d(excess.frequencies, frequencies[ndimage.maximum_filter1d(factors, 3) > _MIN_LOCAL_FACTOR])
    factors = np.where(factors > _MIN_LOCAL_FACTOR, factors, 1.0)
    return Spectrum(knots, excess(knots) * np.interp(knots, frequencies, factors))


def _reciprocal(spectrum: Spectrum) -> Spectrum:
    """Return one over the spectrum, which turns its dips into peaks."""
    return Spectrum(spectrum.frequencies, 1 / spectrum.density)


def _bumps(ratios: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the centres of groups of bins, and the mean of `ratios` around each, or one if that does not stand out."""
    starts = frequency_groups(len(ratios), lambda start: max(_MIN_GROUP_BINS, start // _GROUPS_PER_FREQUENCY))

    def sum_around_groups(values: Floats) -> Floats:
        """Return the weighted sum of `values` over each group and its four neighbours."""
        return np.convolve(np.add.reduceat(values, starts), _GROUP_WEIGHTS, "full")[2:-2]

    counts = sum_around_groups(weights)
    mean_of_clipped_noise = -np.expm1(-_CLIPPING)
    surplus = sum_around_groups(np.minimum(ratios, _CLIPPING)) / counts / mean_of_clipped_noise - 1
    belief = np.interp(surplus * np.sqrt(counts / _CLIPPED_VARIANCE), _BUMP_BELIEF, (0, 1))
    return starts + np.diff(starts, append=len(ratios)) / 2, 1 + belief * surplus


def _without_sidelobes(
    equations: Equations,
    chi2: Floats,
    window: Complexes,
    steps_per_bin: int,
    ratios: Floats,
    weights: Floats,
    level: Floats,
) -> tuple[Floats, Floats]:
    """Return the bins' `ratios` of power to `level`, and their `weights`, with each high peak subtracted.

    If the series has a long gap, a line's sidelobes are high, and would pass for noise. `chi2` is that of `equations`.
    """
    reach = SIDELOBE_BINS * steps_per_bin
    ratios = ratios.copy()
    weights = weights.copy()
    modes = equations.numerator / np.sqrt(np.maximum(equations.hermitian, equations.min_information))
    heights = chi2 / 2 / np.pad(np.repeat(level, steps_per_bin), (0, steps_per_bin), "edge")[: len(chi2)]
    is_highest_nearby = heights == ndimage.maximum_filter1d(heights, reach + 1)
    for peak in np.flatnonzero(is_highest_nearby & (heights > _rare_power(len(ratios)))).tolist():
        near = np.arange(max(peak - reach, 0), min(peak + reach + 1, len(modes)))
        response = window[near - peak + reach]
        modes[near] -= modes[peak] * response
        is_measured_bin = ((near + 1) % steps_per_bin == 0) & (chi2[near] > 0)
        bins = near[is_measured_bin] // steps_per_bin
        ratios[bins] = np.abs(modes[near[is_measured_bin]]) ** 2 / level[bins]
        weights[bins] *= np.maximum(1 - np.abs(response[is_measured_bin]) ** 2, _UNMEASURED_WEIGHT)
    return ratios, weights


def _rare_power(bin_count: int) -> float:
    """Return the power that noise reaches in one of so many bins, once in a hundred searches."""
    return float(np.log(100 * bin_count))


def _without_outliers(power: Floats) -> Floats:
    """Return the power, capped at a few times its running median. A line is too narrow to move that median."""
    width = 2 * (_LOCAL_BINS[0] + _GUARD_BINS) + 1
    robust_mean = ndimage.median_filter(power, width, mode="reflect") / np.log(2)
    return np.asarray(np.minimum(power, (_CLIPPING + 1) * np.maximum(robust_mean, 1)))


def _local_factors(ratios: Floats, weights: Floats) -> Floats:
    """Return the factor by which each bin's noise exceeds the continuum, given the bins' `ratios` to that continuum.

    Given the mean m of N neighbours, a bin exceeds x with the probability (1 + x/Nm)^−N. That tail is averaged over
    several local means and the continuum, by how well each predicts the bins around. The factor is the mean of the
    exponential distribution that has the same tail at a rare height.
    """
    ratios = _without_outliers(ratios)
    height = _rare_power(len(ratios))
    # The first row is for the continuum, and the others for the local means.
    log_likelihoods = np.zeros((len(_LOCAL_BINS) + 1, len(ratios)))
    factors = np.ones((len(_LOCAL_BINS) + 1, len(ratios)))
    for row, side in enumerate(_LOCAL_BINS, 1):
        neighbours = np.r_[np.ones(side), np.zeros(2 * _GUARD_BINS + 1), np.ones(side)]
        # The continuum counts as a tenth of a bin, so that there is always a level.
        sums = ndimage.convolve1d(ratios, neighbours, mode="constant") + 0.1
        counts = np.maximum(ndimage.convolve1d(weights, neighbours, mode="constant") + 0.1, _LOCAL_BINS[0])
        gains = weights * (ratios + np.log(counts / sums) - (counts + 1) * np.log1p(ratios / sums))
        mean_gains = ndimage.uniform_filter1d(gains, _JUDGED_BINS, mode="constant")
        log_likelihoods[row] = _TEMPERING * _JUDGED_BINS * mean_gains
        factors[row] = np.maximum(sums * np.expm1(height / counts) / height, 1)
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=0))
    priors = _fit_priors(likelihoods[:, :: _JUDGED_BINS // 8], len(ratios))
    posteriors = priors[:, None] * likelihoods / (priors @ likelihoods)
    tails_less_one = np.sum(posteriors * np.expm1(-height / factors), axis=0)
    return np.asarray(-height / np.log1p(tails_less_one))


def _fit_priors(likelihoods: Floats, bin_count: int) -> Floats:
    """Return the prior probabilities of the continuum and of each local mean, by expectation maximisation.

    A spectrum that is rough in many places is probably so in more. But a long spectrum is no likelier than a short one
    to be rough somewhere, so its least prior for each place is lower. In smooth noise, each round lowers the prior of
    the narrowest mean by about a factor e.
    """
    relative_length = max(bin_count / _SHORT_SPECTRUM, 1.0)
    priors = np.r_[1, np.full(len(_LOCAL_BINS), _MIN_PRIOR)]
    for _ in range(_PRIOR_ROUNDS + round(np.log(relative_length))):
        updated = priors * np.mean(likelihoods / (priors @ likelihoods), axis=1)
        priors = np.maximum(updated, _MIN_PRIOR / relative_length)
    return np.asarray(priors)
