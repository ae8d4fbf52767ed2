"""The fit of several runs: each part by itself, and then all of them together, as a campaign's segments are."""

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import linalg, special

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    add_diagnostics,
    doubt,
    note,
    warning,
)
from microscope_core.data.noise import SeriesEvent
from microscope_core.data.problem import Fit, Problem
from microscope_core.data.runs import UNLIKELY, Agreement, RunEstimate
from microscope_core.errors import AnalysisError
from microscope_core.numerics.combination import agreement_of, pseudo_inverse
from microscope_core.series.checking import residuals_of
from microscope_core.series.cleaning.clean_fit import CleanFit
from microscope_core.series.cleaning.events import events_of, notes_on
from microscope_core.series.methods import Fitter
from microscope_core.series.noise.own_model import KnownNoise, OwnNoise
from microscope_core.series.noise.weights import weights_of
from microscope_core.series.observations import Observations
from microscope_core.series.pipeline import Steps, check_fit, fit_regression, in_stationary_noise, refit_slow_terms
from microscope_core.series.runs.alone import Alone, each_alone, peak_on_signals
from microscope_core.series.runs.layout import ALIKE_STEPS, LONG_RUN, SAME_STEPS, Part, listed, parts_of, used_runs
from microscope_core.series.runs.levels import Levelled, largest_share_apart, levelled_fit
from microscope_core.series.runs.offsets import Offsets, Posed
from microscope_core.series.runs.overlap import with_shared_noise
from microscope_core.times.runs import ONE_SERIES

# Long runs get their own spectra if their scatter at the signals differs with this chance under a shared one.
_UNLIKE = 0.002
# Runs that disagree can pass for noise. The signs are a peak that raises a variance by this factor, or an own fit that
# takes this share of a run's residual. Each run's signals are then fitted apart, at a column for each, up to so many.
_PEAK, _GROSS, _MOST_APART = 1.2, 0.5, 400
# The least eigenvalue of a part's correlations that double precision holds.
_ROUNDING = 1e-14


@frozen(eq=False)
class _Fitted:
    """`fit` is of the part's own parameters. Its weights and residuals are in the series' unit."""

    posed: Posed
    fit: Fit
    alone: Sequence[Alone]

    @property
    def hides_a_spectrum(self) -> bool:
        """Whether the runs scatter differently at the signals, although their levels are alike overall."""
        if self.posed.part.sums(self.posed.problem.valid).max() < LONG_RUN:
            return False
        tests = [
            told
            for excess in np.array([one.excess for one in self.alone]).T
            if len(told := excess[~np.isnan(excess)]) > 1
        ]
        return any(special.chdtrc(len(told) - 1, len(told) * told.var()) * len(tests) < _UNLIKE for told in tests)


def posed_parts(observations: Observations, problem: Problem, fitter: Fitter, *, long_apart: bool) -> list[Posed]:
    timeline = observations.timeline
    if not (runs := used_runs(timeline, problem.valid)):
        raise AnalysisError(f"No run has two valid samples. Check the runs' labels, or give {ONE_SERIES}.")
    steps = SAME_STEPS if isinstance(fitter.estimator.instance, KnownNoise | OwnNoise) else ALIKE_STEPS
    offsets = Offsets.of(problem, runs)
    return [
        Posed.of(problem, part, offsets) for part in parts_of(timeline, problem.valid, steps, long_apart=long_apart)
    ]


def levelled_part(posed: Posed, fitter: Fitter, steps: Steps, rng: np.random.Generator) -> Levelled:
    given = isinstance(fitter.estimator.instance, KnownNoise)

    def estimate(problem: Problem) -> CleanFit:
        # The runs' levels take several estimates, and only the last one is refitted and checked.
        return fit_regression(problem, fitter, steps.up_to_estimate(), rng).cleaned

    try:
        return levelled_fit(posed, estimate, fixed=given)
    except AnalysisError as error:
        raise type(error)(on_runs(posed.part, str(error))) from error


def on_runs(part: Part, message: str) -> str:
    """Return the message with the names of the runs that it concerns, if they have names."""
    return f"Run{'s' * (len(part.runs) > 1)} {listed(part.runs)}: {message}" if part.runs[0].name else message


def diagnostic_on_runs(part: Part, diagnostic: Diagnostic) -> Diagnostic:
    """Return the diagnostic with the names of the runs that it concerns in its message."""
    return evolve(diagnostic, message=on_runs(part, diagnostic.message))


