"""The random part of a session: drag, heat, glitches and telemetry losses."""

import numpy as np
from attrs import frozen
from scipy import signal

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.numerics.flags import runs
from microscope_core.simulation.flight import FS
from microscope_core.simulation.noise import NoiseSource
from microscope_core.simulation.scenario import Disturbances

# Each sensor's servo loop: decay time (s) and frequency (Hz) of its ring-down.
_LOOPS = ((0.70, 0.45), (0.66, 0.47))
_RING_SAMPLES = 56
_SATURATED_SAMPLES = 6
_LONGEST_LOSS = 240
# The heater: the kelvins that it would add if left on, the share of each period that it is on, and the lag in s.
_HEATER_WARMING, _HEATER_DUTY, _THERMAL_LAG = 0.8, 0.3, 500.0
# m/s² per kelvin of each probe (columns), for each sensor (rows).
THERMAL_SENSITIVITY = np.array([[4e-9, 1e-9], [-2e-9, 3e-9]])


def drag_free_residual(samples: int, spin: float, settings: Disturbances, rng: np.random.Generator) -> Floats:
    """What the thrusters leave of the drag, shape (3, n): noise within their bandwidth, and a line at f_EP."""
    residual = np.zeros((3, samples))
    if settings.drag_free_noise:
        source = NoiseSource(lambda f: settings.drag_free_noise**2 / (1 + (f / 0.04) ** 4), samples, FS)
        for axis in residual:
            axis += source.draw(rng)
    if settings.drag_free_line:
        phase = 2 * np.pi * (1 + spin) * ORBITAL_FREQUENCY / FS * np.arange(samples)
        for axis in residual:
            axis += settings.drag_free_line * np.sin(phase + rng.uniform(0, 2 * np.pi))
    return residual


def thermal_drift(samples: int, size: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Two probes' temperatures (K), settling after the session's set-up, and each sensor's drift; shapes (2, n)."""
    time = np.linspace(0, 1, samples)
    change = size * rng.standard_normal((2, 3)) @ np.array([np.expm1(-time / 2), time**2 / 2, time**3 / 4])
    return change + np.array([[288.0], [295.0]]), THERMAL_SENSITIVITY @ change


def warming(gravity_x: Floats, heater: float, line: float) -> Floats:
    """The first probe's further change in K: from a heater with this period (s), and a `line` in step with g_x."""
    change: Floats = line * gravity_x / np.abs(gravity_x).max()
    if heater:
        power = _HEATER_WARMING * (np.arange(len(gravity_x)) / FS % heater < _HEATER_DUTY * heater)
        cooling = np.exp(-1 / (FS * _THERMAL_LAG))
        change += signal.lfilter([1 - cooling], [1, -cooling], power)
    return change


def random_onsets(
    samples: int, per_orbit: float, spin: float, modulation: tuple[float, float, float], rng: np.random.Generator
) -> Indices:
    """A Poisson process whose rate follows the orbit, the spin, and their sum f_EP, to these depths."""
    peak = 1 + sum(map(abs, modulation))
    candidates = np.sort(rng.integers(0, samples, rng.poisson(peak * per_orbit * ORBITAL_FREQUENCY * samples / FS)))
    multiples = np.array([1, spin, 1 + spin])
    phases = 2 * np.pi * (np.outer(candidates, multiples * ORBITAL_FREQUENCY / FS) + rng.random(3))
    rate = 1 + np.cos(phases) @ (np.array(modulation) * (multiples > 0))
    return np.asarray(candidates[peak * rng.random(len(candidates)) < rate], np.intp)


def telemetry_losses(samples: int, per_orbit: float, rng: np.random.Generator) -> Flags:
    onsets = random_onsets(samples, per_orbit, 0.0, (0.0, 0.0, 0.0), rng)
    return runs(samples, onsets, rng.integers(1, _LONGEST_LOSS, len(onsets), np.intp))


@frozen(eq=False)
class Glitches:
    """Kicks to the satellite: the sample of each, and its peak acceleration, shape (3, count)."""

    onsets: Indices
    kicks: Floats

    @classmethod
    def draw(
        cls, samples: int, per_orbit: float, spin: float, settings: Disturbances, rng: np.random.Generator
    ) -> "Glitches":
        onsets = random_onsets(samples, per_orbit, spin, settings.glitch_modulation, rng)
        least, most = settings.glitch_size
        # Cracks of the insulation on one wall: mostly small, and mostly one way along x.
        sizes = least * (most / least) ** rng.beta(1, 2.5, len(onsets)) * np.where(rng.random(len(onsets)) < 0.8, 1, -1)
        return cls(onsets, sizes * np.vstack([np.ones(len(onsets)), rng.uniform(-0.8, 0.8, (2, len(onsets)))]))

    def add_to(self, acceleration: Floats, sensor: int) -> None:
        """Add them, in place, as the servo loop of sensor 0 or 1 rings them down."""
        decay, frequency = _LOOPS[sensor]
        for lag in range(_RING_SAMPLES):
            inside = self.onsets + lag < acceleration.shape[1]
            response = np.exp(-lag / FS / decay) * np.cos(2 * np.pi * frequency * lag / FS)
            np.add.at(acceleration.T, self.onsets[inside] + lag, response * self.kicks.T[inside])

    def saturated(self, samples: int, limit: float) -> Flags:
        """Where the electronics would raise their flag."""
        return runs(samples, self.onsets[np.abs(self.kicks).max(axis=0, initial=0) > limit], _SATURATED_SAMPLES)
