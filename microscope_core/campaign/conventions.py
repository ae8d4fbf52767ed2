"""Judging a campaign's conventions from the signals of known size that its segments hold.

Each convention is confirmed, contradicted, or only assumed. `session/known_signals.py` describes the measurements.
Where no moving mass measures the scale, it is only tested for plausibility, and the user can settle that by stating it.

A campaign is a set of measurement sessions, and a segment is a session or a part of one. The conventions are our
assumptions about the files, in which AccDif holds half the difference of the accelerations of the sensors IS1 and IS2:

- "scale", "difference" and "sign" are the unit of that difference, its factor of two, and its sign. They are tested by
  the "gain": the Coriolis and Euler accelerations of a test mass that is moved, over those that mechanics predicts.
- "axes" is the order of its components. It is tested by the "tide", which is the acceleration that the gravity gradient
  causes through the offcentring (Δx, Δz) of the two masses. The x and the z axis must give the same offcentring.
- "clock_offset" is the lag of the model channels (gravity and attitude) behind the accelerations. It is tested by the
  phase of the acceleration while the satellite "rocks", which is to oscillate about an axis.
- "gravity_sign" is the sign of g, which nothing can test.

An EP segment is one that measures δ, the violation of the equivalence principle, at the frequency f_EP.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from microscope_core.campaign.plausibility import find_implausible_scale
from microscope_core.data.codes import Code
from microscope_core.data.conventions import ConventionCheck, Conventions, parse_axes
from microscope_core.data.diagnostics import Diagnostic, doubt
from microscope_core.data.estimate import Estimate
from microscope_core.session.analysis import Analysis
from microscope_core.session.known_signals import KnownSignals, Measurement, Offcentring
from microscope_core.session.reduction import SegmentSystem

# A measurement contradicts a convention if it misses by the tolerance and by this many of its errors as well.
_SIGMAS = 5.0
# The transverse axes are not calibrated, and their scale factors are expected to be off by a few per cent.
_GAIN_TOLERANCE = 0.1
# The same scale errors, as a fraction of the offcentring, with room for the axes' misalignment.
_TIDE_TOLERANCE = 0.15
# In m. With a smaller offcentring than this, other lines at 2 f_EP could be taken for the tide.
_LEAST_OFFCENTRING = 3e-6
# The clock has one pooled measurement. If its error is Gaussian, it exceeds this once in some 16,000 campaigns.
_CLOCK_SIGMAS = 4.0
# In s. At the fastest spin, this lag rotates an offcentring of 25 µm by the required precision of 0.1 µm.
_CLOCK_TOLERANCE = 0.1
# In s. A measurement confirms the clock if it would have shown an offset of a few seconds.
_CLOCK_PRECISION = 1.0
# The names under which a result lists the conventions. They are the keys of the settings' `conventions` too.
_ORDER = ("scale", "difference", "sign", "axes", "gravity_sign", "clock_offset")
# The finding on the scale, the factor of two and the sign, if nothing measures them.
_NO_MOVING_MASS = "No session with a moving mass and transverse accelerations measures it."

# The verdicts on some of the conventions, by name.
Checks = dict[str, ConventionCheck]


def check_conventions(
    systems: Sequence[SegmentSystem],
    analysis: Analysis,
    parameters: Mapping[str, Estimate],
    sensor_ratios: Sequence[float],
) -> Checks:
    """Return what the campaign says about each convention.

    systems: the fitted segments, each with its measurements of the known signals.
    parameters: the campaign's estimates, whose sizes are tested for plausibility.
    sensor_ratios: AccDif over half of IS1 − IS2, for each session that has both.
    """
    stated = analysis.settings.conventions
    signals = {system.summary.name: system.known_signals for system in systems if system.known_signals}
    checks = {name: ConventionCheck("assumed", _NO_MOVING_MASS) for name in ("scale", "difference", "sign")}
    checks["gravity_sign"] = ConventionCheck("assumed", "No signal in the accelerations can test it.")
    checks["axes"] = _check_axes(signals, stated)
    checks["clock_offset"] = _check_clock([one.lag for one in signals.values() if one.lag], stated)
    if checks["axes"].status == "contradicted":  # the other signals were sought on the wrong axes
        unknown = ConventionCheck("assumed", "It cannot be measured until the axes are right.")
        checks |= dict.fromkeys(("scale", "difference", "sign", "clock_offset"), unknown)
    else:
        checks |= _check_sensors(sensor_ratios)
        gains = {name: one.gain for name, one in signals.items() if one.gain}
        for name, check in _check_gain(gains, stated).items():
            if not _is_contradicted(checks[name]):  # one measurement cannot undo the contradiction by another
                checks[name] = check
        is_scale_open = checks["scale"].status == "assumed" and stated.scale is None
        if is_scale_open and not any(map(_is_contradicted, checks.values())):
            checks |= _check_plausibility(systems, analysis, parameters)
    return {name: _with_statement(checks[name], getattr(stated, name)) for name in _ORDER}


def convention_doubts(checks: Mapping[str, ConventionCheck]) -> Iterator[Diagnostic]:
    """Yield a doubt, which is a diagnostic that makes the result not trusted, for each contradicted convention."""
    for name, check in checks.items():
        if _is_contradicted(check):
            yield doubt(Code.CLOCK_OFFSET if name == "clock_offset" else Code.CONVENTION, check.finding)


def _is_contradicted(check: ConventionCheck) -> bool:
    return check.status == "contradicted"


def _with_statement(check: ConventionCheck, stated: object) -> ConventionCheck:
    """Return the verdict, with a remark added if the convention is only assumed and the user has `stated` it."""
    if stated is None or check.status != "assumed":
        return check
    return ConventionCheck("assumed", f"You stated it. {check.finding}")


def _check_plausibility(
    systems: Sequence[SegmentSystem], analysis: Analysis, parameters: Mapping[str, Estimate]
) -> Checks:
    """Return the verdict on the scale from the level of the noise and the sizes of the parameters."""
    reasons = find_implausible_scale(systems, analysis.equation.parameters, parameters)
    if not reasons:
        return {"scale": ConventionCheck("assumed", f"The noise and the parameters are plausible. {_NO_MOVING_MASS}")}
    finding = (
        f"The scale of the accelerations is not plausible: {'; '.join(reasons)}. Check their unit, and give the m/s² "
        "in one unit as conventions.scale. If they are in m/s², state scale = 1."
    )
    return {"scale": ConventionCheck("contradicted", finding)}


def _check_sensors(ratios: Sequence[float]) -> Checks:
    """Return the verdicts on the factor of two and the sign from the sensors' own files, or none without those files.

    ratios: AccDif over half of IS1 − IS2 in each session. They cannot test the unit, which all the files share.
    """
    if not ratios:
        return {}
    worst = max(ratios, key=lambda ratio: abs(ratio - 1))
    finding = f"AccDif, as it is read, is {worst:.2g} times half of IS1 − IS2."
    right = ConventionCheck("confirmed", finding)
    wrong_size = ConventionCheck("contradicted", f"{finding} Check conventions.difference.")
    wrong_sign = ConventionCheck("contradicted", f"{finding} Check conventions.sign.")
    is_half = math.isclose(abs(worst), 1, rel_tol=2 * _GAIN_TOLERANCE)
    return {"difference": right if is_half else wrong_size, "sign": right if worst > 0 else wrong_sign}


def _check_gain(gains: Mapping[str, Measurement], stated: Conventions) -> Checks:
    """Return the verdicts on the scale, the factor of two and the sign that the gains allow, which may be none.

    gains: by segment, the measured accelerations of a moving mass over the predicted ones.
    stated: the conventions that the user gave, which have already been applied to the data.
    """

    def misses(gain: Measurement, expected: float) -> bool:
        """Return whether the gain differs from `expected` by more than the tolerance and its errors allow."""
        return abs(gain.value - expected) > _GAIN_TOLERANCE * abs(expected) + _SIGMAS * gain.sigma

    wrong = {name: gain for name, gain in gains.items() if misses(gain, 1.0)}
    # A measurement confirms the conventions only if it would have shown a factor of two.
    decisive = {name: gain for name, gain in gains.items() if misses(gain, 0.5)}
    if not (wrong or decisive):
        return {}
    name, gain = min((wrong or decisive).items(), key=lambda item: item[1].sigma)
    measured = (
        f"The Coriolis and Euler accelerations of the moving mass in {name} are {gain.value:.4g} ± {gain.sigma:.1g} "
        "times what mechanics predicts."
    )
    checks = dict.fromkeys(("scale", "difference", "sign"), ConventionCheck("confirmed", measured))
    if not wrong:
        return checks
    if abs(gain.value) < _SIGMAS * gain.sigma:
        advice = "Check the axes and the unit of the accelerations, and of the masses' positions."
        return {"scale": ConventionCheck("contradicted", f"{measured} {advice}")}
    if gain.value < 0:
        advice = f"The sign of the difference is reversed: give conventions.sign = {-(stated.sign or 1):g}."
        checks["sign"] = ConventionCheck("contradicted", f"{measured} {advice}")
    size = Measurement(abs(gain.value), gain.sigma)
    if not misses(size, 1.0):
        return checks
    other = "half" if stated.difference == "full" else "full"
    gain_if_other = 0.5 if stated.difference == "full" else 2.0
    inseparable = ConventionCheck("assumed", "Only the product of the scale and the factor of two is measured.")
    if not misses(size, gain_if_other):
        advice = f'The files seem to hold the {other} difference: give conventions.difference = "{other}".'
        return checks | {"difference": ConventionCheck("contradicted", f"{measured} {advice}"), "scale": inseparable}
    scale = (stated.scale or 1) / size.value
    advice = f"Check the unit of the accelerations: conventions.scale should be about {scale:.3g}."
    return checks | {"scale": ConventionCheck("contradicted", f"{measured} {advice}"), "difference": inseparable}


def _check_clock(lags: Sequence[Measurement], stated: Conventions) -> ConventionCheck:
    """Return the verdict on the clock from the weighted mean of the segments' measured lags, in seconds."""
    if not lags:
        return ConventionCheck("assumed", "No session in which the satellite rocks measures it.")
    weights = np.array([lag.sigma**-2 for lag in lags])
    lag = float(np.average([lag.value for lag in lags], weights=weights))
    sigma = float(weights.sum() ** -0.5)
    measured = f"The phase of the rocking shows that the model channels are dated {lag:+.2f} ± {sigma:.2g} s late"
    if stated.clock_offset:
        measured += f", beyond the stated {stated.clock_offset:g} s"
    if abs(lag) > max(_CLOCK_SIGMAS * sigma, _CLOCK_TOLERANCE):
        advice = (
            "Another clock rotates the offcentring and mixes δ_z into δ_x. Find the cause, such as a filter's delay, "
            f"and give conventions.clock_offset, which should be about {lag + (stated.clock_offset or 0):.2f}."
        )
        return ConventionCheck("contradicted", f"{measured}. {advice}")
    if sigma > _CLOCK_PRECISION:
        return ConventionCheck("assumed", f"{measured}, which is too uncertain to confirm the clock.")
    return ConventionCheck("confirmed", f"{measured}.")