def fit_runs(
    observations: Observations, problem: Problem, fitter: Fitter, steps: Steps, rng: np.random.Generator
) -> Fit:
    """`problem` has a row for each point of the timeline."""

    def fitted(*, long_apart: bool) -> list[_Fitted]:
        parts = posed_parts(observations, problem, fitter, long_apart=long_apart)
        return [_fitted(posed, observations, problem, fitter, steps, rng) for posed in parts]

    parts = fitted(long_apart=False)
    if any(part.hides_a_spectrum for part in parts) and not isinstance(fitter.estimator.instance, KnownNoise):
        parts = fitted(long_apart=True)
    timeline, runs = observations.timeline, used_runs(observations.timeline, problem.valid)
    fit = with_shared_noise(_combined(parts, problem), runs, timeline.times.values)
    estimates = {one.name: one for one in _estimates(parts, fit, observations, problem)}
    fit = evolve(fit, runs=tuple(estimates[run.name] for run in runs))
    agreement = dict(_agreements(fit.names, fit.runs))
    notes = [*notes_on(fit.events, observations.place), *run_notes(observations, [p.posed for p in parts])]
    if (offsets := parts[0].posed.offsets).kind == "mean":
        mean = problem.names[np.argmax(offsets.steady)]
        notes.append(note(Code.RUN_OFFSETS, f"Each run has its own offset; {mean} is their mean."))
    doubts = [
        doubt(
            Code.DISAGREEMENT,
            f"The runs disagree on {name} (χ² = {agreed.chi2:.1f} for {agreed.dof} degrees of freedom), so its common "
            "value is not to be trusted. Look for a bad run, and check that all the times are on one clock.",
        )
        for name, agreed in agreement.items()
        if agreed.p_value < UNLIKELY
    ]
    return add_diagnostics(evolve(fit, agreement=agreement), *notes, *doubts)


def run_notes(observations: Observations, parts: Sequence[Posed]) -> Iterator[Diagnostic]:
    used = {run.name for posed in parts for run in posed.part.runs}
    if lost := [run for run in observations.timeline.runs if run.name not in used]:
        yield warning(Code.LEFT_OUT, f"Runs with under two valid samples were left out: {listed(lost)}.")


def events_in(posed: Posed, found: Levelled, observations: Observations, *, cleaned: bool) -> Iterator[SeriesEvent]:
    """At the timeline's points, and in the series' unit."""
    points = posed.part.points
    nearest = points[np.maximum.accumulate(np.where(points < 0, 0, np.arange(len(points))))]

    def place(sample: int) -> str:
        return observations.place(int(nearest[sample]))

    for event in events_of(found.done.findings, found.problem, found.done.fit, place, cleaned=cleaned):
        size = event.size * (1.0 if event.kind == "noise" else float(found.scale[event.sample]))
        start, sample, last = (int(nearest[at]) for at in (event.start, event.sample, max(event.stop - 1, event.start)))
        yield evolve(event, start=start, sample=sample, stop=last + (event.stop > event.start), size=size)


def _fitted(
    posed: Posed, observations: Observations, whole: Problem, fitter: Fitter, steps: Steps, rng: np.random.Generator
) -> _Fitted:
    found = levelled_part(posed, fitter, steps, rng)
    fit = refit_slow_terms(found.problem, found.done, fitter, steps, len(posed.kept))
    fit = check_fit(found.problem, found.done, fit, fitter, steps, len(posed.kept))
    if fit.weights is None or fit.residuals is None:
        weights, residuals = weights_of(fit, found.problem), residuals_of(fit, found.problem)
        fit = evolve(fit, weights=weights, residuals=residuals)
    fit = evolve(fit, covariance=fit.covariance * found.inflation)
    problem = evolve(found.problem, valid=found.done.problem.valid)
    steady, design = in_stationary_noise(found.done, fit, problem), posed.part.laid(whole.design, 0.0)
    alone = list(each_alone(posed, problem, fit, steady, design))
    affordable = not posed.apart and 1 < len(alone) <= _MOST_APART / max(len(posed.changing), 1)
    if affordable and (largest_share_apart(posed, found.scale) > _GROSS or peak_on_signals(posed, fit) > _PEAK):
        apart = _fitted(Posed.of(whole, posed.part, posed.offsets, apart=True), observations, whole, fitter, steps, rng)
        if any(agreed.p_value < UNLIKELY for _, agreed in _agreements(whole.names, apart.alone)):
            return apart
    assert fit.weights is not None and fit.residuals is not None
    events = tuple(events_in(posed, found, observations, cleaned=steps.clean))
    fit = evolve(fit, weights=fit.weights / found.scale, residuals=fit.residuals * found.scale, events=events)
    return _Fitted(posed, fit, alone)


