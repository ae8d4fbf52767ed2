"""The whole fit of a user's series: its noise, its stated errors, its slow parameters, and what does not belong."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import InputError
from microscope_core.numerics import effort
from microscope_core.series.cleaning.clean_fit import clean_fit
from microscope_core.series.cleaning.events import events_of, notes_on
from microscope_core.series.cleaning.findings import Findings, cleaned, levelled
from microscope_core.series.cleaning.first_look import brief_search, full_search
from microscope_core.series.cleaning.search import Targets
from microscope_core.series.estimation import fit_problem, with_convergence_note
from microscope_core.series.long_gaps import kept_samples, with_short_gaps
from microscope_core.series.methods import Fitter, choose, log, one_thread
from microscope_core.series.noise.components import components_of
from microscope_core.series.noise.known_spectrum import weights_of
from microscope_core.series.noise.named_model import fit_named
from microscope_core.series.noise.own_model import NoiseModel, fit_known, fit_own
from microscope_core.series.noise.resolution import unresolved_notes
from microscope_core.series.noise.slow_parameters import slow_columns, with_slow_errors
from microscope_core.series.observations import Observations

Noise = str | Callable[[Floats], ArrayLike] | NoiseModel | Fit

# With fewer valid samples than this share of a series this long, learning a free spectrum takes minutes.
_SPARSE_SHARE, _SPARSE_LENGTH = 0.2, 20_000
_SPARSE_NOISE = "powerlaw+white"
# A table of fewer rows is to be answered within ten seconds. The solver gets so many to fit, and to look for events.
_SMALL_TABLE, _FIT_SECONDS, _LOOK_SECONDS = 10_000, 3.5, 1.5
_NOT_SEARCHED = "The search for outliers and steps was given up, as it would take long here. --clean makes it."
# Stated errors are remarked on if the scatter differs from them by more than this factor.
_STATED_FACTOR = 1.25


@frozen
class Recipe:
    """An estimator that learns the noise, or else the `noise` itself. by_default: the user chose neither."""

    fitter: Fitter | None
    noise: Noise | None = None
    by_default: bool = False

    @property
    def label(self) -> str:
        if self.fitter is not None:
            return self.fitter.label
        return f"GLS with {self.noise if isinstance(self.noise, str) else 'the given'} noise"

    def label_of(self, fit: Fit) -> str:
        """What made this fit, which a default recipe may have left to a named model."""
        return f"GLS with {fit.noise_model.model} noise" if self.by_default and fit.noise_model else self.label

    @property
    def extrapolates(self) -> bool:
        return self.fitter is not None and getattr(self.fitter.estimator.instance, "extrapolates_spectrum", False)


def recipe_of(estimator: object, gapfill: object, options: Any, noise: Noise | None) -> Recipe:
    if noise is None:
        return Recipe(choose(estimator, gapfill, options)[0], by_default=estimator is None and gapfill is None)
    if isinstance(noise, str):
        components_of(noise)
    elif not (callable(noise) or hasattr(noise, "psd")):
        raise InputError("noise must be a name such as 'walk+white', a function of frequency, or have a method psd.")
    if estimator is not None or gapfill is not None or options:
        log.warning("With the noise given, the fit is exact GLS: no estimator, filler or option is used.")
    return Recipe(None, noise)


def suited_to(recipe: Recipe, observations: Observations) -> tuple[Recipe, Observations]:
    valid = np.isfinite(observations.y)
    length = np.count_nonzero(kept_samples(valid))
    if not recipe.by_default or length < _SPARSE_LENGTH or np.count_nonzero(valid) > _SPARSE_SHARE * length:
        return recipe, observations
    return Recipe(None, _SPARSE_NOISE), evolve(observations, notices=(*observations.notices, _instead_of(recipe)))


def _instead_of(recipe: Recipe) -> str:
    return (
        f"Too many samples are missing to learn a free spectrum quickly, so the noise was taken to be {_SPARSE_NOISE}. "
        f"Name another with --noise, or give --estimator {recipe.label} and wait."
    )


def fit_observations(observations: Observations, recipe: Recipe, rng: np.random.Generator, *, clean: bool) -> Fit:
    try:
        return _fit(observations, recipe, rng, clean=clean)
    except effort.TooMuchWork:
        fit = _fit(observations, Recipe(None, _SPARSE_NOISE), rng, clean=clean)
        return evolve(fit, notes=(*fit.notes, _instead_of(recipe)))


def _fit(observations: Observations, recipe: Recipe, rng: np.random.Generator, *, clean: bool) -> Fit:
    problem, notices = observations.problem()
    stated, small = observations.stated, np.count_nonzero(problem.valid) < _SMALL_TABLE
    problem = evolve(problem, drift=slow_columns(problem)) if recipe.extrapolates else problem
    estimate = partial(_estimate, recipe=recipe, stated=stated, rng=rng)
    with one_thread():
        with effort.limited_to(_FIT_SECONDS if small and recipe.by_default else np.inf):
            fit = estimate(problem)
        try:
            with effort.limited_to(_LOOK_SECONDS if small and not clean else np.inf):
                findings = _findings(problem, fit, stated, full_search if clean else brief_search)
        except effort.TooMuchWork:
            findings, notices = Findings(), (*notices, _NOT_SEARCHED)
        fitted, scale = problem, stated
        if clean and not findings.is_empty:
            done = clean_fit(problem, estimate, _targets(problem), findings)
            fitted, fit = done.problem, done.fit
            if done.noise_scale is not None:
                scale = done.noise_scale * (1.0 if stated is None else stated)
        if recipe.extrapolates and fit.dof and fitted.drift:
            fit = with_slow_errors(fitted, fit, weights_of(fit, fitted), scale)
        if recipe.extrapolates:
            fit = evolve(fit, notes=(*fit.notes, *unresolved_notes(fitted, fit)))
    events = events_of(findings, problem, fit, observations.place, cleaned=clean)
    notes = (*fit.notes, *notes_on(events, observations.place), *_unsettled(findings), *notices)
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
    )


def _estimate(problem: Problem, recipe: Recipe, stated: Floats | None, rng: np.random.Generator) -> Fit:
    noise = recipe.noise
    if isinstance(noise, str):
        return with_convergence_note(fit_named(problem, components_of(noise), stated), "The noise model")
    usual = 1.0 if stated is None else float(np.median(stated[problem.valid]))
    scale = None if stated is None else stated / usual
    steady = levelled(problem, scale)
    if recipe.fitter is not None:
        fit = with_short_gaps(steady, partial(fit_problem, fitter=recipe.fitter, rng=rng))
    elif getattr(noise, "parameters", None):
        fit = with_convergence_note(fit_own(steady, noise, rng), "The noise model")  # type: ignore[arg-type]
    else:
        fit = with_convergence_note(fit_known(steady, getattr(noise, "psd", noise)), "The solver")  # type: ignore[arg-type]
    if scale is None:
        return fit
    scatter = float(np.std((steady.y - steady.design @ fit.values)[problem.valid])) / usual
    note = f"The residuals scatter {scatter:.3g} times as much as the stated errors. The error bars follow the scatter."
    return evolve(
        fit,
        weights=weights_of(fit, steady) / scale,
        residuals=None if fit.residuals is None else fit.residuals * scale,
        notes=fit.notes + (note,) * (not 1 / _STATED_FACTOR < scatter < _STATED_FACTOR),
    )


def _targets(problem: Problem, **kinds: Any) -> Targets:
    return Targets(clipped=np.zeros(len(problem.y), bool), **kinds)


def _findings(
    problem: Problem, fit: Fit, stated: Floats | None, look: Callable[[Problem, Fit | None, Targets], Findings]
) -> Findings:
    if stated is None:
        return look(problem, fit, _targets(problem))
    # A step is one in the series itself, but an outlier is one beside its own stated error.
    leaps = Findings(leaps=look(problem, None, _targets(problem, noise=False)).leaps)
    scale = stated / np.median(stated[problem.valid])
    steady = levelled(cleaned(problem, leaps, np.zeros(len(problem.y), bool)), scale)
    found = look(steady, None, _targets(problem, leaps=False))
    glitches = tuple(evolve(one, size=one.size * scale[(one.start + one.stop) // 2]) for one in found.glitches)
    return evolve(found, leaps=leaps.leaps, glitches=glitches)


def _unsettled(findings: Findings) -> Iterator[str]:
    if not findings.settled:
        yield "The cleaning did not come to an end, so the fit is not to be trusted. Look at the series with --plot."
