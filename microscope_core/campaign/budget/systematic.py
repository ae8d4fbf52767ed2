"""The systematic error budget of δ: one line for each source of error that its statistical σ does not include.

δ measures a violation of the equivalence principle. It is the coefficient of the gravity g_x, which oscillates at
f_EP = f_spin + f_orb, the sum of the satellite's spin and orbital frequencies. The campaign's δ is a weighted mean over
the EP segments, which are the stretches of data that measure it. A "line" here is a row of the budget. It gives a 1σ
size in δ, or None if that is unknown, and says whether the error is common to all segments or averages down.

The lines are, in order:

- Those that the terms of the measurement equation, or the user's settings, declare.
- "glitches": the glitches that are just too faint to be masked.
- "swarm": many still fainter glitches, which show only as a modulation of the noise's power.
- "twin": a disturbance at f_spin whose amplitude follows the orbit, sized by its mirror sideband at f_spin − f_orb.
- "calibration drift": the change of the instrument between its calibration and the EP segments.

docs/budget.md describes them for users. `campaign/budget/uncalibrated.py` adds further lines.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from attrs import evolve

from microscope_core.campaign.combination import CampaignSystem, Estimates
from microscope_core.campaign.epochs import nearest_in_time, segments_measuring
from microscope_core.campaign.null_tests import mirror_sideband_test, noise_power_test, shift_at_lower_threshold
from microscope_core.campaign.science_segments import ScienceSegments
from microscope_core.data.result import BudgetLine, NullTest
from microscope_core.data.systematic import Systematic
from microscope_core.io.mission.campaign_file import matches_session

# The correction for missed glitches is trusted to this fraction of itself. On the reference glitches it is right to
# that or better. If the glitches' sizes ran on far below the threshold, the correction would be too small.
_CORRECTION_ERROR = 1 / 3
# In σ. What a null test sees is counted once it stands this high. Below that its noise, which is half of δ's own σ or
# more, would be quoted as a systematic error on data that have none.
_DETECTION_SIGMAS = 3.0
# In σ. The upper bound on something that was not seen is its measured size plus this, which is 95 % confidence or more.
_BOUND_SIGMAS = 1.96
# The name under which the user declares the effect of the parameters whose drift was not followed.
_UNFOLLOWED_DRIFT = "drift"


def systematic_budget(science: ScienceSegments) -> tuple[BudgetLine, ...]:
    """Return the lines of the budget for the campaign's EP segments."""
    return (
        *_declared_lines(science),
        *_glitch_lines(science),
        *_false_violation_lines(science),
        *_calibration_drift_lines(science),
    )


def without_settled_lines(lines: Sequence[BudgetLine], declared: Sequence[Systematic]) -> tuple[BudgetLine, ...]:
    """Return the lines without each unknown one whose size the user has `declared`, under its name, for all sessions.

    Every unknown line that is left says how to settle it.
    """
    sized = {one.name for one in declared if not one.sessions and (one.delta, one.acceleration) != (None, None)}
    remaining = []
    for line in lines:
        name = _UNFOLLOWED_DRIFT if line.name.startswith(f"{_UNFOLLOWED_DRIFT} of ") else line.name
        if line.size is not None:
            remaining.append(line)
        elif name not in sized:
            declaration = f'declare the size of "{name}" under `systematics`'
            remaining.append(evolve(line, remedy=f"{line.remedy}, or {declaration}" if line.remedy else declaration))
    return tuple(remaining)


def total_systematic_error(lines: Sequence[BudgetLine]) -> float:
    """Return the quadrature sum of the lines whose size is known. The sources are taken to be independent."""
    return float(np.linalg.norm([line.size or 0.0 for line in lines]))


def _declared_lines(science: ScienceSegments) -> Iterator[BudgetLine]:
    """Yield a line for each source that a term or the user declares, combined over the segments that have it."""
    from_settings = science.solution.campaign.analysis.settings.systematics
    # The key is a source's name and whether its size is unknown. A source that is known in only some segments thus
    # gives two lines. Each entry is a segment's position among the EP segments, and its declaration.
    declarations: dict[tuple[str, bool], list[tuple[int, Systematic]]] = defaultdict(list)
    for position, (system, checks) in enumerate(zip(science.systems, science.checks, strict=True)):
        session_name = system.summary.name.partition(" orbits ")[0]  # a segment's name may end in its range of orbits
        applicable = [source for source in from_settings if _applies_to(source, session_name)]
        for source in (*checks.systematics, *applicable):
            is_unknown = source.delta is None and source.acceleration is None
            declarations[source.name, is_unknown].append((position, source))

    # If a term declares a source in some segments only, the source's size in the others is unknown.
    names_by_segment = [{source.name for source in checks.systematics} for checks in science.checks]
    for name in dict.fromkeys(source.name for checks in science.checks for source in checks.systematics):
        lacking = sum(name not in names for names in names_by_segment)
        has_unknown_line = (name, True) in declarations
        if lacking and not has_unknown_line:
            method = f"{lacking} of the segments lack the data to estimate it"
            yield BudgetLine(name, None, method, common=True, remedy="add the channels that those segments lack")

    for (_, is_unknown), entries in declarations.items():
        yield _combine_declarations(science, entries, is_unknown)


