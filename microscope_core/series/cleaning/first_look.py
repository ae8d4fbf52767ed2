"""One look at a fit's residual for outliers, steps and changing noise, and the searches that start from it."""

import numpy as np
from attrs import evolve

from microscope_core.data.problem import Fit, Problem
from microscope_core.series.cleaning import glitches, leaps, noise_level
from microscope_core.series.cleaning.findings import Findings
from microscope_core.series.cleaning.peaks import Output, separate_peaks, sure_threshold
from microscope_core.series.cleaning.residual import END_TAPER, Residual
from microscope_core.series.cleaning.search import FALSE_ALARM, FEWEST_SAMPLES, Targets, search, short_precision
from microscope_core.series.cleaning.shapes import STEP, MatchedFilter, Shape

# A longer series is not filled again round its circle, but tapered at its ends, where only loud outliers then show.
_LONGEST_REFILLED = 20_000
_LEAST_BESIDE_LOUDEST = 0.2


def first_look(problem: Problem, fit: Fit | None, targets: Targets) -> Findings:
    """The loudest things hide the others, so there may be more than it finds."""
    if np.count_nonzero(problem.valid) < FEWEST_SAMPLES:
        return Findings()
    tapered = np.zeros(len(problem.y), bool)
    if len(problem.y) > _LONGEST_REFILLED and fit is not None and fit.residuals is not None and fit.dof:
        residual = Residual.of_filled(problem, fit.residuals, fit.noise)
        tapered[: 2 * END_TAPER] = tapered[-2 * END_TAPER :] = True
    else:
        residual = Residual.of(problem, fit)
    if residual is None:
        return Findings()
    samples, precision = residual.samples, short_precision(residual)
    impulse = Output.of(MatchedFilter.of(Shape(), precision), residual)
    step = Output.of(MatchedFilter.of(STEP, precision), residual, impulse.loudness)
    threshold = sure_threshold(samples, 1, FALSE_ALARM)
    peaks = separate_peaks([(output, threshold, threshold) for output in (step, impulse)])
    # A loud outlier bends the fit and the spectrum, which makes false ones of its own.
    peaks = [peak for peak in peaks if abs(peak.z) > _LEAST_BESIDE_LOUDEST * abs(peaks[0].z)]
    steps = [
        evolve(leaps.leap_at(peak), size=peak.amplitude)
        for peak in peaks
        if peak.output is step and not tapered[peak.place]
    ]
    found = Findings(
        leaps=tuple(steps) if targets.leaps else (),
        glitches=tuple(glitches.glitch_at(peak, samples) for peak in peaks if peak.output is impulse),
    )
    if not targets.noise:
        return found
    ignored = tapered | ~found.valid(np.ones(samples, bool), targets.clipped)
    bands = list(noise_level.band_powers(residual, targets.frequency, None, ignored))
    return evolve(found, stretches=noise_level.stretches_for_weighting(bands, samples))


def full_search(problem: Problem, fit: Fit | None, targets: Targets) -> Findings:
    """The search of a session, which starts with the loudest outliers masked."""
    return _search_after(first_look(problem, fit, targets), problem, fit, targets)


def brief_search(problem: Problem, fit: Fit | None, targets: Targets) -> Findings:
    """One look; but if that finds anything in a short series, all that the search finds."""
    found = first_look(problem, fit, targets)
    if found.is_empty or len(problem.y) > _LONGEST_REFILLED:
        return found
    return _search_after(found, problem, fit, targets)


def _search_after(seen: Findings, problem: Problem, fit: Fit | None, targets: Targets) -> Findings:
    return search(problem, fit, evolve(targets, given=Findings(glitches=seen.glitches)))[0]
