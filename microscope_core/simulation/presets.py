"""The simulator's preset scenarios, and the reading of scenario files.

A scenario describes the instrument and its disturbances, and lists the sessions (uninterrupted measurements) to
simulate. A session's purpose is "ep", for a test of the equivalence principle, or the name of a calibration. `Scenario`
explains each field. "The paper" is Bergé et al., arXiv:2012.06484.
"""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from attrs import evolve

from microscope_core.environment.instrument_noise import SPECTRA
from microscope_core.errors import InputError
from microscope_core.io.files.text import resolve_user_path
from microscope_core.io.stored.documents import merge_documents, read_toml, structure, unstructure
from microscope_core.simulation.scenario import Ageing, Disturbances, Instrument, Scenario, SessionSpec, Troubles

# The slower of the mission's two spin rates, in turns per orbit.
V2 = 4.5
# The faster spin rate, in turns per orbit.
V3 = 17.5

# The mission's final result rests on 19 stretches of data from its platinum–titanium instrument, SUEP. These are their
# (length in orbits, percentage of the samples masked as glitches), after arXiv:2209.15488.
_FLIGHT_SEGMENTS = (
    (50, 18), (60, 17), (120, 15), (92, 18), (120, 21), (120, 24), (106, 26), (120, 27), (120, 28), (66, 12),
    (34, 7), (92, 14), (18, 35), (120, 23), (20, 23), (32, 21), (40, 21), (24, 25), (8, 19),
)  # fmt: skip
# The fraction of an orbit (5,946 s) that the analysis masks for each glitch, as measured with its default mask.
MASKED_PER_GLITCH = 16.4 / 5946
# The fraction of the samples that noise and telemetry losses alone cost, as measured with the same mask.
_MASKED_WITHOUT_GLITCHES = 0.005

# The calibration sessions for the sensitivity matrices and for the offcentring along y.
_CALIBRATIONS = tuple(
    SessionSpec(purpose=name) for name in ("a_d11", "a_d12", "a_d13", "offcentring_y", "a_c12", "a_c13")
)
# The two sessions that move one test mass along x, to measure the quadratic factor of its sensor.
_SINGLE_MASS = (SessionSpec(purpose="k2_inner"), SessionSpec(purpose="k2_outer"))
# A moderate amount of every ordinary disturbance.
_DISTURBED = Disturbances(
    noise="design",
    drag_free_noise=8e-11,
    drag_free_line=1.5e-11,
    jitter=3e-6,
    thermal_drift=0.05,
    stiffness=1.5e-5,
    glitches=15,
    losses=0.25,
)


def _glitch_rate_for(masked_percent: float) -> int:
    """Return the number of glitches per orbit at which the analysis masks this percentage of the samples.

    The glitches come at random and their masks overlap, so they mask the fraction 1 − exp(−rate × MASKED_PER_GLITCH).
    """
    masked_by_glitches = masked_percent / 100 - _MASKED_WITHOUT_GLITCHES
    return round(-math.log1p(-masked_by_glitches) / MASKED_PER_GLITCH)