def _check_axes(signals: Mapping[str, KnownSignals], stated: Conventions) -> ConventionCheck:
    """Return the verdict on the axes. In every EP segment, the tide must give one offcentring on both x and z."""
    confirmed = []
    for name, one in signals.items():
        if not one.tide_as_x or not any(map(_is_seen, one.tide_as_z[1:])):  # no transverse axis has a tide to compare
            continue
        on_x = one.tide_as_x[0]
        on_z = one.tide_as_z[2]
        measured = (
            f"In {name}, the tide gives the offcentring (Δx, Δz) = {_in_microns(on_x)} on the x axis and "
            f"{_in_microns(on_z)} on the z axis."
        )
        if _differ(on_x, on_z):
            return ConventionCheck("contradicted", f"{measured} {_advice_on_axes(one, stated)}")
        if _is_seen(on_x) and _is_seen(on_z):
            confirmed.append((on_z.sigma, measured))
    if not confirmed:
        return ConventionCheck("assumed", "No EP session shows the tide on a transverse axis of the difference.")
    _, most_precise_finding = min(confirmed)
    return ConventionCheck("confirmed", most_precise_finding)


def _length(offcentring: Offcentring) -> float:
    """Return the length of the offcentring in the x–z plane, in m."""
    return math.hypot(offcentring.x, offcentring.z)


