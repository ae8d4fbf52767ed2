"""The simulator's ordinary disturbances: residual drag, temperature changes, glitches and telemetry losses.

`Mission.session` draws them afresh for each seed, and adds them to a session (one uninterrupted measurement). A glitch
is a short, loud kick to the satellite. The models of the glitches and of the temperatures, with their constants, are
this project's own choices and not measurements.

f_orb is the orbital frequency, and f_spin the satellite's spin frequency. The argument `spin` is f_spin / f_orb. The
Earth's gravity turns in the instrument at f_EP = f_orb + f_spin, and g_x is its component along the sensitive axis x.
"""

import numpy as np
from attrs import frozen
from scipy import signal

from microscope_core.data.arrays import Flags, Floats, Indices
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.numerics.flags import interval_mask
from microscope_core.simulation.dynamics import FS
from microscope_core.simulation.noise import NoiseSource
from microscope_core.simulation.scenario import Disturbances

# The bandwidth of the drag-free control, in Hz. The residual drag's spectrum is flat below it and falls as f⁻⁴ above.
_DRAG_FREE_BANDWIDTH = 0.04
# After a kick, a sensor's servo loop rings as a damped cosine. These are its (decay time in s, frequency in Hz), for
# the inner sensor and then the outer. They differ, so a kick to both sensors does not cancel in their difference.
_SERVO_RINGING = ((0.70, 0.45), (0.66, 0.47))
# The ringing is computed for this many samples: 14 s, or 20 decay times.
_RINGING_SAMPLES = 56
# A glitch that saturates the electronics is flagged for this many samples (1.5 s).
_SATURATED_SAMPLES = 6
# A telemetry loss is shorter than this many samples (one minute).
LONGEST_LOSS = 240
# The fraction of the glitches that push towards +x.
_POSITIVE_FRACTION = 0.8
# A glitch's peak along y or z is at most this fraction of its peak along x.
_TRANSVERSE_FRACTION = 0.8
# The temperatures of the two probes at the start of a session, in K, as a column.
INITIAL_TEMPERATURES = np.array([[288.0], [295.0]])
# The temperature rise, in K, that the heater would cause if it were left on.
_HEATER_WARMING = 0.8
# The fraction of each period for which the heater is on.
_HEATER_DUTY_CYCLE = 0.3
# The time constant, in s, with which the probe's temperature follows the heater.
_THERMAL_LAG = 500.0
# The change of each sensor's bias along x (rows) with each probe's temperature (columns), in m/s²/K.
THERMAL_SENSITIVITY = np.array([[4e-9, 1e-9], [-2e-9, 3e-9]])


def draw_residual_drag(samples: int, spin: float, settings: Disturbances, rng: np.random.Generator) -> Floats:
    """Return the part of the drag that the thrusters fail to cancel, in m/s², shape (3, samples).

    Each axis gets independent low-pass noise, and a sinusoid at f_EP with a random phase.
    """

    def psd(frequencies: Floats) -> Floats:
        return np.asarray(settings.drag_free_noise**2 / (1 + (frequencies / _DRAG_FREE_BANDWIDTH) ** 4))

    residual = np.zeros((3, samples))
    if settings.drag_free_noise:
        source = NoiseSource(psd, samples, FS)
        for axis in residual:
            axis += source.draw(rng)
    if settings.drag_free_line:
        phase = 2 * np.pi * (1 + spin) * ORBITAL_FREQUENCY / FS * np.arange(samples)
        for axis in residual:
            axis += settings.drag_free_line * np.sin(phase + rng.uniform(0, 2 * np.pi))
    return residual


