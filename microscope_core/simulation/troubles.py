"""Simulated anomalies of flight data: steps of the bias, faint glitches, spectral lines and non-stationary noise.

A scenario switches them on under `troubles`, to test that the analysis removes or reports them. Their kinds are
reported from flight. Their shapes and sizes, and so the constants below, are this project's own choices.

`Mission.session` adds them to Γ1x − Γ2x, the difference of the two sensors along x, for one session (one uninterrupted
measurement). f_orb is the orbital frequency and f_spin the satellite's spin frequency; the argument `spin` is their
ratio f_spin / f_orb. A violation of the equivalence principle would be proportional to g_x, the gravity along x.
"""

import numpy as np
from scipy import signal

from microscope_core.data.arrays import Floats
from microscope_core.environment.instrument_noise import PsdFunction
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.simulation.dynamics import FS
from microscope_core.simulation.noise import NoiseSource
from microscope_core.simulation.scenario import Troubles
from microscope_core.simulation.slow_troubles import draw_slow_troubles

# The range of the time, in s, that a gradual step takes.
_GRADUAL_STEP_TIMES = (60.0, 500.0)
# A gradual step is a staircase of this many small random steps.
_STAIRS = 30
# The range of the time constant, in s, with which a relaxing step decays.
_RELAXATION_TIMES = (150.0, 3000.0)
# The time constant, in s, of a faint glitch's rise.
_RISE_TIME = 0.4
# The range of the time constant, in s, of a faint glitch's decay.
_DECAY_TIMES = (0.7, 4.0)
# The range of the half-period, in s, of a faint glitch that rings.
_RINGING_HALF_PERIODS = (8.0, 20.0)
# The faint glitches' sizes follow a Pareto law: the number above a size falls as that size to minus this power.
_PARETO_INDEX = 1.2
# The largest faint glitch is this many times the smallest.
_SIZE_RANGE = 150.0
# The pairs (m, n) of the lines at the frequencies m f_orb + n f_spin.
_LINES = ((1, 0), (2, 0), (3, 0), (-1, 1), (0, 1), (2, 1), (3, 1), (0, 2), (1, 2), (0, 3), (2, 3))
# The probability that a session has a given one of those lines.
_LINE_PROBABILITY = 2 / 3
# The analysis takes a line at f_spin − f_orb as the sign of a false violation, so only `Troubles.mirrored_line` makes
# one. Its random numbers are still drawn here, so that a seed gives the same other lines in every release.
_MIRROR_SIDEBAND = (-1, 1)
# The range of the corner frequency, in Hz, of excess noise that is confined to low frequencies.
_EXCESS_NOISE_CORNERS = (0.012, 0.04)


def draw_troubles(
    gravity_x: Floats, spin: float, troubles: Troubles, psd: PsdFunction | None, rng: np.random.Generator
) -> Floats:
    """Return what the anomalies add to Γ1x − Γ2x, in m/s², shape (n,), including those of `draw_slow_troubles`.

    psd: the PSD of the ordinary noise of Γ1x − Γ2x, or None if there is no noise.
    """
    samples = len(gravity_x)
    # Each anomaly has its own random stream, so that turning one off leaves the others as they were.
    step_rng, glitch_rng, line_rng, noise_rng, slow_rng = rng.spawn(5)
    total = draw_slow_troubles(gravity_x, spin, troubles, slow_rng)
    if troubles.leaps:
        total += _draw_steps(samples, troubles, step_rng)
    if troubles.faint_glitches:
        total += _draw_faint_glitches(gravity_x, troubles, glitch_rng)
    if troubles.lines and spin:
        total += _draw_lines(samples, spin, troubles.lines, line_rng)
    if troubles.louder > 1 and psd is not None:
        total += _draw_excess_noise(samples, troubles.louder, psd, noise_rng)
    return total


def _draw_log_uniform(limits: tuple[float, float], rng: np.random.Generator) -> float:
    """Return a random number between the two `limits` whose logarithm is uniformly distributed."""
    return float(np.exp(rng.uniform(*np.log(limits))))


