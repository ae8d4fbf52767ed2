"""CNES orbit files."""

from pathlib import Path

import numpy as np

from microscope_core.environment.frames import seconds_since_2000
from microscope_core.environment.orbit import TabulatedOrbit
from microscope_core.errors import InputError
from microscope_core.io.text import read_text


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
                date = seconds_since_2000(f"{day.replace('/', '-')}T{clock}")
                records.append((date, *(float(value.upper().replace("D", "E")) for value in (x, y, z))))
            except ValueError as error:
                raise InputError(f"{path}, line {number} is not a date and six numbers. Mend or remove it.") from error
    table = np.array(records).reshape(-1, 4)
    if len(table) < 8 or not np.all(np.diff(table[:, 0]) > 0) or not np.isfinite(table).all():
        raise InputError(f"{path} needs at least 8 finite positions, in order of time. Export it again.")
    return TabulatedOrbit(table[:, 0], table[:, 1:], frames == {"2"}, str(path))
