"""Modelling a warm-up drift as a sum of decays exp(−t/τ) that start at the first sample.

The time constants τ are found by separable nonlinear least squares (variable projection; Golub and Pereyra 1973): for
each trial set of time constants, the amplitudes and a polynomial drift are fitted linearly. The steps are:

1. Smooth the series, take one value for each block of 32 s, and form the differences between successive blocks. Red
   noise is about white in these differences, and a step of the level spoils only a few of them.
2. Leave out the differences that are outliers.
3. If other time constants for the known decays fit significantly better, return those.
4. Otherwise try one more decay, and accept it if χ² falls far enough.

The cleaning's `search` repeats this in its rounds. It fits each decay together with the decay's derivative by ln τ,
which absorbs a small error in τ. A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples.
"""

import numpy as np
from scipy import ndimage, optimize

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Problem
from microscope_core.numerics.block_regression import NORMAL_MAD
from microscope_core.numerics.interpolation import interpolate_gaps
from microscope_core.numerics.regression import Regression
from microscope_core.series.cleaning.detections import Decay
from microscope_core.series.cleaning.residual import Residual

# In seconds: the length of a block, and of the moving average. A longer one removes more noise but blurs quick decays.
_BLOCK_SECONDS = 32.0
# The moving average is applied this many times, which leaves nothing of the loud noise at high frequencies.
_SMOOTHING_PASSES = 4
# A series with fewer blocks than this has too few differences to fit, and is not searched for a warm-up.
_MIN_BLOCKS = 64
# In blocks. Anything that decays faster than this is a glitch.
_MIN_TIME_CONSTANT = 3.0
# Four decays, each with its derivative, follow a logarithm or a power of time over three decades.
_MAX_DECAYS = 4
# The fall of χ² that one more decay must bring. It is high because the decay's time constant is searched for.
_NEW_DECAY_CHI2 = 40.0
# The fall of χ² for which the time constants of the known decays are changed. It corresponds to 2σ.
_RETUNING_CHI2 = 4.0
# In σ. A difference that departs this far from the median of its neighbours is due to a step or a glitch.
_OUTLIER_THRESHOLD = 5.0
# Two decays whose time constants are closer than this factor amount to one decay and its derivative.
_MIN_TIME_CONSTANT_RATIO = 1.5
# A new decay starts from the best of this many time constants, spaced geometrically up to the series' length.
_TRIAL_TIME_CONSTANTS = 16


def initial_decays(problem: Problem) -> tuple[Decay, ...]:
    """Return the decays that the residual of an unweighted fit shows, or none.

    This runs before any noise-weighted fit, which a warm-up far above the noise would make slow.
    """
    if len(problem.y) < _MIN_BLOCKS * _BLOCK_SECONDS * problem.fs:
        return ()
    # The gaps are linearly interpolated.
    residual = interpolate_gaps(problem.y - problem.design @ Regression.of(problem).start, problem.valid)
    decays: tuple[Decay, ...] = ()
    while True:
        improved = _improve_decays(residual, problem.fs, decays)
        if len(improved) <= len(decays):
            break
        decays = improved
    # A glitch or a gap near the start draws a decay to the shortest time constant allowed. That alone is no warm-up.
    shortest_credible = _MIN_TIME_CONSTANT_RATIO * _MIN_TIME_CONSTANT * _BLOCK_SECONDS * problem.fs
    if any(decay.time_constant > shortest_credible for decay in decays):
        return decays
    return ()


def update_decays(residual: Residual, known: tuple[Decay, ...], scale: Floats | None) -> tuple[Decay, ...]:
    """Return the decays with better time constants or with one more decay, or `known` if neither is called for.

    known: the decays that have been fitted to give `residual`.
    scale: shape (n,), the relative noise amplitude by which the residual has been divided, if any.
    """
    samples = residual.samples
    if samples < _MIN_BLOCKS * _BLOCK_SECONDS * residual.fs:
        return known
    with_warm_up = residual.filled[:samples] * residual.unit * (1.0 if scale is None else scale)
    for decay in known:
        for name, column in decay.columns(samples):
            with_warm_up += residual.values[name] * column
    return _improve_decays(with_warm_up, residual.fs, known)


