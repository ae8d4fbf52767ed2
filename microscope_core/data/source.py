"""The record of where an analysis found its sessions, which are the satellite's stretches of measurement.

It is stored in result.json. Together with the result's settings, it is all that `run` needs to repeat the analysis.
"""

from collections.abc import Mapping
from typing import Any

from attrs import field, frozen


@frozen(kw_only=True)
class SimulatedSource:
    """The recipe of a set of sessions that was simulated for one analysis and then deleted.

    scenario: what was simulated, with the keys that a scenario file has.
    seed: the seed of the simulation's random numbers.
    """

    scenario: Mapping[str, Any]
    seed: int


@frozen(kw_only=True)
class Source:
    """The sessions of an analysis, and the settings that belong to each of them.

    folder: the absolute path to which the sessions' paths are relative. None if they were in memory or were simulated.
    relative_folder: the path of that folder from the result's own, which stays right if both are moved together.
    campaign: the keys of the user's campaign file that say what to read, and so are not among the result's settings:
        unit, reader, level, epoch, variables, channels and sessions.
    sessions: the names of all the sessions that were found, whether or not they were fitted.
    own_methods: the arguments of `run` that were given Python objects, which no file can hold.
    simulated: how to simulate the sessions again, if they were simulated and then deleted.
    """

    folder: str | None = None
    relative_folder: str | None = field(default=None, eq=False)
    campaign: Mapping[str, Any] = field(factory=dict)
    sessions: tuple[str, ...] = ()
    own_methods: tuple[str, ...] = ()
    simulated: SimulatedSource | None = None
