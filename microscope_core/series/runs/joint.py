"""Fits a series that consists of several runs, by two-stage generalised least squares (GLS).

A run is a stretch of data with its own time grid, offset and noise level. All runs share the parameters θ. The whole
`Problem`, the regression y = design @ θ + noise, has a row for each point of the timeline, one run after another.

1. Group the runs into parts, each of which shares one noise spectrum and is joined into one series (`layout.py`).
2. Fit each part with an offset (`offsets.py`) and a noise level (`levels.py`) for each run.
3. Derive each run's own estimate from the fit of its part (`single_runs.py`).
4. Combine the parts' estimates by GLS, weighting each by the inverse of its covariance.
5. Widen the error bars if simultaneous runs share their noise (`overlap.py`).
6. Test by χ² whether the runs' own estimates agree.

`series/fitting.py` calls `fit_runs`. The frequency scan uses steps 1 and 2, and the functions that word the messages. A
`Fitter` is the chosen estimator and gap filler, and `Steps` selects the optional steps of a fit.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import linalg, special

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, add_diagnostics, doubt, note, warning
from microscope_core.data.noise import SeriesEvent
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.runs import FAILING_P_VALUE, Agreement, RunEstimate
from microscope_core.errors import AnalysisError
from microscope_core.numerics.combination import agreement_of, pseudo_inverse
from microscope_core.series.cleaning.clean_fit import CleanFit
from microscope_core.series.cleaning.events import describe_events, list_events
from microscope_core.series.error_bar_check import residuals_of
from microscope_core.series.methods import Fitter
from microscope_core.series.noise.weights import weights_of
from microscope_core.series.observations import Observations
from microscope_core.series.pipeline import (
    Steps,
    check_fit,
    estimator_for,
    fit_regression,
    in_stationary_noise,
    refit_slow_terms,
)
from microscope_core.series.runs.layout import (
    EQUAL_STEP_RATIO,
    LONG_RUN_SAMPLES,
    SIMILAR_STEP_RATIO,
    Part,
    format_run_names,
    group_runs,
    usable_runs,
)
from microscope_core.series.runs.levels import NormalisedFit, fit_with_run_levels, largest_single_run_improvement
from microscope_core.series.runs.offsets import Offsets, PartProblem
from microscope_core.series.runs.overlap import runs_overlap, widen_for_shared_noise
from microscope_core.series.runs.single_runs import SingleRunFit, fit_each_run, variance_factor_from_peaks
from microscope_core.times.runs import ONE_SERIES_FLAG

# Long runs get spectra of their own if the hypothesis of a shared spectrum has a p-value below this. A larger value
# would more often fit everything twice, with rougher spectra, for nothing.
_SHARED_SPECTRUM_P_VALUE = 0.002
# Disagreement between runs can be mistaken for noise. One sign of that is a narrow peak of the estimated spectrum that
# raises a signal's variance by more than this factor. A false alarm costs only one more fit.
_SUSPICIOUS_PEAK_FACTOR = 1.2
# The other sign is that fitting one run by itself removes more than this fraction of its residual variance.
_SUSPICIOUS_IMPROVEMENT = 0.5
# On either sign, the part is fitted again with a column for each signal in each run, unless that takes more than this
# many columns. The limit bounds the cost.
_MAX_PER_RUN_COLUMNS = 400
# The smallest eigenvalue of a correlation matrix that double precision can resolve.
_MIN_EIGENVALUE = 1e-14
# A run whose σ is this many times the median or more says practically nothing, and is left out of the agreement test.
_MAX_SIGMA_RATIO = 1e5


@frozen(eq=False)
class _PartFit:
    """The outcome of fitting one part.

    part_problem: the part's layout and its regression.
    fit: the fit of the part's leading parameters, without the runs' offsets. Its weights and residuals are in the
        series' own unit.
    single_runs: each run's own estimates.
    """

    part_problem: PartProblem
    fit: Fit
    single_runs: Sequence[SingleRunFit]

    @property
    def valid_count(self) -> int:
        """Return the number of the part's valid samples."""
        return int(np.count_nonzero(self.part_problem.problem.valid))

    @property
    def needs_separate_spectra(self) -> bool:
        """Return whether the part has a long run, and its runs' noise differs at the frequencies of the signals.

        The runs' overall levels have been equalised, so such a difference means that their spectra differ in shape.
        """
        if self.part_problem.part.sum_by_run(self.part_problem.problem.valid).max() < LONG_RUN_SAMPLES:
            return False
        # Under a shared spectrum, the runs' z-scores for one parameter scatter with unit variance, which χ² tests.
        p_values = []
        for z_scores in np.array([run.scatter_z for run in self.single_runs]).T:
            tested = z_scores[~np.isnan(z_scores)]
            if len(tested) > 1:
                p_values.append(special.chdtrc(len(tested) - 1, len(tested) * tested.var()))
        # The factor is Bonferroni's correction for testing several parameters.
        return any(p_value * len(p_values) < _SHARED_SPECTRUM_P_VALUE for p_value in p_values)


