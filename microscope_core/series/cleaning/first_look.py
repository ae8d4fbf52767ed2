"""One look at a fit's residual for outliers, steps and changing noise, and the searches that start from it."""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from microscope_core.data.accuracy import Accuracy, Work
from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.regression import Regression
from microscope_core.series.cleaning import glitches, leaps, noise_level
from microscope_core.series.cleaning.findings import Findings, cleaned, levelled
from microscope_core.series.cleaning.peaks import Output, separate_peaks, sure_threshold
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.search import (
    FALSE_ALARM,
    FEWEST_SAMPLES,
    ROUND_WORK,
    search,
    short_precision,
)
from microscope_core.series.cleaning.shapes import STEP, MatchedFilter, Shape
from microscope_core.series.cleaning.targets import Targets

_LEAST_BESIDE_LOUDEST = 0.2
# A search that nobody asked for gets this much work, a second or so. It is not begun unless that pays for so many
# rounds, and gives way to the first look if it does not end.
_UNASKED_WORK, _USUAL_ROUNDS = 6e7, 16

# With the residual that is left, if there was a search.
Found = tuple[Findings, Residual | None]


def findings_in(problem: Problem, fit: Fit, *, thorough: bool) -> Found:
    """In a user's series. thorough: they are to be dealt with, and not only noted."""
    look: Callable[[Problem, Fit | None, Targets], Found] = _full_search if thorough else _brief_search
    targets, stated = Targets(clipped=np.zeros(len(problem.y), bool)), problem.errors
    # The search must not starve the fit that follows it.
    accuracy = Accuracy.of(problem.design.shape, exact=False) if not problem.accuracy.exact else Accuracy()
    problem = evolve(problem, errors=None, accuracy=accuracy)
    if stated is None:
        return look(problem, fit, targets)
    # A step is one in the series itself, but an outlier is one beside its own stated error.
    scale = stated / np.median(stated[problem.valid])
    steps = Findings(leaps=look(problem, None, evolve(targets, noise=False))[0].leaps)
    found, left = look(levelled(cleaned(problem, steps, targets.clipped), scale), None, evolve(targets, leaps=False))
    outliers = tuple(evolve(one, size=one.size * scale[(one.start + one.stop) // 2]) for one in found.glitches)
    return evolve(found, leaps=steps.leaps, glitches=outliers), left


def _first_look(problem: Problem, fit: Fit | None, targets: Targets) -> Findings:
    """The loudest things hide the others, so there may be more than it finds."""
    residual = Residual.of(problem, fit) if np.count_nonzero(problem.valid) >= FEWEST_SAMPLES else None
    if residual is None:
        return Findings()
    samples, precision = residual.samples, short_precision(residual)
    impulse = Output.of(MatchedFilter.of(Shape(), precision), residual)
    step = Output.of(MatchedFilter.of(STEP, precision), residual, impulse.loudness)
    threshold = sure_threshold(samples, 1, FALSE_ALARM)
    peaks = separate_peaks([(output, threshold, threshold) for output in (step, impulse)])
    # A loud outlier bends the fit and the spectrum, which makes false ones of its own.
    peaks = [peak for peak in peaks if abs(peak.z) > _LEAST_BESIDE_LOUDEST * abs(peaks[0].z)]
    steps = [evolve(leaps.leap_at(peak), size=peak.amplitude) for peak in peaks if peak.output is step]
    found = Findings(
        leaps=tuple(steps) if targets.leaps else (),
        glitches=tuple(glitches.glitch_at(peak, samples) for peak in peaks if peak.output is impulse),
    )
    if not targets.noise:
        return found
    ignored = ~found.valid(np.ones(samples, bool), targets.clipped)
    bands = list(noise_level.band_powers(residual, targets.frequency, None, ignored))
    return evolve(found, stretches=noise_level.stretches_for_weighting(bands, samples))


def _full_search(problem: Problem, fit: Fit | None, targets: Targets) -> Found:
    """The search of a session, which starts with the loudest outliers masked, and falls back on them."""
    seen = _first_look(problem, fit, targets)
    found, residual = _search_after(seen, problem, fit, targets)
    return found if found.settled else evolve(seen, stretches=(), settled=False), residual


def _brief_search(problem: Problem, fit: Fit | None, targets: Targets) -> Found:
    """One look; but if that finds anything, all that the search finds, where that is cheap."""
    seen = _first_look(problem, fit, targets)
    if seen.is_empty or _USUAL_ROUNDS * (ROUND_WORK[0] * len(problem.y) + ROUND_WORK[1]) > _UNASKED_WORK:
        return seen, None
    found, _ = _search_after(seen, evolve(problem, accuracy=Accuracy(work=Work(_UNASKED_WORK))), fit, targets)
    return found if found.settled else seen, None


def _search_after(seen: Findings, problem: Problem, fit: Fit | None, targets: Targets) -> Found:
    if len(Regression.of(problem, free_offset=True).basis) > len(problem.names):
        offset = np.ones(len(problem.y)) if problem.offset is None else problem.offset
        design, names = np.column_stack([problem.design, offset]), (*problem.names, "an offset")
        problem, fit = evolve(problem, design=design, names=names), None
    return search(problem, fit, evolve(targets, given=Findings(glitches=seen.glitches)))
