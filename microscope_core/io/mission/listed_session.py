"""A session that belongs to a campaign, before any of its files has been opened.

A session is one stretch of measurement, and a campaign is a set of sessions that are analysed together. `unit` means
one of the satellite's two instruments, SUEP or SUREF.
"""

from collections.abc import Mapping
from pathlib import Path

from attrs import frozen

from microscope_core.data.session import StoredSession
from microscope_core.data.settings import SessionEntry
from microscope_core.environment.frames import seconds_since_2000
from microscope_core.interfaces import Reader
from microscope_core.io.files.containers import is_container
from microscope_core.io.mission.discovery import SessionLocation
from microscope_core.io.mission.files import open_files
from microscope_core.io.mission.further_channels import ChannelEntry, open_further_channels
from microscope_core.io.mission.reader import StoredFiles
from microscope_core.io.mission.reader_files import ReaderFiles
from microscope_core.io.mission.selection import files_of_unit
from microscope_core.io.mission.variables import VariableMap
from microscope_core.registry.methods import Method

# The UTC date from which the files' dates count, unless the campaign file gives another. It is our guess.
_DEFAULT_EPOCH = "2000-01-01"


@frozen
class ListedSession:
    """A session of a campaign. Its folders have been found, but none of its data files has been opened yet.

    where: its name, and the folders, ZIPs or files that hold it.
    reader: the plugin that reads it.
    entry: what the campaign file says of it, with the campaign's `level` and `epoch` as defaults.
    unit: the instrument whose files are to be read, or None if that is not known.
    overrides: the files that the user gave for particular channels, by each channel's usual file name, as AccDifXsca.
    variables: which channels are stored as variables of NetCDF or HDF5 files.
    further: the further channels that the campaign file names.
    root: the folder from which the campaign's paths count.
    """

    where: SessionLocation
    reader: Method[Reader]
    entry: SessionEntry
    unit: str | None
    overrides: dict[str, Path]
    variables: VariableMap
    further: Mapping[str, ChannelEntry]
    root: Path

    @property
    def name(self) -> str:
        """The session's name."""
        return self.where.name

    def open(self) -> StoredFiles:
        """Return the files that the session is to be read from. In the mission's format, their headers are checked."""
        further = open_further_channels(self.further, self.files(), self.root, self.unit) if self.further else ()
        if not self.reader.declares("has_mission_format"):
            return ReaderFiles.open(self.reader, StoredSession(self.name, self.where.paths), further)
        epoch = seconds_since_2000(self.entry.epoch or _DEFAULT_EPOCH)
        return open_files(self.where, self.unit, self.entry.level, self.overrides, self.variables, epoch, further)

    def files(self) -> list[Path]:
        """Return all the session's files, without those of the other instrument."""
        return files_of_unit(self.where.files(), self.unit)

    def containers(self) -> list[Path]:
        """Return the NetCDF and HDF5 files of a session in the mission's format."""
        return [path for path in self.files() if is_container(path) and self.reader.declares("has_mission_format")]