def _applies_to(source: Systematic, session_name: str) -> bool:
    """Return whether a source in the user's settings holds for a session. One that lists no sessions holds for all."""
    return not source.sessions or any(matches_session(pattern, session_name) for pattern in source.sessions)


def _combine_declarations(
    science: ScienceSegments, entries: Sequence[tuple[int, Systematic]], is_unknown: bool
) -> BudgetLine:
    """Return the line of one declared source. Its common errors add linearly, and the others in quadrature.

    entries: for each segment that has the source, its position among the EP segments and its declaration.
    is_unknown: whether the declarations give no size.
    """
    sources = [source for _, source in entries]
    weights = science.weights[[position for position, _ in entries]]
    sizes = np.array(
        [
            source.delta or (source.acceleration or 0.0) / science.checks[position].gravity_amplitude
            for position, source in entries
        ]
    )
    contributions = weights * sizes
    is_common = np.array([source.common for source in sources])
    size = float(np.hypot(contributions[is_common].sum(), np.linalg.norm(contributions[~is_common])))

    # The level is the measured disturbance itself, such as a temperature at f_EP. Its weighted mean is reported.
    first = sources[0]
    level = level_sigma = None
    if first.level is not None:
        weights = weights / weights.sum()
        level = float(weights @ [source.level or 0.0 for source in sources])
        level_sigma = float(np.linalg.norm(weights * [source.level_sigma for source in sources]))
    return BudgetLine(
        name=first.name,
        size=None if is_unknown else size,
        method=first.method or "declared",
        common=bool(is_common.any()),
        level=level,
        level_sigma=level_sigma,
        level_unit=first.level_unit,
        remedy=first.remedy if is_unknown else "",
    )


def _glitch_lines(science: ScienceSegments) -> Iterator[BudgetLine]:
    """Yield the line for the glitches under the detection threshold, after an unknown one if a segment cannot tell.

    δ has been corrected for the glitches just under the threshold. The line is the uncertainty of that correction,
    together with any further shift that the null tests detect. Glitches follow the orbit and the spin alike in every
    session, so this error does not average down.
    """
    leftovers = science.leftovers
    lacking = sum(checks.leftover is None for checks in science.checks)
    if lacking:
        method = f"{lacking} of the segments are too short to look for weak glitches"
        yield BudgetLine("glitches", None, method, common=True, remedy="leave out the shortest segments")
    if lacking == len(leftovers):
        return
    correction = float(science.weights @ [checks.glitch_correction for checks in science.checks])
    shift_from_skewness = science.weighted_mean([one.skew for one in leftovers], [one.skew_error for one in leftovers])
    shifts = [shift_from_skewness, shift_at_lower_threshold(science)]
    detected = max((abs(shift) for shift, error in shifts if abs(shift) > _DETECTION_SIGMAS * error), default=0.0)
    # The tests also see the glitches that the correction has already allowed for.
    uncorrected = max(detected - abs(correction), 0.0)
    reasons = []
    if correction:
        reasons.append(f"a third of the correction of {-correction:+.1e} for glitches just under the threshold")
    if uncorrected:
        reasons.append("the further shift that the null tests detect")
    method = ", and ".join(reasons) or "the null tests detect no effect of unmasked glitches"
    size = float(np.hypot(_CORRECTION_ERROR * correction, uncorrected))
    bound = None if size else max(abs(shift) + _BOUND_SIGMAS * error for shift, error in shifts)
    yield BudgetLine("glitches", size, method, common=True, upper_bound=bound or None)


def _false_violation_lines(science: ScienceSegments) -> Iterator[BudgetLine]:
    """Yield the lines "swarm" and "twin", each only if its null test detects a disturbance that could mimic δ.

    A detection is counted from a lower significance than that at which the test fails.
    """
    if _is_detected(noise_power_test(science)):
        size = abs(float(science.weights @ [leftover.power for leftover in science.leftovers]))
        method = "the noise's modulation at f_EP, taken as glitches 1σ high; fainter glitches would shift δ more"
        yield BudgetLine("swarm", size, method, common=True)
    if _is_detected(mirror_sideband_test(science)):
        amplitudes = []
        for checks in science.checks:
            amplitude, error = checks.mirror_sideband or (0, 0)
            # The noise of the two quadratures adds 2σ² to a squared amplitude, on average.
            amplitudes.append(max(amplitude**2 - 2 * error**2, 0) ** 0.5)
        # At an unknown phase, the rms of the part that is in step with g_x is the amplitude over √2.
        size = float(np.abs(science.weights) @ amplitudes) / 2**0.5
        method = "the line at f_spin − f_orb, assuming an equal one of unknown phase at f_EP"
        yield BudgetLine("twin", size, method, common=True)


