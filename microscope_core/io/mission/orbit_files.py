"""Reading the orbit files of CNES, the mission's operator, and choosing the best orbit that covers a span of time.

The orbit is needed to compute gravity and its gradient where the data lack them, and the simulator can follow it too.
A file is text, with one record on each line between #BEGIN_OF_FILE and #END_OF_FILE. A record starts with its type:

- Type 1 is the header. Its last field gives the frame: 1 for the inertial J2000, or 2 for the Earth-fixed WGS84.
- Type 2 has a UTC date (2016/12/31 23:59:00.000), the position in m and the velocity in m/s. The velocity is not used.

The table of positions in one file is called an arc. An orbit may be spread over several arcs, such as one for each day.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from microscope_core.environment.frames import leap_seconds, seconds_since_2000
from microscope_core.environment.orbit import TabulatedOrbit
from microscope_core.errors import InputError
from microscope_core.io.files.text import read_text

# The kinds of orbit, as CNES spells them in the files' names, with the most accurate first.
_KINDS = ("PRECISE", "DETERMINATED", "PREDICTED")
# The fewest positions in a file. The orbit is interpolated by a spline of degree 7, which needs this many.
_FEWEST_POSITIONS = 8


def best_orbit(paths: Sequence[Path], first: float, last: float) -> tuple[TabulatedOrbit, list[str]]:
    """Return the most accurate orbit that covers a span of time, and a sentence on why each better one was rejected.

    The files of one kind and one frame are joined. `first` and `last` are in s since 2000-01-01. Raises InputError if
    no orbit covers them.
    """
    faults = []
    for rank in sorted(set(map(_accuracy_rank, paths))):
        try:
            arcs = [read_orbit(path) for path in paths if _accuracy_rank(path) == rank]
        except InputError as error:
            faults.append(str(error))
            continue
        # J2000 is tried first, since positions in that frame need no rotation.
        for earth_fixed in sorted({arc.earth_fixed for arc in arcs}):
            orbit = _join_arcs([arc for arc in arcs if arc.earth_fixed == earth_fixed])
            fault = orbit.coverage_fault(first, last)
            if fault is None:
                return orbit, faults
            faults.append(fault)
    raise InputError(f"{' '.join(faults)} Check the orbit files, the dates and their `epoch`.")


def _accuracy_rank(path: Path) -> int:
    """Return the index in `_KINDS` of the kind that a file's name gives. A name that gives none ranks last."""
    return next((index for index, kind in enumerate(_KINDS) if kind in path.name.upper()), len(_KINDS))


def _join_arcs(arcs: Sequence[TabulatedOrbit]) -> TabulatedOrbit:
    """Return one orbit from arcs in the same frame. Where two overlap, the one that starts later is used."""
    arcs = sorted(arcs, key=lambda arc: (arc.times[0], arc.times[-1]))
    # Each arc's clock agrees with UTC at its own start. Adding the leap seconds since the first arc's start puts all
    # of them on that arc's clock.
    leaps = leap_seconds(np.array([arc.times[0] for arc in arcs]))
    times = arcs[0].times
    positions = arcs[0].positions
    for arc, added_leaps in zip(arcs[1:], leaps[1:] - leaps[0], strict=True):
        arc_times = arc.times + added_leaps
        # Positions within half a step of the new arc are dropped too, so that no two nearly coincide.
        margin = np.median(np.diff(arc.times)) / 2
        before = times < arc_times[0] - margin
        after = times > arc_times[-1] + margin
        times = np.concatenate([times[before], arc_times, times[after]])
        positions = np.concatenate([positions[before], arc.positions, positions[after]])
    source = arcs[0].source + (f" with {len(arcs) - 1} more" if len(arcs) > 1 else "")
    return TabulatedOrbit(times, positions, arcs[0].earth_fixed, source)


def read_orbit(path: Path) -> TabulatedOrbit:
    """Return the orbit in one file. Its times start in UTC, and count any leap second that follows."""
    lines = [line.split() for line in read_text(path).split("\n")]
    first_fields = [fields[0] for fields in lines if fields]
    if "#BEGIN_OF_FILE" not in first_fields or "#END_OF_FILE" not in first_fields:
        raise InputError(f"{path} lacks #BEGIN_OF_FILE or #END_OF_FILE: it is cut short, or not a CNES orbit file.")
    frames = {fields[-1] for fields in lines if fields[:1] == ["1"]}
    if frames not in ({"1"}, {"2"}):
        raise InputError(f"{path} does not name its frame: record 1 must end with 1 (J2000) or 2 (WGS84).")
    records = []
    for number, fields in enumerate(lines, start=1):
        if fields[:1] == ["2"]:
            try:
                records.append(_parse_position_record(fields))
            except ValueError as error:
                raise InputError(f"{path}, line {number} is not a date and six numbers. Mend or remove it.") from error
    table = np.array(records).reshape(-1, 5)
    minute_starts = table[:, 0]
    seconds = table[:, 1]
    leaps = leap_seconds(minute_starts)
    times = minute_starts + seconds + leaps - leaps[:1]
    if len(table) < _FEWEST_POSITIONS or not np.all(np.diff(times) > 0) or not np.isfinite(table).all():
        raise InputError(
            f"{path} needs at least {_FEWEST_POSITIONS} finite positions, in order of time. Export it again."
        )
    return TabulatedOrbit(times, table[:, 2:], earth_fixed=frames == {"2"}, source=str(path))


def _parse_position_record(fields: Sequence[str]) -> tuple[float, ...]:
    """Return the start of a type 2 record's minute in s since 2000, the seconds since then, and x, y and z in m.

    The seconds are kept apart because a leap second is written 23:59:60, which Python's dates cannot hold.
    """
    _, day, time_of_day, x, y, z, _, _, _ = fields
    hours, minutes, seconds = time_of_day.split(":")
    minute_start = seconds_since_2000(f"{day.replace('/', '-')}T{hours}:{minutes}")
    # Fortran may write an exponent with D in place of E.
    position = (float(value.upper().replace("D", "E")) for value in (x, y, z))
    return (minute_start, float(seconds), *position)
