"""Each run's noise level. Short runs know theirs poorly, so each is drawn towards the others as far as they agree."""

from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen
from scipy import special

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Problem
from microscope_core.numerics.noise import Noise
from microscope_core.numerics.regression import Regression, is_rounding
from microscope_core.series.checking import residuals_of
from microscope_core.series.cleaning.clean_fit import CleanFit
from microscope_core.series.cleaning.findings import levelled
from microscope_core.series.noise.weights import weights_of
from microscope_core.series.runs.offsets import Posed, own_mix

# Variances that are off by this much, in the rms of their logarithm, cost an error bar 1 %.
_SETTLED, _MOST_FITS = 0.15, 4
# The rms of the variances' logarithms between runs, as it is tried.
_SPREADS = np.r_[1e-3, np.geomspace(0.02, 30, 60)]
# A run's variance is believed down to this share of the median, but only a factor of two lower for each of its degrees
# of freedom: a few rounded values that happen to be equal must not take all the weight.
_QUIETEST = 1e-12
# The steps of white noise are correlated, and their variance is worth this share of the samples.
_WORTH_OF_STEPS = 2 / 3
# With fewer, a run's own fit would leave it too little to measure its noise by.
_SAMPLES_PER_PARAMETER = 5


@frozen(eq=False)
class Levelled:
    """`done` is the fit of `problem`, in which each sample is divided by its `scale`.

    inflation: of a variance, since those weights are uncertain.
    """

    problem: Problem
    done: CleanFit
    scale: Floats
    inflation: float


def levelled_fit(posed: Posed, estimate: Callable[[Problem], CleanFit], *, fixed: bool = False) -> Levelled:
    """fixed: the noise is given, level and all."""
    members, fixed = posed.part.members, fixed or len(posed.part.runs) == 1
    logarithms, uncertain = (np.zeros(len(posed.part.runs)), 0.0) if fixed else _first_levels(posed)
    for _ in range(_MOST_FITS):
        scale = np.exp(logarithms / 2)[members]
        problem = _divided(posed.problem, scale)
        done = estimate(problem)
        residuals = residuals_of(done.fit, done.problem)
        if fixed or is_rounding(residuals, problem.y[problem.valid]):
            break
        noise, valid = Noise.of(done.fit, done.problem, on_circle=False), done.problem.valid
        weights = weights_of(done.fit, done.problem)[posed.changing]
        residuals, spare = _left_by_each(posed, evolve(problem, valid=valid), weights, residuals)
        weighted = noise.weigh(noise.solver.pad(residuals / noise.unit), chi2=1.0)[0, : len(valid)]
        chi2 = posed.part.sums(weighted * residuals * valid)
        last, (logarithms, uncertain) = logarithms, _drawn_together(np.exp(logarithms) * np.abs(chi2) / spare, spare)
        # By the samples, and by the weight that the quiet runs have.
        shares = spare / spare.sum() + special.softmax(np.log(spare) - logarithms)
        if np.cov(logarithms - last, aweights=shares, ddof=0) < _SETTLED**2:
            break
    return Levelled(problem, done, scale, float(np.exp(uncertain)))


def largest_share_apart(posed: Posed, scale: Floats) -> float:
    """The most that any run's own least-squares fit takes from the squared steps of the shared one's residual."""
    shared, own = _variances_of_steps(posed, scale)
    return float(np.max(1 - np.divide(own, shared, out=np.ones(len(own)), where=shared > 0)))


def _variances_of_steps(posed: Posed, scale: Floats) -> tuple[Floats, Floats]:
    """For each run, of the residual of least squares: as that is shared, and after its own fit."""
    problem = _divided(posed.problem, scale)
    white, owners = Regression.of(problem).white_fit(), posed.part.members[problem.valid]
    shared, within = residuals_of(white, problem), np.diff(owners) == 0
    own = _left_by_each(posed, problem, weights_of(white, problem)[posed.changing], shared)[0]
    sums = [np.bincount(owners[1:][within], np.diff(left[problem.valid])[within] ** 2) for left in (shared, own)]
    return sums[0] / np.bincount(owners[1:][within]), sums[1] / np.bincount(owners[1:][within])


def _divided(problem: Problem, scale: Floats) -> Problem:
    """The stated errors are relative to each run's level already. Each fit gets its own allowance of work."""
    accuracy = Accuracy.of(problem.design.shape, exact=problem.accuracy.exact)
    return evolve(levelled(problem, scale), errors=problem.errors, accuracy=accuracy)


def _left_by_each(posed: Posed, problem: Problem, weights: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """The residual of each run's own fit, and its degrees of freedom. A run that disagrees is not thereby loud."""
    residuals, spare = residuals.copy(), np.maximum(posed.part.sums(problem.valid) - 1, 1)
    for run, stretch in enumerate(posed.part.stretches):
        if spare[run] > _SAMPLES_PER_PARAMETER * len(weights):
            valid, columns = problem.valid[stretch], problem.design[stretch, posed.changing]
            fitted, mix = own_mix(weights[:, stretch], columns, valid)
            own = columns[:, fitted] @ (mix @ (weights[:, stretch] @ residuals[stretch]))
            residuals[stretch] -= own - own[valid].mean()
            spare[run] -= len(fitted)
    return residuals, spare


def _first_levels(posed: Posed) -> tuple[Floats, float]:
    """From the residual's steps, which red noise hardly enters. The second round keeps loud runs out of quiet ones."""
    logarithms: Floats = np.zeros(len(posed.part.runs))
    degrees = np.maximum(_WORTH_OF_STEPS * (posed.part.sums(posed.problem.valid) - 1), 1)
    for _ in range(2):
        variances = _variances_of_steps(posed, np.exp(logarithms / 2)[posed.part.members])[1]
        logarithms, uncertain = _drawn_together(np.exp(logarithms) * variances, degrees)
    return logarithms, uncertain


def _drawn_together(variances: Floats, degrees: Floats) -> tuple[Floats, float]:
    """The logarithms of the runs' variances, about their mean, and the mean variance of such a logarithm.

    They are taken to be normal, with the spread that is the likeliest (empirical Bayes).
    """
    floor = np.maximum(
        np.maximum(0.5 ** np.minimum(degrees, 100), _QUIETEST) * np.median(variances), np.finfo(float).tiny
    )
    measured = np.log(np.maximum(variances, floor)) - special.digamma(degrees / 2) + np.log(degrees / 2)
    errors = special.polygamma(1, degrees / 2)
    weights = 1 / (errors + _SPREADS[:, None] ** 2)
    misfits = measured - (weights @ measured / weights.sum(axis=1))[:, None]
    best = np.argmin(np.sum(weights * misfits**2 - np.log(weights), axis=1) + np.log(weights.sum(axis=1)))
    believed = _SPREADS[best] ** 2 * weights[best]
    logarithms = believed * (misfits[best] + errors / 2)
    return logarithms - np.average(logarithms, weights=degrees), float(np.average(believed * errors, weights=degrees))
