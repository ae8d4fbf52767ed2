"""The steps of one regression, in the order in which every command takes them.

`fit`, `scan`, `run` and `compare` all call `fit_regression`. Where a command differs on purpose, it says so in `Steps`:

- `fit` takes every step.
- `scan` stops after the estimate. It tests the error of each frequency itself.
- `run` has its own cleaning, which knows the mission's disturbances, lines and stuck samples. Its drift is a nuisance
  and is not refitted. It does not widen a segment's error bar, because the campaign's null tests judge the same scatter
  over all segments. It makes its checks for bias in `session/bias.py`, once the passes have settled.
- `compare` takes the estimator's own answer, since the later steps would hide the differences between the methods.

A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples. A `Fitter` is an estimator with an
optional gap filler. "Cleaning" detects outliers, steps and changes of the noise level, and may allow for them. The
"slow terms" are offsets, trends and steps, whose errors depend on the noise at the lowest frequencies. The commands
`run` and `compare` analyse the MICROSCOPE satellite's data, in which a segment is a stretch that is fitted on its own.
"""

from functools import partial

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.diagnostics import Diagnostic, add_diagnostics
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.noise import without_solver
from microscope_core.series.bias.checks import check_for_bias
from microscope_core.series.bias.finding import Finding
from microscope_core.series.cleaning.clean_fit import CleanFit, Cleaning, Estimate, NoCleaning
from microscope_core.series.cleaning.detections import normalise_variance
from microscope_core.series.cleaning.user_series import GridCleaning
from microscope_core.series.error_bar_check import check_error_bars, residuals_of, residuals_to_check
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import Fitter
from microscope_core.series.noise.resolution import check_spectral_resolution
from microscope_core.series.noise.slow_parameters import refit_slow_parameters, slow_columns
from microscope_core.series.noise.uncertainties import scale_of_noise
from microscope_core.series.noise.weights import weights_of
from microscope_core.series.uneven.events import UnevenCleaning
from microscope_core.series.uneven.innovations import whiten_fit
from microscope_core.series.uneven.models import fitter_for_uneven_times

# A series is fitted again with a remedy at most this many times. Each mends one regressor, or adds a few lines.
_MAX_REMEDIES = 6


@frozen(kw_only=True)
class Steps:
    """Which of the steps around the estimator's own fit are taken.

    detect: look for outliers, steps and changes of the noise level.
    clean: allow for what is detected.
    refit: take offsets, trends and steps from an average over noise models.
    check: test the fit on its own data.
    widen: as one of those tests, correct an error bar that the scatter of the data contradicts.
    bias: as further tests, look for signs that the model is not true.
    copies: as one of those, look for stretches of samples that were written twice.
    remedies: the names of the remedies for a bias that the user has asked for.
    exact: ask the solvers for no approximation, and set no compute budget.
    """

    detect: bool = True
    clean: bool = False
    refit: bool = True
    check: bool = True
    widen: bool = True
    bias: bool = True
    copies: bool = True
    remedies: frozenset[str] = frozenset()
    exact: bool = False

    def up_to_estimate(self) -> "Steps":
        """Return the same steps without those that follow the estimate."""
        return evolve(self, refit=False, check=False)


@frozen(eq=False)
class RegressionOutcome:
    """The outcome of `fit_regression`.

    problem: the regression as it was prepared, before any cleaning.
    cleaned: the estimate with what the cleaning found, including any masks and columns that it added.
    fit: the final answer, after the refit and the checks.
    """

    problem: Problem
    cleaned: CleanFit
    fit: Fit


def fit_regression(
    problem: Problem,
    fitter: Fitter,
    steps: Steps,
    rng: np.random.Generator,
    *,
    cleaning: Cleaning | None = None,
    estimate: Estimate | None = None,
) -> RegressionOutcome:
    """Fit one regression from start to end, and return the final fit with its intermediate results.

    cleaning: replaces the cleaning that suits a user's series.
    estimate: replaces the plain call of `fitter` with `rng`.
    """
    count = len(problem.names)
    estimate = estimate or estimator_for(problem, fitter, rng)
    cleaning = cleaning or _cleaning_for(problem, steps)
    applied: list[Diagnostic] = []
    while True:
        # 1. Prepare.
        problem = _mark_slow_columns(problem, fitter, steps)
        # 2. Clean: find what does not belong in the series.
        outcome = cleaning.detect(problem, estimate)
        # 3. Estimate, with that masked, fitted or weighted down.
        cleaned = cleaning.estimate(problem, outcome, estimate)
        del outcome  # it may hold a solver as large as the data
        # 4. Refit the slow terms.
        fit = refit_slow_terms(problem, cleaned, fitter, steps, count)
        # 5. Check.
        fit, finding = check_fit(problem, cleaned, fit, fitter, steps, count, estimate)
        # The steps are repeated only if the checks found a bias whose remedy the user has asked for.
        if finding is None or finding.remedy not in steps.remedies or len(applied) == _MAX_REMEDIES:
            return RegressionOutcome(problem, cleaned, add_diagnostics(fit, *applied))
        assert finding.applied is not None
        applied.append(finding.applied)
        problem = finding.apply(problem)


def _will_refit(fitter: Fitter, steps: Steps) -> bool:
    """Return whether the slow terms are refitted. An estimator that is given its noise needs no such help."""
    return steps.refit and fitter.declares("extrapolates_spectrum")


def _mark_slow_columns(problem: Problem, fitter: Fitter, steps: Steps) -> Problem:
    """Return the problem with the columns to be refitted listed as `drift`, whose errors the estimator may neglect."""
    return evolve(problem, drift=slow_columns(problem)) if _will_refit(fitter, steps) else problem


