"""Simulating a campaign, in memory or to files."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from attrs import field, frozen

from microscope_core.data.progress import Progress, silent
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration
from microscope_core.io.files.atomic import new_folder
from microscope_core.io.mission.writer import write_session
from microscope_core.io.stored.documents import write_json
from microscope_core.io.stored.results import TRUTH
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.presets import scenario_of
from microscope_core.simulation.scenario import Scenario

MANIFEST = "simulation.json"


def simulate(
    scenario: str | os.PathLike[str] = "demo",
    seed: int = 0,
    *,
    calibrations: Sequence[Calibration] = (),
    **changes: Any,
) -> "Simulation":
    """A campaign with a known truth.

    scenario: a preset (demo, paper, worst-case, flight, rough) or a scenario .toml file.
    calibrations: objects of the user's own, which the scenario's sessions can then name as their purpose.
    changes: any key of a scenario file, such as instrument={"delta": 0} or sessions=[{"purpose": "ep"}].

    Sessions are made only when they are asked for, so this is immediate:

    >>> import microscope_core as mc
    >>> simulation = mc.simulate("demo", seed=1, instrument={"delta": 3e-14})
    >>> len(simulation), f"{simulation.truth['delta_x']:.0e}"
    (10, '3e-14')
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is {seed!r}; give a whole number from 0 up.")
    return Simulation(Mission.of(scenario_of(scenario, changes), calibrations), int(seed))


@frozen
class _Manifest:
    scenario: Scenario
    seed: int
    truth: Mapping[str, float]
    version: str


@frozen(eq=False, slots=False)
class Simulation:
    """A simulated campaign. Iterating makes its sessions one at a time; `sessions` makes and keeps them all.

    `simulate` makes one.

    >>> import microscope_core as mc
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "a_d11", "orbits": 1}, {"purpose": "ep", "orbits": 1}])
    >>> [session.name for session in simulation]
    ['Session_2_CAL_K1dxDFIS1_01_SUEP', 'Session_4_EPR_V3DFIS1_01_SUEP']
    >>> print(f"{simulation.truth['offcentring_x']:.1e} m")
    3.3e-05 m
    """

    _mission: Mission = field(repr=False)
    seed: int

    @property
    def truth(self) -> dict[str, float]:
        """The measurable combinations of the instrument's defects, by parameter name, in SI units."""
        return self._mission.truth

    def __len__(self) -> int:
        return len(self._mission.manoeuvres)

    def __iter__(self) -> Iterator[Session]:
        return (self._mission.session(index, self.seed) for index in range(len(self)))

    @cached_property
    def sessions(self) -> list[Session]:
        return list(self)

    def write(self, folder: str | os.PathLike[str], progress: Progress = silent) -> None:
        """Write the campaign in the mission's format, with truth.json, to a new or empty folder."""
        scenario = self._mission.scenario
        with new_folder(Path(folder)) as scratch:
            for index in range(len(self)):
                progress("Simulating", index, len(self))
                write_session(scratch, self._mission.session(index, self.seed), scenario.level)
            (scratch / TRUTH).write_text(json.dumps(self.truth, indent=2) + "\n")
            write_json(
                scratch / MANIFEST, _Manifest(scenario, self.seed, self.truth, metadata.version("microscope-core"))
            )
