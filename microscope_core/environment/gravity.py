"""The Earth's gravity and its gradient, along an orbit and in the instrument frame."""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats
from microscope_core.environment.frames import celestial_to_terrestrial
from microscope_core.environment.orbit import Orbit
from microscope_core.errors import InputError

DEGREE = 70
# Degree 70 passes in 85 s. docs/simulation.md gives the error of a quintic spline on this grid.
GRID_STEP = 15.0
UPPER_TRIANGLE = np.triu_indices(3)
CHUNK = 1 << 16


def earth_fixed_field(positions: Floats, model: str = "egm2008") -> tuple[Floats, Floats]:
    """g in m/s², shape (n, 3), and T = ∂g/∂x in 1/s², shape (n, 3, 3), at Earth-fixed positions in m.

    There is no centrifugal term. `model` is one of those built into satkit.
    """
    try:
        import satkit
    except ImportError as error:
        raise InputError(
            f"Simulating, or computing g and T from an orbit, needs satkit ({error}). "
            "Run `pip install satkit`; on an Intel Mac that compiles it, so install Rust first."
        ) from error

    chosen = getattr(satkit.gravmodel, model)
    gravity, gradient = np.empty((len(positions), 3)), np.empty((len(positions), 3, 3))
    for index, position in enumerate(np.ascontiguousarray(positions)):
        gravity[index], gradient[index] = satkit.gravity_and_partials(position, model=chosen, degree=DEGREE)
    return gravity, gradient


def celestial_field(orbit: Orbit, times: Floats) -> tuple[Floats, Floats]:
    """g, shape (n, 3), and T, shape (n, 3, 3), in J2000 axes, computed at every time."""
    turn = celestial_to_terrestrial(times)
    gravity, gradient = earth_fixed_field(np.einsum("nij,nj->ni", turn, orbit.position(times)))
    return np.einsum("nji,nj->ni", turn, gravity), turn.swapaxes(1, 2) @ gradient @ turn


def instrument_field(orbit: Orbit, times: Floats, quaternions: Floats) -> tuple[Floats, Floats]:
    """g, shape (3, n), and T as xx, xy, xz, yy, yz, zz, shape (6, n), in the instrument frame.

    times: rising, shape (n,). quaternions: shape (n, 4), scalar first, taking instrument vectors to J2000.
    The field is computed on a coarse grid and interpolated in J2000, where it is slow whatever the satellite does.
    """
    grid = np.linspace(times[0], times[-1], max(int((times[-1] - times[0]) / GRID_STEP) + 2, 6))
    coarse_gravity, coarse_gradient = celestial_field(orbit, grid)
    spline = make_interp_spline(grid, np.hstack([coarse_gravity, coarse_gradient.reshape(-1, 9)]), k=5)
    gravity, gradient = np.empty((3, len(times))), np.empty((6, len(times)))
    for first in range(0, len(times), CHUNK):
        part = slice(first, first + CHUNK)
        field = spline(times[part])
        axes = Rotation.from_quat(quaternions[part], scalar_first=True).as_matrix()
        gravity[:, part] = np.einsum("nji,nj->in", axes, field[:, :3])
        gradient[:, part] = (axes.swapaxes(1, 2) @ field[:, 3:].reshape(-1, 3, 3) @ axes)[:, *UPPER_TRIANGLE].T
    return gravity, gradient