def _is_seen(offcentring: Offcentring) -> bool:
    """Return whether the offcentring is both large and significant enough for the tide to count as measured."""
    return _length(offcentring) > max(_LEAST_OFFCENTRING, _SIGMAS * offcentring.sigma)


def _differ(first: Offcentring, second: Offcentring) -> bool:
    """Return whether two offcentrings differ by more than the tolerance and their errors allow."""
    distance = math.hypot(first.x - second.x, first.z - second.z)
    allowed = _TIDE_TOLERANCE * max(_length(first), _length(second)) + _SIGMAS * math.hypot(first.sigma, second.sigma)
    return distance > allowed


def _in_microns(offcentring: Offcentring) -> str:
    """Return the offcentring as the text "(x, z) ± σ µm"."""
    return f"({1e6 * offcentring.x:.3g}, {1e6 * offcentring.z:.3g}) ± {1e6 * offcentring.sigma:.1g} µm"


def _advice_on_axes(signals: KnownSignals, stated: Conventions) -> str:
    """Return the advice on contradicted axes. It names an order of the components that agrees, if there is one."""
    current = [("-" if sign < 0 else "") + "xyz"[index] for index, sign in parse_axes(stated.axes or "xyz")]
    for order in itertools.permutations(range(3)):
        on_x = signals.tide_as_x[order[0]]
        on_z = signals.tide_as_z[order[2]]
        if _is_seen(on_x) and _is_seen(on_z) and not _differ(on_x, on_z):
            axes = "".join(current[index] for index in order)
            return f'The two would agree with conventions.axes = "{axes}". Check the order and signs of the axes.'
    return "They must agree. Check the order, signs and units of the difference's components (conventions.axes)."
