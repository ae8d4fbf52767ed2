"""Bayesian model averaging over noise models: the default estimator for a series whose times lie on no grid.

The usual estimators need FFTs, and so an even grid. At uneven times, the series is instead fitted by generalised least
squares (GLS) under each of a few parametric noise models in continuous time (`noise/named_model.py`). The fits are
averaged with weights proportional to exp(−BIC/2), where BIC is the Bayesian information criterion (Schwarz 1978).

A `Problem` is the regression y = design @ θ + noise. A `Fitter` is an estimator with an optional gap filler.
"""

from typing import ClassVar

import numpy as np
from attrs import evolve, frozen
from scipy import special

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import note
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import AnalysisError, Declined
from microscope_core.registry.methods import resolve
from microscope_core.series.methods import Fitter
from microscope_core.series.noise.components import components_of
from microscope_core.series.noise.named_model import NamedNoise

# The models that are always fitted. White noise alone is not among them: both contain it as a special case, and they
# also allow for any red noise that it could hide.
_MODELS = ("powerlaw+white", "ar1+white")
# This model takes several times as long, so it is tried only if the better of the two above does not fit the noise.
_FALLBACK_MODEL = "ar1+powerlaw+white"
# The least number of valid samples beyond the number of parameters. Estimating a spectrum on a grid needs as many.
_MIN_DOF = 24


@frozen
class AveragedNoise:
    """An `Estimator`: GLS averaged over noise models.

    The values are the weighted mean, and the covariance includes the spread between the models. The rest of the result,
    such as the spectrum, the weights and the residuals, is the likeliest model's.
    """

    name: ClassVar = "GLS averaged over noise models"
    handles_gaps: ClassVar = True
    knows_noise: ClassVar = True
    takes_errors: ClassVar = True
    takes_times: ClassVar = True

    def fit(self, problem: Problem, rng: np.random.Generator) -> Fit:
        """Return the averaged fit, with a note that gives each model's probability."""
        dof = int(np.count_nonzero(problem.valid)) - len(problem.names)
        if dof < _MIN_DOF:
            raise AnalysisError(
                f"The series is too short to choose a noise model: {dof} valid samples beyond the parameters, where "
                f"{_MIN_DOF} are needed. If the noise is white, give --noise white (noise= in Python)."
            )
        fits = [_estimator_for(model).fit(problem, rng) for model in _MODELS]
        if fits[0].noise_model is None:  # the data have no noise
            return fits[0]
        if min(fits, key=_bic).doubts:  # the better model does not fit
            fits.append(_estimator_for(_FALLBACK_MODEL).fit(problem, rng))
        fits.sort(key=_bic)
        best = fits[0]
        probabilities = special.softmax([-_bic(fit) / 2 for fit in fits])
        estimates = np.array([fit.values for fit in fits])
        values = probabilities @ estimates
        shifts = estimates - values
        covariance = np.tensordot(probabilities, [fit.covariance for fit in fits], 1)
        covariance += shifts.T * probabilities @ shifts
        converged = bool(probabilities @ [fit.converged for fit in fits] > 0.5)
        listed = ", ".join(
            f"{fit.noise_model.model} {probability:.0%}"
            for fit, probability in zip(fits, probabilities, strict=True)
            if fit.noise_model
        )
        message = f"The times are uneven, so the noise is an average over named models, by their evidence: {listed}."
        diagnostics = (note(Code.NOISE_MODEL, message), *best.diagnostics)
        return evolve(best, values=values, covariance=covariance, converged=converged, diagnostics=diagnostics)


def fitter_for_uneven_times(fitter: Fitter) -> Fitter:
    """Return `fitter` or its substitute for uneven times. Raise InputError if the user's choice needs a grid.

    Methods that take uneven times are kept. The default becomes `AveragedNoise`, and an estimator that names an
    equivalent noise model becomes GLS in that model. No filler runs at uneven times, because correcting for its gain
    needs a grid.
    """
    if fitter.filler is None and fitter.declares("takes_times"):
        return fitter
    if fitter.by_default:
        return Fitter(resolve("estimator", AveragedNoise()), None)
    equivalent_noise = getattr(fitter.estimator.instance, "equivalent_noise", None)
    if fitter.filler is None and equivalent_noise:
        return Fitter(resolve("estimator", NamedNoise(equivalent_noise, components_of(equivalent_noise))), None)
    raise Declined(
        f"The times are uneven, and {fitter.label} needs an even grid. Choose no estimator, filler or option, or name "
        "the noise, as in --noise powerlaw+white (noise= in Python). If the rows are runs, give --run (runs=)."
    )


def _estimator_for(model: str) -> NamedNoise:
    """Return the estimator for one noise model, with its covariance averaged over the model's own parameters."""
    return NamedNoise(model, components_of(model), marginal=True)


def _bic(fit: Fit) -> float:
    """Return the BIC of the fit's noise model. The lowest is the best."""
    assert fit.noise_model is not None and fit.noise_model.bic is not None
    return fit.noise_model.bic
