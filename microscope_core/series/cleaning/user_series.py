"""Cleaning a user's series, where nothing is known of what is noise and what does not belong.

Outliers of either sign move an answer at random. Masking one tail of skewed noise moves it one way, and so does
weighting down the stretches in which that tail shows. So each cleaned answer is held against the plain one.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    add_diagnostics,
    doubt,
    doubts_first,
    note,
    warning,
)
from microscope_core.data.problem import Fit, Problem
from microscope_core.errors import AnalysisError, PluginError
from microscope_core.series.checking import residuals_of, significance, typical_frequencies
from microscope_core.series.cleaning import noise_level
from microscope_core.series.cleaning.clean_fit import CleanFit, Detections, Estimate, fit_with_findings
from microscope_core.series.cleaning.findings import Findings, Glitch
from microscope_core.series.cleaning.first_look import findings_in
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.search import FALSE_ALARM
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.noise.slow_parameters import slow_columns
from microscope_core.series.noise.weights import weights_of

# In σ. Events of one sign reach this from eight on; others, by chance, once in 150 parameters.
_MOVED = 2.8
# Events are the noise's own tail if half of them stand under this many times the threshold.
_TAIL = 2.0
# Signals within this factor in frequency share a band; and weights that differ by under the second are the same.
_SAME_BAND, _SAME_WEIGHTS = 3.0, 1.15
_UNSETTLED = "The cleaning did not come to an end, so it dealt with the loudest events only. Look at them with --plot."
_FAILED = "The series could not be fitted once it was cleaned, so it was not cleaned. Look at it with --plot."
_SKEWED = (
    "The noise is skewed or comes in bursts: cleaning away its own tail would have moved {} by more than chance. "
    "So that was not done."
)


@frozen
class GridCleaning:
    """A `Cleaning` for a user's evenly sampled series. Unless `clean` is true, what it detects is only reported."""

    clean: bool

    def detect(self, problem: Problem, estimate: Estimate) -> Detections:
        """Fit the series as it is, and search that fit's residual."""
        fit = estimate(problem)
        findings, residual = findings_in(problem, fit, thorough=self.clean)
        return Detections(findings, fit, residual)

    def estimate(self, problem: Problem, detections: Detections, estimate: Estimate) -> CleanFit:
        """Return the fit that allows for the detections, or the first fit if they are not to be acted on."""
        assert detections.fit is not None
        if detections.residual is None:
            return CleanFit(problem, detections.fit, detections.findings)
        done = _cleaned_fit(problem, detections.fit, detections.findings, detections.residual, estimate)
        return warn_if_unsettled(done, detections.findings)


def warn_if_unsettled(done: CleanFit, findings: Findings) -> CleanFit:
    """Return the fit with a warning if the search that gave these findings did not finish."""
    if findings.settled:
        return done
    return evolve(done, fit=add_diagnostics(done.fit, warning(Code.CLEANING, _UNSETTLED)))


def _cleaned_fit(problem: Problem, plain: Fit, findings: Findings, residual: Residual, estimate: Estimate) -> CleanFit:
    """`residual` is what the search left. The problem's drift is to be refitted, and so is not weighted here."""
    frequencies, notes = typical_frequencies(plain, problem), []
    plain_done = CleanFit(problem, plain, Findings())
    first: tuple[CleanFit, list[str]] | None = None
    for milder, weighted in _ever_milder(findings):
        try:
            done = _by_band(plain_done, milder, residual if weighted else None, frequencies, estimate, findings)
        except AnalysisError as error:
            if isinstance(error, PluginError) or not plain.converged:
                raise
            done = evolve(plain_done, fit=evolve(plain, converged=False))
        if plain.converged and not done.fit.converged:
            return evolve(plain_done, fit=add_diagnostics(plain, warning(Code.CLEANING, _FAILED)))
        if not (moved := _moved(problem, plain, done)) or not _are_a_tail(milder.glitches):
            break
        first = first or (done, moved)
        notes = [note(Code.CLEANING, _SKEWED.format(", ".join(first[1])))]
    fit = add_diagnostics(done.fit, *notes)
    return evolve(done, fit=_doubted_for(moved, fit, plain))


def doubted_if_moved(problem: Problem, plain: Fit, done: CleanFit) -> Fit:
    """For a cleaning that has no milder form."""
    return _doubted_for(_moved(problem, plain, done), done.fit, plain)


def _doubted_for(moved: Sequence[str], fit: Fit, plain: Fit) -> Fit:
    if not moved:
        return fit
    uncleaned = ", ".join(f"{name} = {plain.values[plain.names.index(name)]:.4g}" for name in moved)
    message = (
        f"The cleaning moves {', '.join(moved)} by more than masking noise could, so the fit is not to be trusted "
        f"unless you know that those events do not belong to the series. Without it, {uncleaned}."
    )
    return add_diagnostics(fit, doubt(Code.CLEANING, message))


def _ever_milder(findings: Findings) -> Iterator[tuple[Findings, bool]]:
    """All that was found, and the levels of the noise; then only what stands beyond the tail; then the steps alone."""
    leaps, far = findings.leaps, _beyond_the_tail(findings.glitches)
    if findings.settled:
        yield findings, True
    yield from ((milder, False) for milder in dict.fromkeys([Findings(leaps, far), Findings(leaps), Findings()]))


