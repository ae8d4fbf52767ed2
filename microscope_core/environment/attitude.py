"""The satellite's attitude and angular velocity, composed from successive rotations. The simulator uses this.

Each rotation (the spin, a rocking motion, the pointing jitter) is about the axes that the previous ones left. If it has
the matrix R and the rate ω, the attitude quaternion q and the angular velocity Ω in the instrument frame become

    q ← q · R,    Ω ← RᵀΩ + ω,    Ω̇ ← RᵀΩ̇ + ω̇ + (RᵀΩ) × ω.

This is the addition theorem for angular velocities, so Ω and Ω̇ need no numerical differentiation. J2000 is the
inertial frame of the Earth's mean equator and equinox in the year 2000.
"""

from collections.abc import Iterable

import numpy as np
from attrs import frozen
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats
from microscope_core.environment.gravity import CHUNK
from microscope_core.environment.orbit import Orbit


@frozen(eq=False)
class RotationSeries:
    """One rotation as a function of time, at n samples. Each array has shape (3, n).

    angle: the rotation vector (the axis times the angle), in rad.
    rate: its first time derivative, in rad/s.
    acceleration: its second time derivative, in rad/s².

    `rate` is used as the angular velocity. So the axis must be fixed, or the angle's square must be negligible.
    """

    angle: Floats
    rate: Floats
    acceleration: Floats


@frozen(eq=False)
class Attitude:
    """The satellite's orientation and its rate of change, at n samples.

    quaternions: the rotations from the instrument frame to J2000, scalar first, shape (n, 4).
    omega: the angular velocity Ω in the instrument frame, in rad/s, shape (3, n).
    omega_dot: the angular acceleration Ω̇ in the instrument frame, in rad/s², shape (3, n).
    """

    quaternions: Floats
    omega: Floats
    omega_dot: Floats


def orbit_axes(orbit: Orbit, time: float) -> Rotation:
    """Return the rotation to J2000 from inertial axes that are aligned with the orbit at `time`.

    Their x is along the satellite's position vector, and their y is along the orbit's normal.
    """
    position, second_later = orbit.position(np.array([time, time + 1.0]))
    normal = np.cross(position, second_later)
    x = position / np.linalg.norm(position)
    y = normal / np.linalg.norm(normal)
    return Rotation.from_matrix(np.column_stack([x, y, np.cross(x, y)]))


def compose_rotations(base: Rotation, turns: Iterable[RotationSeries], samples: int) -> Attitude:
    """Return the attitude that results from the constant orientation `base`, followed by each of `turns` in order.

    Each rotation is about the axes that the previous ones left. `samples` is the length of their arrays.
    """
    quaternions = np.tile(base.as_quat(scalar_first=True), (samples, 1))
    omega = np.zeros((3, samples))
    omega_dot = np.zeros((3, samples))
    for turn in turns:
        for first in range(0, samples, CHUNK):
            chunk = slice(first, first + CHUNK)
            rotation = Rotation.from_rotvec(turn.angle[:, chunk].T)
            matrices = rotation.as_matrix()
            rate = turn.rate[:, chunk]
            # RᵀΩ and RᵀΩ̇ are the motion so far, expressed in the rotated axes.
            old_omega = np.einsum("nji,jn->in", matrices, omega[:, chunk])
            old_omega_dot = np.einsum("nji,jn->in", matrices, omega_dot[:, chunk])
            omega[:, chunk] = old_omega + rate
            omega_dot[:, chunk] = old_omega_dot + turn.acceleration[:, chunk] + np.cross(old_omega, rate, axis=0)
            old_attitude = Rotation.from_quat(quaternions[chunk], scalar_first=True)
            quaternions[chunk] = (old_attitude * rotation).as_quat(scalar_first=True)
    return Attitude(quaternions, omega, omega_dot)
