"""The satellite's two instruments, or sensor units, in a scenario.

SUEP compares platinum with titanium. SUREF has two platinum masses, so its Eötvös parameter δ is zero and it serves as
the control. A scenario's `instrument` describes SUEP, and its `reference` describes SUREF.
"""

import logging

import numpy as np
from attrs import asdict, evolve

from microscope_core.simulation.scenario import Instrument, Reference, Scenario

log = logging.getLogger(__name__)

# By default each of SUREF's defects is SUEP's times one of these factors. They are arbitrary. Scaling keeps a defect
# at zero if the scenario has no session to calibrate it, and keeps a worst case large.
_REFERENCE_FACTORS: dict[str, float | tuple[float, ...]] = {
    "delta": 0.0,
    "offcentring": (-0.8, -0.4, -0.3),
    "a_d": (-0.9, -0.5, 0.6),
    "a_c": (-0.7, 0.5),
    "k2d": 0.6,
    "k2c": -0.8,
    "c_d": (0.7, -0.6, 0.9),
    "bias": (-0.6, 1.3),
}


def single_unit_scenarios(scenario: Scenario) -> list[Scenario]:
    """Return a scenario for each instrument that is flown, SUEP first. SUREF's has every key of `reference` set."""
    if scenario.unit == "SUEP":
        return [scenario]
    # SUREF's noise was the lower one, which the spectrum "flight" describes.
    noise = "flight" if scenario.disturbances.noise == "suep" else scenario.disturbances.noise
    reference = evolve(
        scenario,
        unit="SUREF",
        reference=Reference(**asdict(_reference_instrument(scenario))),
        disturbances=evolve(scenario.disturbances, noise=noise),
    )
    if scenario.unit == "SUREF":
        if scenario.reference.delta is None and scenario.instrument.delta not in (0, Instrument().delta):
            log.warning("SUREF's δ is zero, whatever instrument.delta says. To give it one, set reference.delta.")
        return [reference]
    # The injected signals depend on the masses' composition, so the control does not see them.
    return [evolve(scenario, unit="SUEP"), evolve(reference, signals=(), attitude=scenario.with_attitude)]


def flown_instrument(scenario: Scenario) -> Instrument:
    """Return the defects of the instrument that a scenario of one unit flies."""
    return _reference_instrument(scenario) if scenario.unit == "SUREF" else scenario.instrument


def _reference_instrument(scenario: Scenario) -> Instrument:
    """Return SUREF's defects: those under `reference`, and otherwise scaled copies of SUEP's.

    If SUREF flies alone, a defect that `instrument` changes from its default can only be meant for SUREF, and so it
    applies as it is.
    """
    defects = {}
    for name, factors in _REFERENCE_FACTORS.items():
        stated = getattr(scenario.reference, name)
        of_instrument = getattr(scenario.instrument, name)
        is_changed = of_instrument != getattr(Instrument(), name)
        if stated is not None:
            defects[name] = stated
        elif scenario.unit == "SUREF" and is_changed and name != "delta":
            defects[name] = of_instrument
        else:
            scaled = (np.multiply(of_instrument, factors) + 0.0).tolist()  # adding zero turns −0.0 into 0.0
            defects[name] = tuple(scaled) if isinstance(scaled, list) else scaled
    return Instrument(**defects)
