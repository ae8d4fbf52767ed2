"""The Earth's gravity g and its gradient T = ∂g/∂x along an orbit, from a spherical-harmonic model (EGM2008).

The simulator uses this, and so does the reader of a session whose files lack g and T. The steps are:

1. At times 15 s apart, rotate the satellite's position from the inertial J2000 frame to Earth-fixed axes.
2. Evaluate the model there with the satkit library, and rotate g and T back to J2000.
3. Interpolate them to every sample by a quintic spline. In J2000 they vary slowly, however fast the satellite spins.
4. Rotate them to the instrument frame with the attitude at each sample.
"""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats
from microscope_core.environment.frames import celestial_to_terrestrial
from microscope_core.environment.orbit import Orbit
from microscope_core.errors import InputError

# The highest degree of the spherical harmonics. A higher one would cost more time and need a finer grid.
DEGREE = 70
# In s, the longest step between evaluations of the model. The satellite crosses one wavelength of degree 70 in 85 s.
# On this grid the spline is good to 1e-8 m/s² in g and 1e-13 s⁻² in T.
GRID_STEP = 15.0
# The degree of the interpolating spline, which needs one point more than this.
_SPLINE_DEGREE = 5
# The row and column indices of the six independent components of T: xx, xy, xz, yy, yz, zz.
UPPER_TRIANGLE = np.triu_indices(3)
# The number of samples that are rotated at a time. It bounds the memory that their 3 × 3 matrices take.
CHUNK = 1 << 16


def earth_fixed_field(positions: Floats, model: str = "egm2008", degree: int = DEGREE) -> tuple[Floats, Floats]:
    """Return g in m/s², shape (n, 3), and T in 1/s², shape (n, 3, 3), in Earth-fixed axes, without a centrifugal term.

    positions: in Earth-fixed axes, in m, shape (n, 3).
    model: the name of a gravity model that is built into satkit.
    degree: the highest degree of its spherical harmonics.
    """
    try:
        import satkit
    except ImportError as error:
        raise InputError(
            f"Simulating, or computing g and T from an orbit, needs satkit ({error}). "
            "Run `pip install satkit`; on an Intel Mac that compiles it, so install Rust first."
        ) from error

    satkit_model = getattr(satkit.gravmodel, model)
    gravity = np.empty((len(positions), 3))
    gradient = np.empty((len(positions), 3, 3))
    for index, position in enumerate(np.ascontiguousarray(positions)):
        gravity[index], gradient[index] = satkit.gravity_and_partials(position, model=satkit_model, degree=degree)
    return gravity, gradient


def celestial_field(orbit: Orbit, times: Floats, degree: int = DEGREE) -> tuple[Floats, Floats]:
    """Return g, shape (n, 3), and T, shape (n, 3, 3), in J2000 axes. The model is evaluated at each of the n times."""
    to_earth_fixed = celestial_to_terrestrial(times, truncated=degree < DEGREE)
    positions = np.einsum("nij,nj->ni", to_earth_fixed, orbit.position(times))
    gravity, gradient = earth_fixed_field(positions, degree=degree)
    celestial_gravity = np.einsum("nji,nj->ni", to_earth_fixed, gravity)
    celestial_gradient = to_earth_fixed.swapaxes(1, 2) @ gradient @ to_earth_fixed
    return celestial_gravity, celestial_gradient


def instrument_field(orbit: Orbit, times: Floats, quaternions: Floats, degree: int = DEGREE) -> tuple[Floats, Floats]:
    """Return g, shape (3, n), and T as xx, xy, xz, yy, yz, zz, shape (6, n), in the instrument frame.

    times: increasing UTC seconds since 2000-01-01, shape (n,).
    quaternions: the rotations from the instrument frame to J2000, scalar first, shape (n, 4).
    degree: the highest degree of the spherical harmonics. A lower one is quicker, and allows a coarser grid.
    """
    grid_step = GRID_STEP * (DEGREE / degree)
    coarse_count = max(int((times[-1] - times[0]) / grid_step) + 2, _SPLINE_DEGREE + 1)
    coarse_times = np.linspace(times[0], times[-1], coarse_count)
    coarse_gravity, coarse_gradient = celestial_field(orbit, coarse_times, degree)
    # One spline serves twelve columns: three for g, then nine for T.
    coarse_field = np.hstack([coarse_gravity, coarse_gradient.reshape(-1, 9)])
    spline = make_interp_spline(coarse_times, coarse_field, k=_SPLINE_DEGREE)
    gravity = np.empty((3, len(times)))
    gradient = np.empty((6, len(times)))
    for first in range(0, len(times), CHUNK):
        chunk = slice(first, first + CHUNK)
        field = spline(times[chunk])
        to_celestial = Rotation.from_quat(quaternions[chunk], scalar_first=True).as_matrix()
        gravity[:, chunk] = np.einsum("nji,nj->in", to_celestial, field[:, :3])
        tensors = to_celestial.swapaxes(1, 2) @ field[:, 3:].reshape(-1, 3, 3) @ to_celestial
        gradient[:, chunk] = tensors[:, *UPPER_TRIANGLE].T
    return gravity, gradient
