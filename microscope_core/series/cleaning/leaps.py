"""Leaps of the level: where each starts and ends, and whether it relaxes."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Flags, Floats
from microscope_core.numerics.flags import run_edges
from microscope_core.series.cleaning.findings import Glitch, Leap
from microscope_core.series.cleaning.peaks import Output, Peak
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.shapes import MatchedFilter

# A leap's first mask covers the onsets whose χ² is within this of the best: its date to 3σ.
_DATING_CHI2 = 9.0
# Beside a known leap few places are tried, so a lower threshold (σ) serves than for finding one.
_BESIDE, _RELAXING = 3.5, 4.0
# A relaxation must stand at least this high beside the highest step anywhere.
_RELAXATION_LEAD = 0.9
# No leap is masked for more than this share of its series. What goes on for longer is a drift, or louder noise.
_LONGEST = 0.06
# In samples: the first growth of a mask, and the relaxations tried. Shorter ones are masked.
_FIRST_GROWTH, _SHORTEST_RELAXATION, _RELAXATION_RATIO = 16, 128, 1.5
# Three decays, each the best of its kind, match any one to a part in a thousand.
_MOST_RELAXATIONS = 3
# A gap of this many samples or more is tried for a leap, if one stands this high (σ) across it. At most one is tried
# at a time in each so many samples, some four orbits.
_LONG_GAP, _WORTH_TRYING, _SAMPLES_PER_TRIAL = 256, 2.5, 100_000
# In samples: the longest quiet spell within one wandering of the level, and the longest wandering (20 minutes).
_WANDERING_PAUSE, _LONGEST_WANDER = 256, 4800
# The shapes of relaxations are compared in this many bands of frequency.
_BANDS = 400


def leap_at(peak: Peak) -> Leap:
    z, rise = peak.output.z, peak.output.filter.shape.rise
    if rise > 1:
        start, stop = max(peak.place - rise // 2, 1), min(peak.place + rise // 2, len(z) - 1)
        return Leap(peak.place, start, stop, significance=abs(peak.z))
    reach = max(int(_LONGEST * len(z)) // 8, 1)
    first = max(peak.place - reach, 1)
    likely = first + np.flatnonzero(z[first : peak.place + reach] ** 2 >= peak.z**2 - _DATING_CHI2)
    return Leap(
        peak.place, int(likely.min(initial=peak.place)), int(likely.max(initial=peak.place)), significance=abs(peak.z)
    )


def leaps_in_gaps(outputs: Sequence[Output], valid: Flags, known: Sequence[Leap]) -> list[Leap]:
    """Leaps to try across long gaps.

    Only the lowest frequencies show such a leap, and it fills them itself, so it cannot stand high until it is fitted.
    """
    gaps = run_edges(~valid)
    trials = []
    for start, stop in gaps[
        (gaps[:, 1] - gaps[:, 0] >= _LONG_GAP) & (gaps[:, 0] > 0) & (gaps[:, 1] < len(valid))
    ].tolist():
        middle = (start + stop) // 2
        z = max(abs(float(output.z[middle])) for output in outputs)
        if z > _WORTH_TRYING and not any(leap.start <= stop and start <= leap.stop for leap in known):
            trials.append(Leap(middle, start, stop, significance=z))
    return sorted(trials, key=lambda leap: -leap.significance)[: 1 + len(valid) // _SAMPLES_PER_TRIAL]


def merged(leaps: Sequence[Leap], valid: Flags) -> tuple[Leap, ...]:
    """Leaps that lie closer together than they last are one."""
    joined: list[Leap] = []
    for leap in sorted(leaps, key=lambda leap: leap.start):
        if joined:
            last = joined[-1]
            span = max(last.stop - last.start, leap.stop - leap.start, min(_FIRST_GROWTH, len(valid) // 1000))
            stop, between = max(last.stop, leap.stop), np.count_nonzero(valid[last.stop : leap.start])
            if between == 0 or (between <= span and stop - last.start <= _LONGEST * len(valid)):
                kept = max(last, leap, key=lambda one: (one.given, one.significance))
                joined[-1] = evolve(kept, start=last.start, stop=stop, lasting=last.lasting or leap.lasting)
                continue
        joined.append(leap)
    return tuple(joined)


def absorbing(leap: Leap, glitches: Sequence[Glitch], samples: int) -> Leap:
    """A level that wanders for a while is seen as slow glitches close together, which are all part of the leap."""
    if leap.given:
        return leap
    for glitch in sorted(glitches, key=lambda glitch: abs(glitch.start - leap.place)):
        start, stop = max(min(leap.start, glitch.start), 1), min(max(leap.stop, glitch.stop), samples - 1)
        apart = max(glitch.start - leap.stop, leap.start - glitch.stop)
        if apart <= min(_WANDERING_PAUSE, samples // 1000) and stop - start <= min(_LONGEST_WANDER, _LONGEST * samples):
            leap = evolve(leap, start=start, stop=stop)
    return leap


def grown(leap: Leap, residual: Residual, step: MatchedFilter) -> tuple[Leap, float]:
    """The leap with a longer mask, if the level beside it is still restless; and how clearly, in σ."""
    span = leap.stop - leap.start
    growth = min(
        max(span // 2, min(_FIRST_GROWTH, residual.samples // 1000 + 1)), (int(_LONGEST * residual.samples) - span) // 2
    )
    if leap.given or growth <= 0:
        return leap, 0.0
    before, after = (_unrest(residual, edge, side * growth, step) for edge, side in ((leap.start, -1), (leap.stop, 1)))
    # A relaxation is smooth at short lags, where a wandering level is rough.
    if max(before, after) < _BESIDE or _best_relaxation(leap, residual)[1] > 2 * max(before, after):
        return leap, 0.0
    # What is left on one side pulls the step, and so shows on the other too, but more weakly.
    earlier, later = (growth * (one > _BESIDE and 2 * one > other) for one, other in ((before, after), (after, before)))
    start, stop = max(leap.start - earlier, 1), min(leap.stop + later, residual.samples - 1)
    return evolve(leap, start=start, stop=stop, lasting=True), max(before, after)


def relaxed(leap: Leap, residual: Residual, elsewhere: float) -> tuple[Leap, float]:
    """The leap with one more relaxation, if that explains more than any new step, whose z is `elsewhere`; and its z."""
    constant, z = _best_relaxation(leap, residual)
    if z < max(_RELAXING, _RELAXATION_LEAD * elsewhere):
        return leap, 0.0
    return evolve(leap, relaxations=(*leap.relaxations, constant)), z


def _unrest(residual: Residual, edge: int, reach: int, step: MatchedFilter) -> float:
    """The largest z of a level of its own, between a mask's edge and any of a few places up to `reach` beyond it."""
    beside = (
        residual.weighted[edge : edge + 2 * reach]
        if reach > 0
        else residual.weighted[max(edge + 2 * reach, 0) : edge][::-1]
    )
    if reach == 0 or len(beside) == 0:
        return 0.0
    lengths = np.unique(np.geomspace(1, min(len(beside), len(step.correlation) - 1), 8).astype(int))
    variances = 2 * step.information * (1 - step.correlation[lengths])
    return float(np.max(np.abs(np.cumsum(beside)[lengths - 1]) / np.sqrt(variances)))


