"""A campaign: a bare folder of sessions, or a TOML file that lists them and sets the analysis."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from attrs import evolve, field, frozen

from microscope_core.data.settings import SessionEntry, Settings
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
from microscope_core.io.stored.documents import read_toml, structure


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
    """other_unit: the names of the sessions that were passed over as the other instrument's."""

    sessions: tuple[ListedSession, ...]
    settings: Settings
    other_unit: tuple[str, ...] = ()


_DEFAULT_EPOCH = "2000-01-01"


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
    elif path.exists():
        file = structure(read_toml(path), _CampaignFile, path)
        root = typed_path(file.folder, path)
    else:
        raise InputError(f"{path} does not exist. Give a folder of sessions, or a campaign .toml file.")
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
    return Campaign(tuple(chosen), settings, others)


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