def estimator_for(problem: Problem, fitter: Fitter, rng: np.random.Generator) -> Estimate:
    """Return a function that fits a problem by `fitter`, or by its substitute if the times are uneven."""
    if problem.times is not None:
        fitter = fitter_for_uneven_times(fitter)
    return partial(fit_problem, fitter=fitter, rng=rng)


def _cleaning_for(problem: Problem, steps: Steps) -> Cleaning:
    """Return the cleaning that suits a user's series: none, the one for an even grid, or the one for uneven times."""
    if not steps.detect:
        return NoCleaning()
    return GridCleaning(steps.clean) if problem.times is None else UnevenCleaning(steps.clean)


def refit_slow_terms(problem: Problem, cleaned: CleanFit, fitter: Fitter, steps: Steps, count: int) -> Fit:
    """Return the fit with its offsets, trends and steps taken from an average over models of the slowest noise.

    count: the number of leading parameters that the caller wants. The others were added as nuisance terms.
    """
    if not _will_refit(fitter, steps) or problem.times is not None:
        return cleaned.fit
    # Both the measurement uncertainties and a changing noise level scale the noise of each sample.
    scales = [scale for scale in (problem.errors, cleaned.slow_scale) if scale is not None]
    noise_scale = np.prod(scales, axis=0) if scales else None
    nuisance = range(count, len(cleaned.problem.names))
    return refit_slow_parameters(cleaned.problem, without_solver(cleaned.fit), noise_scale, nuisance)


def check_fit(
    problem: Problem, cleaned: CleanFit, fit: Fit, fitter: Fitter, steps: Steps, count: int, estimate: Estimate
) -> tuple[Fit, Finding | None]:
    """Return `fit` with the outcome of every check, and the last finding of the checks for bias if there is one.

    A check that is added here serves all the commands. If the error bars are tested against the scatter, the fit is
    also cut down to its first `count` parameters.

    estimate: fits a problem by `fitter`. A check may need to fit the series again.
    """
    if not steps.check:
        return fit, None
    if fitter.declares("extrapolates_spectrum") and problem.times is None:
        fit = add_diagnostics(fit, *check_spectral_resolution(cleaned.problem, fit))
    if steps.widen:
        fit = _check_against_scatter(problem, cleaned, fit, count, _may_narrow(cleaned, fitter))
    findings = check_for_bias(cleaned, fit, count, estimate, copies=steps.copies) if steps.bias else []
    return add_diagnostics(fit, *(finding.diagnostic for finding in findings)), findings[-1] if findings else None


def _may_narrow(cleaned: CleanFit, fitter: Fitter) -> bool:
    """Return whether the fit's scatter is known well enough to narrow an error bar that is far too large.

    Across gaps that takes the estimator's own weights, with no filler. A noise that the user has stated is respected.
    If outliers or changes of the noise were detected, the scatter rests on too few samples.
    """
    has_exact_weights = cleaned.problem.valid.all() or (fitter.filler is None and cleaned.fit.weights is not None)
    return bool(has_exact_weights) and cleaned.detections.is_empty and not fitter.declares("knows_noise")


def _check_against_scatter(problem: Problem, cleaned: CleanFit, fit: Fit, count: int, may_narrow: bool) -> Fit:
    """Return the fit of the first `count` parameters, with each error bar tested at neighbouring frequencies."""
    fit = without_solver(fit)  # drops the solver, which is several times the size of the data
    masked = evolve(problem, valid=cleaned.problem.valid)
    if count < len(problem.names) or cleaned.problem is not problem or problem.times is not None:
        fit = _leading_parameters(fit, cleaned.problem, count)
    if problem.times is None:
        residuals = residuals_to_check(cleaned.fit, cleaned.problem)
        scale = scale_of_noise(cleaned.fit, masked)
        if scale is None:
            return check_error_bars(fit, masked, residuals, may_narrow=may_narrow)
        # The fit's spectrum is that of the series divided by `scale`, so the test must be made on that series too.
        stationary_fit = evolve(fit, weights=weights_of(fit, masked) * scale)
        tested = check_error_bars(
            stationary_fit, normalise_variance(masked, scale), residuals / scale, may_narrow=may_narrow
        )
        return evolve(tested, weights=fit.weights)
    stationary, whitened_fit = in_stationary_noise(cleaned, fit, masked)
    tested = check_error_bars(whitened_fit, stationary, residuals_of(whitened_fit, stationary))
    return evolve(tested, noise=fit.noise, weights=fit.weights, residuals=fit.residuals, noise_model=fit.noise_model)


def in_stationary_noise(cleaned: CleanFit, fit: Fit, problem: Problem) -> tuple[Problem, Fit]:
    """Return a problem and its fit in a form that a stationary spectrum describes. Uneven times are whitened."""
    if problem.times is None:
        return problem, fit
    return whiten_fit(cleaned.problem, cleaned.fit, fit) or (problem, fit)


def _leading_parameters(fit: Fit, problem: Problem, count: int) -> Fit:
    """Return the fit without the parameters that the cleaning added, and without the runs' offsets."""
    wanted = slice(count)
    return evolve(
        fit,
        values=fit.values[wanted],
        covariance=fit.covariance[wanted, wanted],
        names=problem.names[wanted],
        weights=weights_of(fit, problem)[wanted],
        residuals=residuals_of(fit, problem),
        refitted=tuple(name for name in fit.refitted if name in problem.names[wanted]),
    )