def _best_relaxation(leap: Leap, residual: Residual) -> tuple[int, float]:
    """The time constant whose 1 − exp(−t/τ) adds most to the leap's regressors, and its z."""
    after, longest = residual.weighted[leap.stop :], (residual.samples - leap.stop) / 4
    count = int(np.log(max(longest, 1) / _SHORTEST_RELAXATION) / np.log(_RELAXATION_RATIO)) + 1
    constants = [round(_SHORTEST_RELAXATION * _RELAXATION_RATIO**index) for index in range(count)]
    constants = [constant for constant in constants if constant not in leap.relaxations]
    if longest < _SHORTEST_RELAXATION or not constants or len(leap.relaxations) >= _MOST_RELAXATIONS:
        return 0, 0.0
    size, weight = residual.precision.size, residual.precision.weight
    starts = np.unique(np.geomspace(1, len(weight) - 1, _BANDS).astype(int))
    delay = np.exp(-2j * np.pi * fft.rfftfreq(size)[(starts + np.r_[starts[1:], len(weight)] - 1) // 2])
    root, step = np.sqrt(2 / size * np.add.reduceat(weight, starts)), 1 / (1 - delay)

    def whitened(transform: np.ndarray) -> Floats:
        return np.asarray(transform * root).view(float)

    rises = np.array([whitened(step - 1 / (1 - np.exp(-1 / c) * delay)) for c in (*leap.relaxations, *constants)])
    fitted = np.linalg.qr(np.vstack([whitened(step), rises[: len(leap.relaxations)]]).T)[0]
    new = rises[len(leap.relaxations) :]
    errors = np.linalg.norm(new - new @ fitted @ fitted.T, axis=1)
    # The step's own product is zero once it is fitted, which leaves the decaying part.
    sums = np.array([after[: 12 * c] @ np.exp(-np.arange(min(12 * c, len(after))) / c) for c in constants])
    # Too like the regressors already there, a shape would only magnify the solver's error.
    z = np.abs(sums - after.sum()) / np.maximum(errors, 0.02 * np.linalg.norm(new, axis=1))
    return constants[int(np.argmax(z))], float(z.max())