def fit_runs(
    observations: Observations, problem: Problem, fitter: Fitter, steps: Steps, rng: np.random.Generator
) -> Fit:
    """Return the joint fit of the whole `problem`, with each run's estimates in `runs` and their `agreement`."""

    def fit_parts(*, long_apart: bool) -> list[_PartFit]:
        """Group the runs into parts, and return the fit of each. `long_apart` gives each long run its own part."""
        part_problems = build_part_problems(observations, problem, fitter, long_apart=long_apart)
        return [_fit_part(part_problem, observations, problem, fitter, steps, rng) for part_problem in part_problems]

    part_fits = fit_parts(long_apart=False)
    spectrum_is_known = fitter.declares("knows_noise_level")
    if any(part_fit.needs_separate_spectra for part_fit in part_fits) and not spectrum_is_known:
        part_fits = fit_parts(long_apart=True)
    runs = usable_runs(observations.timeline, problem.valid)
    fit = widen_for_shared_noise(_combine_parts(part_fits, problem), runs, observations.timeline.times.values)
    estimates = {estimate.name: estimate for estimate in _run_estimates(part_fits, fit, observations, problem)}
    fit = evolve(fit, runs=tuple(estimates[run.name] for run in runs))
    agreements = dict(_test_agreement(fit.names, fit.runs))

    part_problems = [part_fit.part_problem for part_fit in part_fits]
    notes = [
        *describe_events(fit.events, observations.describe_sample),
        *unused_run_warnings(observations, part_problems),
    ]
    offsets = part_problems[0].offsets
    if offsets.kind == "mean":
        constant_name = problem.names[np.argmax(offsets.constant_in_runs)]
        notes.append(note(Code.RUN_OFFSETS, f"Each run has its own offset; {constant_name} is their mean."))
    doubts = [
        doubt(
            Code.DISAGREEMENT,
            f"The runs disagree on {name} (χ² = {test.chi2:.1f} for {test.dof} degrees of freedom), so its common "
            "value is not to be trusted. Look for a bad run, and check that all the times are on one clock.",
        )
        for name, test in agreements.items()
        if test.p_value < FAILING_P_VALUE
    ]
    return add_diagnostics(evolve(fit, agreement=agreements), *notes, *doubts)


def build_part_problems(
    observations: Observations, problem: Problem, fitter: Fitter, *, long_apart: bool
) -> list[PartProblem]:
    """Group the runs into parts, and return each part's regression problem.

    long_apart: give each long run a part, and so a spectrum, of its own.
    """
    timeline = observations.timeline
    runs = usable_runs(timeline, problem.valid)
    if not runs:
        raise AnalysisError(f"No run has two valid samples. Check the runs' labels, or give {ONE_SERIES_FLAG}.")
    step_ratio = EQUAL_STEP_RATIO if fitter.declares("needs_exact_rate") else SIMILAR_STEP_RATIO
    offsets = Offsets.of(problem, runs)
    parts = group_runs(timeline, problem.valid, step_ratio, separate_long_runs=long_apart)
    return [PartProblem.of(problem, part, offsets) for part in parts]


def fit_part_with_levels(
    part_problem: PartProblem, fitter: Fitter, steps: Steps, rng: np.random.Generator
) -> NormalisedFit:
    """Return the fit of one part with a noise level for each run, before any refit of slow terms and any check."""

    def estimate(problem: Problem) -> CleanFit:
        """Fit one regression. The levels take several such fits, and only the last is worth refitting and checking."""
        return fit_regression(problem, fitter, steps.up_to_estimate(), rng).cleaned

    try:
        return fit_with_run_levels(part_problem, estimate, level_is_known=fitter.declares("knows_noise_level"))
    except AnalysisError as error:
        raise type(error)(prefix_run_names(part_problem.part, str(error))) from error


