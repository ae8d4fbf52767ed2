"""Finding the measurement sessions in a tree of folders and ZIPs.

A session is one stretch of measurement in one configuration of the satellite. Its folder or ZIP is normally named
Session_<number>_<kind>_<instrument>, where the instrument (or sensor unit) is SUEP or SUREF. If no folder has such a
name, the attributes of a NetCDF file can give it.

One session may lie in several places: in two trees, or in one ZIP for each processing level (N0c, N2a and so on). So
the search first lists every part of a session, depth first, and then groups the parts by name.
"""

import logging
import os
import re
from collections import defaultdict
from pathlib import Path

from attrs import evolve, frozen

from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.containers import is_container
from microscope_core.io.mission import names
from microscope_core.io.mission.netcdf_attributes import session_name_in

log = logging.getLogger(__name__)

# The start of a session's name. The group is its number.
_SESSION_PREFIX = re.compile(r"session_(\d+)", re.IGNORECASE)


@frozen
class SessionLocation:
    """Where one session is stored.

    name: the session's name.
    paths: the folders, ZIPs or NetCDF files that hold its parts.
    """

    name: str
    paths: tuple[Path, ...]

    def files(self) -> list[Path]:
        """Return all the session's files, at any depth."""
        seen: set[str] = set()
        files = []
        for path in self.paths:
            files += archives.files_below(path, seen) if archives.is_folder(path) else [path]
        return files

    def units(self) -> set[str]:
        """Return the instrument in the session's name or, failing that, the instruments that have a folder in it."""
        if unit := names.unit_of(self.name):
            return {unit}
        try:
            # Only the three folders above each file are considered, as in N1a_01/SUEP/IS1/AccelerationX.bin.
            return {part.upper() for path in self.files() for part in path.parts[-4:]} & set(names.UNITS)
        except InputError:  # A damaged ZIP is reported later, when the session is opened.
            return set()


@frozen
class _SessionPart:
    """One folder, ZIP or NetCDF file that holds all or some of a session.

    name: the session's name.
    path: the folder, ZIP or file.
    named_by_folder: whether a folder or ZIP gave the session's full name. Otherwise the name was built from a NetCDF
        file's attributes, or lacks the session's kind.
    """

    name: str
    path: Path
    named_by_folder: bool


def session_number(name: str) -> int | None:
    """Return the number in a name that starts with Session_<number>, or None for any other name."""
    match = _SESSION_PREFIX.match(name)
    return int(match[1]) if match else None


def find_sessions(root: Path) -> list[SessionLocation]:
    """Return the sessions in the folder `root`, in order of their numbers.

    `root` is itself the one session if it is named like one, lies inside one, or only holds data files.
    """
    parts = _find_parts(root, set())
    if session_number(root.name) is not None:
        # A folder that is named like a session may still hold several sessions.
        subfolders, _ = _list_or_warn(root)
        inner_parts = [part for folder in subfolders for part in _find_parts(folder, set()) if part.named_by_folder]
        if len({part.name.lower() for part in inner_parts}) > 1:
            parts = inner_parts
    if parts:
        return _group_parts(parts)
    session = folder_as_session(root)
    if session_number(session.name) is None and not any(map(_is_data_file, session.files())):
        raise InputError(f"{root} holds no session: no Session_<number>_… folder and no channel file. Check the path.")
    return [session]


def folder_as_session(folder: Path) -> SessionLocation:
    """Return `folder` as one session, named after the Session_… folder that it is or lies in, or else after itself."""
    # Symbolic links are not resolved, because a link's own name counts, and not its target's.
    path_parts = Path(os.path.abspath(folder)).parts  # noqa: PTH100
    name = next((part for part in reversed(path_parts) if _SESSION_PREFIX.match(part)), path_parts[-1])
    return SessionLocation(_without_zip_suffix(name), (folder,))


def _is_data_file(path: Path) -> bool:
    """Return whether a file has the name of one of the mission's data files, or is a NetCDF or HDF5 file."""
    return bool(names.usual_name(path)) or is_container(path)


