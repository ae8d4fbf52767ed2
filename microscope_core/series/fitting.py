"""The whole fit of a user's series, whether it lies on one grid, in runs, or at uneven times."""

import numpy as np
from attrs import evolve

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    add_diagnostics,
    warning,
)
from microscope_core.data.problem import Fit, Problem
from microscope_core.series.cleaning.events import events_of, notes_on
from microscope_core.series.methods import Fitter, log, one_thread
from microscope_core.series.noise.stated_errors import independent_errors
from microscope_core.series.observations import Observations
from microscope_core.series.pipeline import Steps, fit_regression
from microscope_core.series.runs.joint import fit_runs
from microscope_core.series.runs.layout import without_stuck_runs


def posed(observations: Observations, steps: Steps) -> tuple[Problem, tuple[Diagnostic, ...]]:
    """The regression, and the notices on how it was read."""
    problem, messages = observations.problem()
    notices = tuple(warning(Code.INPUT, message) for message in messages)
    if observations.sigma is not None:
        problem, notes = independent_errors(problem, observations.sigma)
        notices += notes
    if observations.timeline.runs:
        problem, notes = without_stuck_runs(problem, observations.timeline)
        notices += notes
    return evolve(problem, accuracy=Accuracy.of(problem.design.shape, exact=steps.exact)), notices


def fit_observations(observations: Observations, fitter: Fitter, steps: Steps, rng: np.random.Generator) -> Fit:
    problem, notices = posed(observations, steps)
    with one_thread():
        fit = (fit_runs if observations.timeline.runs else _fit_one)(observations, problem, fitter, steps, rng)
    for message in fit.doubts:
        log.warning(message)
    return add_diagnostics(fit, *notices)


def _fit_one(
    observations: Observations, problem: Problem, fitter: Fitter, steps: Steps, rng: np.random.Generator
) -> Fit:
    fitted = fit_regression(problem, fitter, steps, rng)
    cleaned = fitted.cleaned
    events = events_of(cleaned.findings, fitted.problem, cleaned.fit, observations.place, cleaned=steps.clean)
    return add_diagnostics(evolve(fitted.fit, events=events), *notes_on(events, observations.place))
