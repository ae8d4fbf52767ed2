"""Judging a campaign's conventions from the signals of known size that its segments hold.

Each convention is confirmed, contradicted, or only assumed. `session/known_signals.py` describes the measurements.
Where no moving mass measures the scale, it is only tested for plausibility, and the user can settle that by stating it.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from microscope_core.campaign.plausibility import find_implausible_scale
from microscope_core.data.codes import Code
from microscope_core.data.conventions import ConventionCheck, Conventions, parse_axes
from microscope_core.data.diagnostics import Diagnostic, doubt
from microscope_core.data.result import Estimate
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
# The clock has one pooled measurement from an efficient fit, whose pulls exceed this once in some 10,000 campaigns.
_CLOCK_SIGMAS = 4.0
# In s. At the fastest spin, this lag rotates an offcentring of 25 µm by the required precision of 0.1 µm.
_CLOCK_TOLERANCE = 0.1
# In s. A measurement confirms the clock if it would have shown an offset of a few seconds.
_CLOCK_PRECISION = 1.0
# The names under which a result lists the conventions. They are the keys of the settings' `conventions` too.
_ORDER = ("scale", "difference", "sign", "axes", "gravity_sign", "clock_offset")
_NO_MOVING_MASS = "No session with a moving mass and transverse accelerations measures it."

Checks = dict[str, ConventionCheck]


def check_conventions(
    systems: Sequence[SegmentSystem],
    analysis: Analysis,
    parameters: Mapping[str, Estimate],
    sensor_ratios: Sequence[float],
) -> Checks:
    """Return what the campaign says about each convention.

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
        checks |= {name: check for name, check in _check_gain(gains, stated).items() if _stands(checks, name)}
        if checks["scale"].status == "assumed" and stated.scale is None and not any(map(_is_wrong, checks.values())):
            checks |= _check_plausibility(systems, analysis, parameters)
    return {name: _with_statement(checks[name], getattr(stated, name)) for name in _ORDER}


def convention_doubts(checks: Mapping[str, ConventionCheck]) -> Iterator[Diagnostic]:
    """Yield a doubt for each contradicted convention."""
    for name, check in checks.items():
        if _is_wrong(check):
            yield doubt(Code.CLOCK_OFFSET if name == "clock_offset" else Code.CONVENTION, check.finding)


def _is_wrong(check: ConventionCheck) -> bool:
    return check.status == "contradicted"


def _stands(checks: Checks, name: str) -> bool:
    """Return whether nothing has contradicted this convention yet. One measurement cannot acquit it of another."""
    return not _is_wrong(checks[name])


def _with_statement(check: ConventionCheck, stated: object) -> ConventionCheck:
    if stated is None or check.status != "assumed":
        return check
    return ConventionCheck("assumed", f"You stated it. {check.finding}")


def _check_plausibility(
    systems: Sequence[SegmentSystem], analysis: Analysis, parameters: Mapping[str, Estimate]
) -> Checks:
    if not (reasons := find_implausible_scale(systems, analysis.equation.parameters, parameters)):
        return {"scale": ConventionCheck("assumed", f"The noise and the parameters are plausible. {_NO_MOVING_MASS}")}
    finding = (
        f"The scale of the accelerations is not plausible: {'; '.join(reasons)}. Check their unit, and give the m/s² "
        "in one unit as conventions.scale. If they are in m/s², state scale = 1."
    )
    return {"scale": ConventionCheck("contradicted", finding)}


def _check_sensors(ratios: Sequence[float]) -> Checks:
    """Compare AccDif with the two sensors' own files. That fixes its factor of two and its sign, but not its unit."""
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
    """Judge the scale, the factor of two and the sign from the accelerations of a moving mass."""

    def misses(gain: Measurement, expected: float) -> bool:
        return abs(gain.value - expected) > _GAIN_TOLERANCE * abs(expected) + _SIGMAS * gain.sigma

    wrong = {name: gain for name, gain in gains.items() if misses(gain, 1.0)}
    # A measurement confirms the conventions only if it would have shown a factor of two.
    telling = {name: gain for name, gain in gains.items() if misses(gain, 0.5)}
    if not (wrong or telling):
        return {}
    name, gain = min((wrong or telling).items(), key=lambda item: item[1].sigma)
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
    other, its_gain = ("half", 0.5) if stated.difference == "full" else ("full", 2.0)
    inseparable = ConventionCheck("assumed", "Only the product of the scale and the factor of two is measured.")
    if not misses(size, its_gain):
        advice = f'The files seem to hold the {other} difference: give conventions.difference = "{other}".'
        return checks | {"difference": ConventionCheck("contradicted", f"{measured} {advice}"), "scale": inseparable}
    scale = (stated.scale or 1) / size.value
    advice = f"Check the unit of the accelerations: conventions.scale should be about {scale:.3g}."
    return checks | {"scale": ConventionCheck("contradicted", f"{measured} {advice}"), "difference": inseparable}


def _check_clock(lags: Sequence[Measurement], stated: Conventions) -> ConventionCheck:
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
    """Judge the axes from whether the tide gives one offcentring on both x and z, in every EP segment."""
    confirmed = []
    for name, one in signals.items():
        if not one.tide_as_x or not any(map(_is_seen, one.tide_as_z[1:])):  # no transverse axis has a tide to compare
            continue
        on_x, on_z = one.tide_as_x[0], one.tide_as_z[2]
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
    return ConventionCheck("confirmed", min(confirmed)[1])


def _size(offcentring: Offcentring) -> float:
    return math.hypot(offcentring.x, offcentring.z)


def _is_seen(offcentring: Offcentring) -> bool:
    return _size(offcentring) > max(_LEAST_OFFCENTRING, _SIGMAS * offcentring.sigma)


def _differ(first: Offcentring, second: Offcentring) -> bool:
    distance = math.hypot(first.x - second.x, first.z - second.z)
    allowed = _TIDE_TOLERANCE * max(_size(first), _size(second)) + _SIGMAS * math.hypot(first.sigma, second.sigma)
    return distance > allowed


def _in_microns(offcentring: Offcentring) -> str:
    return f"({1e6 * offcentring.x:.3g}, {1e6 * offcentring.z:.3g}) ± {1e6 * offcentring.sigma:.1g} µm"


def _advice_on_axes(signals: KnownSignals, stated: Conventions) -> str:
    """Name the order of the stored components in which the two would agree, if there is one."""
    current = ["-" * (sign < 0) + "xyz"[index] for index, sign in parse_axes(stated.axes or "xyz")]
    for order in itertools.permutations(range(3)):
        on_x, on_z = signals.tide_as_x[order[0]], signals.tide_as_z[order[2]]
        if _is_seen(on_x) and _is_seen(on_z) and not _differ(on_x, on_z):
            axes = "".join(current[index] for index in order)
            return f'The two would agree with conventions.axes = "{axes}". Check the order and signs of the axes.'
    return "They must agree. Check the order, signs and units of the difference's components (conventions.axes)."
