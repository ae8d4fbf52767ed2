"""Cleaning a user's evenly sampled series, where it is not known what is noise and what does not belong.

Masking outliers of both signs moves an estimate at random. Masking one tail of skewed noise biases it, and so does
weighting down the stretches in which that tail shows. So each cleaned fit is compared with the plain, uncleaned one:

1. Fit with everything that was detected: outliers masked, steps fitted, and louder stretches weighted down.
2. If that shifts a parameter by more than chance explains, and the outliers look like the noise's own tail, clean less.
   First mask only the outliers far beyond the tail, then fit only the steps, and last do nothing.
3. If a parameter is still shifted, mark the fit as not to be trusted.

The noise level can change differently at different frequencies, so each parameter is weighted by the level at the
frequencies that determine it. The commands `fit` and `scan` use this module through `GridCleaning`. A `Problem` is the
regression y = design @ θ + noise, with its mask of valid samples. An outlier is recorded as a `Glitch`.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    add_diagnostics,
    doubt,
    doubts_first,
    note,
    warning,
)
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import AnalysisError, PluginError
from microscope_core.series.cleaning.clean_fit import CleanFit, Estimate, SearchOutcome, fit_with_detections
from microscope_core.series.cleaning.detections import Detections, Glitch
from microscope_core.series.cleaning.first_look import detect_in_series
from microscope_core.series.cleaning.noise_level import band_powers, stretches_for_weighting
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.search import FALSE_ALARM
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.error_bar_check import residuals_of, significance_of_sum, typical_frequencies
from microscope_core.series.noise.slow_parameters import slow_columns
from microscope_core.series.noise.weights import weights_of

# In σ. A parameter's shift counts as systematic above this. N equal events of one sign give √N, so eight of them reach
# it. Events of random sign reach it by chance for one parameter in 150.
_SHIFT_THRESHOLD = 2.8
# Fewer outliers than this cannot reach that threshold, and are too few to show the shape of a tail.
_MIN_OUTLIERS_FOR_TAIL = _SHIFT_THRESHOLD**2
# Outliers are taken for the noise's own tail if half of them are under this many times the weakest, which lies at
# about the detection threshold.
_TAIL_RATIO = 2.0
# Parameters whose frequencies are within this factor share a band, and so one weighting. Each band may cost a fit.
_BAND_RATIO = 3.0
# Two weightings that differ by less than about this factor share one fit.
_SAME_WEIGHTS_RATIO = 1.15

_NOT_CONVERGED_MESSAGE = (
    "The cleaning did not come to an end, so it dealt with the loudest events only. Look at them with --plot."
)
_FAILED_MESSAGE = "The series could not be fitted once it was cleaned, so it was not cleaned. Look at it with --plot."
_SKEWED_MESSAGE = (
    "The noise is skewed or comes in bursts: cleaning away its own tail would have moved {} by more than chance. "
    "So that was not done."
)


@frozen
class GridCleaning:
    """A `Cleaning` for a user's evenly sampled series.

    clean: allow for what is detected. If this is false, the detections are only reported.
    """

    clean: bool

    def detect(self, problem: Problem, estimate: Estimate) -> SearchOutcome:
        """Fit the series as it is, search that fit's residual, and return the outcome."""
        fit = estimate(problem)
        detections, residual = detect_in_series(problem, fit, thorough=self.clean)
        return SearchOutcome(detections, fit, residual)

    def estimate(self, problem: Problem, outcome: SearchOutcome, estimate: Estimate) -> CleanFit:
        """Return the fit that allows for the detections, or the first fit if they are not to be acted on."""
        assert outcome.fit is not None
        if outcome.residual is None:
            return CleanFit(problem, outcome.fit, outcome.detections)
        result = _fit_without_bias(problem, outcome.fit, outcome.detections, outcome.residual, estimate)
        return warn_if_not_converged(result, outcome.detections)


def warn_if_not_converged(result: CleanFit, detections: Detections) -> CleanFit:
    """Return the cleaned fit, with a warning if the search that gave `detections` did not converge."""
    if detections.converged:
        return result
    return evolve(result, fit=add_diagnostics(result.fit, warning(Code.CLEANING, _NOT_CONVERGED_MESSAGE)))