PRESETS: Mapping[str, Scenario] = {
    # Short sessions, with a little of every ordinary disturbance and one step of the bias.
    "demo": Scenario(
        sessions=(
            *(evolve(spec, orbits=3) for spec in (*_CALIBRATIONS, *_SINGLE_MASS)),
            SessionSpec(purpose="ep", orbits=8, spin=V2),
            SessionSpec(purpose="ep", orbits=8, spin=V3, leaps=0.1),
        ),
        instrument=Instrument(k2c=1500),
        disturbances=evolve(_DISTURBED, glitch_modulation=(0.2, 0.4, 0.0)),
    ),
    # The paper's simulations: the noise that was expected before launch, and no other disturbance.
    "paper": Scenario(
        sessions=(*_CALIBRATIONS, SessionSpec(purpose="ep", orbits=10, spin=0)),
        disturbances=Disturbances(noise="design"),
    ),
    # Larger defects, frequent glitches and strong attitude jitter.
    "worst-case": Scenario(
        sessions=(*_CALIBRATIONS, *_SINGLE_MASS, SessionSpec(purpose="ep", orbits=20, spin=0)),
        instrument=Instrument(a_d=(1.5e-2, 3e-3, -3e-3), a_c=(5e-3, -5e-3), k2d=14000, k2c=6000),
        disturbances=evolve(_DISTURBED, glitches=80, glitch_size=(1.5e-8, 6e-7), jitter=2e-5, losses=2),
    ),
    # The lengths and masked fractions of the real mission, with noise as seen in flight and no violation.
    "flight": Scenario(
        sessions=(
            *_CALIBRATIONS,
            *_SINGLE_MASS,
            *(
                SessionSpec(purpose="ep", orbits=orbits, spin=V3, glitches=_glitch_rate_for(masked_percent))
                for orbits, masked_percent in _FLIGHT_SEGMENTS
            ),
        ),
        instrument=Instrument(delta=0.0),
        disturbances=evolve(_DISTURBED, noise="flight", glitches=70),
    ),
    # Anomalies of flight data, and an instrument that ages between two tests that are 120 days apart.
    "rough": Scenario(
        sessions=(
            *(SessionSpec(purpose=name, orbits=3) for name in ("a_d12", "a_d13", "offcentring_y", "a_d11")),
            SessionSpec(purpose="ep", orbits=12, spin=V3),
            SessionSpec(purpose="a_d11", orbits=3, wait=120),
            SessionSpec(purpose="ep", orbits=12, spin=V3),
            SessionSpec(purpose="thermal"),
        ),
        instrument=Instrument(a_c=(0.0, 0.0)),  # no session here would calibrate it
        disturbances=evolve(_DISTURBED, noise="flight", glitches=10),
        troubles=Troubles(leaps=0.2, faint_glitches=20, lines=3e-12, louder=3, thermal_line=3e-5, probe_noise=2e-4),
        ageing=Ageing(a_d11=6e-3, k2d=-3000, offcentring=(1e-6, 0, -1e-6)),
    ),
}


def demo_changes() -> dict[str, Any]:
    """Return the scenario keys that `microscope demo` changes in its preset, so that it has systematic errors to show.

    They add a temperature variation that imitates a violation, noise in the temperature probes, a heated session that
    calibrates the response to temperature, and a second calibration of the scale factor a_d11.
    """
    sessions = (*PRESETS["demo"].sessions, SessionSpec(purpose="thermal"), SessionSpec(purpose="a_d11", orbits=3))
    return {"sessions": [*map(unstructure, sessions)], "troubles": {"thermal_line": 3e-5, "probe_noise": 5e-5}}


def load_scenario(wanted: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Scenario:
    """Return the scenario that `wanted` names: a preset, or the path of a TOML file.

    changes: values that replace the scenario's own, with the keys and nesting of a scenario file.
    """
    path = Path(wanted)
    if isinstance(wanted, str) and wanted in PRESETS:
        document = unstructure(PRESETS[wanted])
        source = "The scenario"
    elif path.is_file():
        document = _read_scenario_file(path)
        source = str(path)
    else:
        raise InputError(f"{wanted} is neither a scenario file nor a preset. The presets: {', '.join(PRESETS)}.")
    scenario = structure(merge_documents(document, changes or {}), Scenario, source)
    if not scenario.sessions:
        raise InputError(f'{source} has no sessions. Add [[sessions]] with a purpose, or start from preset = "demo".')
    return scenario


def _read_scenario_file(path: Path) -> dict[str, Any]:
    """Return the scenario in a TOML file as a nested dict that has every key.

    What the file leaves out comes from the preset that it names, or else from the defaults. The paths of a noise table
    and of an orbit file are taken relative to the scenario file.
    """
    document = read_toml(path)
    preset = document.pop("preset", None)
    if preset is not None and str(preset).strip().lower() not in PRESETS:
        raise InputError(f"{path}: no preset is named {preset!r}. The presets: {', '.join(PRESETS)}.")
    base = Scenario() if preset is None else PRESETS[preset.strip().lower()]
    scenario = structure(merge_documents(unstructure(base), document), Scenario, path)
    noise = scenario.disturbances.noise.strip()
    is_built_in = noise.lower() in (*SPECTRA, "none")
    noise = noise.lower() if is_built_in else str(resolve_user_path(noise, path))
    scenario = evolve(scenario, disturbances=evolve(scenario.disturbances, noise=noise))
    if scenario.orbit:
        scenario = evolve(scenario, orbit=str(resolve_user_path(scenario.orbit, path)))
    return unstructure(scenario)
