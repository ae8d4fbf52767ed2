"""Checks of calibrations."""

from typing import Any

from attrs import evolve

from microscope_core.campaign.run import run
from microscope_core.errors import InputError
from microscope_core.registry.methods import Method
from microscope_core.testing.expectations import expect
from microscope_core.testing.flights import TRUTH, flown, truth_of


def recognises_own_session(calibration: Method[Any]) -> None:
    name = f"Session_2_{calibration.instance.manoeuvre.session}_SUEP"
    expect(calibration.instance.recognises(name), f"it does not recognise its own manoeuvre's session, {name}")
    expect(not calibration.instance.recognises("Session_2_UNRELATED_01_SUEP"), "it recognises any session at all")


def refuses_without_excitation(calibration: Method[Any]) -> None:
    manoeuvre = calibration.instance.manoeuvre
    still = evolve(manoeuvre, push=None, rock=None, inner=None, outer=None, heater=0.0)
    if still == manoeuvre:  # it asks for none
        return
    try:
        calibration.instance.plan(flown(evolve(still, orbits=min(still.orbits, 3))))
    except InputError:
        return
    raise AssertionError("plan accepts a session that lacks its excitation; raise InputError there")


def recovery(calibration: Method[Any]) -> None:
    """From its own manoeuvre, in design noise, with the rest of the instrument known."""
    recognises_own_session(calibration)
    wanted = dict(calibration.instance.parameters)
    result = run(
        [flown(calibration.instance.manoeuvre)],
        "adam",
        "linear",
        calibrations=[calibration.instance],
        estimate=list(wanted),
        priors={name: {"value": value} for name, value in TRUTH.items() if name not in wanted},
        mask={"enabled": False},
    )
    # A plan may keep to the parameters that its session can measure.
    for name, required in ((name, need) for name, need in wanted.items() if name in result.sessions[0].parameters):
        # The simulator has none of a plugin's own defects.
        found, truth = result.parameters[name], truth_of(calibration.instance.manoeuvre).get(name, 0.0)
        expect(
            abs(found.value - truth) < 5 * found.sigma,
            f"{name} is {found.value:.4g} ± {found.sigma:.2g}, not {truth:.4g}",
        )
        expect(required is None or found.sigma <= required, f"σ({name}) is {found.sigma:.2g}; it requires {required}")


CHECKS = (recognises_own_session, refuses_without_excitation, recovery)