def _fit_without_bias(
    problem: Problem, plain: Fit, detections: Detections, residual: Residual, estimate: Estimate
) -> CleanFit:
    """Return the fit with the most thorough cleaning that does not cut off the noise's own tail.

    This takes the module's three steps. If the cleaned series cannot be fitted, the result is the plain fit with a
    warning.

    plain: the fit of the uncleaned series.
    residual: the residual that the search left.
    """
    frequencies = typical_frequencies(plain, problem)
    uncleaned = CleanFit(problem, plain, Detections())
    first_shifted: list[str] = []
    for applied, weighted in _ever_milder_cleanings(detections):
        try:
            result = _fit_by_band(uncleaned, applied, residual if weighted else None, frequencies, estimate, detections)
        except AnalysisError as error:
            if isinstance(error, PluginError) or not plain.converged:
                raise
            result = evolve(uncleaned, fit=evolve(plain, converged=False))
        if plain.converged and not result.fit.converged:
            return evolve(uncleaned, fit=add_diagnostics(plain, warning(Code.CLEANING, _FAILED_MESSAGE)))
        shifted = _parameters_biased_by_cleaning(problem, plain, result, detections)
        if not shifted or not _may_be_noise_tail(applied.glitches):
            break
        if not first_shifted:
            first_shifted = shifted
    notes = [note(Code.CLEANING, _SKEWED_MESSAGE.format(", ".join(first_shifted)))] if first_shifted else []
    fit = add_diagnostics(result.fit, *notes)
    return evolve(result, fit=_add_shift_doubt(shifted, fit, plain))


def add_doubt_if_shifted(problem: Problem, plain: Fit, result: CleanFit) -> Fit:
    """Return the cleaned fit, marked as not to be trusted if it differs from the `plain` fit by more than chance.

    This serves a cleaning that has no milder form to fall back on.
    """
    shifted = _parameters_biased_by_cleaning(problem, plain, result, result.detections)
    return _add_shift_doubt(shifted, result.fit, plain)


def _parameters_biased_by_cleaning(problem: Problem, plain: Fit, result: CleanFit, searched: Detections) -> list[str]:
    """Return the names of the parameters that the cleaning has moved systematically away from the `plain` fit.

    searched: all the detections of the search. The `result` may allow for only some of them.
    """
    shifted = _shifted_parameters(problem, plain, result)
    if not shifted and _shows_noise_tail(searched):
        return _slow_terms_shifted_by_tail(problem, plain, result)
    return shifted


def _add_shift_doubt(shifted: Sequence[str], fit: Fit, plain: Fit) -> Fit:
    """Return `fit`, marked as not to be trusted if any parameters are `shifted`. The message has their plain values."""
    if not shifted:
        return fit
    plain_values = ", ".join(f"{name} = {plain.values[plain.names.index(name)]:.4g}" for name in shifted)
    message = (
        f"The cleaning moves {', '.join(shifted)} by more than masking noise could, so the fit is not to be trusted "
        f"unless you know that those events do not belong to the series. Without it, {plain_values}."
    )
    return add_diagnostics(fit, doubt(Code.CLEANING, message))


def _ever_milder_cleanings(detections: Detections) -> Iterator[tuple[Detections, bool]]:
    """Yield the detections to act on, and whether to weight by the noise level, from the most thorough to none.

    The first choice is everything, with weights, provided that the search converged. The others have no weights: the
    steps with the outliers beyond the noise's tail, then the steps alone, and then nothing.
    """
    steps = detections.steps
    far_outliers = _outliers_beyond_tail(detections.glitches)
    if detections.converged:
        yield detections, True
    milder_choices = [Detections(steps, far_outliers), Detections(steps), Detections()]
    for choice in dict.fromkeys(milder_choices):  # without repeats
        yield choice, False


def _may_be_noise_tail(glitches: Sequence[Glitch]) -> bool:
    """Return whether the outliers crowd just above the threshold, as the noise's tail does, or are too few to say."""
    heights = [glitch.significance for glitch in glitches]
    if len(heights) < _MIN_OUTLIERS_FOR_TAIL:
        return True
    return bool(np.median(heights) < _TAIL_RATIO * min(heights))


def _shows_noise_tail(detections: Detections) -> bool:
    """Return whether the events are many, and the outliers among them crowd just above the threshold."""
    are_many = len(detections.glitches) + len(detections.steps) >= _MIN_OUTLIERS_FOR_TAIL
    return are_many and _may_be_noise_tail(detections.glitches)