def prefix_run_names(part: Part, message: str) -> str:
    """Return the message with the names of the runs that it concerns, if they have names."""
    if not part.runs[0].name:
        return message
    noun = "Runs" if len(part.runs) > 1 else "Run"
    return f"{noun} {format_run_names(part.runs)}: {message}"


def diagnostic_with_run_names(part: Part, diagnostic: Diagnostic) -> Diagnostic:
    """Return the diagnostic with the names of the runs that it concerns in its message."""
    return evolve(diagnostic, message=prefix_run_names(part, diagnostic.message))


def unused_run_warnings(observations: Observations, part_problems: Sequence[PartProblem]) -> Iterator[Diagnostic]:
    """Yield a warning if some runs had too few valid samples to be in any part."""
    used_names = {run.name for part_problem in part_problems for run in part_problem.part.runs}
    unused = [run for run in observations.timeline.runs if run.name not in used_names]
    if unused:
        yield warning(Code.LEFT_OUT, f"Runs with under two valid samples were left out: {format_run_names(unused)}.")


def events_in_part(
    part_problem: PartProblem, normalised_fit: NormalisedFit, observations: Observations, *, cleaned: bool
) -> Iterator[SeriesEvent]:
    """Yield the outliers, steps and noise changes that were detected in a part, in terms of the whole series.

    Their positions become points of the timeline, and their sizes are in the series' own unit.

    cleaned: the fit has allowed for the events, and has not only detected them.
    """
    points = part_problem.part.points
    # Each sample's point of the timeline. A sample in the padding gets the last point before it.
    timeline_points = points[np.maximum.accumulate(np.where(points < 0, 0, np.arange(len(points))))]

    def describe_sample(sample: int) -> str:
        """Return the time and the run of one of the part's samples, in words."""
        return observations.describe_sample(int(timeline_points[sample]))

    result = normalised_fit.clean_fit
    for event in list_events(result.detections, normalised_fit.problem, result.fit, describe_sample, cleaned=cleaned):
        # The size of a change of the noise is a ratio, which has no unit.
        unit = 1.0 if event.kind == "noise" else float(normalised_fit.scale[event.sample])
        start = int(timeline_points[event.start])
        stop = int(timeline_points[event.stop - 1]) + 1 if event.stop > event.start else start
        yield evolve(event, start=start, sample=int(timeline_points[event.sample]), stop=stop, size=event.size * unit)


def _fit_part(
    part_problem: PartProblem,
    observations: Observations,
    whole: Problem,
    fitter: Fitter,
    steps: Steps,
    rng: np.random.Generator,
) -> _PartFit:
    """Return the refitted and checked fit of one part of the `whole` problem, with each run's own estimates."""
    normalised_fit = fit_part_with_levels(part_problem, fitter, steps, rng)
    problem = normalised_fit.problem
    cleaned = normalised_fit.clean_fit
    scale = normalised_fit.scale
    leading_count = len(part_problem.source_columns)
    fit = refit_slow_terms(problem, cleaned, fitter, steps, leading_count)
    # Simultaneous runs may hold the same samples. The joint fit's error bars are widened for that later.
    checks = evolve(steps, copies=not runs_overlap(part_problem.part.runs, observations.timeline.times.values))
    fit, _ = check_fit(problem, cleaned, fit, fitter, checks, leading_count, estimator_for(problem, fitter, rng))
    if fit.weights is None or fit.residuals is None:
        fit = evolve(fit, weights=weights_of(fit, problem), residuals=residuals_of(fit, problem))
    fit = evolve(fit, covariance=fit.covariance * normalised_fit.variance_inflation)

    masked = evolve(problem, valid=cleaned.problem.valid)
    stationary = in_stationary_noise(cleaned, fit, masked)
    design = part_problem.part.gather(whole.design, 0.0)
    single_runs = list(fit_each_run(part_problem, masked, fit, stationary, design))

    if _may_hide_disagreement(part_problem, fit, scale):
        # With signals of its own in each run, a disagreement stays out of the residual and so out of the spectrum.
        freed = PartProblem.of(whole, part_problem.part, part_problem.offsets, per_run_signals=True)
        freed_fit = _fit_part(freed, observations, whole, fitter, steps, rng)
        if any(test.p_value < FAILING_P_VALUE for _, test in _test_agreement(whole.names, freed_fit.single_runs)):
            return freed_fit

    assert fit.weights is not None and fit.residuals is not None
    events = tuple(events_in_part(part_problem, normalised_fit, observations, cleaned=steps.clean))
    fit = evolve(fit, weights=fit.weights / scale, residuals=fit.residuals * scale, events=events)
    return _PartFit(part_problem, fit, single_runs)


