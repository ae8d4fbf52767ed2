"""Search a series on one grid for sinusoids (lines), and then for outliers, steps and changes of the noise level.

The lines come first, since a strong one hides outliers. If the user has asked for cleaning and there is something to
clean, the lines are then sought again in the cleaned series.
"""

import numpy as np
from attrs import evolve

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Floats
from microscope_core.data.diagnostics import without_doubts
from microscope_core.data.problem import Problem
from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.series.cleaning.clean_fit import CleanFit
from microscope_core.series.cleaning.detections import apply_detections, normalise_variance
from microscope_core.series.cleaning.events import describe_events, list_events
from microscope_core.series.cleaning.first_look import detect_in_series
from microscope_core.series.methods import Fitter
from microscope_core.series.observations import Observations
from microscope_core.series.pipeline import Steps, fit_regression
from microscope_core.series.scan.on_grid.fit import GridFit, first_fit
from microscope_core.series.scan.on_grid.periodogram import GridPeriodogram
from microscope_core.series.scan.on_grid.sampling import Sampling
from microscope_core.series.scan.search import Search, search_lines

# A search gets the compute budget of a fit with at least this many regressors, since it adds its lines as it goes.
_BUDGETED_COLUMNS = 20


def search_problem(
    problem: Problem,
    fitter: Fitter,
    rng: np.random.Generator,
    noise_scale: Floats | None = None,
    sampling: Sampling | None = None,
    band: tuple[float, float] = (0.0, np.inf),
    progress: Progress = ignore_progress,
) -> Search[GridPeriodogram]:
    """Search one regression for lines, with no cleaning.

    noise_scale: what the problem has been divided by to make its noise stationary, shape (n,), if it has been.
    sampling: the samples' true times, if they may lie off the grid.
    band: the range in Hz that the user has asked about.
    """
    samples = len(problem.y)
    gain = np.ones(samples) if noise_scale is None else 1 / noise_scale
    progress("Estimating the noise", 0, 1)
    return search_lines(
        first_fit(problem, fitter, gain, sampling or Sampling(samples), rng).periodogram(), band, progress
    )


def search_on_grid(
    observations: Observations,
    problem: Problem,
    fitter: Fitter,
    steps: Steps,
    rng: np.random.Generator,
    band: tuple[float, float],
    progress: Progress,
) -> Search[GridPeriodogram]:
    """Search a user's series for lines. The diagnostics also describe its outliers, steps and changes of the noise."""
    sampling = Sampling.of(observations.timeline)
    problem = _with_fresh_budget(problem)
    search = search_problem(problem, fitter, rng, None, sampling, band, progress)

    progress("Looking for outliers and steps", 0, 1)
    fitted_problem, cleaned = _detect_beside_lines(problem, search.periodogram.fit, steps)
    detections = cleaned.detections
    events = list_events(detections, fitted_problem, cleaned.fit, observations.describe_sample, cleaned=steps.clean)
    if steps.clean and not detections.is_empty:
        del search  # this frees its solver's memory
        samples = len(problem.y)
        scale = detections.noise_scale(samples)
        stationary = normalise_variance(apply_detections(problem, detections, np.zeros(samples, bool)), scale)
        search = search_problem(_with_fresh_budget(stationary), fitter, rng, scale, sampling, band, progress)
    # Without cleaning, that fit served only to find the events, so its doubts do not concern the scan.
    of_fit = cleaned.fit.diagnostics if steps.clean else without_doubts(cleaned.fit.diagnostics)
    of_events = describe_events(events, observations.describe_sample)
    return evolve(search, diagnostics=(*search.diagnostics, *of_fit, *of_events))


def _detect_beside_lines(problem: Problem, fit: GridFit, steps: Steps) -> tuple[Problem, CleanFit]:
    """Return a regression that includes the lines, and its fit with the events that were detected in its residual."""
    if not steps.clean and problem.errors is None:
        # The fit that gave the noise is good enough for a first look, which saves fitting the series again.
        detections = detect_in_series(fit.noise_problem, fit.noise_fit, thorough=False)[0]
        return fit.noise_problem, CleanFit(fit.noise_problem, fit.noise_fit, detections)
    regressors = fit.line_regressors()
    design = np.column_stack([problem.design, *regressors.values()])
    with_lines = _with_fresh_budget(evolve(problem, design=design, names=(*problem.names, *regressors)))
    return with_lines, fit_regression(with_lines, fit.series.fitter, steps.up_to_estimate(), fit.series.rng).cleaned


def _with_fresh_budget(problem: Problem) -> Problem:
    """Return the problem with an unspent compute budget."""
    shape = (len(problem.y), max(len(problem.names), _BUDGETED_COLUMNS))
    return evolve(problem, accuracy=Accuracy.of(shape, exact=problem.accuracy.exact))