def _draw_steps(samples: int, troubles: Troubles, rng: np.random.Generator) -> Floats:
    """Return a bias with random steps (a scenario's `leaps`), in m/s², shape (samples,).

    Three kinds are equally likely: a sudden step, a gradual one, and a sudden one that then partly relaxes. The number
    of steps is the expected number, rounded, and none starts in the first or last 5 % of the session.
    """
    bias = np.zeros(samples)
    times = np.arange(samples) / FS
    expected_count = troubles.leaps * ORBITAL_FREQUENCY * samples / FS
    onsets = rng.uniform(0.05, 0.95, int(expected_count + 0.5)) * times[-1]
    for onset in onsets:
        size = _draw_log_uniform(troubles.leap_size, rng) * rng.choice([-1, 1])
        kind = ("sudden", "gradual", "relaxing")[rng.integers(3)]
        if kind == "sudden":
            bias += size * (times >= onset)
        elif kind == "gradual":
            duration = _draw_log_uniform(_GRADUAL_STEP_TIMES, rng)
            stair_times = onset + np.sort(rng.uniform(0, duration, _STAIRS))
            # The stairs go both up and down, and on average they end at 1.
            levels = np.r_[0, np.cumsum(rng.normal(1, 3, _STAIRS))] / _STAIRS
            bias += size * levels[np.searchsorted(stair_times, times)]
        else:
            time_constant = _draw_log_uniform(_RELAXATION_TIMES, rng)
            relaxation = -np.expm1(-np.maximum(times - onset, 0) / time_constant)  # rises from 0 to 1
            relaxing_fraction = rng.uniform(0.3, 1)
            bias += size * (times >= onset) * (1 - relaxing_fraction * relaxation)
    return bias


def _draw_faint_glitches(gravity_x: Floats, troubles: Troubles, rng: np.random.Generator) -> Floats:
    """Return a train of faint glitches (short pulses) whose rate follows g_x, in m/s², shape (n,).

    All the glitches of a session have one shape and one sign. A glitch's area is its size times 1 s.
    """
    shape = _draw_glitch_shape(rng)
    relative_rate = 1 + troubles.faint_modulation * gravity_x / np.abs(gravity_x).max()
    counts = rng.poisson(troubles.faint_glitches * ORBITAL_FREQUENCY / FS * relative_rate.clip(0))
    onsets = np.flatnonzero(counts)
    relative_sizes = np.minimum(1 + rng.pareto(_PARETO_INDEX, len(onsets)), _SIZE_RANGE)
    impulses = np.zeros(len(gravity_x))
    impulses[onsets] = troubles.faint_size * relative_sizes
    return np.asarray(signal.oaconvolve(impulses, shape)[: len(impulses)])


def _draw_glitch_shape(rng: np.random.Generator) -> Floats:
    """Return the samples of a random pulse with an area of ±1 s. It rises, decays, and in half of the draws rings."""
    lags = np.arange(round(8 * _DECAY_TIMES[1] * FS)) / FS  # eight times the longest decay time
    rise = -np.expm1(-(lags + 1 / FS) / _RISE_TIME)
    decay = np.exp(-lags / _draw_log_uniform(_DECAY_TIMES, rng))
    shape: Floats = rise * decay
    if rng.random() < 0.5:
        shape *= np.cos(np.pi * lags / _draw_log_uniform(_RINGING_HALF_PERIODS, rng))
    shape *= rng.choice([-1, 1]) * FS / shape.sum()
    return shape


def _draw_lines(samples: int, spin: float, largest: float, rng: np.random.Generator) -> Floats:
    """Return a sum of sinusoids at m f_orb + n f_spin, shape (samples,), with amplitudes of up to `largest` m/s²."""
    total = np.zeros(samples)
    orbital_phase = 2 * np.pi * ORBITAL_FREQUENCY / FS * np.arange(samples)
    for m, n in _LINES:
        amplitude = largest * rng.uniform(0.1, 1)
        is_present = rng.random() < _LINE_PROBABILITY
        phase = rng.uniform(0, 2 * np.pi)
        if is_present and (m, n) != _MIRROR_SIDEBAND:
            total += amplitude * np.sin((m + n * spin) * orbital_phase + phase)
    return total


def _draw_excess_noise(samples: int, largest_factor: float, psd: PsdFunction, rng: np.random.Generator) -> Floats:
    """Return extra noise, in m/s², shape (samples,), that lasts for a fifth to a half of the session.

    Added to noise of the given `psd`, it raises the amplitude by a random factor of at most `largest_factor`. In half
    of the draws it does so at all frequencies, and in the others at low frequencies only.
    """
    # `duration`, `start` and `edge_width` are fractions of the session.
    duration = rng.uniform(0.2, 0.5)
    factor = rng.uniform((1 + largest_factor) / 2, largest_factor)
    start = rng.uniform(0, 1 - duration)
    corner = _draw_log_uniform(_EXCESS_NOISE_CORNERS, rng) if rng.random() < 0.5 else np.inf
    edge_width = rng.uniform(0.002, 0.03)
    progress = np.linspace(0, 1, samples)
    envelope = (np.tanh((progress - start) / edge_width) - np.tanh((progress - start - duration) / edge_width)) / 2

    def excess_psd(frequencies: Floats) -> Floats:
        return np.asarray((factor**2 - 1) * psd(frequencies) / (1 + (frequencies / corner) ** 6))

    source = NoiseSource(excess_psd, samples, FS)
    return np.asarray(envelope * source.draw(rng))
