"""The scan of runs or of uneven times, from the observations to its peaks and their aliases."""

from collections.abc import Iterator

import numpy as np

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    doubts_among,
    note,
    without_doubts,
)
from microscope_core.data.noise import SeriesEvent
from microscope_core.data.problem import Problem
from microscope_core.data.progress import Progress
from microscope_core.data.scan import DETECTION_FALSE_ALARM, Peak, Scan
from microscope_core.errors import AnalysisError, InputError
from microscope_core.numerics.regression import Regression
from microscope_core.series.cleaning.events import describe_events
from microscope_core.series.methods import Fitter, choose_methods
from microscope_core.series.observations import Observations
from microscope_core.series.pipeline import Steps
from microscope_core.series.runs.joint import (
    build_part_problems,
    diagnostic_with_run_names,
    events_in_part,
    fit_part_with_levels,
    prefix_run_names,
    unused_run_warnings,
)
from microscope_core.series.scan.any_times.lines import Lines
from microscope_core.series.scan.any_times.search import Trials, search_lines, towering_lines
from microscope_core.series.scan.any_times.sweep import OVERSAMPLING, Clock, Sweep
from microscope_core.series.scan.any_times.weighting import WeightedPart
from microscope_core.series.scan.line_fit import NOTHING_LEFT
from microscope_core.series.scan.line_search import ONLY_ROUNDING, not_converged, too_many_lines
from microscope_core.series.scan.periodogram import MAIN_LOBE, Equations
from microscope_core.series.scan.statistics import LISTED, MOST_LISTED, local_maxima, upper_limits
from microscope_core.times.timeline import Timeline

# The limits on a search: its frequencies, for their memory; and those times the uneven samples, for half a minute.
MOST_FREQUENCIES, MOST_UNEVEN_CELLS = 10_000_000, 2e9
# If a list of frequencies lies beyond those, lines are sought in a token range of so many bins.
_FEWEST_BINS = 16
# So few frequencies are each solved exactly. Among more, the doubtful and the listed are, up to so many samples in all.
_ALL_EXACT, _EXACT_SAMPLES = 64, 1 << 19
# An alias is listed if it has this share of its line's χ², twice a plain sidelobe's; and at most so many of them.
_LEAST_ALIAS, _MOST_ALIASES = 0.1, 12
# The chance that an alias is the true line: over the first it is noted, and over the second the scan is doubted.
_ALIAS_ODDS = (0.001, 0.05)


