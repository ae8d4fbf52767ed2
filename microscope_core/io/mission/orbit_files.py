"""CNES orbit files: records between #BEGIN_OF_FILE and #END_OF_FILE, with positions in m and velocities in m/s."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from microscope_core.environment.frames import leap_seconds, seconds_since_2000
from microscope_core.environment.orbit import TabulatedOrbit
from microscope_core.errors import InputError
from microscope_core.io.files.text import read_text

_KINDS = ("PRECISE", "DETERMINATED", "PREDICTED")  # best first


def best_orbit(paths: Sequence[Path], first: float, last: float) -> tuple[TabulatedOrbit, list[str]]:
    """The best kind of orbit whose files, joined, cover these dates; and why each better kind was passed over."""

    def rank(path: Path) -> int:
        return next((index for index, kind in enumerate(_KINDS) if kind in path.name.upper()), len(_KINDS))

    faults = []
    for kind in sorted(set(map(rank, paths))):
        try:
            arcs = [read_orbit(path) for path in paths if rank(path) == kind]
        except InputError as error:
            faults.append(str(error))
            continue
        for earth_fixed in sorted({arc.earth_fixed for arc in arcs}):
            orbit = _joined([arc for arc in arcs if arc.earth_fixed == earth_fixed])
            if (fault := orbit.shortfall(first, last)) is None:
                return orbit, faults
            faults.append(fault)
    raise InputError(f"{' '.join(faults)} Check the orbit files, the dates and their `epoch`.")


def _joined(arcs: Sequence[TabulatedOrbit]) -> TabulatedOrbit:
    """Where arcs overlap, the one that starts later is used."""
    arcs = sorted(arcs, key=lambda arc: (arc.times[0], arc.times[-1]))
    leaps = leap_seconds(np.array([arc.times[0] for arc in arcs]))
    times, positions = arcs[0].times, arcs[0].positions
    for arc, leap in zip(arcs[1:], leaps[1:] - leaps[0], strict=True):
        own, margin = arc.times + leap, np.median(np.diff(arc.times)) / 2
        before, after = times < own[0] - margin, times > own[-1] + margin
        times = np.concatenate([times[before], own, times[after]])
        positions = np.concatenate([positions[before], arc.positions, positions[after]])
    source = arcs[0].source + (f" with {len(arcs) - 1} more" if len(arcs) > 1 else "")
    return TabulatedOrbit(times, positions, arcs[0].earth_fixed, source)


def read_orbit(path: Path) -> TabulatedOrbit:
    """Record 1 ends with the frame (1 J2000, 2 WGS84); each record 2 is a UTC date, a position and a velocity."""
    lines = [line.split() for line in read_text(path).split("\n")]
    marks = [fields[0] for fields in lines if fields]
    if "#BEGIN_OF_FILE" not in marks or "#END_OF_FILE" not in marks:
        raise InputError(f"{path} lacks #BEGIN_OF_FILE or #END_OF_FILE: it is cut short, or not a CNES orbit file.")
    frames = {fields[-1] for fields in lines if fields[:1] == ["1"]}
    if frames not in ({"1"}, {"2"}):
        raise InputError(f"{path} does not name its frame: record 1 must end with 1 (J2000) or 2 (WGS84).")
    records = []
    for number, fields in enumerate(lines, start=1):
        if fields[:1] == ["2"]:
            try:
                _, day, clock, x, y, z, _, _, _ = fields
                # The seconds are read apart: a leap second is 23:59:60.
                hours, minutes, seconds = clock.split(":")
                minute = seconds_since_2000(f"{day.replace('/', '-')}T{hours}:{minutes}")
                records.append(
                    (minute, float(seconds), *(float(value.upper().replace("D", "E")) for value in (x, y, z)))
                )
            except ValueError as error:
                raise InputError(f"{path}, line {number} is not a date and six numbers. Mend or remove it.") from error
    table = np.array(records).reshape(-1, 5)
    leaps = leap_seconds(table[:, 0])
    times = table[:, 0] + table[:, 1] + leaps - leaps[:1]
    if len(table) < 8 or not np.all(np.diff(times) > 0) or not np.isfinite(table).all():
        raise InputError(f"{path} needs at least 8 finite positions, in order of time. Export it again.")
    return TabulatedOrbit(times, table[:, 2:], frames == {"2"}, str(path))
