"""Sessions that a reader plugin supplies: choosing the reader, listing its sessions, and loading one with checks.

A session is one stretch of measurement. A reader turns files of some format into `Session` objects, as the contract
`Reader` in `interfaces.py` describes. It may be a third party's, so whatever it returns is checked, and a fault is
reported under its name.
"""

import logging
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.data.session import STANDARD_CHANNELS, Session, StoredSession
from microscope_core.errors import InputError
from microscope_core.interfaces import Reader
from microscope_core.io.files import archives
from microscope_core.io.mission.further_channels import FurtherChannel
from microscope_core.registry.methods import Method, load_all, resolve

log = logging.getLogger(__name__)


@frozen
class ReaderFiles:
    """One session that a reader has listed. It stands where the mission's format has `SessionFiles`.

    reader: the plugin that loads the session.
    stored: the session's name and its files.
    further: the further channels that the campaign file adds to it.
    stamps: each file's size and times of change when the session was opened, by which a later change is noticed.
    """

    reader: Method[Reader]
    stored: StoredSession
    further: tuple[FurtherChannel, ...] = ()
    stamps: Mapping[Path, archives.Stamp] = field(factory=dict)

    @classmethod
    def open(cls, reader: Method[Reader], stored: StoredSession, further: tuple[FurtherChannel, ...]) -> "ReaderFiles":
        """Return the session with its files' present stamps. Raises InputError if a file cannot be reached."""
        files = cls(reader, stored, further)
        return evolve(files, stamps={path: archives.stamp_of(path) for path in files.paths_in_use().values()})

    @property
    def name(self) -> str:
        """The session's name."""
        return self.stored.name

    def missing_files(self) -> dict[str, list[str]]:
        """Return an empty table, since which channels the session lacks is known only once it is loaded."""
        return {}

    def sources(self) -> dict[str, tuple[str, ...]]:
        """Return the names of the session's files, under the one channel that every session has."""
        return {"half_difference": tuple(path.name for path in self.stored.files)}

    def paths_in_use(self) -> dict[str, Path]:
        """Return every file that a fit reads, under the key "<session's name>/<path from the files' common folder>"."""
        paths = {path.absolute() for path in self.stored.files}
        paths |= {path.absolute() for channel in self.further for path in channel.paths()}
        folder = os.path.commonpath([path.parent for path in paths])
        return {f"{self.name}/{path.relative_to(folder).as_posix()}": path for path in sorted(paths)}

    def load(self) -> Session:
        """Return the session as the reader gives it. Raises PluginError if it is malformed."""
        with self.reader.reporting_faults():
            session = self.reader.instance.load(self.stored)
        fault = describe_fault(session)
        if fault:
            raise self.reader.fault(f"loaded {self.name} {fault}")
        return evolve(session, name=self.name)


def choose_reader(path: Path, wanted: object = None) -> Method[Reader] | None:
    """Return the reader of a folder or file: the `wanted` name or object, or else the one that recognises the path.

    A reader whose `is_fallback` is true, as that of the mission's format is, serves only if no other does. Returns None
    if no reader recognises the path, and raises InputError if several do.
    """
    if wanted is not None:
        return resolve("reader", wanted)
    readers, problems = load_all("reader")
    for problem in problems:
        log.warning(f"{problem} It is left out.")
    recognising = []
    for reader in readers:
        with reader.reporting_faults():
            if reader.instance.recognises(path):
                recognising.append(reader)
    preferred = [reader for reader in recognising if not reader.declares("is_fallback")] or recognising
    if len(preferred) > 1:
        names = " and ".join(reader.name for reader in preferred)
        raise InputError(f"The readers {names} all recognise {path}. Choose one with `reader` in a campaign file.")
    return preferred[0] if preferred else None


def list_sessions(reader: Method[Reader], path: Path) -> list[StoredSession]:
    """Return the sessions that a reader finds at `path`. Raises InputError if there is none."""
    with reader.reporting_faults():
        sessions = list(reader.instance.sessions(path))
    for stored in sessions:
        if not (isinstance(stored, StoredSession) and isinstance(stored.name, str) and stored.name and stored.files):
            raise reader.fault(f"listed {stored!r}, which is not a StoredSession with a name and at least one file")
    if not sessions:
        raise InputError(f"The reader {reader.name} finds no session in {path}. Check the path.")
    return sessions


def describe_fault(session: object) -> str | None:
    """Return a clause that says how a loaded session breaks the contract of `Session`, or None if it keeps it."""
    if not isinstance(session, Session):
        return f"as {type(session).__name__}, not as a Session"
    if not (np.isfinite(session.start) and 0 < session.fs < np.inf):
        return "with a start that is not finite, or a sampling rate that is not positive"
    if not (isinstance(session.valid, np.ndarray) and session.valid.dtype == bool and session.valid.ndim == 1):
        return "with flags `valid` that are not a boolean array of shape (n,)"
    if "half_difference" not in session:
        return "without the channel half_difference"
    for name, values in session.channels.items():
        if not (isinstance(values, np.ndarray) and values.dtype == np.float64 and values.ndim in (1, 2)):
            return f"with a channel {name} that is not an array of float64 with one or two axes"
        rows = STANDARD_CHANNELS.get(name)
        if name == "temperatures":
            rows = (len(session.probes) or len(values),)
        expected = (*(values.shape[:-1] if rows is None else rows), len(session))
        if values.shape != expected:
            return f"with a channel {name} of shape {values.shape}, not {expected}"
        if not np.isfinite(values).all():
            return f"with values in {name} that are not finite. Mark such samples in `valid`, and give them any number"
    return None
