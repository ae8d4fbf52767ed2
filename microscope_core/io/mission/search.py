"""Finding sessions and their files by name, at any depth and in any letter case."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from microscope_core.errors import InputError
from microscope_core.io.mission import names

_SESSION = re.compile(r"session_\d+", re.IGNORECASE)
_LEVEL = re.compile(r"N[0-2][a-z]?(_|$)", re.IGNORECASE)
_USUAL = {name.lower(): name for name in names.FIXED}


def session_folders(root: Path) -> list[Path]:
    """The Session_… folders below `root`, by number; or `root` itself, if it is one, lies in one, or holds files."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give a folder of sessions, or a campaign .toml file.")
    found = []
    for folder, children, _ in _walk(root):
        found += [folder / child for child in children if _SESSION.match(child)]
        children[:] = [child for child in children if not _SESSION.match(child)]
    if not found and not any(usual_name(path) for path in _files(root)):
        raise InputError(f"{root} holds no session: no Session_<number>_… folder and no channel file. Check the path.")
    return sorted(found, key=lambda path: (int(re.findall(r"\d+", path.name)[0]), path)) or [root]


def session_name(folder: Path) -> str:
    """That of the Session_… folder that it is or lies in, else its own."""
    parts = Path(os.path.abspath(folder)).parts  # noqa: PTH100  (a link's own name counts, not its target's)
    return next((part for part in reversed(parts) if _SESSION.match(part)), parts[-1])


def unit_of(name: str) -> str | None:
    return next((unit for unit in names.UNITS if unit in name.upper().split("_")), None)


def units_in(folder: Path) -> set[str]:
    """The instrument that a session's name gives, else those that have a folder in it."""
    if unit := unit_of(session_name(folder)):
        return {unit}
    return {part.upper() for path in _files(folder) for part in path.parts[-4:]} & set(names.UNITS)


def usual_name(path: Path) -> str | None:
    """The name in `names` that a file answers to."""
    stem, suffix = path.stem.lower(), path.suffix.lower()
    if path.name.upper().startswith("MIC_CECT") and "ORBIT" in path.name.upper():
        return names.ORBIT
    if suffix == ".dat":
        return _USUAL.get(re.sub("_su(ep|ref)$", "", stem))
    if suffix != ".bin":
        return None
    sensor = next((part.upper() for part in reversed(path.parts[-4:-1]) if part.upper() in names.SENSORS), None)
    if probe := re.fullmatch(rf"{names.TEMPERATURE.lower()}(\d+)", stem):
        return f"{sensor + '/' if sensor else ''}{names.TEMPERATURE}{probe[1]}"
    return _USUAL.get(stem) or _USUAL.get(f"{sensor}/{stem.removesuffix('scaa')}".lower())


def session_paths(folder: Path, unit: str | None, level: str | None, given: Mapping[str, Path]) -> dict[str, Path]:
    """One file for each usual name: the one `given`, else the one that lies nearest to the accelerations."""
    others = set(names.UNITS) - {unit} if unit else set()
    found: dict[str, list[Path]] = defaultdict(list)
    for path in _files(folder):
        labels = {*(part.upper() for part in path.relative_to(folder).parts), unit_of(path.stem)}
        if (name := usual_name(path)) and not labels & others:
            found[name].append(path)
    found.update({_override_name(name, folder): [path] for name, path in given.items()})
    anchors = [
        path for name in (names.HALF_DIFFERENCE[0], names.ACCELERATION["IS1"][0]) for path in found.get(name, [])
    ]
    anchor = _choose_level([path for path in anchors if path in given.values()] or anchors, folder, level)
    paths = {name: _nearest(candidates, anchor, name) for name, candidates in found.items()}
    by_sensor = anchor not in found.get(names.HALF_DIFFERENCE[0], [])
    unused = (names.HALF_DIFFERENCE[0], *names.COMMON) if by_sensor else sum(names.ACCELERATION.values(), ())
    return {name: path for name, path in paths.items() if name not in unused}


def companion(channel: Path, written: str, usual: str) -> Path:
    """A channel's dates or mask: where its header says, else under either name nearby."""
    relative = Path(written.replace("\\", "/") or usual)
    if relative.suffix.lower() != ".bin":
        relative = Path(f"{relative}.bin")
    above = Path(os.path.abspath(channel)).parents  # noqa: PTH100
    places = [place for folder in above[:4] for place in (folder, folder / names.SHARED_FOLDER)]
    nearby = (place / name for name in (relative.name, f"{usual}.bin") for place in places)
    for candidate in (channel.parent / relative, *nearby):
        if path := _in_any_case(candidate):
            return path
    raise InputError(
        f"{channel} refers to {written or usual!r}, which is neither there nor in the three folders above. "
        f"Put {usual}.bin beside it."
    )


def _in_any_case(path: Path) -> Path | None:
    try:
        if path.is_file():
            return path
        return next((other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()), None)
    except OSError:
        return None


def _walk(root: Path) -> Iterator[tuple[Path, list[str], list[str]]]:
    """Follow links, as archives spread over disks have them, but each folder once."""
    seen = set()
    for folder, children, files in os.walk(root, followlinks=True):
        real = os.path.realpath(folder)
        hidden = (".", "__MACOSX")
        children[:] = [] if real in seen else sorted(child for child in children if not child.startswith(hidden))
        if real not in seen:
            seen.add(real)
            yield Path(folder), children, sorted(files)


def _files(root: Path) -> list[Path]:
    return [folder / name for folder, _, files in _walk(root) for name in files]


def _override_name(written: str, folder: Path) -> str:
    key = written.strip().replace("\\", "/")
    name = _USUAL.get(key.lower()) or usual_name(Path(key)) or usual_name(Path(f"{key}.bin"))
    if name is None:
        raise InputError(f"{folder}: no channel is named {written!r}. The names are {', '.join(names.FIXED)}.")
    return name


def _choose_level(anchors: list[Path], folder: Path, level: str | None) -> Path:
    """The most processed of the raw levels. N2b is already corrected, so it is read only on request."""
    if not anchors:
        raise InputError(
            f"{folder} has no accelerations: neither AccDifXsca.bin nor IS1/AccelerationX.bin. "
            "Add them, or give their paths in a campaign file."
        )
    levels = {path: next(filter(_LEVEL.match, reversed(path.parts[:-1])), "") for path in anchors}
    for prefix in [level] if level else ["N2a", "N1", "N0", ""]:
        chosen = [path for path, name in levels.items() if name.lower().startswith(prefix.strip().lower())]
        if len({levels[path] for path in chosen}) == 1:
            return chosen[0]
        if chosen:
            break
    raise InputError(
        f"{folder} has the levels {', '.join(sorted(set(levels.values())))}. "
        "Choose one with `level` in the session's entry of a campaign file."
    )


def _nearest(candidates: list[Path], anchor: Path, name: str) -> Path:
    def rank(path: Path) -> tuple[int, bool]:
        shared = len(set(path.parents) & set(anchor.parents))
        # The science chain's x is finer than the control loop's, and a determined orbit than a predicted one.
        return shared, path.stem.lower().endswith("scaa") or "DETERMINATED" in path.name

    best, *rest = sorted(candidates, key=rank, reverse=True)
    if rest and rank(rest[0]) == rank(best):
        raise InputError(f"Both {best} and {rest[0]} could be {name}. Choose with `channels` in a campaign file.")
    return best
