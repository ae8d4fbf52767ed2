"""The simulator's public interface: `simulate`, and the `Simulation` that it returns.

A session is one uninterrupted measurement, and a campaign is a set of sessions of one instrument that are analysed
together. A simulated campaign can be used in memory, or written to files in the mission's format.
"""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from attrs import field, frozen

from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration, SystematicsModel
from microscope_core.io.files.atomic import atomic_folder
from microscope_core.io.mission.writer import further_file_stems, write_session
from microscope_core.io.stored.documents import write_json
from microscope_core.io.stored.results import TRUTH
from microscope_core.registry.installation import version_of
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.presets import load_scenario
from microscope_core.simulation.scenario import Scenario, Waveform

# The file in which a written campaign records how it was made.
MANIFEST = "simulation.json"
# The campaign file that names the files of any further channels.
CAMPAIGN_FILE = "campaign.toml"


def simulate(
    scenario: str | os.PathLike[str] = "demo",
    seed: int = 0,
    *,
    calibrations: Sequence[Calibration] = (),
    terms: Sequence[SystematicsModel] = (),
    **changes: Any,
) -> "Simulation":
    """Return a simulated campaign, whose true parameter values are known.

    scenario: a preset (demo, paper, worst-case, flight, rough) or a scenario .toml file.
    seed: selects the noise and the other random disturbances. The orbit and the attitude are the same for every seed.
    calibrations: your own `Calibration` objects. A session of the scenario can then give one's name as its `purpose`.
    terms: your own `SystematicsModel` objects. The scenario's `parameters` can then give their true values, as it can
        for an installed term.
    changes: any key of a scenario file, such as instrument={"delta": 0} or sessions=[{"purpose": "ep"}].

    Sessions are made only when they are asked for, so the call returns at once:

    >>> import microscope_core as mc
    >>> simulation = mc.simulate("demo", seed=1, instrument={"delta": 3e-14})
    >>> len(simulation), f"{simulation.truth['delta_x']:.0e}"
    (10, '3e-14')
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is {seed!r}; give a whole number from 0 up.")
    mission = Mission.of(load_scenario(scenario, changes), calibrations, terms)
    return Simulation(mission, int(seed))


@frozen
class _Manifest:
    """The content of simulation.json.

    scenario: what was simulated.
    seed: the seed of the random disturbances.
    truth: the true parameter values, by name.
    version: the version of microscope-core that made the files.
    """

    scenario: Scenario
    seed: int
    truth: Mapping[str, float]
    version: str


@frozen(eq=False, slots=False)
class Simulation:
    """A simulated campaign, as `simulate` returns it.

    Iterating over it makes its sessions one at a time, which saves memory. `sessions` makes and caches them all.

    seed: the seed of the noise and the other random disturbances.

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
        """Return the values that a perfect analysis would find, by parameter name, in SI units.

        They are the combinations of the instrument's defects that can be measured, so some differ slightly from the
        scenario's inputs.
        """
        return self._mission.truth

    def __len__(self) -> int:
        return len(self._mission.manoeuvres)

    def __iter__(self) -> Iterator[Session]:
        return (self._mission.session(index, self.seed) for index in range(len(self)))

    @cached_property
    def sessions(self) -> list[Session]:
        """Return all the sessions. They are simulated on first use, and then stay in memory."""
        return list(self)

    def write(self, folder: str | os.PathLike[str], progress: Progress = ignore_progress) -> None:
        """Write the campaign in the mission's format, with truth.json, to a new or empty folder.

        If there are further channels, campaign.toml is written too. It names their files, so it is the one to run.
        """
        scenario = self._mission.scenario
        with atomic_folder(Path(folder)) as scratch:
            for index in range(len(self)):
                progress("Simulating", index, len(self))
                write_session(scratch, self._mission.session(index, self.seed), scenario.level)
            (scratch / TRUTH).write_text(json.dumps(self.truth, indent=2) + "\n")
            if self._mission.waveforms:
                (scratch / CAMPAIGN_FILE).write_text(_campaign_file_text(self._mission.waveforms), encoding="utf-8")
            manifest = _Manifest(scenario, self.seed, self.truth, version_of("microscope-core"))
            write_json(scratch / MANIFEST, manifest)


def _campaign_file_text(waveforms: Mapping[str, Waveform]) -> str:
    """Return a campaign file that names the files of these further channels."""
    lines = ["format = 1"]
    for name, waveform in waveforms.items():
        files = [f"{stem}.bin" for stem in further_file_stems(name, waveform.components)]
        lines += ["", f"[channels.{json.dumps(name)}]", f"file = {json.dumps(files)}", 'unit = "SI"']
    return "\n".join(lines) + "\n"
