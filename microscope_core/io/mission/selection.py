"""Choosing one file for each recorded series, where a measurement session's folders hold several.

The mission delivers a session at several processing levels, each in its own folder (N0c_01, N1a_01, N2a_01 and so on),
and a user may have copies in several trees. Files are known by their usual names, such as AccDifXsca, which `names.py`
lists. The choice has two steps:

1. The x acceleration comes from the level that the user asked for, or else from the latest that the mission has not
   yet corrected. That file is the reference.
2. The other accelerations come from the reference's level. Any other series comes from that level if it is there, and
   otherwise from the latest level that has it. Within a level, the file nearest to the reference is taken.

`unit` means one of the two instruments, SUEP or SUREF. Each has two accelerometers, the sensors IS1 and IS2.
"""

import hashlib
import io
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.mission import names

# The sort key of level N2b. From that level on, the mission's own calibration has been applied.
_FIRST_CORRECTED = (2, "b", 0)
# The usual names of the x acceleration: the sensors' half difference, or the inner sensor's own.
_X_ACCELERATIONS = (names.HALF_DIFFERENCE[0], names.ACCELERATION["IS1"][0])
# The accelerations that are combinations of both sensors: the half difference along x, and the mean.
_COMBINED_ACCELERATIONS = (names.HALF_DIFFERENCE[0], *names.COMMON)


def candidates_among(files: Sequence[Path], unit: str | None) -> dict[str, list[Path]]:
    """Return the files that we can read, grouped by usual name, without those of the other instrument."""
    candidates: dict[str, list[Path]] = defaultdict(list)
    for path in files_of_unit(files, unit):
        if name := names.usual_name(path):
            candidates[name].append(path)
    return dict(candidates)


def files_of_unit(files: Sequence[Path], unit: str | None) -> list[Path]:
    """Return the files that belong to the instrument `unit` or to neither instrument, or all of them if it is None."""
    return [path for path in files if unit is None or _unit_of_file(path) in (None, unit)]


def _unit_of_file(path: Path) -> str | None:
    """Return the instrument in a file's name, or else the nearest of the four folders above that is named after one."""
    unit_folders = (part.upper() for part in reversed(path.parts[-5:-1]) if part.upper() in names.UNITS)
    return names.unit_of(path.stem) or next(unit_folders, None)


def is_corrected(level: str) -> bool:
    """Return whether the mission's own calibration has been applied to the accelerations of this level."""
    return names.level_order(level) >= _FIRST_CORRECTED


def choose_files(
    session: str, candidates: Mapping[str, Sequence[Path]], level: str | None, overrides: Mapping[str, Path]
) -> dict[str, Path]:
    """Return one file for each usual name, by the steps in the module's docstring.

    session: the session's name, for messages.
    candidates: the files that were found, by usual name.
    level: the level that the user asked for, or the start of its name, if any.
    overrides: the files that the user gave, by usual name. Each replaces the candidates of that name.
    """
    candidates = {**candidates, **{name: [path] for name, path in overrides.items()}}
    x_files = [(name, path) for name in _X_ACCELERATIONS for path in candidates.get(name, [])]
    x_overrides = [(name, path) for name, path in x_files if name in overrides]
    reference_name, reference = _choose_x_acceleration(x_overrides or x_files, session, level)
    reference_level = names.level_of(reference)
    chosen = {}
    for name, paths in candidates.items():
        if name in names.ACCELERATIONS:
            # We read either the combined accelerations or each sensor's own, and never some of both.
            if (name in _COMBINED_ACCELERATIONS) != (reference_name in _COMBINED_ACCELERATIONS):
                continue
            # Each level has its own corrections, so accelerations are never taken from two levels.
            if name not in overrides and reference_level:
                paths = [path for path in paths if names.level_of(path) in (reference_level, "")]
        if paths:
            chosen[name] = _best_file(paths, reference, name)
    return chosen


