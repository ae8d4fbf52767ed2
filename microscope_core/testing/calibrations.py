"""The conformance checks of a calibration plugin.

A calibration measures some of the instrument's parameters from a session (one continuous recording) in which the
satellite performs a manoeuvre. The manoeuvre's excitation, such as an oscillating push, makes those parameters visible.

Each check takes the loaded plugin, and raises an exception if the plugin fails. The function's name is the check's
public name.
"""

from typing import Any

from attrs import evolve

from microscope_core.campaign.run import run
from microscope_core.errors import InputError
from microscope_core.registry.methods import Method
from microscope_core.session.equation import instrument_terms
from microscope_core.simulation.scenario import Waveform
from microscope_core.testing.expectations import expect
from microscope_core.testing.simulated_sessions import TRUTH, build_mission, simulate_session
from microscope_core.testing.terms import further_waveforms


def _quiet_channels(calibration: Method[Any]) -> dict[str, Waveform]:
    """Return a waveform of zero for each further channel that the calibration drives, or that its terms need."""
    waveforms = {name: Waveform() for name in calibration.instance.manoeuvre.drive}
    for term in instrument_terms():
        if any(parameter.name in calibration.instance.parameters for parameter in term.instance.parameters):
            needed = further_waveforms(term)
            waveforms |= {name: Waveform(offset=(0.0,) * waveform.components) for name, waveform in needed.items()}
    return waveforms


def recognises_own_session(calibration: Method[Any]) -> None:
    """Check that the calibration recognises the name of its own manoeuvre's session, and not an unrelated name."""
    name = f"Session_2_{calibration.instance.manoeuvre.session}_SUEP"
    expect(calibration.instance.recognises(name), f"it does not recognise its own manoeuvre's session, {name}")
    expect(not calibration.instance.recognises("Session_2_UNRELATED_01_SUEP"), "it recognises any session at all")


def refuses_without_excitation(calibration: Method[Any]) -> None:
    """Check that `plan` raises InputError for a session in which the manoeuvre's excitation is switched off."""
    manoeuvre = calibration.instance.manoeuvre
    unexcited = evolve(manoeuvre, push=None, rock=None, inner=None, outer=None, heater=0.0, drive={})
    if unexcited == manoeuvre:  # the calibration needs no excitation
        return
    shortened = evolve(unexcited, orbits=min(unexcited.orbits, 3))  # to save time
    try:
        calibration.instance.plan(simulate_session(shortened, _quiet_channels(calibration)))
    except InputError:
        return
    raise AssertionError("plan accepts a session that lacks its excitation; raise InputError there")


def recovery(calibration: Method[Any]) -> None:
    """Check that the calibration recovers its parameters from a simulation of its own manoeuvre.

    The noise is that of the instrument's design, and all other parameters are fixed at their true values. Each estimate
    must lie within 5σ of the truth, and its σ must meet the precision that the calibration declares.
    """
    recognises_own_session(calibration)
    manoeuvre = calibration.instance.manoeuvre
    required_sigmas = dict(calibration.instance.parameters)
    mission = build_mission(manoeuvre, _quiet_channels(calibration))
    result = run(
        [mission.session(0, 0)],
        "adam",
        "linear",
        calibrations=[calibration.instance],
        estimate=list(required_sigmas),
        priors={name: {"value": value} for name, value in TRUTH.items() if name not in required_sigmas},
        mask={"enabled": False},
    )
    for name, required in required_sigmas.items():
        if name not in result.sessions[0].parameters:  # a plan may leave out what its session cannot measure
            continue
        estimate = result.parameters[name]
        # A parameter that only the plugin defines is not simulated, so its true value is zero.
        truth = mission.truth.get(name, 0.0)
        expect(
            abs(estimate.value - truth) < 5 * estimate.sigma,
            f"{name} is {estimate.value:.4g} ± {estimate.sigma:.2g}, not {truth:.4g}",
        )
        expect(
            required is None or estimate.sigma <= required, f"σ({name}) is {estimate.sigma:.2g}; it requires {required}"
        )


# The checks of a calibration, in the order in which they run.
CHECKS = (recognises_own_session, refuses_without_excitation, recovery)