def _slow_terms_shifted_by_tail(problem: Problem, plain: Fit, result: CleanFit) -> list[str]:
    """Return the names of the offsets and trends that are biased if the cleaning has acted on the noise's own tail.

    In correlated noise a large innovation starts like a step, and then decays. Steps that are fitted to such events
    leave a larger residual than the plain fit did. Masking the events biases the means over the valid samples, from
    which offsets and trends are refitted, even if the estimator's own values hardly move.
    """
    slow = slow_columns(problem)
    residuals = np.where(problem.valid, problem.y - problem.design @ plain.values, 0.0)
    if result.detections.steps:
        cleaned_residuals = np.where(problem.valid, problem.y - result.problem.design @ result.fit.values, 0.0)
        steps_persist = np.var(cleaned_residuals[problem.valid]) < np.var(residuals[problem.valid])
        if not steps_persist:
            return [problem.names[index] for index in slow]
        residuals = cleaned_residuals
    removed = residuals * ~result.problem.valid
    # A few huge spikes of either sign would hide the one-sided sum of the tail, so they are left out of it.
    for glitch in _outliers_beyond_tail(result.detections.glitches):
        removed[glitch.start : glitch.stop] = 0.0
    weights = weights_of(plain, problem)
    # Such spikes also inflate the plain fit's errors, so a shift is judged by the smaller of the two fits' errors.
    sigmas = np.minimum(plain.sigmas, result.fit.sigmas[: len(plain.sigmas)])
    return [
        problem.names[index]
        for index in slow
        if abs(weights[index] @ removed) > sigmas[index] / 2
        and significance_of_sum(weights[index] * removed) > _SHIFT_THRESHOLD
    ]


def _outliers_beyond_tail(glitches: Sequence[Glitch]) -> tuple[Glitch, ...]:
    """Return the outliers that are too large for an exponential tail with the same minimum and median as all of them.

    Such a tail would give one of those with the probability `FALSE_ALARM`. If there are too few outliers to show a
    tail, all are returned.
    """
    if len(glitches) < _MIN_OUTLIERS_FOR_TAIL:
        return tuple(glitches)
    heights = np.array([glitch.significance for glitch in glitches])
    # In an exponential tail, the number of events above a height halves over each such distance.
    halving_distance = np.median(heights) - heights.min()
    end_of_tail = heights.min() + halving_distance * np.log2(len(heights) / FALSE_ALARM)
    return tuple(glitch for glitch in glitches if glitch.significance > end_of_tail)


def _shifted_parameters(problem: Problem, plain: Fit, result: CleanFit) -> list[str]:
    """Return the names of the parameters that the cleaning has moved by over half a σ, and by more than chance.

    A parameter's shift is a sum of contributions, which would have random signs by chance. Masks and weights contribute
    sample by sample. A step contributes once, however long it lasts, so the steps are judged apart from the masks.

    A fitted step changes what an offset or a trend means, so those parameters are not judged if there is one.
    """
    count = len(problem.names)
    residuals = residuals_of(plain, problem)
    # A fit's weights are ∂θ/∂y, shape (k, n).
    weights = weights_of(plain, problem)
    weight_changes = weights_of(result.fit, result.problem)[:count] - weights
    shifts = plain.values - result.fit.values[:count]
    # Each column is one fitted step or relaxation that the cleaning added, at the valid samples.
    fitted_steps = result.problem.design[:, count:] * result.fit.values[count:] * problem.valid[:, None]
    not_judged: Sequence[int] = ()
    if result.detections.steps:
        # Turn the plain fit's residuals into the cleaned fit's, so that the steps are not counted twice.
        residuals = residuals + np.where(problem.valid, problem.design @ shifts - fitted_steps.sum(axis=1), 0.0)
        not_judged = slow_columns(problem)
    has_masks_or_weights = bool(result.detections.glitches or result.detections.stretches)

    def is_beyond_chance(index: int) -> bool:
        """Return whether the masks' or the steps' contributions to this parameter's shift add up systematically."""
        if has_masks_or_weights and significance_of_sum(weight_changes[index] * residuals) > _SHIFT_THRESHOLD:
            return True
        shift_by_step = weights[index] @ fitted_steps
        return bool(abs(shift_by_step.sum()) > _SHIFT_THRESHOLD * np.linalg.norm(shift_by_step))

    return [
        name
        for index, name in enumerate(problem.names)
        if index not in not_judged and abs(shifts[index]) > result.fit.sigmas[index] / 2 and is_beyond_chance(index)
    ]


