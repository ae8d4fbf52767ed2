"""A campaign: a bare folder of sessions, or a TOML file that lists them and sets the analysis."""

from collections import Counter
from pathlib import Path

from attrs import evolve, frozen

from microscope_core.data.settings import SessionEntry, Settings
from microscope_core.environment.frames import seconds_since_2000
from microscope_core.errors import InputError
from microscope_core.io.documents import read_toml, structure
from microscope_core.io.mission import names, search
from microscope_core.io.mission.files import SessionFiles, check_files
from microscope_core.io.text import typed_path


@frozen
class Listed:
    """A session that the campaign names; none of its files has been opened yet."""

    name: str
    folder: Path
    entry: SessionEntry
    unit: str | None
    overrides: dict[str, Path]

    def open(self) -> SessionFiles:
        paths = search.session_paths(self.folder, self.unit, self.entry.level, self.overrides)
        return check_files(self.name, self.folder, paths, seconds_since_2000(self.entry.epoch))


@frozen
class Campaign:
    sessions: tuple[Listed, ...]
    settings: Settings


@frozen(kw_only=True)
class _CampaignFile(Settings):
    folder: str = "."
    unit: str | None = None
    sessions: tuple[SessionEntry, ...] = ()


def read_campaign(path: Path, unit: str | None = None, *, both_units: bool = False) -> Campaign:
    """`unit` overrides the file's. Unless `both_units`, a campaign must keep to one instrument."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a folder of sessions, or a campaign .toml file.")
    if path.is_dir():
        file, root = _CampaignFile(), path
    else:
        file = structure(read_toml(path), _CampaignFile, path)
        root = typed_path(file.folder, path)
    unit = (unit or file.unit or "").strip().upper() or None
    if unit not in (None, *names.UNITS):
        raise InputError(f"The unit is {unit!r}; choose {' or '.join(names.UNITS)}.")
    listed = [session for entry in file.sessions or [SessionEntry(path=".")] for session in _listed(entry, root, path)]
    units = {session.folder: search.units_in(session.folder) for session in listed}
    present = set().union(*units.values())
    if unit is None and len(present) > 1 and not both_units:
        raise InputError(
            f"{path} holds both SUEP and SUREF sessions. They are two instruments and are never combined: "
            "choose one with --unit SUEP or --unit SUREF."
        )
    chosen = [
        evolve(session, unit=unit or min(units[session.folder], default=None))
        for session in listed
        if unit is None or unit in (units[session.folder] or {unit})
    ]
    if not chosen:
        raise InputError(f"{path} holds no {unit} session, only {', '.join(present)}. Change --unit.")
    for name, count in Counter(session.name for session in chosen).items():
        if count > 1:
            raise InputError(f"{path} holds {name} {count} times, and would count its data twice. Keep one.")
    settings = Settings(**{name: getattr(file, name) for name in Settings.__annotations__})
    return Campaign(tuple(chosen), settings)


def _listed(entry: SessionEntry, root: Path, source: Path) -> list[Listed]:
    beside = root / "campaign"
    folder = typed_path(entry.path, beside)
    if not folder.is_dir():
        raise InputError(f"{source}: the session folder {folder} does not exist. Paths count from {root}.")
    overrides = {name: typed_path(written, beside) for name, written in entry.channels.items()}
    folders = [folder] if overrides else search.session_folders(folder)
    return [Listed(search.session_name(found), found, entry, None, overrides) for found in folders]
