"""The fit of one series: its noise, its stated errors, its slow parameters, and what does not belong."""

from functools import partial

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    add_diagnostics,
    warning,
)
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.noise import NoiseFit, bare
from microscope_core.series.checking import checked, residuals_of, residuals_to_check
from microscope_core.series.cleaning.first_look import findings_in
from microscope_core.series.cleaning.user_series import Cleaned, cleaned_fit
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import Fitter
from microscope_core.series.noise.resolution import unresolved_doubts
from microscope_core.series.noise.slow_parameters import with_slow_errors
from microscope_core.series.noise.weights import weights_of
from microscope_core.series.uneven.events import searched
from microscope_core.series.uneven.models import without_grid
from microscope_core.series.uneven.whitened import whitened

_UNSETTLED = "The cleaning did not come to an end, so it dealt with the loudest events only. Look at them with --plot."


@frozen(kw_only=True)
class Steps:
    """What is asked for beside the estimator's own fit; each is as in `fit`."""

    clean: bool = False
    refit: bool = True
    exact: bool = False


def fitted_and_searched(problem: Problem, fitter: Fitter, steps: Steps, rng: np.random.Generator) -> Cleaned:
    """What is found is dealt with only if `steps` asks for that."""
    estimate = partial(fit_problem, fitter=fitter if problem.times is None else without_grid(fitter), rng=rng)
    if problem.times is not None:
        done = searched(problem, estimate, clean=steps.clean)
        findings = done.findings
    else:
        fit = estimate(problem)
        findings, residual = findings_in(problem, fit, thorough=steps.clean)
        if residual is None:
            return Cleaned(problem, fit, findings, None)
        done = cleaned_fit(problem, fit, findings, residual, estimate)
    if findings.settled:
        return done
    return evolve(done, fit=add_diagnostics(done.fit, warning(Code.CLEANING, _UNSETTLED)))


def finished(problem: Problem, done: Cleaned, fitter: Fitter, steps: Steps, count: int) -> Fit:
    """Of the first `count` parameters, with the slow ones refitted, and every error bar checked."""
    fit, scales = bare(done.fit), [scale for scale in (problem.errors, done.slow_scale) if scale is not None]
    if fitter.declares("extrapolates_spectrum") and problem.times is None:
        if steps.refit:
            unwanted = range(count, len(done.problem.names))
            fit = with_slow_errors(done.problem, fit, np.prod(scales, axis=0) if scales else None, unwanted)
        fit = add_diagnostics(fit, *unresolved_doubts(done.problem, fit))
    kept = evolve(problem, valid=done.problem.valid)
    if count < len(problem.names) or done.problem is not problem or problem.times is not None:
        fit = _own_part(fit, done.problem, count)
    if problem.times is None:
        return checked(fit, kept, residuals_to_check(done.fit, done.problem))
    steady, seen = in_steady_noise(done, fit, kept)
    seen = checked(seen, steady, residuals_of(seen, steady))
    return evolve(seen, noise=fit.noise, weights=fit.weights, residuals=fit.residuals, noise_model=fit.noise_model)


def in_steady_noise(done: Cleaned, fit: Fit, problem: Problem) -> tuple[Problem, Fit]:
    """A problem and its fit, as a stationary spectrum describes them. At uneven times, they are whitened for that."""
    if problem.times is None or not isinstance(done.fit, NoiseFit):
        return problem, fit
    return whitened(done.problem, done.fit, fit)


def _own_part(fit: Fit, problem: Problem, count: int) -> Fit:
    """Without the parameters that cleaning added, or the runs' offsets."""
    own = slice(count)
    return evolve(
        fit,
        values=fit.values[own],
        covariance=fit.covariance[own, own],
        names=problem.names[own],
        weights=weights_of(fit, problem)[own],
        residuals=residuals_of(fit, problem),
        refitted=tuple(name for name in fit.refitted if name in problem.names[own]),
    )
