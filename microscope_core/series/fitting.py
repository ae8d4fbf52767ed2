"""The whole fit of a user's series: its noise, its stated errors, its slow parameters, and what does not belong."""

from functools import partial

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.problem import Fit
from microscope_core.numerics.noise import bare
from microscope_core.series.cleaning.clean_fit import clean_fit
from microscope_core.series.cleaning.events import events_of, notes_on
from microscope_core.series.cleaning.first_look import findings_in
from microscope_core.series.cleaning.search import Targets
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import Fitter, log, one_thread
from microscope_core.series.noise.resolution import unresolved_notes
from microscope_core.series.noise.slow_parameters import slow_columns, with_slow_errors
from microscope_core.series.observations import Observations

_UNSETTLED = "The cleaning did not come to an end, so the fit is not to be trusted. Look at the series with --plot."


@frozen(kw_only=True)
class Steps:
    """What is asked for beside the estimator's own fit; each is as in `fit`."""

    clean: bool = False
    refit: bool = True
    exact: bool = False


def fit_observations(observations: Observations, fitter: Fitter, steps: Steps, rng: np.random.Generator) -> Fit:
    problem, notices = observations.problem()
    extrapolates = fitter.declares("extrapolates_spectrum")
    problem = evolve(
        problem,
        drift=slow_columns(problem) if extrapolates and steps.refit else (),
        accuracy=Accuracy.of(problem.design.shape, exact=steps.exact),
    )
    estimate = partial(fit_problem, fitter=fitter, rng=rng)
    with one_thread():
        fit = estimate(problem)
        findings = findings_in(problem, fit, thorough=steps.clean)
        fitted, scale = problem, problem.errors
        if steps.clean and not findings.is_empty:
            done = clean_fit(problem, estimate, Targets(clipped=np.zeros(len(problem.y), bool)), findings)
            fitted, fit = done.problem, done.fit
            if done.noise_scale is not None:
                scale = done.noise_scale * (1.0 if scale is None else scale)
        fit = bare(fit)
        if extrapolates and steps.refit:
            fit = with_slow_errors(fitted, fit, scale)
        if extrapolates:
            fit = evolve(fit, notes=(*fit.notes, *unresolved_notes(fitted, fit)))
    events = events_of(findings, problem, fit, observations.place, cleaned=steps.clean)
    notes = (*fit.notes, *notes_on(events, observations.place), *[_UNSETTLED] * (not findings.settled), *notices)
    if not fit.converged:
        log.warning(fit.notes[0])
    own = slice(problem.design.shape[1])
    return evolve(
        fit,
        values=fit.values[own],
        covariance=fit.covariance[own, own],
        names=problem.names,
        weights=None if fit.weights is None else fit.weights[own],
        events=events,
        notes=notes,
        refitted=tuple(name for name in fit.refitted if name in problem.names),
    )
