"""The search for lines in a user's series, and then for what does not belong to it, as `fit` looks for that."""

import numpy as np
from attrs import evolve

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.diagnostics import doubts_first, without_doubts
from microscope_core.data.problem import Problem
from microscope_core.data.progress import Progress
from microscope_core.series.cleaning.clean_fit import CleanFit
from microscope_core.series.cleaning.detections import apply_detections, normalise_variance
from microscope_core.series.cleaning.events import describe_events, list_events
from microscope_core.series.cleaning.first_look import detect_in_series
from microscope_core.series.methods import Fitter
from microscope_core.series.observations import Observations
from microscope_core.series.pipeline import Steps, fit_regression
from microscope_core.series.scan.line_fit import LineFit
from microscope_core.series.scan.line_search import Searched, search_lines
from microscope_core.series.scan.sampling import Sampling


def searched_and_cleaned(
    observations: Observations,
    problem: Problem,
    fitter: Fitter,
    steps: Steps,
    rng: np.random.Generator,
    progress: Progress,
) -> Searched:
    """The lines come first, since a strong one hides outliers. If any of those are dealt with, they come again."""
    sampling = Sampling.of(observations.timeline)
    searched = search_lines(problem, fitter, rng, sampling=sampling, progress=progress)
    progress("Looking for outliers and steps", 0, 1)
    fit = searched.periodogram.fit
    if steps.clean or problem.errors is not None:
        beside_lines = _with_lines(problem, fit)
        done = fit_regression(beside_lines, fitter, steps.up_to_estimate(), rng).cleaned
    else:
        beside_lines, learnt = fit.learnt
        done = CleanFit(beside_lines, learnt, detect_in_series(beside_lines, learnt, thorough=False)[0])
    events = list_events(done.detections, beside_lines, done.fit, observations.describe_sample, cleaned=steps.clean)
    if steps.clean and not done.detections.is_empty:
        del searched, fit  # their solver's memory
        samples = len(problem.y)
        scale = done.detections.noise_scale(samples)
        steady = _with_fresh_work(
            normalise_variance(apply_detections(problem, done.detections, np.zeros(samples, bool)), scale)
        )
        searched = search_lines(steady, fitter, rng, None if scale is None else 1 / scale, sampling, progress)
    # Without cleaning, that fit served only to find the events, so its doubts do not concern the scan.
    of_fit = done.fit.diagnostics if steps.clean else without_doubts(done.fit.diagnostics)
    diagnostics = doubts_first((*searched.diagnostics, *of_fit, *describe_events(events, observations.describe_sample)))
    return evolve(searched, diagnostics=diagnostics)


def _with_lines(problem: Problem, fit: LineFit) -> Problem:
    lines = fit.line_columns()
    design = np.column_stack([problem.design, *lines.values()])
    return _with_fresh_work(evolve(problem, design=design, names=(*problem.names, *lines)))


def _with_fresh_work(problem: Problem) -> Problem:
    return evolve(
        problem, accuracy=Accuracy.of((len(problem.y), max(len(problem.names), 20)), exact=problem.accuracy.exact)
    )
