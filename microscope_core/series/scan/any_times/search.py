"""Finding the lines, strongest first. The noise is learnt again beside them, since it has taken some of their power."""

from collections.abc import Callable, Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import special

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.problem import Problem
from microscope_core.data.progress import Progress
from microscope_core.data.scan import DETECTION_FALSE_ALARM
from microscope_core.numerics.smoothing import without_lines
from microscope_core.series.runs.single_runs import line_width
from microscope_core.series.scan.any_times.lines import RIVAL, Line, Lines
from microscope_core.series.scan.any_times.sweep import Sweep
from microscope_core.series.scan.periodogram import MAIN_LOBE
from microscope_core.series.scan.statistics import false_alarm, local_maxima

# A peak that is not significant may be so once the noise is learnt without it. That is tried if it could have the
# first of these chances. It is kept at the second, since the noise is then short of its highest peak.
_WORTH_TRYING, _WORTH_KEEPING = 0.3, 0.01
# As many lines as have this many frequencies and samples in all, within these bounds, and with so many samples each.
_FITTED_VALUES, _MOST_LINES, _SAMPLES_PER_LINE = 1e7, (5, 30), 12
# A line towers if it has this ratio to the median χ² within so many of a run's bins.
_TOWERING, _SURROUNDINGS = 300.0, 20


@frozen
class Trials:
    """A search of `count` frequencies that span `width` resolutions. alias: the highest of the window's other peaks."""

    count: int
    width: float
    alias: float

    @classmethod
    def of(cls, lines: Lines, frequencies: Floats) -> "Trials":
        times, weights, window = lines.sweep.clock.times, lines.sweep.precisions, np.abs(np.r_[1, lines.window])
        spread = np.sqrt(4 * np.pi * weights @ (times - weights @ times) ** 2)
        others = local_maxima(window)
        others = others[(others > 0) & (others * lines.sweep.clock.frequencies[0] < np.ptp(frequencies) / 4)]
        alias = 0.0
        if len(others) and others[0] < len(window) - 1:
            low, top, high = window[others[0] - 1 : others[0] + 2]
            alias = min(top + (high - low) ** 2 / (8 * (2 * top - low - high)), 0.9999)
        return cls(len(frequencies), float(np.ptp(frequencies) * spread), alias)

    def chances(self, chi2: Floats, dof: Indices | int = 2) -> Floats:
        """Noise that passes a level at one frequency often does so at its alias too, which is then no second trial."""
        alone = special.erf(np.sqrt(np.maximum(chi2, 1) / 2 * (1 - self.alias) / (1 + self.alias)))
        return false_alarm(chi2, dof, self.count, self.width * alone)


def towering_lines(white: Sweep) -> tuple[Line, ...]:
    """Found in white noise. A spectrum could not be learnt beside them, or only slowly."""
    found, frequencies = Lines.of(white, [], given=True), white.clock.frequencies
    longest = max(np.ptp(white.clock.times[run.points]) for part in white.parts for run in part.posed.part.runs)
    reach = int(_SURROUNDINGS / (longest * frequencies[0]))
    while len(found.lines) < _MOST_LINES[0] and not found.leave_only_rounding:
        chi2 = found.on_grid.chi2
        best = int(np.argmax(chi2))
        near = chi2[max(best - reach, 0) : best + reach]
        if best < reach / 4 or chi2[best] < _TOWERING * np.median(near) or not chi2[best]:
            break
        found = found.with_line(float(found.summits(chi2)[0][0]))
    # This noise still holds the lines themselves, so their σ says nothing of how finely they must be tuned.
    return Lines.of(white, found.lines, given=True, mistuned=0.0).lines if found.lines else ()


def search_lines(
    problem: Problem, learnt: Callable[[Problem], Sweep], known: Sequence[Line], progress: Progress, *, given: bool
) -> tuple[Lines, bool]:
    """And whether more were left. given: the noise is a model."""
    found = Lines.anew(learnt(_with_lines(problem, known)), known, given=given)
    frequencies, spare = found.sweep.clock.frequencies, int(np.count_nonzero(problem.valid)) - len(found.sweep.basis)
    most = int(np.clip(_FITTED_VALUES / (len(frequencies) + len(problem.y)), *_MOST_LINES))
    most, trials = min(most, max(spare // _SAMPLES_PER_LINE - 1, 1)), Trials.of(found, frequencies)
    while True:
        more, on_trial = found, False
        while not on_trial and (candidate := _candidate(more, trials)):
            progress("Fitting the lines", len(more.lines), most)
            on_trial = not candidate[1]
            if len(more.lines) >= most or (on_trial and more is not found):
                on_trial = False
                break
            more = more.with_line(candidate[0])
        if more is found:
            return found, bool(candidate and candidate[1])
        more = Lines.anew(learnt(_with_lines(problem, more.lines)), more.lines, given=given)
        if on_trial:
            own = more.equations(np.array([more.lines[-1].frequency]), len(more.lines) - 1, exactly=True)
            if trials.chances(more.calibrated(own).chi2)[0] > _WORTH_KEEPING:
                return found, False
        found = more


def _candidate(lines: Lines, trials: Trials) -> tuple[float, bool] | None:
    """The likeliest frequency of one more line, and whether it is significant as the noise stands."""
    if lines.leave_only_rounding:
        return None
    clock = lines.sweep.clock
    free = lines.on_grid.chi2 * (clock.frequencies * clock.span > MAIN_LOBE)
    for line in lines.lines:
        free[np.abs(clock.frequencies - line.frequency) * clock.span < MAIN_LOBE / 2] = 0
    measured = 1 / lines.excess(clock.frequencies / (2 * clock.top))
    for factors, level in ((measured, DETECTION_FALSE_ALARM), (_without_peaks(lines), _WORTH_TRYING)):
        best = int(np.argmax(free * factors))
        # The noise's own ripples must not choose among a line's aliases, so the plain χ² does.
        rivals = free * (free * factors > free[best] * factors[best] / 2)
        if trials.chances(free[[best]] * factors[best] / RIVAL)[0] < level:
            frequencies, chi2 = lines.summits(rivals)
            if trials.chances(chi2[:1] * np.interp(frequencies[0], clock.frequencies, factors))[0] < level:
                return float(frequencies[0]), level == DETECTION_FALSE_ALARM
    return None


def _without_peaks(lines: Lines) -> Floats:
    """The factor on χ² if the spectrum's peaks are lines, which the runs' jumps of phase have made wide."""
    part = max(lines.sweep.parts, key=lambda part: len(part.points))
    spectrum, frequencies = part.noise.spectrum, lines.sweep.clock.frequencies
    if lines.given:
        return np.ones(len(frequencies))
    lineless = without_lines(spectrum, len(part.scale), part.noise.fs, line_width(part.posed))
    return spectrum(frequencies) / lineless(frequencies)


def _with_lines(problem: Problem, lines: Sequence[Line]) -> Problem:
    if not lines:
        return problem
    kinds = ("cos", "sin", "frequency")
    names = [f"line {number} ({kind})" for number in range(1, len(lines) + 1) for kind in kinds]
    design = np.hstack([problem.design, *(line.columns.T for line in lines)])
    return evolve(problem, design=design, names=(*problem.names, *names))
