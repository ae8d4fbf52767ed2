"""The satellite's orientation, as a chain of rotations."""

from collections.abc import Iterable

import numpy as np
from attrs import frozen
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats
from microscope_core.environment.gravity import CHUNK
from microscope_core.environment.orbit import Orbit


@frozen(eq=False)
class Turn:
    """A rotation vector in rad and its first two time derivatives, each of shape (3, n).

    The axis must be fixed, or the angle so small that its square is nothing.
    """

    angle: Floats
    rate: Floats
    acceleration: Floats


@frozen(eq=False)
class Attitude:
    """quaternions: shape (n, 4), scalar first, instrument to J2000. Ω and Ω̇: shape (3, n), instrument frame."""

    quaternions: Floats
    omega: Floats
    omega_dot: Floats


def orbit_axes(orbit: Orbit, time: float) -> Rotation:
    """Inertial axes with x along the satellite's position at `time` and y along the orbit's normal."""
    here, next_ = orbit.position(np.array([time, time + 1.0]))
    x, y = here / np.linalg.norm(here), np.cross(here, next_) / np.linalg.norm(np.cross(here, next_))
    return Rotation.from_matrix(np.column_stack([x, y, np.cross(x, y)]))


def chained(base: Rotation, turns: Iterable[Turn], samples: int) -> Attitude:
    """Apply each turn about the axes that the ones before it left."""
    quaternions = np.tile(base.as_quat(scalar_first=True), (samples, 1))
    omega, omega_dot = np.zeros((3, samples)), np.zeros((3, samples))
    for turn in turns:
        for first in range(0, samples, CHUNK):
            part = slice(first, first + CHUNK)
            step = Rotation.from_rotvec(turn.angle[:, part].T)
            axes = step.as_matrix()
            carried, carried_dot = (np.einsum("nji,jn->in", axes, vector[:, part]) for vector in (omega, omega_dot))
            omega[:, part] = carried + turn.rate[:, part]
            omega_dot[:, part] = (
                carried_dot + turn.acceleration[:, part] + np.cross(carried, turn.rate[:, part], axis=0)
            )
            so_far = Rotation.from_quat(quaternions[part], scalar_first=True)
            quaternions[part] = (so_far * step).as_quat(scalar_first=True)
    return Attitude(quaternions, omega, omega_dot)
