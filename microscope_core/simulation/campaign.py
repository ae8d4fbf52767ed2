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
from microscope_core.simulation.units import single_unit_scenarios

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
    first, *others = single_unit_scenarios(load_scenario(scenario, changes))
    reference = Mission.of(others[0], calibrations, terms) if others else None
    return Simulation(Mission.of(first, calibrations, terms), int(seed), reference=reference)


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
    # SUREF's mission, if the scenario flies it beside SUEP.
    _reference: Mission | None = field(default=None, repr=False, kw_only=True)

    @property
    def truth(self) -> dict[str, float]:
        """Return the values that a perfect analysis would find, by parameter name, in SI units.

        They are the combinations of the instrument's defects that can be measured, so some differ slightly from the
        scenario's inputs. If both instruments fly, they are SUEP's, and `of_unit("SUREF").truth` has the others.
        """
        return self._mission.truth

    @property
    def _missions(self) -> list[Mission]:
        """Return the mission of each instrument that flies."""
        return [self._mission] if self._reference is None else [self._mission, self._reference]

    def of_unit(self, unit: str) -> "Simulation":
        """Return the part of the simulation that one instrument flies. `unit` is "SUEP" or "SUREF".

        >>> import microscope_core as mc
        >>> mc.simulate("demo", unit="both").of_unit("SUREF").truth["delta_x"]
        0.0
        """
        for mission in self._missions:
            if mission.scenario.unit == unit.strip().upper():
                return Simulation(mission, self.seed)
        raise InputError(f'This simulation has no unit {unit!r}. Simulate with unit="both" for SUEP and SUREF.')

    def __len__(self) -> int:
        return sum(len(mission.manoeuvres) for mission in self._missions)

    def __iter__(self) -> Iterator[Session]:
        for mission in self._missions:
            for index in range(len(mission.manoeuvres)):
                yield mission.session(index, self.seed)

    @cached_property
    def sessions(self) -> list[Session]:
        """Return all the sessions. They are simulated on first use, and then stay in memory."""
        return list(self)

    def write(self, folder: str | os.PathLike[str], progress: Progress = ignore_progress) -> None:
        """Write the campaign in the mission's format, with truth.json, to a new or empty folder.

        If there are further channels, campaign.toml is written too. It names their files, so it is the one to run. If
        both instruments fly, each one's campaign goes into a subfolder, SUEP or SUREF.
        """
        done = 0
        with atomic_folder(Path(folder)) as scratch:
            for mission in self._missions:
                target = scratch / mission.scenario.unit if self._reference else scratch
                for index in range(len(mission.manoeuvres)):
                    progress("Simulating", done, len(self))
                    write_session(target, mission.session(index, self.seed), mission.scenario.level)
                    done += 1
                _write_records(target, mission, self.seed)


def _write_records(folder: Path, mission: Mission, seed: int) -> None:
    """Write the files that lie beside one instrument's sessions: its truth, its manifest, and any campaign file."""
    (folder / TRUTH).write_text(json.dumps(mission.truth, indent=2) + "\n")
    if mission.waveforms:
        (folder / CAMPAIGN_FILE).write_text(_campaign_file_text(mission.waveforms), encoding="utf-8")
    write_json(folder / MANIFEST, _Manifest(mission.scenario, seed, mission.truth, version_of("microscope-core")))


def _campaign_file_text(waveforms: Mapping[str, Waveform]) -> str:
    """Return a campaign file that names the files of these further channels."""
    lines = ["format = 1"]
    for name, waveform in waveforms.items():
        files = [f"{stem}.bin" for stem in further_file_stems(name, waveform.components)]
        lines += ["", f"[channels.{json.dumps(name)}]", f"file = {json.dumps(files)}", 'unit = "SI"']
    return "\n".join(lines) + "\n"
