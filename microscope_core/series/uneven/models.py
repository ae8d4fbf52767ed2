"""The noise of uneven times, unless it is named: an average over the named models, each by its evidence."""

from typing import ClassVar

import numpy as np
from attrs import evolve, frozen
from scipy import special

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    note,
)
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import AnalysisError, InputError
from microscope_core.registry.methods import resolve
from microscope_core.series.methods import Fitter
from microscope_core.series.noise.components import components_of
from microscope_core.series.noise.named_model import NamedNoise

# White noise alone is not among them. These contain it, and allow for the red noise that it could hide.
_MODELS = ("powerlaw+white", "ar1+white")
# It takes several times as long, so it is tried only if the better of those does not whiten the residual.
_RICHER = "ar1+powerlaw+white"
# As for a spectrum on a grid.
_FEWEST_SPARE = 24


@frozen
class AveragedNoise:
    """The covariance includes the spread between the models. All else is the likeliest one's."""

    name: ClassVar = "GLS averaged over noise models"
    handles_gaps: ClassVar = True
    knows_noise: ClassVar = True
    takes_errors: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        if (spare := int(np.count_nonzero(problem.valid)) - len(problem.names)) < _FEWEST_SPARE:
            raise AnalysisError(
                f"The series is too short to choose a noise model: {spare} valid samples beyond the parameters, where "
                f"{_FEWEST_SPARE} are needed. If the noise is white, give --noise white (noise= in Python)."
            )
        fits = [_named(model).fit(problem, rng) for model in _MODELS]
        if fits[0].noise_model is None:  # the data have no noise
            return fits[0]
        if min(fits, key=_bic).doubts:
            fits.append(_named(_RICHER).fit(problem, rng))
        fits.sort(key=_bic)
        chances, estimates = special.softmax([-_bic(fit) / 2 for fit in fits]), np.array([fit.values for fit in fits])
        best, values = fits[0], chances @ estimates
        covariance = np.tensordot(chances, [fit.covariance for fit in fits], 1)
        covariance += (estimates - values).T * chances @ (estimates - values)
        shares = ", ".join(
            f"{fit.noise_model.model} {p:.0%}" for fit, p in zip(fits, chances, strict=True) if fit.noise_model
        )
        message = f"The times are uneven, so the noise is an average over named models, by their evidence: {shares}."
        converged = bool(chances @ [fit.converged for fit in fits] > 0.5)
        diagnostics = (note(Code.NOISE_MODEL, message), *best.diagnostics)
        return evolve(best, values=values, covariance=covariance, converged=converged, diagnostics=diagnostics)


def without_grid(fitter: Fitter) -> Fitter:
    """What stands for `fitter` where the times are uneven."""
    if isinstance(fitter.estimator.instance, NamedNoise | AveragedNoise):
        return fitter
    if fitter.by_default or fitter.label == "ols":
        return Fitter(
            resolve("estimator", AveragedNoise() if fitter.by_default else NamedNoise("white", components_of("white"))),
            None,
        )
    raise InputError(
        f"The times are uneven, and {fitter.label} needs an even grid. Choose no estimator, filler or option, or name "
        "the noise, as in --noise powerlaw+white (noise= in Python). If the rows are runs, give --run (runs=)."
    )


def _named(model: str) -> NamedNoise:
    return NamedNoise(model, components_of(model), marginal=True)


def _bic(fit: Fit) -> float:
    assert fit.noise_model is not None and fit.noise_model.bic is not None
    return fit.noise_model.bic