def _combined(parts: Sequence[_Fitted], problem: Problem) -> Fit:
    fits, counts = [part.fit for part in parts], np.array([np.count_nonzero(p.posed.problem.valid) for p in parts])
    offsets, names = parts[0].posed.offsets, list(problem.names)
    mixing, to_values = np.vstack([part.posed.mixing for part in parts]), np.eye(len(names))
    if offsets.kind == "mean":  # each part has a mean offset of its own, and the constant is the mean of those
        constant = int(np.argmax(offsets.steady))
        own = linalg.block_diag(*(part.posed.mixing[:, [constant]] for part in parts))
        mixing = np.hstack([np.delete(mixing, constant, axis=1), own])
        to_values = np.hstack([np.delete(to_values, constant, axis=1), np.outer(offsets.steady, counts / counts.sum())])
        names = [*names[:constant], *names[constant + 1 :], *[names[constant]] * len(parts)]
    whitening = linalg.block_diag(*(_whitening(fit) for fit in fits))
    errors = to_values @ pseudo_inverse(
        whitening @ mixing, names, "The runs cannot tell apart {}. Remove one of these regressors.".format
    )
    gain, main = errors @ whitening, fits[int(np.argmax(counts))]
    values = gain @ np.concatenate([fit.values for fit in fits])
    weights, residuals, first = np.zeros(problem.design.T.shape), np.zeros(len(problem.y)), 0
    for part, fit in zip(parts, fits, strict=True):
        assert fit.weights is not None and fit.residuals is not None
        points, own, first = part.posed.part.points, gain[:, first : first + len(fit.values)], first + len(fit.values)
        moved = np.where(offsets.steady[part.posed.kept], 0.0, fit.values - part.posed.mixing @ values)
        moved = part.posed.problem.design[:, : len(moved)] @ moved
        moved -= (part.posed.part.sums(moved) / part.posed.part.sums(np.ones(len(moved))))[part.posed.part.members]
        weights[:, points[points >= 0]] = own @ fit.weights[:, points >= 0]
        residuals[points[points >= 0]] = (fit.residuals + moved)[points >= 0]

    everywhere = set.intersection(*(set(fit.diagnostics) for fit in fits))
    diagnostics = [
        one if one in everywhere else diagnostic_on_runs(part.posed.part, one)
        for part in parts
        for one in part.fit.diagnostics
    ]
    return Fit(
        values,
        errors @ errors.T,
        main.noise,
        chi2=sum(fit.chi2 for fit in fits),
        dof=sum(fit.dof for fit in fits),
        converged=all(fit.converged for fit in fits),
        iterations=max(fit.iterations for fit in fits),
        diagnostics=tuple(diagnostics),
        names=problem.names,
        weights=weights,
        residuals=residuals,
        noise_model=main.noise_model,
        events=tuple(sorted((event for fit in fits for event in fit.events), key=lambda event: event.sample)),
        refitted=tuple(name for name in problem.names if any(name in fit.refitted for fit in fits)),
        checks=main.checks,
    )


def _whitening(fit: Fit) -> Floats:
    """W with W covariance Wᵀ = 1."""
    sigmas = np.maximum(fit.sigmas, np.finfo(float).tiny ** 0.25)
    strengths, directions = np.linalg.eigh(fit.covariance / np.outer(sigmas, sigmas))
    return np.asarray(directions.T / np.sqrt(strengths.clip(_ROUNDING))[:, None] / sigmas)


def _estimates(
    parts: Sequence[_Fitted], fit: Fit, observations: Observations, problem: Problem
) -> Iterator[RunEstimate]:
    assert fit.residuals is not None
    for number, part in enumerate(parts, 1):
        for run, alone in zip(part.posed.part.runs, part.alone, strict=True):
            residuals, start = fit.residuals[run.points][problem.valid[run.points]], run.points.start
            start_time = observations.timeline.times.written([start])[0]
            yield RunEstimate(
                run.name, start_time, len(residuals), float(residuals.std()), number, alone.values, alone.sigmas
            )


def _agreements(names: Sequence[str], runs: Sequence[Alone | RunEstimate]) -> Iterator[tuple[str, Agreement]]:
    for index, name in enumerate(names):
        values, sigmas = np.array([(run.values[index], run.sigmas[index]) for run in runs]).T
        # The most precise first, so that the differences lose no digits to a run that hardly tells.
        told = [place for place in np.argsort(sigmas) if 0 < sigmas[place] < 1e5 * np.nanmedian(sigmas)]
        if len(told) > 1 and (agreed := agreement_of(values[told], np.diag(sigmas[told]), sigmas[told[0]])):
            yield name, agreed
