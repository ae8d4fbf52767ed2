"""Iterative matched-filter search of a fit's residual for steps, glitches, spectral lines and changing noise.

Large disturbances hide smaller ones and distort the noise spectrum. So each round deals with the most prominent thing
that it sees, and then refits the regression and its noise. A round stops at the first of these that changes anything:

1. A warm-up drift, harmonics of the satellite's orbital frequency, and lines. They would be mistaken for steps.
2. Telegraph noise, which is a large number of sudden steps.
3. Steps and large glitches (short transients), above a threshold that noise alone rarely passes.
4. Dropping regressors that are no longer significant.
5. The first measurement of changes in the noise level.
6. Faint glitches, at lower and lower thresholds, for as long as they outnumber the peaks that noise would give.
7. Lengthening all the glitches' masks.
8. A second and last measurement of the noise level.

The search has converged when a round changes nothing. It refits with its own generalised least-squares solver, so what
it detects does not depend on the estimator or the gap filler that the user chose.

A `Problem` is the regression y = design @ θ + noise, with its mask of valid samples. Q is the inverse of the noise
covariance. A matched filter's output z is, at each onset, the fitted amplitude of its shape over the standard error.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from attrs import define, evolve, field

from microscope_core.data.problem import Fit, Problem
from microscope_core.numerics.precision import Circulant
from microscope_core.series.cleaning.detections import Detections, LevelStep, apply_detections, normalise_variance
from microscope_core.series.cleaning.glitches import (
    FAINT_THRESHOLDS,
    excess_of_peaks,
    glitch_at,
    masked_noise_fraction,
    needed_mask_extension,
)
from microscope_core.series.cleaning.noise_level import band_powers, stretches_for_weighting
from microscope_core.series.cleaning.peaks import FilterOutput, Peak, bonferroni_threshold, separate_peaks
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.shapes import FILTER_FFT_SIZE, MatchedFilter, glitch_filters, step_filters
from microscope_core.series.cleaning.slow_terms import measure_slow_terms, update_slow_terms
from microscope_core.series.cleaning.steps import (
    absorb_glitches,
    add_relaxation,
    extend_step_mask,
    merge_steps,
    step_at,
    trial_steps_in_gaps,
)
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.cleaning.telegraph import (
    find_sudden_steps,
    fit_telegraph_steps,
    is_telegraph_noise,
    telegraph_threshold,
)

# The probability that a series of pure noise is given a false step. That of a false glitch is the same.
FALSE_ALARM = 0.01
# A series with fewer valid samples than this is not searched, since it says too little about its own noise.
FEWEST_SAMPLES = 40
# A search that has not converged after this many rounds stops. This bounds its time.
_MAX_ROUNDS = 40
# A search that has masked more than this fraction of the valid samples has gone astray, and stops.
_MAX_MASKED_FRACTION = 0.6
# If every eigenvalue of Q exceeds this, no noise is left. Q is scaled so that the first residual has a variance near 1.
_NO_NOISE_PRECISION = 1e18
# In σ. A warm-up decay or a step's relaxation is dropped again if its significance falls below this.
_MIN_TERM_SIGNIFICANCE = 3.0
# In σ. A step needs more than the other terms, because its position was searched for.
_MIN_STEP_SIGNIFICANCE = 5.0
# The glitches' masks are lengthened at most this many times, which bounds the data and the rounds that this can cost.
_MAX_MASK_EXTENSIONS = 6
# In σ. A glitch above this distorts the noise spectrum, so everything fainter waits until it has been masked.
_LARGE_GLITCH = 15.0
# What one round's filters cost for each sample of the series, in the units of the compute budget (`ComputeBudget`).
_ROUND_COST_PER_SAMPLE = 30
# What they cost besides, whatever the series' length, in the same units.
_ROUND_FIXED_COST = 3e6
# In samples. The steps' filters are built with a longer FFT than the glitches', because their shapes are slower.
_STEP_FFT_SIZE = 8 * FILTER_FFT_SIZE


def search(problem: Problem, fit: Fit | None, targets: Targets) -> tuple[Detections, Residual | None]:
    """Search the series, and return the detections and the residual that is left when they are allowed for.

    If there is nothing to look for, or too few samples, or no noise, the result is the given events and None.

    fit: a fit of `problem` as it is, if there is one. It only saves time.
    """
    if not targets.needs_search or np.count_nonzero(problem.valid) < FEWEST_SAMPLES:
        return targets.given, None
    # A warm-up far above the noise would make the first fit slow, so that fit already has its regressors.
    initial = Detections(decays=() if fit else targets.given.decays)
    residual = Residual.of(apply_detections(problem, initial, targets.clipped), fit)
    if residual is None:
        return targets.given, None
    state = _Search(problem, targets, residual, initial)
    state.adopt(targets.given)
    converged = False
    for _ in range(_MAX_ROUNDS):
        # In a series such as rainfall, which is zero between showers, the masks can take all of the noise.
        no_noise_left = state.residual.precision.weight.min() > _NO_NOISE_PRECISION
        if problem.accuracy.compute_budget.exhausted or no_noise_left:
            break
        problem.accuracy.compute_budget.spend(cost_of_round(len(problem.y)))
        if not state.run_round():
            converged = state.residual.noise.solver.converged
            break
        if np.count_nonzero(state.residual.valid) < (1 - _MAX_MASKED_FRACTION) * np.count_nonzero(problem.valid):
            break
    return evolve(state.final_detections(), converged=converged), state.residual


def cost_of_round(samples: int) -> float:
    """Return what one round's filters charge to the compute budget, for a series of this length."""
    return _ROUND_COST_PER_SAMPLE * samples + _ROUND_FIXED_COST


