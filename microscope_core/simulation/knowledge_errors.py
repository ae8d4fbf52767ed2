"""Errors in what the analysis is told about a simulated session: its dates, attitude, gravity and angular velocity.

A session is one uninterrupted measurement. Beside the accelerations it holds model channels, which the mission computed
on the ground from its tracking data: the gravity g, its gradient T, the angular velocity Ω and its derivative Ω̇. The
test masses always feel the true ones. This module spoils only the copies that go into the session.

g turns in the instrument at the frequency f_EP, where a violation δ of the equivalence principle would show. The
largest terms of the measurement equation are constant or at 2 f_EP, so an error can imitate δ only if it lies at a low
multiple of f_EP. Each error is therefore drawn as

    e(t) = a₀ + Σ_k (a_k cos 2π k f_EP t + b_k sin 2π k f_EP t),   k = 1, 2, 3,

with Gaussian coefficients that give the constant and each harmonic a quarter of the variance. They are drawn afresh for
each session and each component. This form is our own choice, and a harsh one: a real error is partly broadband.
"""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Floats
from microscope_core.environment.gravity import UPPER_TRIANGLE
from microscope_core.simulation.scenario import Errors

# The highest multiple of f_EP in an error. The third is the last that the tide at 2 f_EP can shift to f_EP.
_HARMONICS = 3
# The channels that are computed on the ground, and dated by another clock than the accelerations.
_MODEL_CHANNELS = ("gravity", "gradient", "omega", "omega_dot", "attitude")


def with_knowledge_errors(
    true_channels: Mapping[str, Floats], fs: float, f_ep: float, errors: Errors, rng: np.random.Generator
) -> dict[str, Floats]:
    """Return the channels as the analysis is given them. The arrays of `true_channels` are not changed.

    fs, f_ep: the sampling rate and f_EP, in Hz.
    rng: gives each source of error a stream of its own, so that turning one on leaves the others as they were.
    """
    offset_rng, jitter_rng, attitude_rng, gravity_rng, gradient_rng, omega_rng = rng.spawn(6)
    channels = dict(true_channels)
    times = np.arange(channels["gravity"].shape[1]) / fs
    if errors.time_offset or errors.time_jitter:
        offset = errors.time_offset * offset_rng.standard_normal()
        stamps = times + offset + errors.time_jitter * jitter_rng.standard_normal(len(times))
        channels |= _at_time_stamps(channels, times, stamps)
    if errors.attitude:
        angles, _ = _draw_error(3, times, f_ep, attitude_rng)
        channels |= _in_rotated_frame(channels, Rotation.from_rotvec(errors.attitude * angles.T))
    if errors.gravity:
        channels["gravity"] = channels["gravity"] + errors.gravity * _draw_error(3, times, f_ep, gravity_rng)[0]
    if errors.gradient:
        channels["gradient"] = channels["gradient"] + errors.gradient * _draw_error(6, times, f_ep, gradient_rng)[0]
    if errors.angular_velocity:
        error, derivative = _draw_error(3, times, f_ep, omega_rng)
        channels["omega"] = channels["omega"] + errors.angular_velocity * error
        channels["omega_dot"] = channels["omega_dot"] + errors.angular_velocity * derivative
    return channels


def _draw_error(components: int, times: Floats, f_ep: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return e(t) with an expected rms of one, and its derivative in 1/s. Each has shape (components, n)."""
    coefficients = rng.standard_normal((_HARMONICS + 1, 2, components, 1)) / np.sqrt(_HARMONICS + 1)
    error = np.zeros((components, len(times)))
    derivative = np.zeros((components, len(times)))
    for multiple, (of_cosine, of_sine) in enumerate(coefficients):
        angular_frequency = 2 * np.pi * multiple * f_ep
        cosine = np.cos(angular_frequency * times)
        sine = np.sin(angular_frequency * times)
        error += of_cosine * cosine + of_sine * sine
        derivative += angular_frequency * (of_sine * cosine - of_cosine * sine)
    return error, derivative


def _at_time_stamps(channels: Mapping[str, Floats], times: Floats, stamps: Floats) -> dict[str, Floats]:
    """Return the model channels at the dates `stamps` that the samples are believed to have. Both are in seconds."""
    shifted: dict[str, Floats] = {
        name: make_interp_spline(times, channels[name], k=1, axis=1)(stamps)
        for name in _MODEL_CHANNELS
        if name in channels
    }
    if "attitude" in shifted:
        shifted["attitude"] /= np.linalg.norm(shifted["attitude"], axis=0)
    return shifted


def _in_rotated_frame(channels: Mapping[str, Floats], to_true_frame: Rotation) -> dict[str, Floats]:
    """Return g, T and any attitude, as they come out if the instrument's frame is believed to lie elsewhere.

    to_true_frame: at each sample, the rotation from the believed frame to the true one.
    """
    matrices = to_true_frame.as_matrix()
    rows, columns = UPPER_TRIANGLE
    tensors = np.empty(matrices.shape)
    tensors[:, rows, columns] = channels["gradient"].T
    tensors[:, columns, rows] = channels["gradient"].T
    rotated = {
        "gravity": np.einsum("nji,jn->in", matrices, channels["gravity"]),
        "gradient": (matrices.swapaxes(1, 2) @ tensors @ matrices)[:, rows, columns].T.copy(),
    }
    if "attitude" in channels:
        believed = Rotation.from_quat(channels["attitude"].T, scalar_first=True) * to_true_frame
        rotated["attitude"] = believed.as_quat(scalar_first=True).T
    return rotated