def _improve_decays(series: Floats, fs: float, known: tuple[Decay, ...]) -> tuple[Decay, ...]:
    """Take the module's four steps once, and return the new decays, or `known` if nothing fits significantly better.

    series: shape (n,), sampled at `fs` Hz, without gaps and with the warm-up still in it.
    """
    block = max(round(_BLOCK_SECONDS * fs), 1)
    differences = _block_differences(series, block)
    # From here on, time constants are in blocks.
    time_constants = np.array([decay.time_constant / block for decay in known])
    inliers = _find_inliers(differences, time_constants)
    present_misfit = _misfit(differences, inliers, time_constants, derivatives=True)

    def chi2_gain(trial: Floats, *, derivatives: bool) -> float:
        """Return the fall of χ² with the `trial` time constants, taking the noise level from what they leave."""
        misfit = _misfit(differences, inliers, trial, derivatives=derivatives)
        if not misfit:
            return 0.0
        # After the smoothing, only every second difference is independent.
        return float((present_misfit / misfit - 1) * np.count_nonzero(inliers) / 2)

    if known:
        retuned = _optimise_time_constants(differences, inliers, time_constants)
        if chi2_gain(retuned, derivatives=True) > _RETUNING_CHI2:
            return _make_decays(retuned * block)
    if len(known) >= _MAX_DECAYS:
        return known

    grid = np.geomspace(_MIN_TIME_CONSTANT, len(differences), _TRIAL_TIME_CONSTANTS)
    trials = [np.r_[time_constants, new] for new in grid]
    best_trial = min(trials, key=lambda trial: _misfit(differences, inliers, trial))
    if chi2_gain(best_trial, derivatives=True) < _NEW_DECAY_CHI2:
        return known
    with_new_decay = _optimise_time_constants(differences, inliers, best_trial)
    are_distinct = np.all(np.diff(np.log(np.sort(with_new_decay))) > np.log(_MIN_TIME_CONSTANT_RATIO))
    if are_distinct and chi2_gain(with_new_decay, derivatives=False) > _NEW_DECAY_CHI2:
        return _make_decays(with_new_decay * block)
    return known


def _block_differences(series: Floats, block: int) -> Floats:
    """Return the differences between values of the smoothed series that are `block` samples apart.

    A decay remains a decay with the same time constant, and a cubic drift becomes a parabola. The two ends, which the
    smoothing distorts, are left out.
    """
    for _ in range(_SMOOTHING_PASSES):
        series = ndimage.uniform_filter1d(series, block)
    edge = _SMOOTHING_PASSES * (block // 2 + 1)
    return np.diff(series[edge:-edge:block])


def _find_inliers(differences: Floats, time_constants: Floats) -> Flags:
    """Return flags that are true for the differences which no step or glitch has spoilt, given the known decays."""
    residual = _fit_residual(differences, np.ones(len(differences), bool), time_constants, derivatives=True)
    running_median = ndimage.median_filter(residual, 4 * _SMOOTHING_PASSES + 1, mode="nearest")
    deviations = np.abs(residual - running_median)
    return np.asarray(deviations <= _OUTLIER_THRESHOLD * np.median(deviations) / NORMAL_MAD)


def _fit_residual(differences: Floats, inliers: Flags, time_constants: Floats, *, derivatives: bool = False) -> Floats:
    """Return the residual, at the `inliers` only, of a least-squares fit of a parabola and the decays.

    time_constants: one for each decay, in blocks.
    derivatives: also fit each decay's derivative by ln τ.
    """
    times = np.flatnonzero(inliers)
    ages = times[:, None] / time_constants
    parabola = np.vander(2 * times / len(inliers) - 1, 3)
    terms = [parabola, np.exp(-ages)]
    if derivatives:
        terms.append(ages * np.exp(-ages))
    design = np.hstack(terms)
    amplitudes = np.linalg.lstsq(design, differences[inliers], rcond=None)[0]
    return np.asarray(differences[inliers] - design @ amplitudes)


def _misfit(differences: Floats, inliers: Flags, time_constants: Floats, *, derivatives: bool = False) -> float:
    """Return the sum of the squares of `_fit_residual`."""
    return float(np.sum(_fit_residual(differences, inliers, time_constants, derivatives=derivatives) ** 2))


def _optimise_time_constants(differences: Floats, inliers: Flags, initial: Floats) -> Floats:
    """Return the time constants, in blocks, that minimise the misfit, starting from the `initial` ones."""
    # The optimiser's tolerances suit data of order 1.
    unit = np.std(differences[inliers]) or 1.0
    # The bounds lie just outside the range of the trial time constants, so that each trial is strictly inside them.
    bounds = np.log([0.99 * _MIN_TIME_CONSTANT, 1.01 * len(differences)])

    def residual_for(log_time_constants: Floats) -> Floats:
        """Return the fit's residual, in units of `unit`, for these values of ln τ."""
        return _fit_residual(differences / unit, inliers, np.exp(log_time_constants))

    solution = optimize.least_squares(residual_for, np.log(initial).clip(*bounds), bounds=tuple(bounds), max_nfev=30)
    return np.asarray(np.exp(solution.x))


def _make_decays(time_constants: Floats) -> tuple[Decay, ...]:
    """Return a decay for each time constant, which is in samples. They are numbered from 1, the quickest first."""
    return tuple(Decay(number, tau) for number, tau in enumerate(sorted(time_constants.tolist()), 1))
