"""The whole fit of a user's series: its noise, its stated errors, its slow parameters, and what does not belong."""

from functools import partial

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.problem import Fit, Problem, doubted
from microscope_core.numerics.noise import bare
from microscope_core.series.checking import checked, residuals_of
from microscope_core.series.cleaning.events import events_of, notes_on
from microscope_core.series.cleaning.first_look import findings_in
from microscope_core.series.cleaning.user_series import Cleaned, cleaned_fit
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import Fitter, log, one_thread
from microscope_core.series.noise.resolution import unresolved_doubts
from microscope_core.series.noise.slow_parameters import slow_columns, with_slow_errors
from microscope_core.series.noise.stated_errors import independent_errors
from microscope_core.series.noise.weights import weights_of
from microscope_core.series.observations import Observations

_UNSETTLED = "The cleaning did not come to an end, so it dealt with the loudest events only. Look at them with --plot."


@frozen(kw_only=True)
class Steps:
    """What is asked for beside the estimator's own fit; each is as in `fit`."""

    clean: bool = False
    refit: bool = True
    exact: bool = False


def posed(observations: Observations, steps: Steps) -> tuple[Problem, tuple[str, ...]]:
    """The regression, and the notices on how it was read."""
    problem, notices = observations.problem()
    if observations.sigma is not None:
        problem, notes = independent_errors(problem, observations.sigma)
        notices += notes
    return evolve(problem, accuracy=Accuracy.of(problem.design.shape, exact=steps.exact)), notices


def fit_observations(observations: Observations, fitter: Fitter, steps: Steps, rng: np.random.Generator) -> Fit:
    problem, notices = posed(observations, steps)
    extrapolates = fitter.declares("extrapolates_spectrum")
    problem = evolve(problem, drift=slow_columns(problem) if extrapolates and steps.refit else ())
    with one_thread():
        done = fitted_and_searched(problem, fitter, steps, rng)
        fit, scales = bare(done.fit), [scale for scale in (problem.errors, done.slow_scale) if scale is not None]
        if extrapolates and steps.refit:
            fit = with_slow_errors(done.problem, fit, np.prod(scales, axis=0) if scales else None)
        if extrapolates:
            fit = doubted(fit, *unresolved_doubts(done.problem, fit))
        own, kept = _own_part(fit, problem, done.problem), evolve(problem, valid=done.problem.valid)
        fit = checked(own, kept, residuals_of(done.fit, done.problem))
    events = events_of(done.findings, problem, done.fit, observations.place, cleaned=steps.clean)
    for doubt in fit.doubts:
        log.warning(doubt)
    return evolve(fit, events=events, notes=(*fit.notes, *notes_on(events, observations.place), *notices))


def fitted_and_searched(problem: Problem, fitter: Fitter, steps: Steps, rng: np.random.Generator) -> Cleaned:
    """What is found is dealt with only if `steps` asks for that."""
    estimate = partial(fit_problem, fitter=fitter, rng=rng)
    fit = estimate(problem)
    findings, residual = findings_in(problem, fit, thorough=steps.clean)
    if residual is None:
        return Cleaned(problem, fit, findings, None)
    done = cleaned_fit(problem, fit, findings, residual, estimate)
    return done if findings.settled else evolve(done, fit=evolve(done.fit, notes=(*done.fit.notes, _UNSETTLED)))


def _own_part(fit: Fit, problem: Problem, cleaned: Problem) -> Fit:
    """Without the parameters that cleaning added."""
    own = slice(len(problem.names))
    return evolve(
        fit,
        values=fit.values[own],
        covariance=fit.covariance[own, own],
        names=problem.names,
        weights=fit.weights if cleaned is problem else weights_of(fit, cleaned)[own],
        residuals=fit.residuals if cleaned is problem else residuals_of(fit, cleaned),
        refitted=tuple(name for name in fit.refitted if name in problem.names),
    )
