"""Rigid-body dynamics of a simulated session: the satellite's attitude, and the force that holds each test mass.

The satellite falls freely and turns with the angular velocity Ω. By Newton's law in a rotating frame, the electrodes
that keep a test mass at the position ρ from the centre of mass must give it the acceleration

    ρ̈ + 2 Ω×ρ̇ + Ω̇×ρ + Ω×(Ω×ρ) − T ρ − (m_g/m_i − 1) g

The first four terms are the mass's own motion and the Coriolis, Euler and centrifugal terms. The last two are what
gravity does to the mass beyond pulling the whole satellite: g is the Earth's gravity and T its gradient, and m_g/m_i is
the ratio of gravitational to inertial mass. All vectors are in the instrument's frame.

A session is one uninterrupted measurement, and its `Manoeuvre` says how the satellite and the masses move meanwhile.
What is computed here is the same for every seed. `Mission.session` adds the random disturbances and reads the sensors.
"""

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats, check_size
from microscope_core.data.calibration import Manoeuvre, Oscillation
from microscope_core.environment.attitude import RotationSeries, compose_rotations, orbit_axes
from microscope_core.environment.gravity import CHUNK, DEGREE, UPPER_TRIANGLE, instrument_field
from microscope_core.environment.orbit import ORBITAL_FREQUENCY, Orbit
from microscope_core.errors import InputError
from microscope_core.simulation.noise import NoiseSource
from microscope_core.simulation.scenario import Disturbances
from microscope_core.simulation.sensors import Sensor

# The sampling rate of the mission's accelerometers, in Hz.
FS = 4.0
# The shortest session that is simulated, in samples: 64 s, or about 0.01 orbits.
_FEWEST_SAMPLES = 256
# The bandwidth of the attitude control, in Hz; our own choice. The PSD of the attitude error is flat up to it and then
# falls steeply, which gives Ω̇ a bump from 0.01 to 0.1 Hz.
_JITTER_BANDWIDTH = 0.03


@frozen(eq=False)
class Dynamics:
    """The part of a session of n samples that is the same for every seed.

    channels: the channels of a `Session` that do not come from the accelerometers or the temperature probes: gravity,
        its gradient, Ω and Ω̇, and where they apply the attitude and the masses' displacement.
    applied: the acceleration that the electrodes apply to the inner mass and to the outer, in m/s², each (3, n).
    """

    channels: dict[str, Floats]
    applied: tuple[Floats, Floats]


def sample_count(manoeuvre: Manoeuvre) -> int:
    """Return the number of samples in the manoeuvre's session. Raise InputError if they are too few or too many."""
    samples = manoeuvre.orbits / ORBITAL_FREQUENCY * FS
    check_size(samples, f"A session of {manoeuvre.orbits:g} orbits")
    if samples < _FEWEST_SAMPLES:
        raise InputError(f"A session of {manoeuvre.orbits:g} orbits is too short to simulate. Give it 0.02 at least.")
    return round(samples)


