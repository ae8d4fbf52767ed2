"""The first part of each round of `search`: looking in a fit's residual for disturbances that drift or oscillate.

Four kinds are tried in this order, since each would otherwise be mistaken for the next:

1. A warm-up drift, which is a sum of exponential decays.
2. Harmonics of the satellite's orbital frequency, which are subtracted from the series.
3. Spectral lines at known frequencies.
4. Unidentified lines near a signal, and lines whose amplitude or phase changes slowly.

A "signal" is a sinusoid that the fit is there to measure. A frequency bin is 1 / duration wide.
"""

import math

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Floats
from microscope_core.series.cleaning.decimation import DecimatedResidual
from microscope_core.series.cleaning.detections import RESOLUTION_BINS, Detections, NuisanceLine
from microscope_core.series.cleaning.known_lines import detect_known_lines
from microscope_core.series.cleaning.orbit_harmonics import (
    MAX_HARMONICS,
    MIN_ORBITS,
    estimate_harmonics,
    harmonics_near_signals,
)
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.cleaning.unidentified_lines import FIT_BINS, SEARCH_BINS, refine_lines
from microscope_core.series.cleaning.warm_up import update_decays

# In σ. A constant line whose amplitude ends at or under this is dropped, as other insignificant regressors are.
_MIN_LINE_SIGNIFICANCE = 3.0
# In bins. A line this near to a harmonic stays in phase with it over the series, and is taken to be that harmonic.
_SAME_FREQUENCY_BINS = 0.1


def update_slow_terms(residual: Residual, known: Detections, targets: Targets, *, more_decays: bool) -> Detections:
    """Return the detections with the first of the four kinds that needs a change updated, or else unchanged.

    known: the detections that `residual` already allows for.
    more_decays: whether the warm-up may still be changed.
    """
    scale = known.noise_scale(residual.samples)
    duration = residual.samples / residual.fs
    if targets.warm_up and more_decays:
        decays = update_decays(residual, known.decays, scale)
        if decays != known.decays:
            return evolve(known, decays=decays)
    if targets.orbital_frequency and duration * targets.orbital_frequency >= MIN_ORBITS:
        updated = _update_harmonics(residual, known, targets, scale)
        if updated is not None:
            return updated
    return _update_lines(residual, known, targets, scale)


def _update_harmonics(
    residual: Residual, known: Detections, targets: Targets, scale: Floats | None
) -> Detections | None:
    """Return the detections with new orbital harmonics, or None if the harmonics need no change.

    The harmonics beside the main signal also become fitted lines. They replace all earlier lines on a harmonic.

    scale: the relative noise amplitude by which the residual has been divided, if any.
    """
    duration = residual.samples / residual.fs
    decimated = DecimatedResidual.of(residual, MAX_HARMONICS * targets.orbital_frequency, scale)
    # What the regressors of lines have absorbed at the harmonics is part of the periodic disturbance, so put it back.
    decimated = evolve(decimated, values=decimated.values + _fitted_lines_on_harmonics(decimated, known, residual))
    harmonics = estimate_harmonics(
        decimated, known.harmonics, targets.orbital_frequency, targets.signals, targets.lines.values()
    )
    if harmonics is None or harmonics == known.harmonics:
        return None
    lines = [line for line in known.lines if not _is_on_harmonic(line, harmonics.frequency, duration)]
    for label, frequency in harmonics_near_signals(harmonics, targets.signals[:1], duration).items():
        lines.append(NuisanceLine(label, frequency))
    return evolve(known, harmonics=harmonics, lines=tuple(lines))


def _update_lines(residual: Residual, known: Detections, targets: Targets, scale: Floats | None) -> Detections:
    """Return the detections with new lines at known frequencies or, if there are none, with the lines refined.

    scale: the relative noise amplitude by which the residual has been divided, if any.
    """
    frequencies = [*targets.lines.values(), *targets.signals]
    if not frequencies:
        return known
    duration = residual.samples / residual.fs
    highest = max(frequencies) + 2 * (SEARCH_BINS + FIT_BINS) / duration
    decimated = DecimatedResidual.of(residual, highest, scale)
    not_yet_fitted = {
        label: frequency
        for label, frequency in targets.lines.items()
        if all(abs(frequency - line.frequency) * duration > RESOLUTION_BINS for line in known.lines)
    }
    new_lines = detect_known_lines(decimated, not_yet_fitted)
    if new_lines:
        return evolve(known, lines=(*known.lines, *new_lines))
    if not targets.signals:
        return known
    return evolve(known, lines=refine_lines(decimated, known.lines, residual.values, targets.signals))


def measure_slow_terms(detections: Detections, residual: Residual) -> Detections:
    """Return the detections with the fitted size, in the series' unit, and the significance of each line and decay.

    The lines are sorted by frequency. An insignificant line is dropped, since it may only have stood in for a step that
    was fitted later. It stays if its amplitude changes with time, or if orbital harmonics are subtracted.
    """
    observed_time = np.count_nonzero(residual.valid) / residual.fs
    values = residual.values
    lines = []
    for line in sorted(detections.lines, key=lambda line: line.frequency):
        cosine_name, sine_name = line.names[:2]
        amplitude = math.hypot(values[cosine_name], values[sine_name])
        # A sinusoid's amplitude has the variance S(f) / T, for a one-sided noise spectrum S and an observed time T.
        sigma = math.sqrt(residual.noise.spectrum(line.frequency) / observed_time)
        significance = amplitude / sigma
        if line.degree or detections.harmonics or significance > _MIN_LINE_SIGNIFICANCE:
            lines.append(evolve(line, amplitude=amplitude, significance=significance))
    decays = [
        evolve(decay, size=values[decay.names[0]], significance=residual.significance(decay.names))
        for decay in detections.decays
    ]
    return evolve(detections, lines=tuple(lines), decays=tuple(decays))


def _is_on_harmonic(line: NuisanceLine, fundamental: float, duration: float) -> bool:
    """Return whether the line is constant and lies on a multiple of `fundamental` Hz. `duration` is in seconds."""
    bins_from_harmonic = abs(math.remainder(line.frequency, fundamental)) * duration
    return not line.degree and bins_from_harmonic < _SAME_FREQUENCY_BINS


def _fitted_lines_on_harmonics(decimated: DecimatedResidual, known: Detections, residual: Residual) -> Floats:
    """Return the sum of the fitted lines that lie on known harmonics, sampled and weighted like `decimated.values`."""
    total = np.zeros(len(decimated.values))
    for line in known.lines:
        if known.harmonics and _is_on_harmonic(line, known.harmonics.frequency, decimated.duration):
            columns = line.columns(decimated.samples, decimated.fs, decimated.positions)
            total += sum(residual.values[name] * column for name, column in columns)
    return total * decimated.weights