def draw_thermal_drift(samples: int, size: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the two probes' temperatures in K, and the drift that they cause in each sensor's bias in m/s².

    Both have shape (2, samples). The temperatures settle slowly after the session's set-up: each is a sum of an
    exponential, a square and a cube of time, with Gaussian coefficients of standard deviation `size`, in K.
    """
    progress = np.linspace(0, 1, samples)
    coefficients = size * rng.standard_normal((2, 3))
    change = coefficients @ np.array([np.expm1(-progress / 2), progress**2 / 2, progress**3 / 4])
    return change + INITIAL_TEMPERATURES, THERMAL_SENSITIVITY @ change


def periodic_warming(gravity_x: Floats, heater_period: float, line_amplitude: float, fs: float = FS) -> Floats:
    """Return the periodic part of the first probe's temperature, in K, in the shape of `gravity_x`.

    It is a term proportional to g_x, with a peak of `line_amplitude` K, plus the response to a heater that is switched
    on every `heater_period` seconds. A period of 0 means that there is no heater. `fs` is the sampling rate, in Hz.
    """
    change: Floats = line_amplitude * gravity_x / np.abs(gravity_x).max()
    if heater_period:
        is_on = np.arange(len(gravity_x)) / fs % heater_period < _HEATER_DUTY_CYCLE * heater_period
        # The probe follows the heater through a first-order low-pass filter.
        decay_per_sample = np.exp(-1 / (fs * _THERMAL_LAG))
        change += signal.lfilter([1 - decay_per_sample], [1, -decay_per_sample], _HEATER_WARMING * is_on)
    return change


def random_onsets(
    samples: int, per_orbit: float, spin: float, modulation: tuple[float, float, float], rng: np.random.Generator
) -> Indices:
    """Return the sorted sample indices of the events of a Poisson process whose rate is modulated.

    The rate is `per_orbit` × (1 + Σ depth × cos(2π f t + a random phase)), where `modulation` holds the depths at
    f = f_orb, f_spin and f_EP. The events are drawn by thinning (Lewis and Shedler 1979): draw candidates at the peak
    rate, and accept each with the probability rate / peak rate.
    """
    peak_rate = 1 + sum(map(abs, modulation))  # relative to the mean rate, as is `rate` below
    candidate_count = rng.poisson(peak_rate * per_orbit * ORBITAL_FREQUENCY * samples / FS)
    candidates = np.sort(rng.integers(0, samples, candidate_count))
    multiples_of_f_orb = np.array([1, spin, 1 + spin])
    phases = 2 * np.pi * (np.outer(candidates, multiples_of_f_orb * ORBITAL_FREQUENCY / FS) + rng.random(3))
    # Without spin, a modulation at f_spin would be a constant, and would change the mean rate.
    depths = np.where(multiples_of_f_orb > 0, modulation, 0.0)
    rate = 1 + np.cos(phases) @ depths
    accepted = peak_rate * rng.random(len(candidates)) < rate
    return np.asarray(candidates[accepted], np.intp)


def draw_telemetry_losses(samples: int, per_orbit: float, rng: np.random.Generator) -> Flags:
    """Return a mask, shape (samples,), that is True where telemetry is lost. `per_orbit` is the rate of losses."""
    onsets = random_onsets(samples, per_orbit, 0.0, (0.0, 0.0, 0.0), rng)
    lengths = rng.integers(1, LONGEST_LOSS, len(onsets), np.intp)
    return interval_mask(samples, onsets, lengths)


@frozen(eq=False)
class Glitches:
    """The glitches of one session. Both sensors feel the same kicks.

    onsets: the sample index at which each glitch starts, shape (count,).
    kicks: each glitch's peak acceleration along x, y and z, in m/s², shape (3, count).
    """

    onsets: Indices
    kicks: Floats

    @classmethod
    def draw(
        cls, samples: int, per_orbit: float, spin: float, settings: Disturbances, rng: np.random.Generator
    ) -> "Glitches":
        """Return random glitches at a mean rate of `per_orbit`, with the sizes and modulation in `settings`."""
        onsets = random_onsets(samples, per_orbit, spin, settings.glitch_modulation, rng)
        count = len(onsets)
        smallest, largest = settings.glitch_size
        # They stand for the crackling of the insulation on one wall, so most are small and push the same way along x.
        sizes = smallest * (largest / smallest) ** rng.beta(1, 2.5, count)
        signs = np.where(rng.random(count) < _POSITIVE_FRACTION, 1, -1)
        transverse = rng.uniform(-_TRANSVERSE_FRACTION, _TRANSVERSE_FRACTION, (2, count))
        directions = np.vstack([np.ones(count), transverse])
        return cls(onsets, sizes * signs * directions)

    def add_to(self, acceleration: Floats, sensor: int) -> None:
        """Add the glitches in place to `acceleration`, shape (3, n), with the ringing of one sensor's servo loop.

        sensor: 0 for the inner sensor, and 1 for the outer.
        """
        decay_time, frequency = _SERVO_RINGING[sensor]
        for lag in range(_RINGING_SAMPLES):
            inside = self.onsets + lag < acceleration.shape[1]
            response = np.exp(-lag / FS / decay_time) * np.cos(2 * np.pi * frequency * lag / FS)
            np.add.at(acceleration.T, self.onsets[inside] + lag, response * self.kicks.T[inside])

    def saturation_flags(self, samples: int, limit: float) -> Flags:
        """Return a mask, shape (samples,), that is True at the start of each glitch whose peak exceeds `limit` m/s²."""
        peaks = np.abs(self.kicks).max(axis=0, initial=0)
        return interval_mask(samples, self.onsets[peaks > limit], _SATURATED_SAMPLES)