def _are_a_tail(glitches: Sequence[Glitch]) -> bool:
    heights = [glitch.significance for glitch in glitches]
    return len(heights) < _MOVED**2 or bool(np.median(heights) < _TAIL * min(heights))


def _beyond_the_tail(glitches: Sequence[Glitch]) -> tuple[Glitch, ...]:
    """Those that an exponential tail, with the others' median, would give by chance in one series of a hundred."""
    if len(glitches) < _MOVED**2:  # too few to tell a tail by
        return tuple(glitches)
    heights = np.array([glitch.significance for glitch in glitches])
    reach = heights.min() + (np.median(heights) - heights.min()) * np.log2(len(heights) / FALSE_ALARM)
    return tuple(glitch for glitch in glitches if glitch.significance > reach)


def _moved(problem: Problem, plain: Fit, done: CleanFit) -> list[str]:
    """A step changes what an offset or a trend means, so then those are not judged.

    Each step moves the others as one event does, however long it lasts. So the steps are judged apart from the masks.
    """
    count, residuals, weights = len(problem.names), residuals_of(plain, problem), weights_of(plain, problem)
    changes, moves = weights_of(done.fit, done.problem)[:count] - weights, plain.values - done.fit.values[:count]
    steps = done.problem.design[:, count:] * done.fit.values[count:] * problem.valid[:, None]
    if done.findings.leaps:
        residuals = residuals + np.where(problem.valid, problem.design @ moves - steps.sum(axis=1), 0.0)
    redefined = slow_columns(problem) if done.findings.leaps else ()

    def beyond_chance(index: int) -> bool:
        by_steps, masked = weights[index] @ steps, done.findings.glitches or done.findings.stretches
        by_masks = significance(changes[index] * residuals) if masked else 0.0
        return bool(by_masks > _MOVED or abs(by_steps.sum()) > _MOVED * np.linalg.norm(by_steps))

    return [
        name
        for index, name in enumerate(problem.names)
        if index not in redefined and abs(moves[index]) > done.fit.sigmas[index] / 2 and beyond_chance(index)
    ]


def _by_band(
    plain: CleanFit,
    findings: Findings,
    residual: Residual | None,
    frequencies: Floats,
    estimate: Estimate,
    searched: Findings,
) -> CleanFit:
    """Each parameter from a fit that is weighted by the noise at its own frequencies; unweighted without `residual`."""
    problem, samples = plain.problem, len(plain.problem.y)
    targets = Targets(clipped=np.zeros(samples, bool))
    fits: list[CleanFit] = []
    owners, listed, slow_scale = np.zeros(len(frequencies), np.intp), evolve(findings, stretches=()), None
    for band in _bands(frequencies, problem):
        own = evolve(findings, stretches=())
        if residual is not None:
            powers = noise_level.band_powers(residual, frequencies[band].min(), searched.noise_scale(samples), None)
            own = evolve(findings, stretches=noise_level.stretches_for_weighting(list(powers), samples))
        listed = listed if listed.stretches else own
        if band[0] in problem.drift:
            slow_scale, own = own.noise_scale(samples), evolve(own, stretches=())
        alike = [index for index, one in enumerate(fits) if _are_alike(one.noise_scale, own.noise_scale(samples))]
        if not alike:
            untouched = CleanFit(problem, plain.fit, own)
            fits.append(untouched if own.is_empty else fit_with_findings(problem, estimate, targets, own))
        owners[band] = alike[0] if alike else len(fits) - 1
    main = fits[0]
    owners = np.pad(owners, (0, len(main.fit.values) - len(owners)))

    def gathered(of: Callable[[CleanFit], Floats]) -> Floats:
        return np.array([of(fits[owner])[index] for index, owner in enumerate(owners)])

    scales = gathered(lambda one: one.fit.sigmas) / np.maximum(main.fit.sigmas, np.finfo(float).tiny)
    values = gathered(lambda one: one.fit.values)
    fit = evolve(
        main.fit,
        values=values,
        covariance=main.fit.covariance * np.outer(scales, scales),
        weights=gathered(lambda one: weights_of(one.fit, one.problem)),
        residuals=None
        if main.fit.residuals is None
        else main.fit.residuals + main.problem.design @ (main.fit.values - values),
        converged=all(one.fit.converged for one in fits),
        diagnostics=doubts_first(diagnostic for one in fits for diagnostic in one.fit.diagnostics),
    )
    return CleanFit(main.problem, fit, listed, slow_scale=slow_scale)


def _bands(frequencies: Floats, problem: Problem) -> list[list[int]]:
    """The parameters in groups: the drift, and then the others by their frequency."""
    bands: list[list[int]] = []
    for index in (int(index) for index in np.argsort(frequencies) if index not in problem.drift):
        if not bands or frequencies[index] > _SAME_BAND * frequencies[bands[-1][0]]:
            bands.append([])
        bands[-1].append(index)
    return [list(problem.drift), *bands] if problem.drift else bands


def _are_alike(one: Floats | None, other: Floats | None) -> bool:
    logarithms = np.log((1.0 if one is None else one) / (1.0 if other is None else other))
    return bool(np.std(logarithms) < np.log(_SAME_WEIGHTS) / 2)
