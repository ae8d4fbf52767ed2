"""The search of a fit's residual for leaps, glitches, lines and changing noise.

Each round deals with the loudest things that it sees and fits again, since they hide the fainter ones and spoil the
spectrum. It has its own exact solver, so what it finds does not depend on the estimator or the filler.
What repeats or drifts is looked for first, since it would be taken for leaps.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from attrs import define, evolve, field

from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.precision import Circulant
from microscope_core.series.cleaning import flips, glitches, leaps, noise_level
from microscope_core.series.cleaning.findings import Findings, Leap, cleaned, levelled
from microscope_core.series.cleaning.peaks import Output, Peak, separate_peaks, sure_threshold
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.shapes import CIRCLE, glitch_filters, leap_filters
from microscope_core.series.cleaning.slow_terms import sized, with_slow_terms
from microscope_core.series.cleaning.targets import Targets

# The chance that calm noise gets a false leap, and that it gets a false glitch.
FALSE_ALARM = 0.01
_MOST_ROUNDS = 40
# A search that has masked more than this share of what it was given has gone astray, and stops.
_MOST_MASKED = 0.6
# Q, for a residual that had a variance of one.
_NO_NOISE_LEFT = 1e18
# In σ: a term that ends under this is taken out again; a leap, whose place was searched for, needs more.
_WORTH_KEEPING, _WORTH_A_LEAP = 3.0, 5.0
# The masks' tails grow at most so many times.
_MOST_TAILS = 6
# In σ: a glitch this loud disturbs the spectrum, so the fainter things wait until it is masked.
_LOUD = 15.0
FEWEST_SAMPLES = 40
# What the filters of one round cost, in passes: for each sample, and beside that.
ROUND_WORK = (30, 3e6)


def search(problem: Problem, fit: Fit | None, targets: Targets) -> tuple[Findings, Residual | None]:
    """What is found, and the residual that is then left. `fit`, of the problem as it is, only saves time."""
    if not targets.any or np.count_nonzero(problem.valid) < FEWEST_SAMPLES:
        return targets.given, None
    start = Findings(decays=() if fit else targets.given.decays)
    if (residual := Residual.of(cleaned(problem, start, targets.clipped), fit)) is None:
        return targets.given, None
    state = _Search(problem, targets, residual, start)
    state.take(targets.given)
    for _ in range(_MOST_ROUNDS):
        # Masks that leave no noise at all, as between showers of rain, have taken the noise itself.
        if problem.accuracy.work.exhausted or state.residual.precision.weight.min() > _NO_NOISE_LEFT:
            break
        problem.accuracy.work.spend(ROUND_WORK[0] * len(problem.y) + ROUND_WORK[1])
        if not state.advance():
            return evolve(state.finished(), settled=state.residual.noise.solver.converged), state.residual
        if np.count_nonzero(state.residual.valid) < (1 - _MOST_MASKED) * np.count_nonzero(problem.valid):
            break
    return evolve(state.finished(), settled=False), state.residual


def short_precision(residual: Residual, longest: int = CIRCLE) -> Circulant:
    size = min(residual.precision.size, longest)
    return Circulant.of(residual.noise.spectrum.times(residual.unit**-2), residual.fs, size)


def glitch_outputs(residual: Residual) -> list[Output]:
    return [Output.of(matched, residual) for matched in glitch_filters(short_precision(residual), residual.samples)]


@define(eq=False)
class _Search:
    problem: Problem
    targets: Targets
    residual: Residual
    findings: Findings
    _rounds: int = 0
    _levels_measured_at: int | None = None
    _tails_grown: int = 0
    _dropped_decay: bool = False
    _lower: list[float] = field(factory=lambda: list(glitches.THRESHOLDS))
    _relaxed_enough: set[str] = field(factory=set)
    _tried: list[tuple[int, int]] = field(factory=list)

    def take(self, findings: Findings) -> bool:
        """Fit again, if these differ from the present ones."""
        if findings == self.findings:
            return False
        samples = self.residual.samples
        old, new = (one.noise_scale(samples) for one in (self.findings, findings))
        problem = levelled(cleaned(self.problem, findings, self.targets.clipped), new)
        self.residual = self.residual.refitted(problem, (1.0 if old is None else old) / (1.0 if new is None else new))
        self.findings, self._rounds = findings, self._rounds + 1
        return True

    def advance(self) -> bool:
        """One round; False if there is nothing more to do."""
        if self.take(with_slow_terms(self.residual, self.findings, self.targets, more_decays=not self._dropped_decay)):
            return True
        outputs = glitch_outputs(self.residual) if self.targets.glitches or self.targets.leaps else []
        steps = self._leap_outputs(outputs) if outputs else []
        if self.take(self._with_flips(self.findings, steps, outputs)):
            return True
        found = self._with_sure_events(steps, outputs)
        new_glitches = found.glitches[len(self.findings.glitches) :]
        loud = any(glitch.significance > _LOUD for glitch in new_glitches)
        if loud or found.leaps != self.findings.leaps:
            return self.take(found)
        # A few stragglers need no round of their own.
        for step in (self._pruned, self._with_first_levels, self._with_faint_glitches, self._with_tails):
            if (further := step(found, outputs)) != found:
                return self.take(further)
        return self.take(found) or self.take(self._with_last_levels())

    def finished(self) -> Findings:
        """With each event's size in the series' own unit, and without the glitches that lie inside a leap."""
        residual, found = self.residual, self.findings
        if found.is_empty:
            return found
        sized_leaps = [
            evolve(leap, size=residual.values[leap.name], significance=residual.significance((leap.name,)))
            for leap in found.leaps
        ]
        apart = [
            g for g in found.glitches if not any(leap.start <= g.start and g.stop <= leap.stop for leap in found.leaps)
        ]
        return evolve(
            sized(found, residual),
            leaps=tuple(sized_leaps),
            glitches=tuple(sorted(apart, key=lambda glitch: glitch.start)),
        )

    def _with_flips(self, found: Findings, steps: Sequence[Output], outputs: Sequence[Output]) -> Findings:
        if not (steps and self.targets.leaps and self.targets.crowd):
            return found
        samples, vetoed = self.residual.samples, self.targets.vetoed
        new = flips.sudden_steps(steps[0], [*outputs, *steps[1:]], flips.threshold(steps[0], found.flips))
        new = new if vetoed is None else new[~vetoed[new]]
        if not (found.flips.places or flips.is_crowd(new, self.targets.crowd)):
            return found
        scale = self.findings.noise_scale(samples)
        return evolve(found, flips=flips.with_flips(self.residual, found.flips, new, self.targets.frequency, scale))

    def _with_sure_events(self, steps: Sequence[Output], outputs: Sequence[Output]) -> Findings:
        if not outputs:
            return self.findings
        residual, samples, known = self.residual, self.residual.samples, self.findings.leaps
        followed = [self._followed(leap, steps[0]) for leap in known]
        unfinished = [(edge, z, steps[0].filter) for leap, z in followed if z for edge in (leap.start, leap.stop)]
        for_leap, for_glitch = (sure_threshold(samples, count, FALSE_ALARM) for count in (1, len(outputs)))
        # Both kinds compete for each peak even if one is not wanted, so that neither is taken for the other.
        searched = [*((one, for_leap, for_leap) for one in steps), *((one, for_glitch, for_glitch) for one in outputs)]
        peaks = self._allowed(separate_peaks(searched, unfinished))
        found = self._with_glitches(self.findings, [peak for peak in peaks if peak.output in outputs], for_glitch)
        new = [leaps.leap_at(peak) for peak in peaks if peak.output in steps]
        if not (peaks or unfinished):
            new = leaps.leaps_in_gaps(steps, residual.valid, known)
        new = [leap for leap in new if self.targets.leaps and self._may_be(leap)]
        sure = [glitch for glitch in found.glitches if glitch.significance >= for_glitch]
        whole = [leaps.absorbing(leap, sure, samples) for leap in (*(leap for leap, _ in followed), *new)]
        return evolve(found, leaps=leaps.merged(whole, found.valid(self.problem.valid, self.targets.clipped)))

    def _leap_outputs(self, outputs: Sequence[Output]) -> list[Output]:
        loudness = reduce(np.maximum, [output.loudness for output in outputs])
        filters = leap_filters(short_precision(self.residual, 8 * CIRCLE), self.residual.samples)
        return [Output.of(matched, self.residual, loudness) for matched in filters]

    def _followed(self, leap: Leap, step: Output) -> tuple[Leap, float]:
        longer, z = leaps.grown(leap, self.residual, step.filter)
        if z or leap.given or leap.name in self._relaxed_enough:
            return longer, z
        return leaps.relaxed(leap, self.residual, float(np.abs(step.z).max()))

    def _may_be(self, leap: Leap) -> bool:
        """It has samples on both sides, is not vetoed, and has not been tried before."""
        valid, vetoed = self.residual.valid, self.targets.vetoed
        tried = any(leap.start <= stop and start <= leap.stop for start, stop in self._tried)
        allowed = vetoed is None or not vetoed[leap.start : leap.stop + 1].any()
        return bool(allowed and not tried and valid[: leap.start].any() and valid[leap.stop :].any())

    def _allowed(self, peaks: Sequence[Peak]) -> list[Peak]:
        vetoed = self.targets.vetoed
        return [peak for peak in peaks if vetoed is None or not vetoed[peak.place]]

    def _with_glitches(self, findings: Findings, peaks: Sequence[Peak], threshold: float) -> Findings:
        if not (peaks and self.targets.glitches):
            return findings
        samples = self.residual.samples
        scale = findings.noise_scale(samples)
        new = [glitches.glitch_at(peak, samples) for peak in peaks]
        new = (
            new
            if scale is None
            else [evolve(one, size=one.size * scale[one.start], area=one.area * scale[one.start]) for one in new]
        )
        return evolve(
            findings, glitches=(*findings.glitches, *new), threshold=min(threshold, findings.threshold or threshold)
        )

    def _with_first_levels(self, found: Findings, outputs: Sequence[Output]) -> Findings:
        """Measured once the loud events are gone."""
        if self._levels_measured_at is not None or not self.targets.noise:
            return found
        self._levels_measured_at = self._rounds
        return self._with_levels(found)

    def _with_last_levels(self) -> Findings:
        """And once more at the end, if anything has been done since."""
        if self._levels_measured_at in (None, self._rounds, _MOST_ROUNDS + 1):
            return self.findings
        self._levels_measured_at = _MOST_ROUNDS + 1
        return self._with_levels(self.findings)

    def _with_levels(self, found: Findings) -> Findings:
        samples = self.residual.samples
        bands = list(
            noise_level.band_powers(
                self.residual, self.targets.frequency, self.findings.noise_scale(samples), self.targets.vetoed
            )
        )
        return evolve(found, stretches=noise_level.stretches_for_weighting(bands, samples))

    def _with_faint_glitches(self, found: Findings, outputs: Sequence[Output]) -> Findings:
        while self.targets.glitches and self._lower:
            threshold, first = self._lower.pop(0), (found.threshold or np.inf) > glitches.THRESHOLDS[0]
            if populations := glitches.excess_of_peaks(outputs, threshold, first=first):
                signs = {sign for _, sign in populations}
                up, down = (threshold if sign in signs else np.inf for sign in (1, -1))
                masked = found.glitch_mask(self.targets.clipped)
                peaks = self._allowed(separate_peaks([(populations[0][0], up, down)]))
                if peaks := [peak for peak in peaks if not masked[peak.place]]:
                    return self._with_trimming(
                        self._with_glitches(found, peaks, threshold), populations[0][0], len(signs)
                    )
        return found

    def _with_trimming(self, found: Findings, output: Output, signs: int) -> Findings:
        assert found.threshold is not None
        precision, noise_peaks = self.residual.precision, signs * output.expected_peaks(found.threshold)
        gain = precision.weight[max(round(self.targets.frequency / self.residual.fs * precision.size), 1)]
        trimmed = glitches.trimmed_share(output, found.threshold, noise_peaks, float(gain))
        return evolve(found, noise_peaks=noise_peaks, trimmed=min(trimmed, _MOST_MASKED))

    def _with_tails(self, found: Findings, outputs: Sequence[Output]) -> Findings:
        if not self.targets.glitches or self._tails_grown >= _MOST_TAILS:
            return found
        before, after = glitches.longer_tails(outputs[0], self.findings.glitch_mask(self.targets.clipped))
        self._tails_grown += bool(before or after)
        return evolve(found, tails=(found.tails[0] + before, found.tails[1] + after))

    def _pruned(self, found: Findings, outputs: Sequence[Output]) -> Findings:
        """Without the terms that only stood in for something that has since been dealt with."""
        significance, kept_leaps = self.residual.significance, []
        for leap in self.findings.leaps:
            worth = {constant: significance((leap.relaxation_name(constant),)) for constant in leap.relaxations}
            if worth and min(worth.values()) < _WORTH_KEEPING:  # one at a time, since they stand in for each other
                weakest = min(worth, key=worth.__getitem__)
                kept_leaps.append(evolve(leap, relaxations=tuple(c for c in leap.relaxations if c != weakest)))
                self._relaxed_enough.add(leap.name)
            elif leap.given or leap.lasting or worth or significance((leap.name,)) > _WORTH_A_LEAP:
                kept_leaps.append(leap)
            else:
                self._tried.append((leap.start, leap.stop))
        if self.findings.decays and min(significance(one.names) for one in self.findings.decays) < _WORTH_KEEPING:
            weakest_decay, self._dropped_decay = min(found.decays, key=lambda one: significance(one.names)), True
            found = evolve(found, decays=tuple(one for one in found.decays if one != weakest_decay))
        return evolve(found, leaps=tuple(kept_leaps))