def _fit_by_band(
    uncleaned: CleanFit,
    applied: Detections,
    residual: Residual | None,
    frequencies: Floats,
    estimate: Estimate,
    searched: Detections,
) -> CleanFit:
    """Return a fit that takes each parameter from a fit weighted by the noise level at that parameter's frequencies.

    The problem's drift columns are not weighted here, because they are refitted later. Their noise level is returned
    for that purpose, as `slow_scale`. The result lists the noise levels of the lowest band in which they change.

    uncleaned: the problem and its plain fit.
    applied: the detections to allow for. Their noise levels are ignored, and measured anew for each band.
    residual: the search's last residual, in which the levels are measured. With None, nothing is weighted.
    frequencies: shape (k,), the frequency in Hz that matters most to each parameter.
    searched: all the detections of the search, whose noise levels `residual` has been divided by.
    """
    problem = uncleaned.problem
    samples = len(problem.y)
    targets = Targets(clipped=np.zeros(samples, bool))
    unweighted = evolve(applied, stretches=())
    reported = unweighted
    slow_scale = None
    fits: list[CleanFit] = []
    fit_of_parameter = np.zeros(len(frequencies), np.intp)
    for band in _group_by_frequency(frequencies, problem):
        for_band = unweighted
        if residual is not None:
            powers = list(band_powers(residual, frequencies[band].min(), searched.noise_scale(samples), None))
            for_band = evolve(applied, stretches=stretches_for_weighting(powers, samples))
        if not reported.stretches:
            reported = for_band
        if band[0] in problem.drift:
            slow_scale = for_band.noise_scale(samples)
            for_band = unweighted
        reusable = [
            index
            for index, fit in enumerate(fits)
            if _are_weights_alike(fit.noise_scale, for_band.noise_scale(samples))
        ]
        if reusable:
            fit_of_parameter[band] = reusable[0]
            continue
        fit_of_parameter[band] = len(fits)
        if for_band.is_empty:
            fits.append(CleanFit(problem, uncleaned.fit, for_band))
        else:
            fits.append(fit_with_detections(problem, estimate, targets, for_band))
    return CleanFit(fits[0].problem, _combine_fits(fits, fit_of_parameter), reported, slow_scale=slow_scale)


def _combine_fits(fits: Sequence[CleanFit], fit_of_parameter: Indices) -> Fit:
    """Return one fit in which parameter i has its value, σ and weights from `fits[fit_of_parameter[i]]`.

    The first fit supplies the correlations, the noise spectrum, and the parameters that the cleaning added.
    """
    main = fits[0]
    fit_of_parameter = np.pad(fit_of_parameter, (0, len(main.fit.values) - len(fit_of_parameter)))

    def gather(quantity: Callable[[CleanFit], Floats]) -> Floats:
        """Return an array whose entry i is entry i of `quantity`, evaluated on the fit that supplies parameter i."""
        return np.array([quantity(fits[source])[index] for index, source in enumerate(fit_of_parameter)])

    sigma_ratios = gather(lambda source: source.fit.sigmas) / np.maximum(main.fit.sigmas, np.finfo(float).tiny)
    values = gather(lambda source: source.fit.values)
    weights = gather(lambda source: weights_of(source.fit, source.problem))
    residuals = main.fit.residuals
    if residuals is not None:
        residuals = residuals + main.problem.design @ (main.fit.values - values)
    return evolve(
        main.fit,
        values=values,
        covariance=main.fit.covariance * np.outer(sigma_ratios, sigma_ratios),
        weights=weights,
        residuals=residuals,
        converged=all(source.fit.converged for source in fits),
        diagnostics=doubts_first(diagnostic for source in fits for diagnostic in source.fit.diagnostics),
    )


def _group_by_frequency(frequencies: Floats, problem: Problem) -> list[list[int]]:
    """Return the parameters' indices in groups: first any drift's, then the others in bands of rising frequency."""
    bands: list[list[int]] = []
    for index in np.argsort(frequencies).tolist():
        if index in problem.drift:
            continue
        if not bands or frequencies[index] > _BAND_RATIO * frequencies[bands[-1][0]]:
            bands.append([])
        bands[-1].append(index)
    return [list(problem.drift), *bands] if problem.drift else bands


def _are_weights_alike(scale: Floats | None, other_scale: Floats | None) -> bool:
    """Return whether two profiles of the noise amplitude have a nearly constant ratio. None stands for a flat one."""
    log_ratios = np.log((1.0 if scale is None else scale) / (1.0 if other_scale is None else other_scale))
    return bool(np.std(log_ratios) < np.log(_SAME_WEIGHTS_RATIO) / 2)
