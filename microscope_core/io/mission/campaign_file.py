"""Reading a campaign: the list of the sessions that are analysed together, and the settings of that analysis.

A session is one stretch of measurement in one configuration of the satellite. A campaign can be given in three ways:

- As a folder, or as a file that a reader plugin recognises. Every session in it is used, with the default
  settings.
- As a campaign file in TOML, which names the folder, and may list sessions and change settings (docs/campaign.md).
- As the result.json of an earlier run, which is then repeated with the same sessions and settings.

The satellite carried two instruments, SUEP and SUREF, which the mission calls sensor units. So `unit` here always means
an instrument. The data of the two are never combined.
"""

import os
import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from attrs import evolve, field, frozen

from microscope_core.data.blinding import Blinding
from microscope_core.data.result import Result
from microscope_core.data.settings import SessionEntry, Settings, is_spectrum_file
from microscope_core.data.source import Source
from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.text import resolve_user_path
from microscope_core.io.mission import names
from microscope_core.io.mission.discovery import SessionLocation, find_sessions, folder_as_session, session_number
from microscope_core.io.mission.further_channels import ChannelEntry, check_entries, find_files
from microscope_core.io.mission.listed_session import ListedSession
from microscope_core.io.mission.reader_files import choose_reader, list_sessions
from microscope_core.io.mission.variables import VariableMap
from microscope_core.io.stored.documents import merge_documents, read_toml, structure, unstructure
from microscope_core.io.stored.results import load_result

# The keys of a campaign file that say which files are read and how each session is used. They are not among the
# `Settings`, so a result records them separately.
_SESSION_KEYS = ("unit", "reader", "level", "epoch", "variables", "channels", "sessions")
# All the keys that are not among the `Settings`.
FILE_KEYS = ("folder", *_SESSION_KEYS)


@frozen
class Campaign:
    """The sessions to analyse, and how to analyse them.

    sessions: the sessions, including any that the settings exclude.
    settings: the settings of the analysis.
    source: the record from which a later run can find the same sessions again.
    other_unit: the names of the sessions that were left out because they are the other instrument's.
    earlier: the result that is being repeated, if any.
    new_sessions: the names of the sessions that have appeared since that result was made. They are left out.
    blinding: if the campaign was read from a blind result, how that was blinded. It may then only be analysed blind.
    """

    sessions: tuple[ListedSession, ...]
    settings: Settings
    source: Source
    other_unit: tuple[str, ...] = ()
    earlier: Result | None = None
    new_sessions: tuple[str, ...] = ()
    blinding: Blinding | None = None


@frozen(kw_only=True)
class _CampaignFile(Settings):
    """The keys of a campaign file: the settings of the analysis, and these further ones.

    folder: the folder from which the sessions' paths count. It counts from the campaign file's own folder.
    unit: the instrument to analyse.
    reader: the name of the plugin that reads the sessions. By default it is the one that recognises their path.
    level: the processing level to read, such as N2a, for each session that does not give its own.
    epoch: the UTC date from which the files' dates count, for each session that does not give its own.
    variables: which channels are stored as variables of NetCDF or HDF5 files.
    channels: further channels, beyond the mission's own, by name.
    sessions: the sessions, or folders of sessions, to use. If there are none, all those in `folder` are used.
    """

    folder: str = "."
    unit: str | None = None
    reader: str | None = None
    level: str | None = None
    epoch: str | None = None
    variables: VariableMap = field(factory=VariableMap)
    channels: Mapping[str, ChannelEntry] = field(factory=dict)
    sessions: tuple[SessionEntry, ...] = ()


def read_campaign(
    path: Path, unit: str | None = None, *, both_units: bool = False, changes: Mapping[str, Any] | None = None
) -> Campaign:
    """Return the campaign that `path` gives: sessions that a reader recognises, a campaign file, or an earlier result.

    unit: the instrument to analyse. It overrides the one in the file.
    both_units: whether to accept sessions of both instruments when none is chosen. Otherwise that is an error.
    changes: values for any of the `FILE_KEYS`, which override the file's. The reader may be given as an object.
    """
    changes = dict(changes or {})
    own_reader = None if isinstance(changes.get("reader"), str | None) else changes.pop("reader")
    document: dict[str, Any] = {}
    is_folder = archives.is_folder(path)
    if not (is_folder or path.exists()):
        raise InputError(f"{path} does not exist. Give a folder of sessions, or a campaign .toml file.")
    if is_result_file(path):
        earlier = load_result(path)
        return repeat_campaign(earlier, find_sessions_folder(earlier, path), path, unit, changes, own_reader)
    if not is_folder:
        is_data = path.suffix.lower() != ".toml" and choose_reader(path, own_reader or changes.get("reader"))
        document = {"sessions": [{"path": path.name}]} if is_data else read_toml(path)
    file = structure(merge_documents(document, changes), _CampaignFile, path)
    root = resolve_user_path(file.folder, path / "campaign" if is_folder else path)
    return _build_campaign(file, root, path, unit, own_reader, both_units=both_units)