def file_beside(paths: Sequence[Path], reference: Path, name: str) -> Path:
    """Return the best of these files for the usual name `name`, among those in the same level as `reference`."""
    in_level = [path for path in paths if names.level_of(path) == names.level_of(reference)]
    if not in_level:
        raise InputError(f"There is no {name}.bin beside {reference}.")
    return _best_file(in_level, reference, name)


def sensor_files(candidates: Mapping[str, Sequence[Path]]) -> tuple[Path, ...]:
    """Return the inner and the outer sensor's x acceleration, from the latest level that has both; () if none has."""
    inner_files = candidates.get(names.ACCELERATION["IS1"][0], ())
    outer_files = candidates.get(names.ACCELERATION["IS2"][0], ())
    pairs = [
        (inner, outer)
        for inner in inner_files
        for outer in outer_files
        if names.level_of(inner) == names.level_of(outer)
    ]

    def preference(pair: tuple[Path, ...]) -> tuple[object, ...]:
        return names.level_order(names.level_of(pair[0])), sum(map(_is_science_output, pair))

    return max(pairs, key=preference, default=())


def _choose_x_acceleration(options: Sequence[tuple[str, Path]], session: str, level: str | None) -> tuple[str, Path]:
    """Return the usual name and the path of the reference, which is the first of `options` in the latest level.

    If `level` is given, only the levels that match it count. Otherwise a corrected level counts only if there is no
    other. Raises InputError unless that leaves exactly one latest level.
    """
    if not options:
        raise InputError(
            f"{session} has no accelerations: neither AccDifXsca.bin nor IS1/AccelerationX.bin. Add them; or give "
            "their paths under `channels`, or their NetCDF variables under `variables`, in a campaign file."
        )
    levels = sorted({names.level_of(path) for _, path in options}, key=lambda name: (names.level_order(name), name))
    if level:
        requested = level.strip().lower()
        exact_matches = [name for name in levels if name.lower() == requested]
        eligible = exact_matches or [name for name in levels if name.lower().startswith(requested)]
    else:
        eligible = [name for name in levels if not is_corrected(name)] or levels
    latest = [name for name in eligible if names.level_order(name) == names.level_order(eligible[-1])]
    if len(latest) != 1:
        raise InputError(f"{session} has the levels {', '.join(levels)}. Choose one with `level` in a campaign file.")
    return next((name, path) for name, path in options if names.level_of(path) == latest[0])


def _best_file(paths: Sequence[Path], reference: Path, name: str) -> Path:
    """Return the one of `paths` that goes best with the file `reference`. `name` is their usual name, for messages.

    In order of importance, we prefer the reference's level, a later level, more folders in common with the reference,
    and the science output. Files that tie must be identical, or InputError is raised; one outside a ZIP is then taken.
    """

    def preference(path: Path) -> tuple[object, ...]:
        level = names.level_of(path)
        # The reference gets no advantage over its own copies, so that they are compared with it.
        shared_folders = 0 if reference in paths else len(set(path.parents) & set(reference.parents))
        return level == names.level_of(reference), names.level_order(level), shared_folders, _is_science_output(path)

    best, *others = sorted(paths, key=lambda path: (preference(path), not archives.in_archive(path)), reverse=True)
    for other in others:
        if preference(other) == preference(best) and digest(other) != digest(best):
            raise InputError(
                f"Both {best} and {other} could be {name}, and they differ. "
                "Remove one, or choose with `channels` in a campaign file."
            )
    return best


def _is_science_output(path: Path) -> bool:
    """Return whether a file holds a sensor's science output along x, which is finer than that of its control loop."""
    return path.stem.lower().endswith("scaa")


def digest(path: Path) -> str:
    """Return the SHA-256 of a file in hexadecimal. For a member of a ZIP, that of its unpacked content is returned."""
    with archives.open_binary(path) as file:
        return hashlib.file_digest(cast(io.BufferedReader, file), "sha256").hexdigest()
