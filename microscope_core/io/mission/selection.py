"""Choosing one file for each channel among a session's levels and trees."""

import hashlib
import io
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.mission import names

# From N2b on, the mission's own calibration has been applied.
_FIRST_CORRECTED = (2, "b", 0)


def candidates_among(files: Sequence[Path], unit: str | None) -> dict[str, list[Path]]:
    """The files that answer to each usual name, without those of the other instrument."""
    found: dict[str, list[Path]] = defaultdict(list)
    for path in of_unit(files, unit):
        if name := names.usual_name(path):
            found[name].append(path)
    return dict(found)


def of_unit(files: Sequence[Path], unit: str | None) -> list[Path]:
    """The nearest mention of an instrument in a file's path says whose it is."""

    def owner(path: Path) -> str | None:
        folders = (part.upper() for part in reversed(path.parts[-5:-1]) if part.upper() in names.UNITS)
        return names.unit_of(path.stem) or next(folders, None)

    return [path for path in files if unit is None or owner(path) in (None, unit)]


def is_corrected(level: str) -> bool:
    return names.level_order(level) >= _FIRST_CORRECTED


def choose_files(
    session: str, found: Mapping[str, Sequence[Path]], level: str | None, given: Mapping[str, Path]
) -> dict[str, Path]:
    """One file for each usual name: the one `given`, else that of the accelerations' level, else the latest."""
    found = {**found, **{name: [path] for name, path in given.items()}}
    leading = (names.HALF_DIFFERENCE[0], names.ACCELERATION["IS1"][0])
    options = [(name, path) for name in leading for path in found.get(name, [])]
    first, anchor = _leading_file([option for option in options if option[0] in given] or options, session, level)
    modes = (names.HALF_DIFFERENCE[0], *names.COMMON)
    chosen = {}
    for name, paths in found.items():
        if name in names.ACCELERATIONS:
            if (name in modes) != (first in modes):
                continue
            # Each level has its own corrections, so accelerations are never taken from two.
            if name not in given and names.level_of(anchor):
                paths = [path for path in paths if names.level_of(path) in (names.level_of(anchor), "")]
        if paths:
            chosen[name] = _best(paths, anchor, name)
    return chosen


def file_beside(paths: Sequence[Path], anchor: Path, name: str) -> Path:
    """Return the one of these files for `name` that goes with the x acceleration `anchor`, and is of its level."""
    of_level = [path for path in paths if names.level_of(path) == names.level_of(anchor)]
    if not of_level:
        raise InputError(f"There is no {name}.bin beside {anchor}.")
    return _best(of_level, anchor, name)


def sensor_files(found: Mapping[str, Sequence[Path]]) -> tuple[Path, ...]:
    """Each sensor's x, of the latest level that has both; none if there is no such level."""
    inner, outer = (found.get(files[0], ()) for files in names.ACCELERATION.values())
    pairs = [(one, other) for one in inner for other in outer if names.level_of(one) == names.level_of(other)]

    def rank(pair: tuple[Path, ...]) -> tuple[object, ...]:
        return names.level_order(names.level_of(pair[0])), sum(path.stem.lower().endswith("scaa") for path in pair)

    return max(pairs, key=rank, default=())


def _leading_file(options: Sequence[tuple[str, Path]], session: str, level: str | None) -> tuple[str, Path]:
    """The x acceleration of the latest raw level. A corrected one is read on request, or for want of another."""
    if not options:
        raise InputError(
            f"{session} has no accelerations: neither AccDifXsca.bin nor IS1/AccelerationX.bin. Add them; or give "
            "their paths under `channels`, or their NetCDF variables under `variables`, in a campaign file."
        )
    levels = sorted({names.level_of(path) for _, path in options}, key=lambda name: (names.level_order(name), name))
    if level:
        asked = level.strip().lower()
        wanted = [name for name in levels if name.lower() == asked] or [
            n for n in levels if n.lower().startswith(asked)
        ]
    else:
        wanted = [name for name in levels if not is_corrected(name)] or levels
    latest = [name for name in wanted if names.level_order(name) == names.level_order(wanted[-1])]
    if len(latest) != 1:
        raise InputError(f"{session} has the levels {', '.join(levels)}. Choose one with `level` in a campaign file.")
    return next(option for option in options if names.level_of(option[1]) == latest[0])


def _best(paths: Sequence[Path], anchor: Path, name: str) -> Path:
    def rank(path: Path) -> tuple[object, ...]:
        level = names.level_of(path)
        # Two copies of the leading file are equally near, and must be compared.
        nearness = 0 if anchor in paths else len(set(path.parents) & set(anchor.parents))
        # The science chain's x is finer than the control loop's.
        return level == names.level_of(anchor), names.level_order(level), nearness, path.stem.lower().endswith("scaa")

    ranked = sorted(paths, key=lambda path: (rank(path), not archives.in_archive(path)), reverse=True)
    for other in ranked[1:]:
        if rank(other) == rank(ranked[0]) and digest(other) != digest(ranked[0]):
            raise InputError(
                f"Both {ranked[0]} and {other} could be {name}, and they differ. "
                "Remove one, or choose with `channels` in a campaign file."
            )
    return ranked[0]


def digest(path: Path) -> str:
    """The SHA-256 of a file, as unpacked."""
    with archives.open_binary(path) as file:
        return hashlib.file_digest(cast(io.BufferedReader, file), "sha256").hexdigest()