def is_result_file(path: Path) -> bool:
    """Return whether `path` is a JSON file, and so stands for the result of an earlier run that is to be repeated."""
    return path.suffix.lower() == ".json" and path.is_file()


def repeat_campaign(
    earlier: Result,
    root: Path,
    path: Path,
    unit: str | None = None,
    changes: Mapping[str, Any] | None = None,
    own_reader: object = None,
) -> Campaign:
    """Return the campaign of the result `earlier`, which was read from `path`. Its sessions are now under `root`.

    If `unit` is another instrument than the result records, the campaign has the result's settings, but is no repeat.
    Nor is it one if `changes`, which are values for the `FILE_KEYS`, list other sessions.
    """
    assert earlier.source is not None
    changes = changes or {}
    document = merge_documents({**unstructure(earlier.settings), **earlier.source.campaign}, changes)
    file = structure(document, _CampaignFile, path)
    root = resolve_user_path(file.folder, root / "campaign")
    campaign = _build_campaign(file, root, path, unit, own_reader, both_units=False)
    campaign = evolve(campaign, blinding=earlier.blinding if earlier.blind else None)
    if "sessions" in changes or (unit is not None and unit.strip().upper() != file.unit):
        return campaign
    earlier_names = earlier.source.sessions
    repeated = tuple(session for session in campaign.sessions if session.name in earlier_names)
    if not repeated:
        raise InputError(f"{root} holds none of the sessions of {path}. Put them back, or run that folder afresh.")
    return evolve(
        campaign,
        sessions=repeated,
        source=evolve(campaign.source, sessions=tuple(session.name for session in repeated)),
        earlier=earlier,
        new_sessions=tuple(session.name for session in campaign.sessions if session.name not in earlier_names),
    )


def find_sessions_folder(earlier: Result, path: Path) -> Path:
    """Return the folder that holds the sessions of the result `earlier`, which was read from `path`.

    A result records that folder both by a relative and by an absolute path. The relative one is preferred, since it
    still holds if the sessions were moved along with the result.
    """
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
    candidates = [Path(source.folder)]
    if source.relative_folder is not None:
        candidates.insert(0, Path(os.path.normpath(path.resolve().parent / source.relative_folder)))
    existing = [folder for folder in candidates if archives.is_folder(folder)]
    if not existing:
        raise InputError(f"The sessions of {path} were in {source.folder}, which is gone. Put them back there.")
    # A relative path such as ".." exists wherever the result is copied to, so it must also hold the sessions.
    if len(existing) > 1 and _holds_sessions(existing[0], earlier, path):
        return existing[0]
    return existing[-1]


def _holds_sessions(root: Path, earlier: Result, path: Path) -> bool:
    """Return whether the result `earlier`, read from `path`, can be repeated with sessions in the folder `root`."""
    try:
        repeat_campaign(earlier, root, path)
    except InputError:
        return False
    return True


def _build_campaign(
    file: _CampaignFile, root: Path, path: Path, unit: str | None, own_reader: object, *, both_units: bool
) -> Campaign:
    """Return the campaign that `file` describes, with its sessions found under `root`.

    path: the file or folder that the user gave. Messages name it, and the path of a noise file counts from it.
    unit, both_units: as for `read_campaign`.
    own_reader: the user's own reader object, or None.
    """
    unit = (unit or file.unit or "").strip().upper() or None
    if unit not in (None, *names.UNITS):
        raise InputError(f"The unit is {unit!r}; choose {' or '.join(names.UNITS)}.")
    try:
        file.variables.for_unit(unit)  # This is called only to refuse an unknown channel's name early.
        check_entries(file.channels)
        entries = file.sessions or [SessionEntry(path=".")]
        listed = [session for entry in entries for session in _sessions_of_entry(entry, file, root, own_reader)]
        _require_further_channels(file, listed, root)
    except InputError as error:
        raise InputError(str(error) if root == path else f"{path}: {error}") from error
    sessions, other_unit = _split_by_unit(_merge_by_name(listed, path), unit, path, both_units)
    settings = Settings(**{name: getattr(file, name) for name in Settings.__annotations__})
    if is_spectrum_file(settings.noise):
        settings = evolve(settings, noise=str(resolve_user_path(str(settings.noise), path)))
    document = unstructure(evolve(file, unit=unit))
    source = Source(
        folder=str(root.absolute()),
        campaign={key: value for key, value in document.items() if key in _SESSION_KEYS},
        sessions=tuple(session.name for session in sessions),
        own_methods=() if own_reader is None else ("reader",),
    )
    return Campaign(tuple(sessions), settings, source, other_unit)


def matches_session(written: int | str, name: str) -> bool:
    """Return whether what a user has `written` stands for the session `name`, such as Session_332_PLC_01_SUEP.

    It may be a number, a range such as "332-340", or a pattern with * and ? as wildcards. In any letter case, the
    pattern must match the whole name, the part before one of its underscores, or its end, as "PLC_*" does.
    """
    text = str(written).strip().lower()
    number_range = re.fullmatch(r"(\d+)(?:\s*[-–]\s*(\d+))?", text)
    if number_range:
        first = int(number_range[1])
        last = int(number_range[2] or number_range[1])
        number = session_number(name)
        return number is not None and first <= number <= last
    pattern = text.replace("[", "[[]")  # A bracket stands for itself, and does not open a set of characters.
    return any(fnmatchcase(name.lower(), form) for form in (pattern, f"{pattern}_*", f"session_*_{pattern}"))


