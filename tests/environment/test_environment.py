"""Frames and gravity against CNES's orbits and ICGEM's grid."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import small_campaign

import microscope_core as mc
from microscope_core.environment.attitude import RotationSeries, compose_rotations
from microscope_core.environment.frames import celestial_to_terrestrial
from microscope_core.environment.gravity import UPPER_TRIANGLE, celestial_field, earth_fixed_field, instrument_field
from microscope_core.environment.orbit import SunSynchronous
from microscope_core.io.mission.channels import write_channel
from microscope_core.io.mission.orbit_files import read_orbit
from microscope_core.io.mission.writer import write_session


@pytest.fixture(scope="module")
def orbit_file(shared):
    return lambda pattern: next((shared / "data" / "orbit").glob(pattern))


@pytest.mark.slow
def test_a_real_j2000_orbit_rotates_onto_its_earth_fixed_version(orbit_file):
    celestial, fixed = read_orbit(orbit_file("*J2000")), read_orbit(orbit_file("*WGS84"))
    turned = np.einsum("nij,nj->ni", celestial_to_terrestrial(celestial.times), celestial.positions)
    assert np.linalg.norm(turned - fixed.positions, axis=1).max() < 200
    assert np.abs(fixed.position(celestial.times[:50]) - celestial.positions[:50]).max() < 200


def test_the_jgm3_model_reproduces_the_gravity_grid_from_icgem(orbit_file):
    import erfa

    grid = np.loadtxt(orbit_file("*.gdf").read_text().partition("end_of_head")[2].splitlines()[1:])
    gravity, _ = earth_fixed_field(erfa.gd2gc(1, *np.radians(grid[:, :2]).T, 0.0), "jgm3")
    np.testing.assert_allclose(np.linalg.norm(gravity, axis=1), 1e-5 * grid[:, 2], rtol=1e-9)


def test_the_gradient_is_traceless_and_the_derivative_of_g(orbit_file):
    positions = read_orbit(orbit_file("*WGS84")).positions[:60]
    _, gradient = earth_fixed_field(positions)
    assert np.abs(np.trace(gradient, axis1=1, axis2=2)).max() < 1e-12 * np.abs(gradient).max()
    for axis, step in enumerate(10 * np.eye(3)):
        slope = (earth_fixed_field(positions + step)[0] - earth_fixed_field(positions - step)[0]) / 20
        np.testing.assert_allclose(gradient[:, :, axis], slope, atol=1e-8 * np.abs(gradient).max())


def test_interpolation_error_is_as_documented():
    orbit, times = SunSynchronous(), 5.3e8 + np.arange(0, 6000, 3.7)
    gravity, gradient = instrument_field(orbit, times, np.tile([1.0, 0, 0, 0], (len(times), 1)))
    exact_gravity, exact_gradient = celestial_field(orbit, times)
    assert np.abs(gravity.T - exact_gravity).max() < 1e-8
    assert np.abs(gradient.T - exact_gradient[:, *UPPER_TRIANGLE]).max() < 1e-13


def test_omega_is_the_derivative_of_the_attitude():
    times = np.arange(0, 50, 0.01)
    spin = RotationSeries(*(np.outer([0, 1, 0], value) for value in (0.2 * times, 0.2 + 0 * times, 0 * times)))
    rock = RotationSeries(
        *(np.outer([1, 0, 0], 0.3 * value) for value in (np.sin(times), np.cos(times), -np.sin(times)))
    )
    attitude = compose_rotations(Rotation.from_rotvec([0.1, 0.2, 0.3]), [spin, rock], len(times))
    axes = Rotation.from_quat(attitude.quaternions, scalar_first=True)
    np.testing.assert_allclose((axes[:-2].inv() * axes[2:]).as_rotvec().T / 0.02, attitude.omega[:, 1:-1], atol=1e-4)
    np.testing.assert_allclose(
        np.gradient(attitude.omega, 0.01, axis=1)[:, 1:-1], attitude.omega_dot[:, 1:-1], atol=1e-4
    )


def test_a_session_without_g_and_t_gets_them_from_its_orbit_and_attitude(orbit_file, tmp_path):
    from microscope_core.environment.attitude import orbit_axes

    path = orbit_file("*DETERMINATED*")
    (session,) = small_campaign(purposes=(), science=1, orbits=0.5, orbit=str(path))
    unit = next(write_session(tmp_path, session).glob("*/SUEP"))
    for channel in (*unit.glob("Acc_gravite*"), *unit.glob("Gradient*")):
        channel.unlink()
    (unit / path.name).symlink_to(path)
    base = orbit_axes(read_orbit(path), session.start + session.times[len(session) // 2])
    attitude = base * Rotation.from_rotvec((session["omega"] * session.times).T)
    for index, part in enumerate(attitude.as_quat(canonical=True, scalar_first=True).T):
        write_channel(unit / f"Quaternion{index}.bin", part, "datation_actens.bin")
    (found,) = mc.read_sessions(tmp_path)
    np.testing.assert_allclose(found["gravity"], session["gravity"], atol=1e-9)
    np.testing.assert_allclose(found["gradient"], session["gradient"], atol=1e-15)
    with pytest.raises(mc.InputError, match="covers 2016-10-27"):
        small_campaign(orbit=str(path), start="2017-01-01")
