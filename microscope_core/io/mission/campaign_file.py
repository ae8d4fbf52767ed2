"""A campaign: a bare folder of sessions, a TOML file that lists them and sets the analysis, or an earlier result."""

import os
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from attrs import evolve, field, frozen

from microscope_core.data.result import Result
from microscope_core.data.settings import SessionEntry, Settings
from microscope_core.data.source import Source
from microscope_core.environment.frames import seconds_since_2000
from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.containers import is_container
from microscope_core.io.files.text import typed_path
from microscope_core.io.mission import names
from microscope_core.io.mission.discovery import SessionPlaces, find_sessions, one_session, session_number
from microscope_core.io.mission.files import SessionFiles, open_files
from microscope_core.io.mission.selection import of_unit
from microscope_core.io.mission.variables import VariableMap
from microscope_core.io.stored.documents import read_toml, structure, unstructure
from microscope_core.io.stored.results import load_result


@frozen
class ListedSession:
    """A session that the campaign names; none of its channels has been opened yet."""

    where: SessionPlaces
    entry: SessionEntry
    unit: str | None
    overrides: dict[str, Path]
    variables: VariableMap

    @property
    def name(self) -> str:
        return self.where.name

    def open(self) -> SessionFiles:
        epoch = seconds_since_2000(self.entry.epoch or _DEFAULT_EPOCH)
        return open_files(self.where, self.unit, self.entry.level, self.overrides, self.variables, epoch)

    def containers(self) -> list[Path]:
        return of_unit([path for path in self.where.files() if is_container(path)], self.unit)


@frozen
class Campaign:
    """The sessions to analyse, and how.

    source: the record from which a later run can find the same sessions again.
    other_unit: the names of the sessions that were passed over as the other instrument's.
    earlier: the result that is being repeated, if any. new_sessions: those that have appeared since, and are left out.
    """

    sessions: tuple[ListedSession, ...]
    settings: Settings
    source: Source
    other_unit: tuple[str, ...] = ()
    earlier: Result | None = None
    new_sessions: tuple[str, ...] = ()


_DEFAULT_EPOCH = "2000-01-01"
# The keys of a campaign file that say which files are read and how each session is used.
_OF_SESSIONS = ("unit", "level", "epoch", "variables", "sessions")


@frozen(kw_only=True)
class _CampaignFile(Settings):
    folder: str = "."
    unit: str | None = None
    level: str | None = None
    epoch: str | None = None
    variables: VariableMap = field(factory=VariableMap)
    sessions: tuple[SessionEntry, ...] = ()


def read_campaign(path: Path, unit: str | None = None, *, both_units: bool = False) -> Campaign:
    """`unit` overrides the file's. Unless `both_units`, a campaign must keep to one instrument."""
    if archives.is_folder(path):
        file, root = _CampaignFile(), path
    elif is_result_file(path):
        earlier = load_result(path)
        return repeat_campaign(earlier, _find_folder(earlier, path), path, unit)
    elif path.exists():
        file = structure(read_toml(path), _CampaignFile, path)
        root = typed_path(file.folder, path)
    else:
        raise InputError(f"{path} does not exist. Give a folder of sessions, or a campaign .toml file.")
    return _campaign_of(file, root, path, unit, both_units=both_units)


def is_result_file(path: Path) -> bool:
    """Return whether a path stands for the result of an earlier run, which is to be repeated."""
    return path.suffix.lower() == ".json" and path.is_file()


def repeat_campaign(earlier: Result, root: Path, path: Path, unit: str | None = None) -> Campaign:
    """Return the campaign of the result that was read from `path`, whose sessions are now under `root`."""
    assert earlier.source is not None
    file = structure({**unstructure(earlier.settings), **earlier.source.campaign}, _CampaignFile, path)
    campaign = _campaign_of(file, root, path, unit, both_units=False)
    if unit is not None and unit.strip().upper() != file.unit:  # the other instrument repeats nothing
        return campaign
    known = [session for session in campaign.sessions if session.name in earlier.source.sessions]
    if not known:
        raise InputError(f"{root} holds none of the sessions of {path}. Put them back, or run that folder afresh.")
    return evolve(
        campaign,
        sessions=tuple(known),
        source=evolve(campaign.source, sessions=tuple(session.name for session in known)),
        earlier=earlier,
        new_sessions=tuple(one.name for one in campaign.sessions if one.name not in earlier.source.sessions),
    )


def _find_folder(earlier: Result, path: Path) -> Path:
    """Return the folder of a result's sessions. One that was moved along with the result comes first."""
    source = earlier.source
    if source is None:
        raise InputError(
            f"{path} was written by a release that did not record where its sessions are, so it cannot be repeated. "
            "Run its folder or campaign file again; the settings that it used are listed in it."
        )
    if source.simulated is not None:
        raise InputError(f"The campaign of {path} was simulated and then deleted. `microscope run` makes it again.")
    if source.folder is None:
        raise InputError(
            f"The sessions of {path} were in memory, not in files. Repeat it with the program that made it."
        )
    places = [Path(source.folder)]
    if source.relative_folder is not None:
        places.insert(0, Path(os.path.normpath(path.resolve().parent / source.relative_folder)))
    holding = [place for place in places if archives.is_folder(place)]
    if not holding:
        raise InputError(f"The sessions of {path} were in {source.folder}, which is gone. Put them back there.")
    # A path such as ".." leads somewhere wherever the result is copied to, so the sessions themselves must decide.
    return next((place for place in holding[:-1] if _holds_sessions(place, earlier, path)), holding[-1])