def _is_detected(test: NullTest) -> bool:
    """Return whether the test's p-value is under the two-sided one of `_DETECTION_SIGMAS`."""
    return test.p_value < math.erfc(_DETECTION_SIGMAS / 2**0.5)


def _calibration_drift_lines(science: ScienceSegments) -> Iterator[BudgetLine]:
    """Yield the line for the calibrated parameters that drift, and an unknown one for those that were not tested.

    A parameter's drift is not tested if it was calibrated only once, or if the settings do not allow for ageing.
    """
    campaign = science.solution.campaign
    cleaning = campaign.analysis.settings.clean
    variance = 0.0
    largest_variance = 0.0
    untested = []
    for parameter_index, name in enumerate(campaign.analysis.names):
        calibrations = segments_measuring(campaign.systems, name)
        # A parameter that the EP segments measure themselves has no time to drift.
        if not calibrations or set(calibrations) & set(science.indices):
            continue
        if parameter_index in campaign.epochs.drifting:
            variance += _random_walk_variance(science, parameter_index, calibrations, as_bound=False)
        elif len(calibrations) == 1 or not (cleaning.enabled and cleaning.ageing):
            untested.append(name)
            continue
        largest_variance += _random_walk_variance(science, parameter_index, calibrations, as_bound=True)
    if variance:
        method = "each parameter's random walk between its calibration and the EP segment"
        yield BudgetLine("calibration drift", float(np.sqrt(variance)), method, common=False)
    else:
        method = "no parameter is seen to drift" if largest_variance else "no calibration was tested for drift"
        bound = float(np.sqrt(largest_variance)) or None
        yield BudgetLine("calibration drift", 0.0, method, common=False, upper_bound=bound)
    if untested:
        is_followed = cleaning.enabled and cleaning.ageing
        remedy = "repeat the calibration on another date" if is_followed else "turn on the cleaning's `ageing`"
        name = f"{_UNFOLLOWED_DRIFT} of {', '.join(untested)}"
        yield BudgetLine(name, None, "the drift was not measured", common=True, remedy=remedy)


def _random_walk_variance(
    science: ScienceSegments, parameter_index: int, calibrations: Sequence[int], *, as_bound: bool
) -> float:
    """Return the variance that one drifting parameter adds to δ, if the parameter makes a random walk.

    The walk's variance grows in proportion to time, at the rate that the successive calibrations show. Each EP segment
    uses the nearest calibration, and so is wrong by as far as the parameter has walked in between.

    calibrations: the indices of the segments that calibrate the parameter. There are at least two.
    as_bound: take the fastest walk that the calibrations allow, and not the likeliest.
    """
    campaign = science.solution.campaign
    systems = campaign.systems
    calibrated = science.solution.calibrated
    calibrations = sorted(calibrations, key=lambda index: systems[index].middle_date)
    squared_steps = []
    for change, error in _changes_between(campaign, calibrated, parameter_index, calibrations):
        # The likeliest squared step is the squared change, less the part that the measurement errors explain.
        squared_steps.append((abs(change) + _BOUND_SIGMAS * error) ** 2 if as_bound else change**2 - error**2)
    variance_over_span = max(sum(squared_steps), 0)
    span = systems[calibrations[-1]].middle_date - systems[calibrations[0]].middle_date

    # Segments that use the same calibration share its distance from the truth, so their effects add linearly.
    effects: dict[int, float] = defaultdict(float)
    for index, weight, step in zip(science.indices, science.weights, science.separate_steps, strict=True):
        calibration = nearest_in_time(systems, index, calibrations)
        elapsed = abs(systems[index].middle_date - systems[calibration].middle_date)
        # If the calibrations all have one date, the segment is taken to lie one step of the walk away.
        fraction_of_span = elapsed / span if span else 1 / len(squared_steps)
        sensitivity = step.sensitivity[science.delta_index, parameter_index]  # ∂δ/∂parameter in this segment
        effects[calibration] += weight * sensitivity * np.sqrt(variance_over_span * fraction_of_span)
    return sum(effect**2 for effect in effects.values())


def _changes_between(
    campaign: CampaignSystem, calibrated: Estimates, parameter_index: int, calibrations: Sequence[int]
) -> Iterator[tuple[float, float]]:
    """Yield the change of a parameter from each of the `calibrations` to the next, with its standard error."""
    measurements = []
    for index in calibrations:
        if parameter_index in campaign.epochs.drifting:
            estimates = campaign.estimates_for_segment(index, calibrated)
        else:
            estimates = campaign.solve_segment_alone(index, calibrated).estimates
        measurements.append((estimates.values[parameter_index], estimates.loadings[parameter_index]))
    for (earlier, earlier_loadings), (later, later_loadings) in pairwise(measurements):
        yield float(later - earlier), float(np.linalg.norm(later_loadings - earlier_loadings))
