"""Modelling steps of a series' level: where each one starts and ends, and whether the level relaxes afterwards.

The cleaning's `search` detects a step (a "leap" in settings and results) as a peak of a matched filter's output z,
which is the fitted amplitude of a shape over its standard error. The step gets a regressor, and a mask over its
transition. In the following rounds this module improves the model by score tests on the new residual r. A further
regressor s would have z = sᵀQr / √(sᵀQs), where Q is the inverse of the noise covariance.

- If a short boxcar beside the mask is significant, the level is still moving there, and the mask is lengthened.
- If a term 1 − exp(−t/τ) after the mask is significant, it is added as a relaxation.

Positions and lengths are in samples. The mission samples at 4 Hz.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.numerics.flags import interval_edges
from microscope_core.numerics.precision import Circulant
from microscope_core.series.cleaning.detections import Glitch, LevelStep
from microscope_core.series.cleaning.peaks import FilterOutput, Peak
from microscope_core.series.cleaning.residual import Residual
from microscope_core.series.cleaning.shapes import MatchedFilter

# A step's first mask covers the onsets whose χ² is within this of the best, which is a 3σ interval for its time.
_ONSET_CHI2 = 9.0
# In σ: the threshold for lengthening a mask. Few positions are tried, so it is lower than that for detecting a step.
_EXTENSION_THRESHOLD = 3.5
# In σ: the threshold for adding a relaxation. It is low for the same reason.
_RELAXATION_THRESHOLD = 4.0
# A relaxation also needs this fraction of the highest z of a new step anywhere. Otherwise that step may be the cause.
_RELAXATION_VERSUS_STEP = 0.9
# No step's mask grows beyond this fraction of the series. What goes on for longer is a drift, or louder noise.
_MAX_MASK_FRACTION = 0.06
# In samples: the least by which a mask grows, so that a short mask needs few rounds. It is less in a short series.
_MIN_GROWTH = 16
# In samples: the shortest time constant that is tried for a relaxation. Quicker relaxations are masked instead.
_MIN_TIME_CONSTANT = 128
# The ratio of successive time constants that are tried. A finer grid would match better and take longer.
_TIME_CONSTANT_RATIO = 1.5
# Three relaxations, each the best one on the grid, match any single exponential to a part in a thousand.
_MAX_RELAXATIONS = 3
# In time constants. A decay is cut off here, where it has fallen to 6e-6.
_DECAY_CUTOFF = 12
# At least this fraction of a relaxation's norm is taken to be independent of the step's other regressors. A shape that
# is more like them than that would only magnify the solver's error.
_MIN_INDEPENDENT_FRACTION = 0.02
# The relaxations' shapes are compared in at most this many geometrically spaced frequency bands, to save time.
_FREQUENCY_BANDS = 400
# In samples. A gap of at least this length hides the high frequencies of a step, so a step is tried across it.
_LONG_GAP = 256
# In σ: the z that a step across such a gap needs to be tried. It is low, since the trial is dropped again if it fails.
_GAP_TRIAL_THRESHOLD = 2.5
# A round makes one such trial, and one more for each so many samples, which is some four of the satellite's orbits.
_SAMPLES_PER_TRIAL = 100_000
# In samples (about a minute): the longest quiet spell within one episode in which the level wanders.
_MAX_WANDERING_PAUSE = 256
# In samples (20 minutes): the longest such episode.
_MAX_WANDERING = 4800


def step_at(peak: Peak) -> LevelStep:
    """Return the step that a peak of a step filter stands for, with its first mask.

    A gradual step is masked over its rise, and a sudden one over the range of onsets that fit almost equally well.
    """
    z = peak.output.z
    rise = peak.output.filter.shape.rise
    if rise > 1:
        start = max(peak.onset - rise // 2, 1)
        stop = min(peak.onset + rise // 2, len(z) - 1)
    else:
        reach = max(int(_MAX_MASK_FRACTION * len(z)) // 8, 1)
        first = max(peak.onset - reach, 1)
        # A step at an onset lowers χ² by z².
        plausible = first + np.flatnonzero(z[first : peak.onset + reach] ** 2 >= peak.z**2 - _ONSET_CHI2)
        start = int(plausible.min(initial=peak.onset))
        stop = int(plausible.max(initial=peak.onset))
    return LevelStep(peak.onset, start, stop, significance=abs(peak.z))


def trial_steps_in_gaps(outputs: Sequence[FilterOutput], valid: Flags, known: Sequence[LevelStep]) -> list[LevelStep]:
    """Return the steps that are worth trying across long gaps, the most significant first.

    Only the lowest frequencies show such a step, and it raises the estimated noise spectrum there itself. So it cannot
    reach the usual threshold until it has been fitted.

    outputs: the outputs of the step filters.
    known: the steps that are already fitted. A gap that touches one of them is not tried.
    """
    starts, stops = interval_edges(~valid).T
    is_long = stops - starts >= _LONG_GAP
    is_interior = (starts > 0) & (stops < len(valid))
    chosen = is_long & is_interior
    trials = []
    for start, stop in zip(starts[chosen].tolist(), stops[chosen].tolist(), strict=True):
        middle = (start + stop) // 2
        z = max(abs(float(output.z[middle])) for output in outputs)
        if z > _GAP_TRIAL_THRESHOLD and not any(step.start <= stop and start <= step.stop for step in known):
            trials.append(LevelStep(middle, start, stop, significance=z))
    trials.sort(key=lambda step: -step.significance)
    return trials[: 1 + len(valid) // _SAMPLES_PER_TRIAL]


def merge_steps(steps: Sequence[LevelStep], valid: Flags) -> tuple[LevelStep, ...]:
    """Return the steps in order of time, with neighbours that belong to one event joined under one mask.

    A joined step takes its name and relaxations from the one that the user gave, or else from the more significant.
    """
    merged: list[LevelStep] = []
    for step in sorted(steps, key=lambda step: step.start):
        if merged and _are_one_event(merged[-1], step, valid):
            previous = merged[-1]
            dominant = max(previous, step, key=lambda candidate: (candidate.given, candidate.significance))
            stop = max(previous.stop, step.stop)
            merged[-1] = evolve(dominant, start=previous.start, stop=stop, extended=previous.extended or step.extended)
        else:
            merged.append(step)
    return tuple(merged)


def _are_one_event(earlier: LevelStep, later: LevelStep, valid: Flags) -> bool:
    """Return whether two steps should be joined.

    They should if no valid sample lies between them. They also should if they are closer together than the longer of
    them lasts, provided that the joint mask is not too long.
    """
    valid_between = np.count_nonzero(valid[earlier.stop : later.start])
    if valid_between == 0:
        return True
    min_length = min(_MIN_GROWTH, len(valid) // 1000)
    length = max(earlier.stop - earlier.start, later.stop - later.start, min_length)
    joint_length = max(earlier.stop, later.stop) - earlier.start
    return bool(valid_between <= length and joint_length <= _MAX_MASK_FRACTION * len(valid))


def absorb_glitches(step: LevelStep, glitches: Sequence[Glitch], samples: int) -> LevelStep:
    """Return the step with its mask lengthened over the glitches close to it. A step that the user gave is unchanged.

    A level that wanders for a while is detected as a cluster of slow glitches, which are all part of the step.
    """
    if step.given:
        return step
    max_pause = min(_MAX_WANDERING_PAUSE, samples // 1000)
    max_length = min(_MAX_WANDERING, _MAX_MASK_FRACTION * samples)
    for glitch in sorted(glitches, key=lambda glitch: abs(glitch.start - step.onset)):
        start = max(min(step.start, glitch.start), 1)
        stop = min(max(step.stop, glitch.stop), samples - 1)
        pause = max(glitch.start - step.stop, step.start - glitch.stop)
        if pause <= max_pause and stop - start <= max_length:
            step = evolve(step, start=start, stop=stop)
    return step


def extend_step_mask(step: LevelStep, residual: Residual, step_filter: MatchedFilter) -> tuple[LevelStep, float]:
    """Return the step with a longer mask if the level beside it is still moving, and the z of that movement.

    Otherwise return the unchanged step and 0. A mask grows by half its length on each side that needs it.

    step_filter: the matched filter for a sudden step.
    """
    length = step.stop - step.start
    min_growth = min(_MIN_GROWTH, residual.samples // 1000 + 1)
    max_growth = (int(_MAX_MASK_FRACTION * residual.samples) - length) // 2
    growth = min(max(length // 2, min_growth), max_growth)
    if step.given or growth <= 0:
        return step, 0.0
    z_before = _largest_boxcar_z(residual, step.start, -growth, step_filter)
    z_after = _largest_boxcar_z(residual, step.stop, growth, step_filter)
    z = max(z_before, z_after)
    if z < _EXTENSION_THRESHOLD:
        return step, 0.0
    # A relaxation is smooth at short lags, where a wandering level is rough. If one fits far better, it is the cause.
    _, relaxation_z = _best_relaxation(step, residual)
    if relaxation_z > 2 * z:
        return step, 0.0
    # What is left on one side biases the step's size, and so shows on the other side too, but more weakly.
    start = step.start
    if z_before > _EXTENSION_THRESHOLD and 2 * z_before > z_after:
        start -= growth
    stop = step.stop
    if z_after > _EXTENSION_THRESHOLD and 2 * z_after > z_before:
        stop += growth
    return evolve(step, start=max(start, 1), stop=min(stop, residual.samples - 1), extended=True), z


def add_relaxation(step: LevelStep, residual: Residual, highest_step_z: float) -> tuple[LevelStep, float]:
    """Return the step with one more relaxation, and that relaxation's z; or the unchanged step and 0.

    highest_step_z: the largest |z| of a new step anywhere. The relaxation must explain nearly as much, or more.
    """
    time_constant, z = _best_relaxation(step, residual)
    if z < max(_RELAXATION_THRESHOLD, _RELAXATION_VERSUS_STEP * highest_step_z):
        return step, 0.0
    return evolve(step, relaxations=(*step.relaxations, time_constant)), z


def _largest_boxcar_z(residual: Residual, edge: int, reach: int, step_filter: MatchedFilter) -> float:
    """Return the largest |z| among boxcars that start at a mask's `edge`, with eight lengths up to 2 |`reach`|.

    A boxcar is a constant offset over a span of samples. With a negative `reach` the span lies before the edge.
    """
    if reach > 0:
        beside = residual.weighted[edge : edge + 2 * reach]
    else:
        beside = residual.weighted[max(edge + 2 * reach, 0) : edge][::-1]
    if reach == 0 or len(beside) == 0:
        return 0.0
    longest = min(len(beside), len(step_filter.correlation) - 1)
    lengths = np.unique(np.geomspace(1, longest, 8).astype(int))
    # A boxcar is the difference of two steps, so its variance follows from the step filter's autocorrelation.
    variances = 2 * step_filter.information * (1 - step_filter.correlation[lengths])
    sums = np.cumsum(beside)[lengths - 1]
    return float(np.max(np.abs(sums) / np.sqrt(variances)))


def _best_relaxation(step: LevelStep, residual: Residual) -> tuple[int, float]:
    """Return the time constant τ for which 1 − exp(−t/τ) adds most to the step's regressors, and that term's |z|.

    The time constants reach up to a quarter of the series after the step. If none can be tried, the result is (0, 0.0).
    """
    longest = (residual.samples - step.stop) / 4
    count = int(np.log(max(longest, 1) / _MIN_TIME_CONSTANT) / np.log(_TIME_CONSTANT_RATIO)) + 1
    grid = [round(_MIN_TIME_CONSTANT * _TIME_CONSTANT_RATIO**index) for index in range(count)]
    trials = [tau for tau in grid if tau not in step.relaxations]
    if longest < _MIN_TIME_CONSTANT or not trials or len(step.relaxations) >= _MAX_RELAXATIONS:
        return 0, 0.0

    # The numerator sᵀQr has a constant part and a decaying part. The constant part is the step's own product with Qr,
    # which is about zero once the step has been fitted.
    after = residual.weighted[step.stop :]
    decaying_parts = []
    for tau in trials:
        length = min(_DECAY_CUTOFF * tau, len(after))
        decaying_parts.append(after[:length] @ np.exp(-np.arange(length) / tau))
    numerators = np.abs(np.array(decaying_parts) - after.sum())
    z = numerators / _relaxation_norms(residual.precision, step.relaxations, trials)
    return trials[int(np.argmax(z))], float(z.max())


def _relaxation_norms(precision: Circulant, fitted: Sequence[int], trials: Sequence[int]) -> Floats:
    """Return √(sᵀQs) for each trial relaxation s, after the step and its fitted relaxations are projected out of s.

    The products are computed in the frequency domain, in broad bands, and ignore the gaps.

    fitted, trials: the time constants of the step's present relaxations, and of the ones to be tried.
    """
    weight = precision.weight
    band_starts = np.unique(np.geomspace(1, len(weight) - 1, _FREQUENCY_BANDS).astype(int))
    band_stops = np.r_[band_starts[1:], len(weight)]
    band_frequencies = fft.rfftfreq(precision.size)[(band_starts + band_stops - 1) // 2]
    whitening = np.sqrt(2 / precision.size * np.add.reduceat(weight, band_starts))
    unit_delay = np.exp(-2j * np.pi * band_frequencies)
    step_transform = 1 / (1 - unit_delay)

    def whiten(transform: Complexes) -> Floats:
        """Return a shape's transform as a real vector, scaled so that plain dot products are products under Q."""
        return np.asarray(transform * whitening).view(float)

    def whitened_relaxation(tau: int) -> Floats:
        """Return the whitened transform of 1 − exp(−t/τ)."""
        return whiten(step_transform - 1 / (1 - np.exp(-1 / tau) * unit_delay))

    present = np.vstack([whiten(step_transform), *(whitened_relaxation(tau) for tau in fitted)])
    basis = np.linalg.qr(present.T)[0]
    new = np.array([whitened_relaxation(tau) for tau in trials])
    independent_norms = np.linalg.norm(new - new @ basis @ basis.T, axis=1)
    return np.asarray(np.maximum(independent_norms, _MIN_INDEPENDENT_FRACTION * np.linalg.norm(new, axis=1)))