def _may_hide_disagreement(part_problem: PartProblem, fit: Fit, scale: Floats) -> bool:
    """Return whether a disagreement of the runs may have been taken for noise, and a fit to test that is affordable.

    scale: the relative noise amplitude of each sample's run.
    """
    max_runs = _MAX_PER_RUN_COLUMNS / max(len(part_problem.varying_columns), 1)
    if part_problem.per_run_signals or not 1 < len(part_problem.part.runs) <= max_runs:
        return False
    return (
        largest_single_run_improvement(part_problem, scale) > _SUSPICIOUS_IMPROVEMENT
        or variance_factor_from_peaks(part_problem, fit) > _SUSPICIOUS_PEAK_FACTOR
    )


def _combine_parts(part_fits: Sequence[_PartFit], problem: Problem) -> Fit:
    """Return the GLS combination of the parts' estimates, as a fit of the whole `problem`.

    Its spectrum, noise model and error-bar checks are those of the part that has the most valid samples.
    """
    fits = [part_fit.fit for part_fit in part_fits]
    mixing, to_values, unknown_names = _stack_equations(part_fits, problem)
    whitening = linalg.block_diag(*(_whitening_matrix(fit) for fit in fits))
    refusal = "The runs cannot tell apart {}. Remove one of these regressors."
    # The response of θ to the whitened estimates, whose errors are independent and have unit variance.
    covariance_root = to_values @ pseudo_inverse(whitening @ mixing, unknown_names, refusal.format)
    gain = covariance_root @ whitening
    values = gain @ np.concatenate([fit.values for fit in fits])
    weights, residuals = _joint_weights_and_residuals(part_fits, problem, gain, values)

    # A diagnostic that only some parts have is prefixed with the names of their runs.
    in_every_part = set.intersection(*(set(fit.diagnostics) for fit in fits))
    diagnostics = [
        diagnostic if diagnostic in in_every_part else diagnostic_with_run_names(part_fit.part_problem.part, diagnostic)
        for part_fit in part_fits
        for diagnostic in part_fit.fit.diagnostics
    ]
    largest = max(part_fits, key=lambda part_fit: part_fit.valid_count).fit
    return Fit(
        values,
        covariance_root @ covariance_root.T,
        largest.noise,
        chi2=sum(fit.chi2 for fit in fits),
        dof=sum(fit.dof for fit in fits),
        converged=all(fit.converged for fit in fits),
        iterations=max(fit.iterations for fit in fits),
        diagnostics=tuple(diagnostics),
        names=problem.names,
        weights=weights,
        residuals=residuals,
        noise_model=largest.noise_model,
        events=tuple(sorted((event for fit in fits for event in fit.events), key=lambda event: event.sample)),
        refitted=tuple(name for name in problem.names if any(name in fit.refitted for fit in fits)),
        checks=largest.checks,
    )


def _stack_equations(part_fits: Sequence[_PartFit], problem: Problem) -> tuple[Floats, Floats, list[str]]:
    """Return the linear model for the parts' stacked estimates, in terms of unknowns u.

    The three results are a matrix M such that the estimates measure M u, a matrix T such that θ = T u, and the names of
    the unknowns. Usually u is θ. But if the design has a constant, that is replaced by one mean offset for each part,
    and the constant is then their mean, weighted by the parts' valid samples.
    """
    part_mixings = [part_fit.part_problem.mixing for part_fit in part_fits]
    offsets = part_fits[0].part_problem.offsets
    names = list(problem.names)
    mixing = np.vstack(part_mixings)
    to_values = np.eye(len(names))
    if offsets.kind == "mean":
        constant = int(np.argmax(offsets.constant_in_runs))
        counts = np.array([part_fit.valid_count for part_fit in part_fits])
        offset_columns = linalg.block_diag(*(part_mixing[:, [constant]] for part_mixing in part_mixings))
        mixing = np.hstack([np.delete(mixing, constant, axis=1), offset_columns])
        mean_of_offsets = np.outer(offsets.constant_in_runs, counts / counts.sum())
        to_values = np.hstack([np.delete(to_values, constant, axis=1), mean_of_offsets])
        constant_name = names.pop(constant)
        names += [constant_name] * len(part_fits)
    return mixing, to_values, names