def _without_zip_suffix(name: str) -> str:
    return re.sub(r"\.zip$", "", name, flags=re.IGNORECASE)


def _lacks_kind(name: str) -> bool:
    """Return whether a session's name has only its number and perhaps its instrument, as session_380 has."""
    return bool(re.fullmatch(rf"{_SESSION_PREFIX.pattern}(_SUEP|_SUREF)?", name, re.IGNORECASE))


def _find_parts(folder: Path, seen: set[str]) -> list[_SessionPart]:
    """Return the parts of sessions that are in `folder` at any depth, or `folder` itself if it is one.

    seen: the real paths of the folders that were already searched. These are skipped, and the set is updated.
    """
    real_path = os.path.realpath(folder)
    if real_path in seen:
        return []
    seen.add(real_path)
    folder_name = _without_zip_suffix(folder.name)
    number = session_number(folder.name)
    if number is not None and not _lacks_kind(folder_name):
        return [_SessionPart(folder_name, folder, named_by_folder=True)]

    subfolders, files = _list_or_warn(folder)
    parts = [part for subfolder in subfolders for part in _find_parts(subfolder, seen)]
    netcdf_parts = _parts_named_by_attributes(files)
    if len({part.name for part in netcdf_parts}) == 1 and not parts:
        # The NetCDF files name only one session, so the other files in their folder belong to it too.
        netcdf_parts = [evolve(netcdf_parts[0], path=folder)]
    parts += netcdf_parts
    if not parts:
        return [] if number is None else [_SessionPart(folder_name, folder, named_by_folder=False)]

    # If the folder holds only one session, all its files belong to that session in two cases: the folder has the
    # session's number, as session_380 has; or it is a ZIP or a processing level, and no folder in it names the session.
    first, *others = _group_parts(parts)
    named_by_folder = any(part.named_by_folder for part in parts)
    is_zip_or_level = archives.is_archive(folder) or names.level_of(folder / "any_file") == folder_name
    if not others and (session_number(first.name) == number or (is_zip_or_level and not named_by_folder)):
        return [_SessionPart(first.name, folder, named_by_folder)]
    return parts


def _list_or_warn(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return a folder's subfolders and its files. A ZIP that cannot be read gives two empty lists, and a warning."""
    try:
        return archives.list_folder(folder)
    except InputError as error:
        # A ZIP that belongs to a session needs no warning, because it is reported when that session is opened.
        if session_number(folder_as_session(folder).name) is None:
            log.warning(f"{error} Whatever it holds is left out.")
        return [], []


def _parts_named_by_attributes(files: list[Path]) -> list[_SessionPart]:
    """Return a part for each NetCDF file among `files` that names its session. An unreadable one gives a warning."""
    parts = []
    for path in files:
        try:
            name = session_name_in(path)
        except InputError as error:
            log.warning(f"{error} It cannot name its session.")
            continue
        if name:
            parts.append(_SessionPart(name, path, named_by_folder=False))
    return parts


def _group_parts(parts: list[_SessionPart]) -> list[SessionLocation]:
    """Return the sessions that these parts make, in order of their numbers.

    Parts with the same name, in any letter case, make one session. A name that no folder gave in full may be
    incomplete, so its parts join another session if exactly one has the same number and instrument.
    """
    by_name: dict[str, list[_SessionPart]] = defaultdict(list)
    for part in parts:
        by_name[part.name.lower()].append(part)
    folder_names = {part.name.lower() for part in parts if part.named_by_folder}
    for name in sorted(by_name.keys() - folder_names):
        # A name that lacks the session's kind may join any other. One that has it may only join a folder's name.
        candidates = by_name.keys() - {name} if _lacks_kind(name) else folder_names
        matches = [
            other
            for other in candidates
            if session_number(other) == session_number(name) and names.unit_of(name) in (None, names.unit_of(other))
        ]
        if len(matches) == 1:
            by_name[matches[0]] += by_name.pop(name)
    sessions = [SessionLocation(group[0].name, tuple(part.path for part in group)) for group in by_name.values()]
    return sorted(sessions, key=lambda session: (session_number(session.name) or 0, session.paths))