def short_precision(residual: Residual, max_size: int = FILTER_FFT_SIZE) -> Circulant:
    """Return the residual's Q as a circulant matrix of at most `max_size` samples, for building filters cheaply."""
    size = min(residual.precision.size, max_size)
    return Circulant.of(residual.noise.spectrum.times(residual.unit**-2), residual.fs, size)


def _glitch_outputs(residual: Residual) -> list[FilterOutput]:
    """Return the output of the matched filter for each shape of glitch, with the short shapes first."""
    filters = glitch_filters(short_precision(residual), residual.samples)
    return [FilterOutput.of(matched, residual) for matched in filters]


def _step_outputs(residual: Residual, glitch_outputs: Sequence[FilterOutput]) -> list[FilterOutput]:
    """Return the output of the matched filter for a sudden step, followed by those for ramps.

    These filters are too slow to measure where the noise is louder, so they take that from the `glitch_outputs`.
    """
    local_scale = reduce(np.maximum, [output.local_scale for output in glitch_outputs])
    filters = step_filters(short_precision(residual, _STEP_FFT_SIZE), residual.samples)
    return [FilterOutput.of(matched, residual, local_scale) for matched in filters]


@define(eq=False)
class _Search:
    """The state of one search between its rounds.

    Most methods return a proposal: new detections, which take effect only when they are passed to `adopt`.

    problem: the regression before any cleaning.
    targets: what to look for.
    residual: the residual of the fit that allows for `detections`.
    detections: what has been adopted so far.
    _refits: how many proposals have been adopted.
    _levels_measured_at: the value of `_refits` when the noise levels were first measured; None before that.
    _levels_are_final: the noise levels have been measured for the second and last time.
    _mask_extensions: how many times the glitches' masks have been lengthened.
    _dropped_decay: a warm-up decay has been dropped. The decays are then no longer searched, or it would return.
    _thresholds_left: the thresholds for faint glitches, in σ, that have not been tried yet.
    _no_more_relaxations: the names of the steps that have had a relaxation dropped, and so get no new one.
    _rejected_spans: the start and the stop of each step that has been dropped. No step is tried there again.
    """

    problem: Problem
    targets: Targets
    residual: Residual
    detections: Detections
    _refits: int = 0
    _levels_measured_at: int | None = None
    _levels_are_final: bool = False
    _mask_extensions: int = 0
    _dropped_decay: bool = False
    _thresholds_left: list[float] = field(factory=lambda: list(FAINT_THRESHOLDS))
    _no_more_relaxations: set[str] = field(factory=set)
    _rejected_spans: list[tuple[int, int]] = field(factory=list)

    def adopt(self, proposal: Detections) -> bool:
        """Refit with the proposed detections, if they differ from the present ones. Return whether they did."""
        if proposal == self.detections:
            return False
        old_scale = self.detections.noise_scale(self.residual.samples)
        new_scale = proposal.noise_scale(self.residual.samples)
        problem = normalise_variance(apply_detections(self.problem, proposal, self.targets.clipped), new_scale)
        rescale = (1.0 if old_scale is None else old_scale) / (1.0 if new_scale is None else new_scale)
        self.residual = self.residual.refit(problem, rescale)
        self.detections = proposal
        self._refits += 1
        return True

    def run_round(self) -> bool:
        """Run one round, as the module's docstring lists it. Return whether it changed the detections."""
        targets = self.targets
        if self.adopt(update_slow_terms(self.residual, self.detections, targets, more_decays=not self._dropped_decay)):
            return True
        glitch_outputs = _glitch_outputs(self.residual) if targets.glitches or targets.steps else []
        step_outputs = _step_outputs(self.residual, glitch_outputs) if glitch_outputs else []
        if self.adopt(self._propose_telegraph_steps(step_outputs, glitch_outputs)):
            return True

        proposal = self._propose_clear_events(step_outputs, glitch_outputs)
        new_glitches = proposal.glitches[len(self.detections.glitches) :]
        has_large_glitch = any(glitch.significance > _LARGE_GLITCH for glitch in new_glitches)
        if has_large_glitch or proposal.steps != self.detections.steps:
            return self.adopt(proposal)

        # Small glitches need no refit of their own, so they are adopted together with the next refinement.
        refinements: tuple[Callable[[Detections], Detections], ...] = (
            self._drop_insignificant_terms,
            self._add_first_noise_levels,
            partial(self._add_faint_glitches, glitch_outputs=glitch_outputs),
            partial(self._extend_glitch_masks, glitch_outputs=glitch_outputs),
        )
        for refine in refinements:
            refined = refine(proposal)
            if refined != proposal:
                return self.adopt(refined)
        if self.adopt(proposal):
            return True
        return self.adopt(self._propose_final_noise_levels())

    def final_detections(self) -> Detections:
        """Return the detections with their fitted sizes, and without the glitches that lie inside a step's mask."""
        residual = self.residual
        detections = self.detections
        if detections.is_empty:
            return detections
        steps = [
            evolve(step, size=residual.values[step.name], significance=residual.significance((step.name,)))
            for step in detections.steps
        ]
        glitches = [
            glitch
            for glitch in detections.glitches
            if not any(step.start <= glitch.start and glitch.stop <= step.stop for step in steps)
        ]
        glitches.sort(key=lambda glitch: glitch.start)
        return evolve(measure_slow_terms(detections, residual), steps=tuple(steps), glitches=tuple(glitches))

    def _propose_telegraph_steps(
        self, step_outputs: Sequence[FilterOutput], glitch_outputs: Sequence[FilterOutput]
    ) -> Detections:
        """Return the detections with the telegraph steps brought up to date, if there are enough sudden steps."""
        detections = self.detections
        targets = self.targets
        if not (step_outputs and targets.steps and targets.min_telegraph_steps):
            return detections
        sudden_output, *ramp_outputs = step_outputs
        threshold = telegraph_threshold(sudden_output, detections.telegraph)
        onsets = find_sudden_steps(sudden_output, [*glitch_outputs, *ramp_outputs], threshold)
        if targets.vetoed is not None:
            onsets = onsets[~targets.vetoed[onsets]]
        if not (detections.telegraph.onsets or is_telegraph_noise(onsets, targets.min_telegraph_steps)):
            return detections
        scale = detections.noise_scale(self.residual.samples)
        telegraph = fit_telegraph_steps(self.residual, detections.telegraph, onsets, targets.frequency, scale)
        return evolve(detections, telegraph=telegraph)

    def _propose_clear_events(
        self, step_outputs: Sequence[FilterOutput], glitch_outputs: Sequence[FilterOutput]
    ) -> Detections:
        """Return the detections with the known steps improved, and with the new events that noise cannot explain.

        Those are the steps and glitches above the threshold for `FALSE_ALARM`. When there are none and no known step
        has changed, steps are tried across long gaps.
        """
        if not glitch_outputs:
            return self.detections
        samples = self.residual.samples
        sudden_output = step_outputs[0]

        # A known step that is not yet well modelled leaves peaks at the edges of its mask, which are not new events.
        steps = []
        changing_edges: list[tuple[int, float, MatchedFilter]] = []
        for known in self.detections.steps:
            step, z = self._improve_step(known, sudden_output)
            steps.append(step)
            if z:
                changing_edges += [(step.start, z, sudden_output.filter), (step.stop, z, sudden_output.filter)]

        # Both kinds compete for each peak even if one is not wanted, so that neither is mistaken for the other.
        step_threshold = bonferroni_threshold(samples, 1, FALSE_ALARM)
        glitch_threshold = bonferroni_threshold(samples, len(glitch_outputs), FALSE_ALARM)
        searched = [(output, step_threshold, step_threshold) for output in step_outputs]
        searched += [(output, glitch_threshold, glitch_threshold) for output in glitch_outputs]
        peaks = self._drop_vetoed(separate_peaks(searched, changing_edges))

        glitch_peaks = [peak for peak in peaks if peak.output in glitch_outputs]
        proposal = self._add_glitches(self.detections, glitch_peaks, glitch_threshold)
        if peaks or changing_edges:
            candidates = [step_at(peak) for peak in peaks if peak.output in step_outputs]
        else:
            candidates = trial_steps_in_gaps(step_outputs, self.residual.valid, self.detections.steps)
        if self.targets.steps:
            steps += [step for step in candidates if self._is_allowed(step)]

        clear_glitches = [glitch for glitch in proposal.glitches if glitch.significance >= glitch_threshold]
        steps = [absorb_glitches(step, clear_glitches, samples) for step in steps]
        valid = proposal.valid_after_masking(self.problem.valid, self.targets.clipped)
        return evolve(proposal, steps=merge_steps(steps, valid))

    def _improve_step(self, step: LevelStep, sudden_output: FilterOutput) -> tuple[LevelStep, float]:
        """Return the step with a longer mask or else a further relaxation, and the z that called for that change.

        If neither is needed, the step is unchanged and z is 0. `sudden_output` is the sudden step filter's output.
        """
        extended, z = extend_step_mask(step, self.residual, sudden_output.filter)
        if z or step.given or step.name in self._no_more_relaxations:
            return extended, z
        return add_relaxation(step, self.residual, float(np.abs(sudden_output.z).max()))

    def _is_allowed(self, step: LevelStep) -> bool:
        """Return whether a new step is not vetoed, was not rejected earlier, and has valid samples on both sides."""
        vetoed = self.targets.vetoed
        if vetoed is not None and vetoed[step.start : step.stop + 1].any():
            return False
        if any(step.start <= stop and start <= step.stop for start, stop in self._rejected_spans):
            return False
        valid = self.residual.valid
        return bool(valid[: step.start].any() and valid[step.stop :].any())

    def _drop_vetoed(self, peaks: Sequence[Peak]) -> list[Peak]:
        """Return the peaks that lie outside the spans which the user has vetoed."""
        vetoed = self.targets.vetoed
        return [peak for peak in peaks if vetoed is None or not vetoed[peak.onset]]

    def _add_glitches(self, proposal: Detections, peaks: Sequence[Peak], threshold: float) -> Detections:
        """Return the proposal with a glitch for each of the peaks, which were found at `threshold` σ."""
        if not (peaks and self.targets.glitches):
            return proposal
        samples = self.residual.samples
        scale = proposal.noise_scale(samples)
        glitches = list(proposal.glitches)
        for peak in peaks:
            glitch = glitch_at(peak, samples)
            if scale is not None:
                # The residual has been divided by the noise amplitude, but sizes are kept in the series' own unit.
                glitch = evolve(glitch, size=glitch.size * scale[glitch.start], area=glitch.area * scale[glitch.start])
            glitches.append(glitch)
        lowest_threshold = min(threshold, proposal.threshold or threshold)
        return evolve(proposal, glitches=tuple(glitches), threshold=lowest_threshold)

    def _add_first_noise_levels(self, proposal: Detections) -> Detections:
        """Return the proposal with noise levels, the first time that a round finds no large event to deal with."""
        if self._levels_measured_at is not None or not self.targets.noise:
            return proposal
        self._levels_measured_at = self._refits
        return self._measure_noise_levels(proposal)

    def _propose_final_noise_levels(self) -> Detections:
        """Return the detections with the noise levels measured once more, if there was a refit since the first time."""
        if self._levels_are_final or self._levels_measured_at is None or self._levels_measured_at == self._refits:
            return self.detections
        self._levels_are_final = True
        return self._measure_noise_levels(self.detections)

    def _measure_noise_levels(self, proposal: Detections) -> Detections:
        """Return the proposal with its stretches of noise replaced by those that the present residual shows."""
        samples = self.residual.samples
        scale = self.detections.noise_scale(samples)
        bands = list(band_powers(self.residual, self.targets.frequency, scale, self.targets.vetoed))
        return evolve(proposal, stretches=stretches_for_weighting(bands, samples))

    def _add_faint_glitches(self, proposal: Detections, glitch_outputs: Sequence[FilterOutput]) -> Detections:
        """Return the proposal with the glitches above the next threshold at which peaks outnumber those of noise.

        Each entry of `FAINT_THRESHOLDS` is tried once in a search. If none of the rest adds a glitch, nothing changes.
        """
        while self.targets.glitches and self._thresholds_left:
            threshold = self._thresholds_left.pop(0)
            none_faint_yet = (proposal.threshold or np.inf) > FAINT_THRESHOLDS[0]
            output, signs = excess_of_peaks(glitch_outputs, threshold, first=none_faint_yet)
            if not signs:
                continue
            positive_threshold = threshold if 1 in signs else np.inf
            negative_threshold = threshold if -1 in signs else np.inf
            masked = proposal.glitch_mask(self.targets.clipped)
            peaks = self._drop_vetoed(separate_peaks([(output, positive_threshold, negative_threshold)]))
            peaks = [peak for peak in peaks if not masked[peak.onset]]
            if peaks:
                proposal = self._add_glitches(proposal, peaks, threshold)
                return self._record_masked_noise(proposal, output, len(signs))
        return proposal

    def _record_masked_noise(self, proposal: Detections, output: FilterOutput, sign_count: int) -> Detections:
        """Return the proposal with the number of noise peaks that it masks, and the fraction of noise that they hold.

        output: the filter output in which the faint glitches were found.
        sign_count: 1 if peaks of only one sign are masked, and 2 if both are.
        """
        assert proposal.threshold is not None
        noise_peaks = sign_count * output.expected_peaks(proposal.threshold)
        precision = self.residual.precision
        signal_bin = max(round(self.targets.frequency / self.residual.fs * precision.size), 1)
        fraction = masked_noise_fraction(output, proposal.threshold, noise_peaks, float(precision.weight[signal_bin]))
        fraction = min(fraction, _MAX_MASKED_FRACTION)
        return evolve(proposal, expected_noise_peaks=noise_peaks, masked_noise_fraction=fraction)

    def _extend_glitch_masks(self, proposal: Detections, glitch_outputs: Sequence[FilterOutput]) -> Detections:
        """Return the proposal with every glitch's mask lengthened, if the glitches leave a trace outside the masks."""
        if not self.targets.glitches or self._mask_extensions >= _MAX_MASK_EXTENSIONS:
            return proposal
        before, after = needed_mask_extension(glitch_outputs[0], self.detections.glitch_mask(self.targets.clipped))
        if before or after:
            self._mask_extensions += 1
        old_before, old_after = proposal.mask_extension
        return evolve(proposal, mask_extension=(old_before + before, old_after + after))

    def _drop_insignificant_terms(self, proposal: Detections) -> Detections:
        """Return the proposal without the steps, relaxations and decays that are no longer significant.

        Such a term only stood in for something that has since been dealt with. Relaxations can stand in for one
        another, and so can decays, so only the weakest of each group is dropped in one round.
        """
        significance = self.residual.significance
        steps = []
        for step in self.detections.steps:
            z_of_relaxation = {tau: significance((step.relaxation_name(tau),)) for tau in step.relaxations}
            if z_of_relaxation and min(z_of_relaxation.values()) < _MIN_TERM_SIGNIFICANCE:
                weakest = min(z_of_relaxation, key=lambda tau: z_of_relaxation[tau])
                steps.append(evolve(step, relaxations=tuple(tau for tau in step.relaxations if tau != weakest)))
                self._no_more_relaxations.add(step.name)
            elif step.given or step.extended or step.relaxations or significance((step.name,)) > _MIN_STEP_SIGNIFICANCE:
                steps.append(step)
            else:
                self._rejected_spans.append((step.start, step.stop))

        decays = proposal.decays
        if decays:
            weakest_decay = min(decays, key=lambda decay: significance(decay.names))
            if significance(weakest_decay.names) < _MIN_TERM_SIGNIFICANCE:
                decays = tuple(decay for decay in decays if decay != weakest_decay)
                self._dropped_decay = True
        return evolve(proposal, steps=tuple(steps), decays=decays)