def _joint_weights_and_residuals(
    part_fits: Sequence[_PartFit], problem: Problem, gain: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Return the joint fit's weights ∂θ/∂y, shape (k, n), and its residuals, shape (n,), on the whole timeline.

    gain: the derivative of θ with respect to the parts' stacked estimates.
    values: the joint estimate of θ.
    """
    weights = np.zeros(problem.design.T.shape)
    residuals = np.zeros(len(problem.y))
    first = 0
    for part_fit in part_fits:
        fit = part_fit.fit
        part_problem = part_fit.part_problem
        part = part_problem.part
        assert fit.weights is not None and fit.residuals is not None
        count = len(fit.values)
        part_gain = gain[:, first : first + count]
        first += count
        # The residuals change by the difference between the part's model and the joint one, less each run's mean of
        # that difference, which the run's free offset absorbs.
        is_constant = part_problem.offsets.constant_in_runs[part_problem.source_columns]
        departures = np.where(is_constant, 0.0, fit.values - part_problem.mixing @ values)
        change = part_problem.problem.design[:, :count] @ departures
        run_means = part.sum_by_run(change) / part.sum_by_run(np.ones(len(change)))
        change -= run_means[part.run_index]
        in_runs = part.points >= 0  # not padding
        weights[:, part.points[in_runs]] = part_gain @ fit.weights[:, in_runs]
        residuals[part.points[in_runs]] = (fit.residuals + change)[in_runs]
    return weights, residuals


def _whitening_matrix(fit: Fit) -> Floats:
    """Return a matrix W such that W @ fit.covariance @ W.T is the identity."""
    sigmas = np.maximum(fit.sigmas, np.finfo(float).tiny ** 0.25)  # noise-free data can give σ = 0
    eigenvalues, eigenvectors = np.linalg.eigh(fit.covariance / np.outer(sigmas, sigmas))
    return np.asarray(eigenvectors.T / np.sqrt(eigenvalues.clip(_MIN_EIGENVALUE))[:, None] / sigmas)


def _run_estimates(
    part_fits: Sequence[_PartFit], fit: Fit, observations: Observations, problem: Problem
) -> Iterator[RunEstimate]:
    """Yield each run's entry for `Fit.runs`, part by part. Its rms is that of the residuals of the joint `fit`."""
    assert fit.residuals is not None
    for spectrum_number, part_fit in enumerate(part_fits, 1):
        for run, single in zip(part_fit.part_problem.part.runs, part_fit.single_runs, strict=True):
            residuals = fit.residuals[run.points][problem.valid[run.points]]
            start_time = observations.timeline.times.format_for_messages([run.points.start])[0]
            rms = float(residuals.std())
            yield RunEstimate(run.name, start_time, len(residuals), rms, spectrum_number, single.values, single.sigmas)


def _test_agreement(
    names: Sequence[str], runs: Sequence[SingleRunFit | RunEstimate]
) -> Iterator[tuple[str, Agreement]]:
    """Yield the name and the χ² test of the runs' agreement for each parameter that at least two runs measure."""
    for index, name in enumerate(names):
        values, sigmas = np.array([(run.values[index], run.sigmas[index]) for run in runs]).T
        # The most precise run comes first, so that the differences lose no digits to a very imprecise one.
        used = [run for run in np.argsort(sigmas) if 0 < sigmas[run] < _MAX_SIGMA_RATIO * np.nanmedian(sigmas)]
        if len(used) < 2:
            continue
        agreement = agreement_of(values[used], np.diag(sigmas[used]), sigmas[used[0]])
        if agreement:
            yield name, agreement
