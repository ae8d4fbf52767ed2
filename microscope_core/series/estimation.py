"""Runs any estimator with any gap filler, with error bars that do not count filled samples as information.

`fit_problem` is the estimation step of `pipeline.fit_regression`. A `Problem` is the regression
y = design @ θ + noise, with its mask of valid samples. A `Fitter` is an estimator with an optional filler.

An estimator that handles gaps is simply called. With a filler, the fit is made by `filled_fit.py`.
"""

from functools import partial

import numpy as np

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import add_diagnostics, doubt
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.assumed_noise import with_white_variances
from microscope_core.series.filled_fit import fill_and_fit
from microscope_core.series.methods import Fitter, call_estimator, one_thread
from microscope_core.series.noise.uncertainties import fit_with_uncertainties


def fit_problem(problem: Problem, fitter: Fitter, rng: np.random.Generator) -> Fit:
    """Return the fit of `problem` by `fitter`, weighted by the measurement uncertainties if the problem has any.

    A fit that did not converge carries a diagnostic that says so.
    """
    estimate = partial(_estimate, fitter=fitter, rng=rng)
    with one_thread():
        needs_filling = fitter.filler is not None and not problem.valid.all()
        # Some estimators can use the uncertainties as the standard deviation of the noise's white component.
        as_white = fitter.declares("takes_errors") and not needs_filling
        noise_is_given = fitter.declares("knows_noise")
        if problem.errors is None or (as_white and noise_is_given):
            fit = with_white_variances(estimate(problem), problem)
        else:
            fit = fit_with_uncertainties(problem, estimate, as_white=as_white, psd_is_estimated=not noise_is_given)
    if fit.converged:
        return fit
    cause = f"{fitter.label} did not converge; its values and error bars are not to be trusted."
    # If the compute budget ran out, the budget supplies the advice.
    usual_remedy = " Raise its max_iterations, add any strong signal that the model lacks, or try another estimator."
    remedy = problem.accuracy.compute_budget.exhaustion_notice or usual_remedy
    return add_diagnostics(fit, doubt(Code.NO_CONVERGENCE, cause + remedy))


def _estimate(problem: Problem, fitter: Fitter, rng: np.random.Generator) -> Fit:
    """Return the estimator's fit. The filler is used only if there is one and the series has gaps."""
    if fitter.filler is None or problem.valid.all():
        return call_estimator(fitter.estimator, problem, rng)
    return fill_and_fit(problem, fitter, rng)
