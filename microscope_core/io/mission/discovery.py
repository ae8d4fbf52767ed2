"""Finding the sessions in a tree. One session may lie in several places: in two trees, or in a ZIP for each level."""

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
from microscope_core.io.mission.attributes import stated_name

log = logging.getLogger(__name__)
_SESSION = re.compile(r"session_(\d+)", re.IGNORECASE)


@frozen
class SessionPlaces:
    """A session's name, and the folders, archives or NetCDF files that hold it."""

    name: str
    places: tuple[Path, ...]

    def files(self) -> list[Path]:
        seen: set[str] = set()
        return [
            path
            for place in self.places
            for path in (archives.files_below(place, seen) if archives.is_folder(place) else [place])
        ]

    def units(self) -> set[str]:
        """The instrument that its name gives, else those that have a folder in it."""
        if unit := names.unit_of(self.name):
            return {unit}
        try:
            return {part.upper() for path in self.files() for part in path.parts[-4:]} & set(names.UNITS)
        except InputError:  # it is reported when the session is opened
            return set()


@frozen
class _Found:
    """One place of a session. `filed`: its name is a folder's own, and not made from a NetCDF file's attributes."""

    name: str
    place: Path
    filed: bool


def session_number(name: str) -> int | None:
    return int(found[1]) if (found := _SESSION.match(name)) else None


def find_sessions(root: Path) -> list[SessionPlaces]:
    """Those below `root`, by number; or `root` itself, if it is one, lies in one, or holds channel files."""
    found = _below(root, set())
    if session_number(root.name) is not None:  # the folder given may be named like a session, and hold several
        inside = [one for below in _children(root)[0] for one in _below(below, set()) if one.filed]
        found = inside if len({one.name.lower() for one in inside}) > 1 else found
    if found:
        return _joined(found)
    whole = one_session(root)
    if session_number(whole.name) is None and not any(names.usual_name(p) or is_container(p) for p in whole.files()):
        raise InputError(f"{root} holds no session: no Session_<number>_… folder and no channel file. Check the path.")
    return [whole]


def one_session(folder: Path) -> SessionPlaces:
    """Named after the Session_… folder that it is or lies in, else after itself."""
    parts = Path(os.path.abspath(folder)).parts  # noqa: PTH100  (a link's own name counts, not its target's)
    return SessionPlaces(_bare(next((part for part in reversed(parts) if _SESSION.match(part)), parts[-1])), (folder,))


def _bare(name: str) -> str:
    return re.sub(r"\.zip$", "", name, flags=re.IGNORECASE)


def _is_only_a_number(name: str) -> bool:
    """As session_380, which says nothing of the session's kind."""
    return bool(re.fullmatch(rf"{_SESSION.pattern}(_SUEP|_SUREF)?", name, re.IGNORECASE))


def _below(folder: Path, seen: set[str]) -> list[_Found]:
    """The places of sessions, in or at `folder`."""
    if (real := os.path.realpath(folder)) in seen:
        return []
    seen.add(real)
    own, number = _bare(folder.name), session_number(folder.name)
    if number is not None and not _is_only_a_number(own):
        return [_Found(own, folder, True)]
    folders, files = _children(folder)
    inside = [one for below in folders for one in _below(below, seen)]
    stated = [_Found(name, path, False) for path in files if (name := _stated_or_none(path))]
    if len({one.name for one in stated}) == 1 and not inside:  # a lone NetCDF file names the files round it
        stated = [evolve(stated[0], place=folder)]
    inside += stated
    if not inside:
        return [] if number is None else [_Found(own, folder, False)]
    # All that lies in session_380, or in the archive or level that a NetCDF file names, belongs to that session.
    (first, *others), filed = _joined(inside), any(one.filed for one in inside)
    is_level = archives.is_archive(folder) or names.level_of(folder / "any") == own
    if not others and (session_number(first.name) == number or (is_level and not filed)):
        return [_Found(first.name, folder, filed)]
    return inside


def _children(folder: Path) -> tuple[list[Path], list[Path]]:
    try:
        return archives.children(folder)
    except InputError as error:
        if session_number(one_session(folder).name) is None:  # else it is reported when that session is opened
            log.warning(f"{error} Whatever it holds is left out.")
        return [], []


def _stated_or_none(path: Path) -> str | None:
    try:
        return stated_name(path)
    except InputError as error:
        log.warning(f"{error} It cannot name its session.")
        return None


def _joined(found: list[_Found]) -> list[SessionPlaces]:
    """Places of one name make one session. One that no folder names joins the only other of its number and unit."""
    by_name: dict[str, list[_Found]] = defaultdict(list)
    for one in found:
        by_name[one.name.lower()].append(one)
    filed = {one.name.lower() for one in found if one.filed}
    for key in sorted(by_name.keys() - filed):
        hosts = [
            other
            for other in (by_name.keys() - {key} if _is_only_a_number(key) else filed)
            if session_number(other) == session_number(key) and names.unit_of(key) in (None, names.unit_of(other))
        ]
        if len(hosts) == 1:
            by_name[hosts[0]] += by_name.pop(key)
    sessions = [SessionPlaces(group[0].name, tuple(one.place for one in group)) for group in by_name.values()]
    return sorted(sessions, key=lambda session: (session_number(session.name) or 0, session.places))
