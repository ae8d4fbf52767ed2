"""One round's look for what drifts or repeats: a warm-up, the multiples of the orbit, listed lines, and strays."""

import math

import numpy as np
from attrs import evolve

from microscope_core.series.cleaning import lines, repeating, strays
from microscope_core.series.cleaning.findings import RESOLVED, Findings, NuisanceLine
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.slow import SlowResidual
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.cleaning.warm_up import decays_in

# In σ.
_WORTH_KEEPING = 3.0


def with_slow_terms(residual: Residual, known: Findings, targets: Targets, *, more_decays: bool) -> Findings:
    """With the first kind that needs a change, since each would be taken for the next."""
    scale, duration = known.noise_scale(residual.samples), residual.samples / residual.fs
    if targets.drift and more_decays and (decays := decays_in(residual, known.decays, scale)) != known.decays:
        return evolve(known, decays=decays)
    if targets.orbit and duration * targets.orbit >= repeating.FEWEST_ORBITS:
        slow = SlowResidual.of(residual, repeating.MOST_MULTIPLES * targets.orbit, scale)
        whole = evolve(slow, values=slow.values + _lines_on_multiples(slow, known, residual))
        found = repeating.repeating_in(whole, known.repeating, targets.orbit, targets.signals, targets.lines.values())
        if found != known.repeating and found is not None:
            beside = repeating.multiples_beside(found, targets.signals[:1], duration)
            others = [line for line in known.lines if not _on_multiple(line, found.frequency, duration)]
            return evolve(known, repeating=found, lines=(*others, *map(NuisanceLine, beside, beside.values())))
    if not (frequencies := [*targets.lines.values(), *targets.signals]):
        return known
    slow = SlowResidual.of(residual, max(frequencies) + 2 * (strays.REACH + strays.WINDOW) / duration, scale)
    left = {
        label: frequency
        for label, frequency in targets.lines.items()
        if all(abs(frequency - line.frequency) * duration > RESOLVED for line in known.lines)
    }
    if standing := lines.standing_lines(slow, left):
        return evolve(known, lines=(*known.lines, *standing))
    if not targets.signals:
        return known
    return evolve(known, lines=strays.refined(slow, known.lines, residual.values, targets.signals))


def sized(found: Findings, residual: Residual) -> Findings:
    """With the size of each line and decay, in the series' own unit."""
    observed, values, sized_lines = np.count_nonzero(residual.valid) / residual.fs, residual.values, []
    for line in sorted(found.lines, key=lambda line: line.frequency):
        size, error = math.hypot(*(values[name] for name in line.names[:2])), residual.noise.spectrum(line.frequency)
        sized_lines.append(evolve(line, amplitude=size, significance=size / math.sqrt(error / observed)))
    # A leap that was fitted later can have stood for a line.
    sized_lines = [one for one in sized_lines if one.degree or found.repeating or one.significance > _WORTH_KEEPING]
    decays = [
        evolve(decay, size=values[decay.names[0]], significance=residual.significance(decay.names))
        for decay in found.decays
    ]
    return evolve(found, lines=tuple(sized_lines), decays=tuple(decays))


def _on_multiple(line: NuisanceLine, fundamental: float, duration: float) -> bool:
    return not line.degree and abs(math.remainder(line.frequency, fundamental)) * duration < 0.1


def _lines_on_multiples(slow: SlowResidual, known: Findings, residual: Residual) -> np.ndarray:
    """What their regressors have taken of it is a part of what repeats."""
    total = np.zeros(len(slow.values))
    for line in known.lines:
        if known.repeating and _on_multiple(line, known.repeating.frequency, slow.duration):
            columns = line.columns(slow.samples, slow.fs, slow.places)
            total += sum(residual.values[name] * column for name, column in columns)
    return total * slow.gain