def scan_any_times(
    observations: Observations,
    problem: Problem,
    wanted: Floats | None,
    band: tuple[float, float],
    how: tuple[Fitter, Steps, np.random.Generator],
    progress: Progress,
) -> Scan:
    (fitter, steps, rng), timeline = how, observations.timeline
    highest = band[1] if wanted is None else float(wanted.max())
    clock = _clock(timeline, problem, highest, must_reach=wanted is None)
    events: dict[Sweep, list[SeriesEvent]] = {}

    def learnt(beside_lines: Problem, fitter: Fitter = fitter, steps: Steps = steps) -> Sweep:
        seen: list[SeriesEvent] = []
        parts = []
        for posed in build_part_problems(observations, beside_lines, fitter, long_apart=True):
            if beside_lines is problem and Regression.of(posed.problem).noise_free:
                raise AnalysisError(prefix_run_names(posed.part, NOTHING_LEFT))
            levelled = fit_part_with_levels(posed, fitter, steps, rng)
            parts.append(WeightedPart.of(posed, levelled, fitter, rng, clean=steps.clean))
            seen += events_in_part(posed, levelled, observations, cleaned=steps.clean)
        events[sweep := Sweep.of(clock, parts, problem)] = seen
        return sweep

    given = fitter.declares("knows_noise") or timeline.highest_frequency == np.inf
    progress("Learning the noise", 0, 1)
    towering = (
        () if given else towering_lines(learnt(problem, choose_methods(None, None, {}, noise="white")[0], Steps()))
    )
    lines, more = search_lines(problem, learnt, towering, progress, given=given)
    equations = _on_grid(lines, band) if wanted is None else _beside_lines(lines, wanted, len(wanted) <= _ALL_EXACT)
    frequencies, trials = equations.cycles, Trials.of(lines, equations.cycles)
    listed = _listed(lines, equations, trials)
    if len(frequencies) > _ALL_EXACT:
        doubtful = np.flatnonzero(equations.chi2 == 0)[::-1][: _EXACT_SAMPLES // len(problem.y)]
        again = np.union1d(listed[:_ALL_EXACT], doubtful)
        equations.replace(again, _beside_lines(lines, frequencies[again], True))
    peaks = sorted(_peaks(lines, equations.part(listed), trials), key=lambda peak: -peak.snr)
    aliases, diagnostics = _aliases(lines, trials, peaks, frequencies)
    parts = lines.sweep.parts
    for part in parts:
        if part.fit.converged:
            diagnostics += [
                diagnostic_with_run_names(part.posed.part, one) for one in doubts_among(part.fit.diagnostics)
            ]
        diagnostics += without_doubts(part.fit.diagnostics)
    if not all(part.noise.converged and part.fit.converged for part in parts):
        diagnostics.append(not_converged())
    diagnostics += describe_events(events[lines.sweep], observations.describe_sample)
    if more:
        diagnostics.append(too_many_lines(len(lines.lines)))
    if lines.leave_only_rounding:
        diagnostics.append(ONLY_ROUNDING)
    if clock.top < max(timeline.fs / 2, frequencies.max()) * (1 - 1e-6):
        message = f"Lines were sought only up to {clock.top:.4g}. Any beyond count as noise, and may show as aliases."
        diagnostics.append(note(Code.COVERAGE, message))
    diagnostics += unused_run_warnings(observations, [part.posed for part in parts])
    solved = equations.solved()
    return Scan(
        frequencies=frequencies,
        values=solved.values,
        sigmas=solved.sigmas,
        amplitudes=solved.amplitudes,
        upper_limits=upper_limits(solved.chi2, solved.dof, solved.strengths[0]),
        false_alarm=trials.chances(solved.chi2, solved.dof),
        peaks=(*peaks, *aliases),
        diagnostics=tuple(diagnostics),
    )


def _clock(timeline: Timeline, problem: Problem, highest: float, *, must_reach: bool) -> Clock:
    """Lines are sought up to the usual Nyquist frequency if that can be paid for, since any of them has aliases."""
    times = timeline.times.values - timeline.times.values[0]
    runs = [run.points for run in timeline.runs if run.spacing == "uneven"]
    uneven = sum(np.count_nonzero(problem.valid[own]) for own in runs or [slice(None)] * (not timeline.runs))
    most = min(MOST_FREQUENCIES, MOST_UNEVEN_CELLS / max(uneven, 1)) / (OVERSAMPLING * times.max())
    highest = min(highest, timeline.highest_frequency) if highest < np.inf else timeline.fs / 2
    if must_reach and highest > most:
        raise InputError(
            f"A scan up to {highest:.4g} has {OVERSAMPLING * times.max() * highest:,.0f} frequencies; the limit is "
            f"{MOST_FREQUENCIES:,}, and {MOST_UNEVEN_CELLS:,.0f} over the number of uneven samples. Give --highest "
            f"{0.99 * most:.3g} or less, or a list of frequencies (frequencies= in Python)."
        )
    tops = (max(highest, timeline.fs / 2), timeline.fs / 2, highest, _FEWEST_BINS / times.max())
    return Clock(times, next(top for top in tops if top <= most or top is tops[-1]))


def _nearest_lines(lines: Lines, frequencies: Floats) -> Indices:
    """The line in whose main lobe each frequency lies, or −1."""
    nearest, least = np.full(len(frequencies), -1), np.full(len(frequencies), MAIN_LOBE / 2)
    for index, line in enumerate(lines.lines):
        distances = np.abs(frequencies - line.frequency) * lines.sweep.clock.span
        nearest[distances < least], least = index, np.minimum(least, distances)
    return nearest


def _beside_lines(lines: Lines, frequencies: Floats, exactly: bool) -> Equations:
    """Each with every line fitted, but the one in whose main lobe it lies."""
    whole = frequencies is lines.sweep.clock.frequencies
    equations = lines.on_grid if whole else lines.equations(frequencies, exactly=exactly)
    equations, nearest = equations.part(np.arange(len(frequencies))), _nearest_lines(lines, frequencies)
    for line in np.unique(nearest[nearest >= 0]).tolist():
        own = np.flatnonzero(nearest == line)
        equations.replace(own, lines.equations(frequencies[own], line, exactly=len(own) <= _ALL_EXACT))
    return lines.calibrated(equations)


def _on_grid(lines: Lines, band: tuple[float, float]) -> Equations:
    """With the nearest frequency moved onto each line."""
    clock, equations = lines.sweep.clock, _beside_lines(lines, lines.sweep.clock.frequencies, False)
    if len(found := np.array([line.frequency for line in lines.lines])):
        places = (np.rint(found / clock.frequencies[0]).astype(np.intp) - 1).clip(0, len(clock.frequencies) - 1)
        equations.replace(places, _beside_lines(lines, found, True))
    lowest = max(band[0], min(0.999 / clock.span, found.min(initial=np.inf)))
    if not len(chosen := np.flatnonzero((equations.cycles >= lowest) & (equations.cycles <= band[1]))):
        raise InputError(
            f"No frequency lies from {band[0]:g} to {band[1]:g}. The series has those from {1 / clock.span:.4g} to "
            f"{clock.top:.4g}."
        )
    return equations.part(chosen)


def _listed(lines: Lines, equations: Equations, trials: Trials) -> Indices:
    """The highest first. Of those within a main lobe, the highest stands for all."""
    chosen: list[int] = []
    chi2 = equations.chi2
    places = np.flatnonzero((trials.chances(chi2) < LISTED) | (chi2 == chi2.max()))
    for place in places[np.argsort(-chi2[places])][: 50 * MOST_LISTED].tolist():
        apart = np.abs(equations.cycles[chosen] - equations.cycles[place]) * lines.sweep.clock.span
        if chi2[place] > 0 and len(chosen) < MOST_LISTED and np.all(apart > MAIN_LOBE):
            chosen.append(place)
    return np.array(chosen, np.intp)


def _peaks(lines: Lines, equations: Equations, trials: Trials, image_of: float | None = None) -> Iterator[Peak]:
    solved, nearest = equations.solved(), _nearest_lines(lines, equations.cycles)
    times, weights = lines.sweep.clock.times, lines.sweep.precisions
    spread = 2 * np.pi * np.sqrt(weights @ (times - weights @ times) ** 2)
    chances, sigmas = trials.chances(solved.chi2, solved.dof), solved.amplitude_sigmas()
    for index in np.flatnonzero(solved.chi2 > 0):
        snr = float(np.sqrt(solved.chi2[index]))
        yield Peak(
            frequency=float(equations.cycles[index]),
            frequency_sigma=lines.frequency_sigma(nearest[index]) if nearest[index] >= 0 else float(1 / (spread * snr)),
            amplitude=float(solved.amplitudes[index]),
            sigma=float(sigmas[index]),
            snr=snr,
            false_alarm=float(chances[index]),
            image_of=image_of,
        )


def _aliases(lines: Lines, trials: Trials, peaks: list[Peak], searched: Floats) -> tuple[list[Peak], list[Diagnostic]]:
    """What a periodogram that had not fitted a line would show of it; and notes and doubts on which is the true one."""
    diagnostics: list[Diagnostic] = []
    clock, found = lines.sweep.clock, []
    significant = np.array([peak.frequency for peak in peaks if peak.false_alarm < DETECTION_FALSE_ALARM])
    for index, line in enumerate(lines.lines):
        chi2 = lines.equations(clock.frequencies, index).chi2 * (_nearest_lines(lines, clock.frequencies) < 0)
        own = lines.equations(np.array([line.frequency]), index, exactly=True)
        places = local_maxima(chi2)
        places = places[(chi2[places] > _LEAST_ALIAS * own.chi2) & (chi2[places] > 2 * lines.on_grid.chi2[places])]
        places = places[(chi2[places - 1] > 0) & (chi2[np.minimum(places + 1, len(chi2) - 1)] > 0)]
        if not len(places):
            continue
        rivals, heights = lines.summits(chi2 * np.isin(np.arange(len(chi2)), places), index)
        odds = np.exp(((heights - own.chi2) * lines.calibrated(own).whole / own.whole / 2).clip(max=50)).sum()
        if odds / (1 + odds) > _ALIAS_ODDS[0] and index in _nearest_lines(lines, significant):
            message = (
                f"The line at {line.frequency:.9g} may be at one of its aliases instead, such as {rivals[0]:.9g}, with "
                f"a chance of {odds / (1 + odds):.1%}. The error of its frequency does not allow for that."
            )
            diagnostics.append(
                Diagnostic(Code.ALIAS, "doubt" if odds / (1 + odds) > _ALIAS_ODDS[1] else "warning", message)
            )
        highest = clock.frequencies[places[: 50 * _MOST_ALIASES]]
        shown = [at for at in highest if np.abs(searched - at).min() * clock.span < MAIN_LOBE / 2]
        if shown:
            equations = lines.calibrated(lines.equations(np.array(shown[:_MOST_ALIASES]), index, exactly=True))
            found += [
                peak for peak in _peaks(lines, equations, trials, float(line.frequency)) if peak.false_alarm < LISTED
            ]
    return sorted(found, key=lambda peak: -peak.snr)[:MOST_LISTED], diagnostics
