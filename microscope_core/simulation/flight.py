"""The part of a session that is the same for every seed: orbit, attitude, and the force on each test mass."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats, check_size
from microscope_core.data.calibration import Manoeuvre, Oscillation
from microscope_core.environment.attitude import Turn, chained, orbit_axes
from microscope_core.environment.gravity import CHUNK, UPPER_TRIANGLE, instrument_field
from microscope_core.environment.orbit import ORBITAL_FREQUENCY, Orbit
from microscope_core.errors import InputError
from microscope_core.simulation.noise import NoiseSource
from microscope_core.simulation.scenario import Disturbances
from microscope_core.simulation.sensors import Sensor

FS = 4.0


@frozen(eq=False)
class Flight:
    """channels: a Session's, but for the accelerations. applied: what holds each mass in place, shape (3, n), m/s²."""

    channels: dict[str, Floats]
    applied: tuple[Floats, Floats]


def sample_count(manoeuvre: Manoeuvre) -> int:
    samples = manoeuvre.orbits / ORBITAL_FREQUENCY * FS
    check_size(samples, f"A session of {manoeuvre.orbits:g} orbits")
    if samples < 256:
        raise InputError(f"A session of {manoeuvre.orbits:g} orbits is too short to simulate. Give it 0.02 at least.")
    return round(samples)


def fly(
    manoeuvre: Manoeuvre,
    orbit: Orbit,
    start: float,
    sensors: tuple[Sensor, Sensor],
    disturbances: Disturbances,
    rng: np.random.Generator,
    with_attitude: bool = False,
) -> Flight:
    times = np.arange(sample_count(manoeuvre)) / FS
    # The axes are those of the orbit at mid-session; its plane turns by one degree a day.
    base = orbit_axes(orbit, start + times[len(times) // 2])
    attitude = chained(base, _turns(manoeuvre, times, disturbances.jitter, rng), len(times))
    gravity, gradient = instrument_field(orbit, start + times, attitude.quaternions)
    channels = {"gravity": gravity, "gradient": gradient, "omega": attitude.omega, "omega_dot": attitude.omega_dot}
    if with_attitude:
        channels["attitude"] = attitude.quaternions.T
    del attitude
    motions = [None if moved is None else _oscillating(moved, times) for moved in (manoeuvre.inner, manoeuvre.outer)]
    inner, outer = (_holding(sensor, motion, channels) for sensor, motion in zip(sensors, motions, strict=True))
    for applied, motion in zip((inner, outer), motions, strict=True):
        if manoeuvre.push is not None:
            applied += _oscillating(manoeuvre.push, times)[0]
        if motion is not None:  # an electrostatic spring, with cross-talk from every axis into x
            applied[0] += disturbances.stiffness * motion[0].sum(axis=0)
    if any(motion is not None for motion in motions):
        first, second = (np.zeros((3, 3, len(times))) if motion is None else motion for motion in motions)
        names = ("displacement", "displacement_rate", "displacement_acceleration")
        channels |= {"inner_position": first[0], **dict(zip(names, second - first, strict=True))}
    return Flight(channels, (inner, outer))


def _oscillating(oscillation: Oscillation, times: Floats) -> Floats:
    """The vector and its first two derivatives, shape (3, 3, n)."""
    rate = 2 * np.pi * oscillation.frequency
    sine, cosine = np.sin(rate * times), np.cos(rate * times)
    waves = oscillation.amplitude * np.array([sine, rate * cosine, -(rate**2) * sine])
    vectors: Floats = waves[:, None, :] * np.array(oscillation.axis, float)[:, None]
    return vectors


def _turns(manoeuvre: Manoeuvre, times: Floats, jitter: float, rng: np.random.Generator) -> Iterator[Turn]:
    if manoeuvre.spin:
        rate = np.array([[0], [-2 * np.pi * manoeuvre.spin * ORBITAL_FREQUENCY], [0]])
        yield Turn(rate * times, *(np.broadcast_to(value, (3, len(times))) for value in (rate, 0.0)))
    if manoeuvre.rock is not None:
        yield Turn(*_oscillating(manoeuvre.rock, times))
    if jitter:
        # Flat in angle up to the control loop's bandwidth, so that Ω̇ has a bump from 0.01 to 0.1 Hz.
        source = NoiseSource(lambda f: jitter**2 / 0.03 / (1 + (f / 0.03) ** 8), len(times), FS)
        angles = np.empty((3, 3, len(times)))
        for axis in range(3):
            angles[:, axis] = source.draw_with_derivatives(rng)
        yield Turn(*angles)


def _holding(sensor: Sensor, motion: Floats | None, channels: dict[str, Floats]) -> Floats:
    """Newton's law for one mass at ρ in the turning satellite, which itself falls freely.

    The electrodes must supply its inertial acceleration ρ̈ + 2Ω×ρ̇ + Ω̇×ρ + Ω×(Ω×ρ), less what gravity does
    beyond pulling the satellite: the tide Tρ, and its excess of gravitational mass times g.
    """
    applied = -sensor.excess * channels["gravity"]
    for first in range(0, applied.shape[1], CHUNK):
        part = slice(first, first + CHUNK)
        omega, omega_dot = channels["omega"][:, part].T, channels["omega_dot"][:, part].T
        place: Floats = np.broadcast_to(sensor.position, omega.shape)
        inertial: Floats = np.zeros(omega.shape)
        if motion is not None:
            place = place + motion[0, :, part].T
            inertial = motion[2, :, part].T + 2 * np.cross(omega, motion[1, :, part].T)
        inertial += np.cross(omega_dot, place) + np.cross(omega, np.cross(omega, place))
        tensor = np.empty((len(omega), 3, 3))
        tensor[:, *UPPER_TRIANGLE] = tensor[:, *UPPER_TRIANGLE[::-1]] = channels["gradient"][:, part].T
        applied[:, part] += (inertial - np.einsum("nij,nj->ni", tensor, place)).T
    return applied
