"""Fits a user's series from start to end, for both `microscope_core.fit` and the command `microscope fit`.

The `Observations` (the series and its regressors on their timeline) become a `Problem`: the regression
y = design @ θ + noise, with its mask of valid samples. A single series, on a grid or at uneven times, then goes through
`pipeline.fit_regression`. A series in runs, which are stretches with their own grid, offset and noise level, goes
through `runs/joint.py`. A `Fitter` is the chosen estimator and gap filler, and `Steps` selects the optional steps.
"""

import numpy as np
from attrs import evolve

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, add_diagnostics, warning
from microscope_core.data.problem import Fit, Problem
from microscope_core.series.bias.unmeasured import mask_unmeasured
from microscope_core.series.cleaning.events import describe_events, list_events
from microscope_core.series.methods import Fitter, log, one_thread
from microscope_core.series.noise.uncertainties import decouple_uncertainties
from microscope_core.series.observations import Observations
from microscope_core.series.pipeline import Steps, fit_regression
from microscope_core.series.runs.joint import fit_runs
from microscope_core.series.runs.layout import mask_constant_runs


def build_problem(observations: Observations, steps: Steps) -> tuple[Problem, tuple[Diagnostic, ...]]:
    """Return the regression problem for `observations`, and warnings on how the input was read or changed.

    Measurement uncertainties that would bias the fit are replaced, and runs whose value never changes are masked. So
    are samples that were not measured, if the user asked for that remedy. The problem gets the solver tolerances and
    the compute budget that suit its size.
    """
    problem, messages = observations.problem()
    warnings = tuple(warning(Code.INPUT, message) for message in messages)
    if observations.sigma is not None:
        complete = np.isfinite(observations.y) & np.isfinite(observations.design).all(axis=1)
        problem, uncertainty_warnings = decouple_uncertainties(problem, observations.sigma, complete)
        warnings += uncertainty_warnings
    if "mask" in steps.remedies:
        problem, masking_notes = mask_unmeasured(problem)
        warnings += masking_notes
    if observations.timeline.runs:
        if steps.remedies - {"mask"}:
            message = "Of the remedies, only mask applies to a series in runs. For the others, fit each run by itself."
            warnings += (warning(Code.IGNORED, message),)
        problem, run_warnings = mask_constant_runs(problem, observations.timeline)
        warnings += run_warnings
    return evolve(problem, accuracy=Accuracy.of(problem.design.shape, exact=steps.exact)), warnings


def fit_observations(observations: Observations, fitter: Fitter, steps: Steps, rng: np.random.Generator) -> Fit:
    """Return the final fit with all its diagnostics, and log every reason not to trust it."""
    problem, input_warnings = build_problem(observations, steps)
    with one_thread():
        if observations.timeline.runs:
            fit = fit_runs(observations, problem, fitter, steps, rng)
        else:
            fit = _fit_single_series(observations, problem, fitter, steps, rng)
    for message in fit.doubts:
        log.warning(message)
    return add_diagnostics(fit, *input_warnings)


def _fit_single_series(
    observations: Observations, problem: Problem, fitter: Fitter, steps: Steps, rng: np.random.Generator
) -> Fit:
    """Return the fit of a series without runs, with the outliers, steps and noise changes that were detected in it."""
    outcome = fit_regression(problem, fitter, steps, rng)
    cleaned = outcome.cleaned
    events = list_events(
        cleaned.detections, outcome.problem, cleaned.fit, observations.describe_sample, cleaned=steps.clean
    )
    return add_diagnostics(evolve(outcome.fit, events=events), *describe_events(events, observations.describe_sample))
