"""Ready scenarios, and scenario files."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from attrs import evolve

from microscope_core.environment.instrument_noise import SPECTRA
from microscope_core.errors import InputError
from microscope_core.io.files.text import typed_path
from microscope_core.io.stored.documents import merged, read_toml, structure, unstructure
from microscope_core.simulation.scenario import Ageing, Disturbances, Flown, Instrument, Scenario, Troubles

V2, V3 = 4.5, 17.5

# Orbits and masked per cent of the 19 final SUEP segments, after arXiv:2209.15488.
_SEGMENTS = (
    (50, 18), (60, 17), (120, 15), (92, 18), (120, 21), (120, 24), (106, 26), (120, 27), (120, 28), (66, 12),
    (34, 7), (92, 14), (18, 35), (120, 23), (20, 23), (32, 21), (40, 21), (24, 25), (8, 19),
)  # fmt: skip
# As measured with the default mask: its share of an orbit for each glitch, and what noise and losses alone cost.
_MASKED_BY_GLITCH, _MASKED_ANYWAY = 16.4 / 5946, 0.005

_CALIBRATIONS = tuple(Flown(purpose=name) for name in ("a_d11", "a_d12", "a_d13", "offcentring_y", "a_c12", "a_c13"))
_SINGLE_MASS = (Flown(purpose="k2_inner"), Flown(purpose="k2_outer"))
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

PRESETS: Mapping[str, Scenario] = {
    "demo": Scenario(
        sessions=(
            *(evolve(flown, orbits=3) for flown in (*_CALIBRATIONS, *_SINGLE_MASS)),
            Flown(purpose="ep", orbits=8, spin=V2),
            Flown(purpose="ep", orbits=8, spin=V3, leaps=0.1),
        ),
        instrument=Instrument(k2c=1500),
        disturbances=evolve(_DISTURBED, glitch_modulation=(0.2, 0.4, 0.0)),
    ),
    "paper": Scenario(
        sessions=(*_CALIBRATIONS, Flown(purpose="ep", orbits=10, spin=0)), disturbances=Disturbances(noise="design")
    ),
    "worst-case": Scenario(
        sessions=(*_CALIBRATIONS, *_SINGLE_MASS, Flown(purpose="ep", orbits=20, spin=0)),
        instrument=Instrument(a_d=(1.5e-2, 3e-3, -3e-3), a_c=(5e-3, -5e-3), k2d=14000, k2c=6000),
        disturbances=evolve(_DISTURBED, glitches=80, glitch_size=(1.5e-8, 6e-7), jitter=2e-5, losses=2),
    ),
    "flight": Scenario(
        sessions=(
            *_CALIBRATIONS,
            *_SINGLE_MASS,
            *(
                Flown(
                    purpose="ep",
                    orbits=orbits,
                    spin=V3,
                    glitches=round(-math.log1p(_MASKED_ANYWAY - masked / 100) / _MASKED_BY_GLITCH),
                )
                for orbits, masked in _SEGMENTS
            ),
        ),
        instrument=Instrument(delta=0.0),
        disturbances=evolve(_DISTURBED, noise="flight", glitches=70),
    ),
    "rough": Scenario(
        sessions=(
            *(Flown(purpose=name, orbits=3) for name in ("a_d12", "a_d13", "offcentring_y", "a_d11")),
            Flown(purpose="ep", orbits=12, spin=V3),
            Flown(purpose="a_d11", orbits=3, wait=120),
            Flown(purpose="ep", orbits=12, spin=V3),
            Flown(purpose="thermal"),
        ),
        instrument=Instrument(a_c=(0.0, 0.0)),  # no session here would calibrate it
        disturbances=evolve(_DISTURBED, noise="flight", glitches=10),
        troubles=Troubles(leaps=0.2, faint_glitches=20, lines=3e-12, louder=3, thermal_line=3e-5, probe_noise=2e-4),
        ageing=Ageing(a_d11=6e-3, k2d=-3000, offcentring=(1e-6, 0, -1e-6)),
    ),
}


def demo_changes() -> dict[str, Any]:
    """What `microscope demo` adds to its preset, so that the systematic budget has something in it."""
    sessions = (*PRESETS["demo"].sessions, Flown(purpose="thermal"), Flown(purpose="a_d11", orbits=3))
    return {"sessions": [*map(unstructure, sessions)], "troubles": {"thermal_line": 3e-5, "probe_noise": 5e-5}}


def scenario_of(wanted: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Scenario:
    """A preset, or a TOML file that may start from one, with `changes` in the file's own terms."""
    path = Path(wanted)
    if isinstance(wanted, str) and wanted in PRESETS:
        document, source = unstructure(PRESETS[wanted]), "The scenario"
    elif path.is_file():
        document, source = _from_file(path), str(path)
    else:
        raise InputError(f"{wanted} is neither a scenario file nor a preset. The presets: {', '.join(PRESETS)}.")
    scenario = structure(merged(document, changes or {}), Scenario, source)
    if not scenario.sessions:
        raise InputError(f'{source} has no sessions. Add [[sessions]] with a purpose, or start from preset = "demo".')
    return scenario


def _from_file(path: Path) -> dict[str, Any]:
    document = read_toml(path)
    preset = document.pop("preset", None)
    if preset is not None and str(preset).strip().lower() not in PRESETS:
        raise InputError(f"{path}: no preset is named {preset!r}. The presets: {', '.join(PRESETS)}.")
    base = Scenario() if preset is None else PRESETS[preset.strip().lower()]
    scenario = structure(merged(unstructure(base), document), Scenario, path)
    noise = scenario.disturbances.noise.strip()
    noise = noise.lower() if noise.lower() in (*SPECTRA, "none") else str(typed_path(noise, path))
    orbit = scenario.orbit and str(typed_path(scenario.orbit, path))
    return unstructure(evolve(scenario, orbit=orbit, disturbances=evolve(scenario.disturbances, noise=noise)))
