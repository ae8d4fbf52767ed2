"""Detecting outliers, steps and changing noise in a user's series, for the commands `fit` and `scan`.

There are two stages. The first look is a single pass over a fit's residual with two matched filters, for an impulse
and for a step. The iterative `search` then starts with the first look's outliers masked, and refits until nothing more
is found. It runs in full if the user asked for cleaning. Otherwise it runs only if the first look found something,
and within a small compute budget.

A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples. An outlier is recorded as a
glitch. A peak's z is the fitted amplitude of the filter's shape over its standard error.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from microscope_core.data.accuracy import Accuracy, ComputeBudget
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.regression import Regression
from microscope_core.series.bias.patterns import Levels, saturation_limits
from microscope_core.series.cleaning.detections import Detections, apply_detections, normalise_variance
from microscope_core.series.cleaning.glitches import glitch_at
from microscope_core.series.cleaning.noise_level import band_powers, stretches_for_weighting
from microscope_core.series.cleaning.peaks import FilterOutput, bonferroni_threshold, separate_peaks
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.search import (
    FALSE_ALARM,
    FEWEST_SAMPLES,
    cost_of_round,
    search,
    short_precision,
)
from microscope_core.series.cleaning.shapes import STEP, MatchedFilter, Shape
from microscope_core.series.cleaning.steps import step_at
from microscope_core.series.cleaning.targets import Targets

# The first look ignores peaks under this fraction of the strongest. A large outlier distorts the fit and the noise
# spectrum, and so causes small false peaks.
_MIN_FRACTION_OF_STRONGEST = 0.2
# The compute budget, in the units of `ComputeBudget`, of a search that the user did not ask for. It lasts a second or
# so.
_BRIEF_SEARCH_BUDGET = 6e7
# Such a search is begun only if its budget pays for this many rounds, which is what a search usually takes.
_USUAL_ROUNDS = 16
# Nor is it begun if more than this fraction of the samples are saturated. Fewer are masked like any other outliers.
_MAX_SATURATED_FRACTION = 0.02

# The detections, and the residual that a full search left. The residual is None if there was no full search.
DetectionsAndResidual = tuple[Detections, Residual | None]


def detect_in_series(problem: Problem, fit: Fit, *, thorough: bool) -> DetectionsAndResidual:
    """Return what is detected in a user's series, and the residual that a thorough search left (otherwise None).

    fit: the fit of the uncleaned series.
    thorough: run the search in full, because the detections are to be acted on and not only reported.
    """
    detect: Callable[[Problem, Fit | None, Targets], DetectionsAndResidual]
    detect = _full_search if thorough else _brief_search
    targets = Targets(clipped=np.zeros(len(problem.y), bool))
    uncertainties = problem.errors
    # The search gets a compute budget of its own, so that it cannot use up that of the fit which follows.
    accuracy = Accuracy() if problem.accuracy.exact else Accuracy.of(problem.design.shape, exact=False)
    problem = evolve(problem, errors=None, accuracy=accuracy)
    if uncertainties is None:
        return detect(problem, fit, targets)

    # A step keeps its shape only in the unweighted series, but an outlier must be judged against its own measurement
    # uncertainty. So the steps are found first, and the rest in the series divided by its relative uncertainties.
    scale = uncertainties / np.median(uncertainties[problem.valid])
    steps = detect(problem, None, evolve(targets, noise=False))[0].steps
    weighted = normalise_variance(apply_detections(problem, Detections(steps=steps), targets.clipped), scale)
    detections, residual = detect(weighted, None, evolve(targets, steps=False))
    outliers = []
    for glitch in detections.glitches:
        middle = (glitch.start + glitch.stop) // 2
        outliers.append(evolve(glitch, size=glitch.size * scale[middle]))
    return evolve(detections, steps=steps, glitches=tuple(outliers)), residual


def _first_look(problem: Problem, fit: Fit | None, targets: Targets) -> Detections:
    """Return what one pass over the residual detects. Large events hide smaller ones, so there may be more."""
    if np.count_nonzero(problem.valid) < FEWEST_SAMPLES:
        return Detections()
    residual = Residual.of(problem, fit)
    if residual is None:
        return Detections()
    samples = residual.samples
    precision = short_precision(residual)
    impulse_output = FilterOutput.of(MatchedFilter.of(Shape(), precision), residual)
    step_output = FilterOutput.of(MatchedFilter.of(STEP, precision), residual, impulse_output.local_scale)
    threshold = bonferroni_threshold(samples, 1, FALSE_ALARM)
    peaks = separate_peaks([(step_output, threshold, threshold), (impulse_output, threshold, threshold)])
    peaks = [peak for peak in peaks if abs(peak.z) > _MIN_FRACTION_OF_STRONGEST * abs(peaks[0].z)]
    steps = [evolve(step_at(peak), size=peak.amplitude) for peak in peaks if peak.output is step_output]
    outliers = [glitch_at(peak, samples) for peak in peaks if peak.output is impulse_output]
    detections = Detections(steps=tuple(steps) if targets.steps else (), glitches=tuple(outliers))
    if not targets.noise:
        return detections
    masked = ~detections.valid_after_masking(np.ones(samples, bool), targets.clipped)
    bands = list(band_powers(residual, targets.frequency, None, masked))
    return evolve(detections, stretches=stretches_for_weighting(bands, samples))


def _full_search(problem: Problem, fit: Fit | None, targets: Targets) -> DetectionsAndResidual:
    """Return the iterative search's detections and its last residual.

    If the search does not converge, the first look's outliers and steps replace its detections, marked as unconverged.
    """
    first = _first_look(problem, fit, targets)
    detections, residual = _search_from(first, problem, fit, targets)
    if not detections.converged:
        detections = evolve(first, stretches=(), converged=False)
    return detections, residual


def _brief_search(problem: Problem, fit: Fit | None, targets: Targets) -> DetectionsAndResidual:
    """Return the detections that can be had cheaply, and None in place of a residual.

    They are those of the first look, unless it found something and the iterative search converges within its budget.
    """
    first = _first_look(problem, fit, targets)
    if first.is_empty or _USUAL_ROUNDS * cost_of_round(len(problem.y)) > _BRIEF_SEARCH_BUDGET:
        return first, None
    if _is_much_saturated(problem):
        return first, None
    on_budget = evolve(problem, accuracy=Accuracy(compute_budget=ComputeBudget(_BRIEF_SEARCH_BUDGET)))
    detections, _ = _search_from(first, on_budget, fit, targets)
    if not detections.converged:
        return first, None
    return detections, None


def _is_much_saturated(problem: Problem) -> bool:
    """Return whether many samples lie at a sensor's limit. They hold no noise, so the search could not converge."""
    observed = problem.y[problem.valid]
    return bool(np.isin(observed, saturation_limits(Levels.of(observed))).mean() > _MAX_SATURATED_FRACTION)


def _search_from(first: Detections, problem: Problem, fit: Fit | None, targets: Targets) -> DetectionsAndResidual:
    """Run the iterative search with the outliers of the `first` look masked, and return its detections and residual.

    If the design cannot fit a constant, the search gets a further column for one.
    """
    lacks_offset = len(Regression.of(problem, free_offset=True).basis) > len(problem.names)
    if lacks_offset:
        offset = np.ones(len(problem.y)) if problem.offset is None else problem.offset
        design = np.column_stack([problem.design, offset])
        problem = evolve(problem, design=design, names=(*problem.names, "an offset"))
        fit = None  # it belongs to the old design
    return search(problem, fit, evolve(targets, given=Detections(glitches=first.glitches)))
