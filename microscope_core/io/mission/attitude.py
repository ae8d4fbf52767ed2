"""Reading the satellite's attitude from a measurement session's four quaternion files.

The quaternions have their scalar part first, and rotate vectors from the instrument frame to the inertial J2000 frame.
Each component is interpolated on its own by a spline. The attitude is needed to compute gravity from an orbit, and to
search for a force whose direction is fixed on the sky.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.io.mission import names
from microscope_core.io.mission.alignment import DatedSeries, model_times, resample
from microscope_core.io.mission.dated_channel import open_dated_channel
from microscope_core.io.mission.files import SessionFiles
from microscope_core.times.grid import Grid

# A quaternion whose norm is this far from 1 is no rotation. The value passes rounded numbers, and rejects zero filling.
_NORM_TOLERANCE = 0.01


def make_continuous(components: Sequence[DatedSeries]) -> list[DatedSeries]:
    """Return a quaternion's four components with their signs chosen so that they can be interpolated.

    q and −q are the same rotation, so a file may jump from one to the other. Each sample is given the sign that puts
    it nearer to the previous valid one. A sample is valid only if all four components are, and their norm is near 1.
    """
    if len({len(component.values) for component in components}) > 1:
        raise InputError(f"{components[0].source} and the other quaternion files differ in length. Export them again.")
    quaternions = np.array([component.values for component in components])
    has_unit_norm = np.abs(np.linalg.norm(quaternions, axis=0) - 1) < _NORM_TOLERANCE
    valid = np.all([component.valid for component in components], axis=0) & has_unit_norm
    rotations = quaternions[:, valid]
    # A negative dot product of two successive quaternions is a jump, which reverses the sign of all the later ones.
    relative_signs = np.sign(np.sum(rotations[:, 1:] * rotations[:, :-1], axis=0))
    signs = np.cumprod(np.r_[1, relative_signs])
    quaternions[:, valid] *= signs[: valid.sum()]  # The slice matters only if no sample is valid.
    return [evolve(component, values=row, valid=valid) for component, row in zip(components, quaternions, strict=True)]


def read_attitude(files: SessionFiles, session: Session, late_by: float) -> tuple[Floats, Flags]:
    """Return the quaternions at the session's n samples, shape (4, n), and whether each is known, shape (n,).

    late_by: the seconds by which the dates of the quaternion files are late.
    """
    grid = Grid(session.start, 1 / session.fs, np.arange(len(session)))
    components = []
    for name, path in zip(names.QUATERNION, files.attitude, strict=True):
        channel = files.binary.get(name) or open_dated_channel(path, name, names.unit_of(files.name))
        values, valid = channel.read()
        times = model_times(channel.read_dates(), grid, str(path), late_by)
        components.append(DatedSeries(times, values, valid, str(path)))
    on_grid = [resample(component, grid) for component in make_continuous(components)]
    quaternions = np.array([values for (values,), _ in on_grid])
    known = np.all([valid for _, valid in on_grid], axis=0)
    return quaternions, known