def _holds_sessions(root: Path, earlier: Result, path: Path) -> bool:
    try:
        repeat_campaign(earlier, root, path)
    except InputError:
        return False
    return True


def _campaign_of(file: _CampaignFile, root: Path, path: Path, unit: str | None, *, both_units: bool) -> Campaign:
    unit = (unit or file.unit or "").strip().upper() or None
    if unit not in (None, *names.UNITS):
        raise InputError(f"The unit is {unit!r}; choose {' or '.join(names.UNITS)}.")
    try:
        file.variables.for_unit(unit)
        entries = file.sessions or [SessionEntry(path=".")]
        listed = [session for entry in entries for session in _listed(entry, file, root)]
    except InputError as error:
        raise InputError(str(error) if root == path else f"{path}: {error}") from error
    chosen, others = _of_unit(_each_once(listed, path), unit, path, both_units)
    settings = Settings(**{name: getattr(file, name) for name in Settings.__annotations__})
    if settings.noise and Path(settings.noise).suffix:
        settings = evolve(settings, noise=str(typed_path(settings.noise, path)))
    beside_settings = {key: value for key, value in unstructure(evolve(file, unit=unit)).items() if key in _OF_SESSIONS}
    source = Source(folder=str(root.absolute()), campaign=beside_settings, sessions=tuple(one.name for one in chosen))
    return Campaign(tuple(chosen), settings, source, others)


def names_session(written: int | str, name: str) -> bool:
    """Whether a number, a range such as "332-340", or a name with * as a wildcard, stands for this session."""
    text = str(written).strip().lower()
    if numbers := re.fullmatch(r"(\d+)(?:\s*[-–]\s*(\d+))?", text):
        return (number := session_number(name)) is not None and int(numbers[1]) <= number <= int(
            numbers[2] or numbers[1]
        )
    pattern = text.replace("[", "[[]")
    return any(fnmatchcase(name.lower(), form) for form in (pattern, f"{pattern}_*", f"session_*_{pattern}"))


def named_among(sessions: Sequence[str], entries: Sequence[int | str], key: str = "exclude") -> set[str]:
    """The sessions that the entries of a campaign file's `key` stand for. Each must stand for one at least."""
    named = set()
    for written in entries:
        if not (matching := {name for name in sessions if names_session(written, name)}):
            raise InputError(f"{key} holds {written!r}, which matches no session. Mend or remove it.")
        named |= matching
    return named


def _listed(entry: SessionEntry, file: _CampaignFile, root: Path) -> list[ListedSession]:
    beside = root / "campaign"
    folder = typed_path(entry.path, beside)
    if not archives.is_folder(folder):
        raise InputError(f"The session folder {folder} does not exist. Paths count from {root}.")
    overrides = {names.typed_name(name): typed_path(written, beside) for name, written in entry.channels.items()}
    entry = evolve(entry, level=entry.level or file.level, epoch=entry.epoch or file.epoch)
    found = [one_session(folder)] if overrides else find_sessions(folder)
    return [ListedSession(where, entry, None, overrides, file.variables) for where in found]


def _each_once(listed: Sequence[ListedSession], path: Path) -> list[ListedSession]:
    """Entries that name different trees of one session, and say the same of it, are joined."""
    by_name: dict[str, ListedSession] = {}
    for session in listed:
        if (earlier := by_name.setdefault(session.name, session)) is session:
            continue
        places = (*earlier.where.places, *session.where.places)
        if len(set(places)) < len(places) or evolve(session.entry, path="") != evolve(earlier.entry, path=""):
            raise InputError(f"{path} lists {session.name} more than once, and would count its data twice. Keep one.")
        by_name[session.name] = evolve(earlier, where=SessionPlaces(session.name, places))
    return list(by_name.values())


def _of_unit(
    listed: Sequence[ListedSession], unit: str | None, path: Path, both_units: bool
) -> tuple[list[ListedSession], tuple[str, ...]]:
    units = {session.name: session.where.units() for session in listed}
    present = set().union(*units.values())
    if unit is None and len(present) > 1 and not both_units:
        raise InputError(
            f"{path} holds both SUEP and SUREF sessions. They are two instruments and are never combined: "
            "choose one with --unit SUEP or --unit SUREF."
        )
    others = tuple(name for name, own in units.items() if unit is not None and own and unit not in own)
    if len(others) == len(listed):
        raise InputError(f"{path} holds no {unit} session, only {', '.join(present)}. Change --unit.")
    chosen = (session for session in listed if session.name not in others)
    return [evolve(session, unit=unit or min(units[session.name], default=None)) for session in chosen], others
