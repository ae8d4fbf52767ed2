"""The reader of the mission's own format, as a plugin. It is registered under the name "mission".

Its three methods read a folder with the default choices. A campaign file can say more about this format, such as the
processing level or the file of one channel, and `campaign_file.py` then opens the same files with those choices.
"""

from pathlib import Path
from typing import ClassVar

from attrs import frozen

from microscope_core.data.conventions import Conventions
from microscope_core.data.session import Session, StoredSession
from microscope_core.io.files import archives
from microscope_core.io.mission import names
from microscope_core.io.mission.discovery import SessionLocation, find_sessions
from microscope_core.io.mission.files import open_files
from microscope_core.io.mission.reader import read_session
from microscope_core.io.mission.variables import VariableMap
from microscope_core.io.mission.writer import write_session


@frozen
class MissionReader:
    """Sessions in the format of the MICROSCOPE archive: folders or ZIPs of .bin files."""

    # It takes any folder, so that its own messages explain one that holds no session. Other readers are asked first.
    is_fallback: ClassVar = True
    # The keys level, epoch, variables and a session's channels of a campaign file describe its files.
    has_mission_format: ClassVar = True

    def recognises(self, path: Path) -> bool:
        """Return whether `path` is a folder or a ZIP."""
        return archives.is_folder(path)

    def sessions(self, path: Path) -> list[StoredSession]:
        """Return the sessions at any depth under `path`, each with all its files."""
        return [StoredSession(location.name, location.files()) for location in find_sessions(path)]

    def load(self, stored: StoredSession) -> Session:
        """Return the session at its latest processing level that the mission has not yet corrected."""
        location = SessionLocation(stored.name, stored.files)
        files = open_files(location, names.unit_of(stored.name), None, {}, VariableMap(), epoch=0.0)
        return read_session(files, Conventions())

    def write(self, session: Session, folder: Path) -> None:
        """Write a simulated session into `folder`."""
        write_session(folder, session)