def compute_dynamics(
    manoeuvre: Manoeuvre,
    orbit: Orbit,
    start: float,
    sensors: tuple[Sensor, Sensor],
    disturbances: Disturbances,
    rng: np.random.Generator,
    with_attitude: bool = False,
    *,
    fs: float = FS,
    degree: int = DEGREE,
) -> Dynamics:
    """Return the dynamics of a session that performs `manoeuvre`.

    start: the date of the first sample, in seconds since 2000.
    sensors: the inner sensor and the outer.
    rng: draws the attitude jitter, and nothing else.
    with_attitude: also give the attitude quaternions as a channel.
    fs: the sampling rate, in Hz. With attitude jitter it must be the mission's own.
    degree: the highest degree of the gravity model's spherical harmonics.
    """
    times = np.arange(round(sample_count(manoeuvre) * fs / FS)) / fs
    # The rotations start from the orbit's axes at mid-session, since its plane turns by one degree a day.
    base_axes = orbit_axes(orbit, start + times[len(times) // 2])
    attitude = compose_rotations(base_axes, _rotations(manoeuvre, times, disturbances.jitter, rng), len(times))
    gravity, gradient = instrument_field(orbit, start + times, attitude.quaternions, degree)
    channels = {"gravity": gravity, "gradient": gradient, "omega": attitude.omega, "omega_dot": attitude.omega_dot}
    if with_attitude:
        channels["attitude"] = attitude.quaternions.T
    del attitude

    inner_motion = None if manoeuvre.inner is None else _oscillation_with_derivatives(manoeuvre.inner, times)
    outer_motion = None if manoeuvre.outer is None else _oscillation_with_derivatives(manoeuvre.outer, times)
    inner = _holding_acceleration(sensors[0], inner_motion, channels)
    outer = _holding_acceleration(sensors[1], outer_motion, channels)
    for applied, motion in ((inner, inner_motion), (outer, outer_motion)):
        if manoeuvre.push is not None:  # the thrusters shake the satellite, and the masses must follow it
            applied += _oscillation_with_derivatives(manoeuvre.push, times)[0]
        if motion is not None:  # a displaced mass feels an electrostatic spring, with cross-talk from every axis into x
            applied[0] += disturbances.stiffness * motion[0].sum(axis=0)
    if inner_motion is not None or outer_motion is not None:
        channels |= _displacement_channels(inner_motion, outer_motion, len(times))
    return Dynamics(channels, (inner, outer))


def _displacement_channels(inner_motion: Floats | None, outer_motion: Floats | None, samples: int) -> dict[str, Floats]:
    """Return the channels of the inner mass's position, and of the outer mass's motion relative to the inner.

    Each motion is as `_oscillation_with_derivatives` returns it, or None for a mass that is held still.
    """
    if inner_motion is None:
        inner_motion = np.zeros((3, 3, samples))
    if outer_motion is None:
        outer_motion = np.zeros((3, 3, samples))
    displacement, rate, acceleration = outer_motion - inner_motion
    return {
        "inner_position": inner_motion[0],
        "displacement": displacement,
        "displacement_rate": rate,
        "displacement_acceleration": acceleration,
    }


def _oscillation_with_derivatives(oscillation: Oscillation, times: Floats) -> Floats:
    """Return the oscillating vector and its first two time derivatives, indexed as [derivative, axis, sample]."""
    angular_frequency = 2 * np.pi * oscillation.frequency
    sine = np.sin(angular_frequency * times)
    cosine = np.cos(angular_frequency * times)
    waves = oscillation.amplitude * np.array([sine, angular_frequency * cosine, -(angular_frequency**2) * sine])
    vectors: Floats = waves[:, None, :] * np.array(oscillation.axis, float)[:, None]
    return vectors


def _rotations(
    manoeuvre: Manoeuvre, times: Floats, jitter: float, rng: np.random.Generator
) -> Iterator[RotationSeries]:
    """Yield the successive rotations that make up the attitude: the spin, the angular oscillation and the jitter.

    Each holds a rotation vector and its first two derivatives. `jitter` is the rms attitude error about each axis, in
    rad. A rotation that is zero is left out.
    """

    def jitter_psd(frequencies: Floats) -> Floats:
        return np.asarray(jitter**2 / _JITTER_BANDWIDTH / (1 + (frequencies / _JITTER_BANDWIDTH) ** 8))

    if manoeuvre.spin:
        # The spin is about y, against the orbital motion.
        rate = np.array([[0], [-2 * np.pi * manoeuvre.spin * ORBITAL_FREQUENCY], [0]])
        shape = (3, len(times))
        yield RotationSeries(rate * times, np.broadcast_to(rate, shape), np.broadcast_to(0.0, shape))
    if manoeuvre.rock is not None:
        yield RotationSeries(*_oscillation_with_derivatives(manoeuvre.rock, times))
    if jitter:
        source = NoiseSource(jitter_psd, len(times), FS)
        angles = np.empty((3, 3, len(times)))
        for axis in range(3):
            angles[:, axis] = source.draw_with_derivatives(rng)
        yield RotationSeries(*angles)


def _holding_acceleration(sensor: Sensor, motion: Floats | None, channels: dict[str, Floats]) -> Floats:
    """Return the acceleration that the electrodes must apply to the sensor's mass, in m/s², shape (3, n).

    This is the equation in the module's docstring. `motion` is the mass's displacement from its rest position, as
    `_oscillation_with_derivatives` returns it, or None if the mass is held still.
    """
    applied = -sensor.mass_excess * channels["gravity"]
    # Working in chunks keeps the temporary arrays small. Within a chunk, time is the first axis.
    for first in range(0, applied.shape[1], CHUNK):
        chunk = slice(first, first + CHUNK)
        omega = channels["omega"][:, chunk].T
        omega_dot = channels["omega_dot"][:, chunk].T
        position: Floats = np.broadcast_to(sensor.position, omega.shape)
        inertial: Floats = np.zeros(omega.shape)
        if motion is not None:
            position = position + motion[0, :, chunk].T
            inertial = motion[2, :, chunk].T + 2 * np.cross(omega, motion[1, :, chunk].T)
        inertial += np.cross(omega_dot, position) + np.cross(omega, np.cross(omega, position))
        # The channel holds only the upper triangle of the symmetric tensor T.
        rows, columns = UPPER_TRIANGLE
        gradient = np.empty((len(omega), 3, 3))
        gradient[:, rows, columns] = channels["gradient"][:, chunk].T
        gradient[:, columns, rows] = channels["gradient"][:, chunk].T
        tidal = np.einsum("nij,nj->ni", gradient, position)
        applied[:, chunk] += (inertial - tidal).T
    return applied
