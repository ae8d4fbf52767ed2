"""Stated errors. They belong to the white part of the noise, unless the data say otherwise."""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    add_diagnostics,
    doubt,
    note,
    warning,
)
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.noise import NoiseFit, bare
from microscope_core.series.checking import significance
from microscope_core.series.cleaning.findings import levelled
from microscope_core.series.noise.weights import weights_of

# They are remarked on if the scatter differs from them by more than this factor.
_STATED_FACTOR = 1.25
# All the noise is taken to follow them if that gains so much in −2 ln likelihood, and so much more for each sample.
# The second is the error of the two determinants.
_BETTER = (10.0, 0.005)
# In σ: the errors follow the noise itself.
_FOLLOWING = 4.0
# It matters which part they belong to if the spectrum spans this factor, and their logarithms scatter by the second.
_COLOURED, _EVEN = 3.0, 0.1
_COLOURED_TOO = "The stated errors describe the coloured noise too, so all the noise was taken to follow them."
_ALL_SCALED = (
    "The noise is coloured, and this estimator takes all of it to follow the stated errors. Unless it does, the error "
    "bars are not to be trusted. mecm, karma and the named models give those errors to the white part alone."
)


def fit_with_errors(problem: Problem, estimate: Callable[[Problem], Fit], *, as_white: bool, learnt: bool) -> Fit:
    """as_white: the estimator can take them as a white part. Otherwise all the noise is taken to follow them.

    learnt: its spectrum is learnt, and not the user's word.
    """
    assert problem.errors is not None
    usual = float(np.median(problem.errors[problem.valid]))
    scale = problem.errors / usual
    steady = levelled(evolve(problem, errors=None), scale)
    scaled = estimate(steady)
    notes: tuple[Diagnostic, ...] = ()
    if as_white and isinstance(white := estimate(problem), NoiseFit) and isinstance(scaled, NoiseFit):
        stretching = 2 * np.log(scale[problem.valid]).sum()
        gain = white.chi2 + white.held.log_determinant - (scaled.chi2 + scaled.held.log_determinant + stretching)
        if gain < _BETTER[0] + _BETTER[1] * np.count_nonzero(problem.valid):
            return add_diagnostics(white, *_scatter_notes(problem, white, problem.errors))
        notes = (note(Code.STATED_ERRORS, _COLOURED_TOO),)
    elif learnt and _is_coloured(scaled, problem.fs) and np.std(np.log(scale[problem.valid])) > _EVEN:
        scaled = add_diagnostics(scaled, doubt(Code.NOISE_MISFIT, _ALL_SCALED))
    return evolve(
        bare(scaled),
        weights=weights_of(scaled, steady) / scale,
        residuals=None if scaled.residuals is None else scaled.residuals * scale,
        diagnostics=(*scaled.diagnostics, *notes, *_scatter_notes(problem, scaled, problem.errors)),
    )


def _is_coloured(fit: Fit, fs: float) -> bool:
    density = fit.noise(np.geomspace(fs / 200, fs / 2, 20))
    return bool(density.max() > _COLOURED * density.min())


def _scatter_notes(problem: Problem, fit: Fit, errors: Floats) -> tuple[Diagnostic, ...]:
    scatter = float(np.std(((problem.y - problem.design @ fit.values) / errors)[problem.valid]))
    if 1 / _STATED_FACTOR < scatter < _STATED_FACTOR:
        return ()
    found = f"The residuals scatter {scatter:.3g} times as much as the stated errors."
    return (warning(Code.STATED_ERRORS, f"{found} The error bars follow the scatter."),)


def independent_errors(problem: Problem, stated: Floats) -> tuple[Problem, tuple[Diagnostic, ...]]:
    """Errors such as √counts are smaller where the noise happens to be low, and as weights would pull the fit down.

    Then only their part that follows the fitted model is kept. stated: as given, with their zeros.
    """
    valid, design = problem.valid, problem.design[problem.valid]
    design = np.column_stack([design / (np.abs(design).max(axis=0) + np.finfo(float).tiny), np.ones(len(design))])
    both = np.column_stack([problem.y[valid], stated[valid] ** 2])
    values = np.linalg.lstsq(design, both)[0]
    left = both - design @ values
    steps = np.diff(left, axis=0)
    if np.std(left[:, 1]) < 1e-6 * np.mean(both[:, 1]) or significance(steps[:, 0] * steps[:, 1]) < _FOLLOWING:
        return problem, ()
    model = problem.design / (np.abs(problem.design[valid]).max(axis=0) + np.finfo(float).tiny) @ values[:-1, 0]
    variances = np.polynomial.Polynomial.fit(model[valid], both[:, 1], int(np.ptp(model[valid]) > 0))(model)
    errors = np.sqrt(np.maximum(variances, np.mean(both[:, 1]) / 100))
    message = (
        "The stated errors rise and fall with the noise itself, as √counts does, and would bias the fit. Only their "
        "part that follows the fitted model was kept, and samples with an error of zero were used after all."
    )
    valid = valid | (np.isfinite(problem.y) & (stated == 0))
    return evolve(problem, errors=errors, valid=valid), (warning(Code.STATED_ERRORS, message),)
