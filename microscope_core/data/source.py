"""Where a run's sessions came from. With the result's settings, that is all that is needed to repeat the run."""

from collections.abc import Mapping
from typing import Any

from attrs import field, frozen


@frozen(kw_only=True)
class SimulatedSource:
    """A campaign that was simulated for one run and then deleted: the `scenario`, in a file's terms, and its `seed`."""

    scenario: Mapping[str, Any]
    seed: int


@frozen(kw_only=True)
class Source:
    """The sessions of a run, and the settings that belong to each of them.

    folder: the absolute path from which the sessions' paths count. None if they were in memory or were simulated.
    relative_folder: the same folder as seen from the result's own, which still holds if both are moved together.
    campaign: the keys of a campaign file that are not among the settings: unit, level, epoch, variables and sessions.
    sessions: the names of all the sessions that were found, whether or not they were fitted.
    own_methods: the methods that were given as Python objects, which no file can hold.
    """

    folder: str | None = None
    relative_folder: str | None = field(default=None, eq=False)
    campaign: Mapping[str, Any] = field(factory=dict)
    sessions: tuple[str, ...] = ()
    own_methods: tuple[str, ...] = ()
    simulated: SimulatedSource | None = None