def matching_sessions(sessions: Sequence[str], entries: Sequence[int | str], key: str = "exclude") -> set[str]:
    """Return the names among `sessions` that any of `entries` stands for, as `matches_session` decides.

    Raises InputError if an entry matches no session. `key` is the campaign file's key that holds the entries.
    """
    selected = set()
    for entry in entries:
        matching = {name for name in sessions if matches_session(entry, name)}
        if not matching:
            raise InputError(f"{key} holds {entry!r}, which matches no session. Mend or remove it.")
        selected |= matching
    return selected


def _sessions_of_entry(entry: SessionEntry, file: _CampaignFile, root: Path, own_reader: object) -> list[ListedSession]:
    """Return the sessions in the folder that one entry of the campaign file names. Their `unit` is not yet set."""
    # `resolve_user_path` counts from the folder of a file, so we name an imaginary file in `root`.
    file_in_root = root / "campaign"
    folder = resolve_user_path(entry.path, file_in_root)
    reader = choose_reader(folder, own_reader or file.reader) if archives.is_folder(folder) or folder.exists() else None
    if reader is None or (reader.declares("has_mission_format") and not archives.is_folder(folder)):
        raise InputError(f"The session folder {folder} does not exist. Paths count from {root}.")
    overrides = {
        names.parse_usual_name(name): resolve_user_path(text, file_in_root) for name, text in entry.channels.items()
    }
    entry = evolve(entry, level=entry.level or file.level, epoch=entry.epoch or file.epoch)
    if reader.declares("has_mission_format"):
        # An entry that gives channel files describes exactly one session, so its folder is not searched for others.
        locations = [folder_as_session(folder)] if overrides else find_sessions(folder)
    elif overrides or entry.level or entry.epoch or file.variables != VariableMap():
        raise InputError(
            f"level, epoch, variables and a session's channels describe the mission's format, but {folder} is read by "
            f"{reader.name}. Remove them."
        )
    else:
        locations = [SessionLocation(stored.name, stored.files) for stored in list_sessions(reader, folder)]
        if len({location.name for location in locations}) < len(locations):
            raise reader.fault("listed two sessions with the same name")
    return [
        ListedSession(location, reader, entry, None, overrides, file.variables, file.channels, root)
        for location in locations
    ]


def _require_further_channels(file: _CampaignFile, listed: Sequence[ListedSession], root: Path) -> None:
    """Raise InputError if no session has the file of a further channel, which is then probably misspelt."""

    def has_files(session: ListedSession, name: str) -> bool:
        """Return whether the session has the channel's files. One with a fault is reported when it is opened."""
        try:
            return bool(find_files(name, file.channels[name], session.files(), root))
        except InputError:
            return True

    for name, channel in file.channels.items():
        if not any(has_files(session, name) for session in listed):
            raise InputError(
                f"No session has {' or '.join(channel.file)}, the file of the channel {name}. Mend `file`."
            )


def _merge_by_name(listed: Sequence[ListedSession], path: Path) -> list[ListedSession]:
    """Return each session once, with the folders of all the entries that list it.

    Raises InputError if two entries for one session give the same folder, or differ in anything but their paths.
    """
    by_name: dict[str, ListedSession] = {}
    for session in listed:
        previous = by_name.get(session.name)
        if previous is None:
            by_name[session.name] = session
            continue
        paths = (*previous.where.paths, *session.where.paths)
        if len(set(paths)) < len(paths) or evolve(session.entry, path="") != evolve(previous.entry, path=""):
            raise InputError(f"{path} lists {session.name} more than once, and would count its data twice. Keep one.")
        by_name[session.name] = evolve(previous, where=SessionLocation(session.name, paths))
    return list(by_name.values())


def _split_by_unit(
    listed: Sequence[ListedSession], unit: str | None, path: Path, both_units: bool
) -> tuple[list[ListedSession], tuple[str, ...]]:
    """Return the sessions of the instrument `unit`, each with its own `unit` set, and the names of the other sessions.

    A session whose instrument cannot be told is kept. If `unit` is None, every session is kept.
    """
    units_by_session = {session.name: session.where.units() for session in listed}
    present = set().union(*units_by_session.values())
    if unit is None and len(present) > 1 and not both_units:
        raise InputError(
            f"{path} holds both SUEP and SUREF sessions. They are two instruments and are never combined: "
            "choose one with --unit SUEP or --unit SUREF."
        )
    chosen = []
    other_names = []
    for session in listed:
        own_units = units_by_session[session.name]
        if unit is not None and own_units and unit not in own_units:
            other_names.append(session.name)
        else:
            chosen.append(evolve(session, unit=unit or min(own_units, default=None)))
    if not chosen:
        raise InputError(f"{path} holds no {unit} session, only {', '.join(present)}. Change --unit.")
    return chosen, tuple(other_names)
