"""The troubles of flight data: leaps of the bias, faint glitches, lines, and noise that changes.

Their kinds are reported from flight. Their shapes and sizes are this project's own choices.
"""

import numpy as np
from scipy import signal

from microscope_core.data.arrays import Floats
from microscope_core.environment.instrument_noise import Density
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.simulation.flight import FS
from microscope_core.simulation.noise import NoiseSource
from microscope_core.simulation.scenario import Troubles
from microscope_core.simulation.slow_troubles import slow_trouble_signal

# Seconds: how long a leap may take, and the time constant with which it may relax.
_LEAP_TIMES, _RELAXATION_TIMES = (60.0, 500.0), (150.0, 3000.0)
# Seconds: a faint glitch's rise and decay, and the period of those that ring.
_RISE_TIME, _DECAY_TIMES, _RINGING_PERIODS = 0.4, (0.7, 4.0), (8.0, 20.0)
# The number of glitches above a size falls as this power of it, up to this many times the least.
_SIZE_INDEX, _SIZE_RANGE = 1.2, 150.0
# (m, n) of the lines at m f_orb + n f_spin. Each is present with a chance of two in three.
_LINES = ((1, 0), (2, 0), (3, 0), (-1, 1), (0, 1), (2, 1), (3, 1), (0, 2), (1, 2), (0, 3), (2, 3))
# A line at f_spin − f_orb is the sign of a false δ, and is left to `mirrored_line`. Its draws are still made, so that
# a seed gives the other lines as it did in each release.
_TWIN = (-1, 1)
# Hz: where the noise that is louder at low frequencies only ends.
_LOUD_CORNERS = (0.012, 0.04)


def trouble_signal(
    gravity_x: Floats, spin: float, troubles: Troubles, density: Density | None, rng: np.random.Generator
) -> Floats:
    """What they add to Γ1x − Γ2x, in m/s², shape (n,). Each has a stream of its own."""
    samples, (for_leaps, for_glitches, for_lines, for_noise, for_slow) = len(gravity_x), rng.spawn(5)
    total = slow_trouble_signal(gravity_x, spin, troubles, for_slow)
    if troubles.leaps:
        total += _leaps(samples, troubles, for_leaps)
    if troubles.faint_glitches:
        total += _faint_glitches(gravity_x, troubles, for_glitches)
    if troubles.lines and spin:
        total += _lines(samples, spin, troubles.lines, for_lines)
    if troubles.louder > 1 and density is not None:
        total += _louder_noise(samples, troubles.louder, density, for_noise)
    return total


def _between(limits: tuple[float, float], rng: np.random.Generator) -> float:
    """Evenly in the logarithm."""
    return float(np.exp(rng.uniform(*np.log(limits))))


def _leaps(samples: int, troubles: Troubles, rng: np.random.Generator) -> Floats:
    """A third each: sudden; by a stutter of small steps; and sudden, but then partly undone."""
    bias, times = np.zeros(samples), np.arange(samples) / FS
    expected = troubles.leaps * ORBITAL_FREQUENCY * samples / FS
    for onset in rng.uniform(0.05, 0.95, int(expected + 0.5)) * times[-1]:
        size, kind = _between(troubles.leap_size, rng) * rng.choice([-1, 1]), rng.integers(3)
        if kind == 0:
            bias += size * (times >= onset)
        elif kind == 1:
            moments = onset + np.sort(rng.uniform(0, _between(_LEAP_TIMES, rng), 30))
            levels = np.r_[0, np.cumsum(rng.normal(1, 3, len(moments)))] / len(moments)
            bias += size * levels[np.searchsorted(moments, times)]
        else:
            undone = -np.expm1(-np.maximum(times - onset, 0) / _between(_RELAXATION_TIMES, rng))
            bias += size * (times >= onset) * (1 - rng.uniform(0.3, 1) * undone)
    return bias


def _faint_glitches(gravity_x: Floats, troubles: Troubles, rng: np.random.Generator) -> Floats:
    """One shape and one sign for the session, at a rate that follows g_x. Each has the area of its size for 1 s."""
    lags = np.arange(round(8 * _DECAY_TIMES[1] * FS)) / FS
    shape = -np.expm1(-(lags + 1 / FS) / _RISE_TIME) * np.exp(-lags / _between(_DECAY_TIMES, rng))
    if rng.random() < 0.5:
        shape *= np.cos(np.pi * lags / _between(_RINGING_PERIODS, rng))
    shape *= rng.choice([-1, 1]) * FS / shape.sum()
    follows = 1 + troubles.faint_modulation * gravity_x / np.abs(gravity_x).max()
    counts = rng.poisson(troubles.faint_glitches * ORBITAL_FREQUENCY / FS * follows.clip(0))
    kicks, places = np.zeros(len(gravity_x)), np.flatnonzero(counts)
    kicks[places] = troubles.faint_size * np.minimum(1 + rng.pareto(_SIZE_INDEX, len(places)), _SIZE_RANGE)
    return np.asarray(signal.oaconvolve(kicks, shape)[: len(kicks)])


def _lines(samples: int, spin: float, largest: float, rng: np.random.Generator) -> Floats:
    total, orbital_phase = np.zeros(samples), 2 * np.pi * ORBITAL_FREQUENCY / FS * np.arange(samples)
    for m, n in _LINES:
        amplitude, phase = largest * rng.uniform(0.1, 1) * (rng.random() < 2 / 3), rng.uniform(0, 2 * np.pi)
        total += ((m, n) != _TWIN) * amplitude * np.sin((m + n * spin) * orbital_phase + phase)
    return total


def _louder_noise(samples: int, most: float, density: Density, rng: np.random.Generator) -> Floats:
    """For a fifth to a half of the session; at all frequencies, or at low ones only."""
    share, factor = rng.uniform(0.2, 0.5), rng.uniform((1 + most) / 2, most)
    start, corner = rng.uniform(0, 1 - share), _between(_LOUD_CORNERS, rng) if rng.random() < 0.5 else np.inf
    progress, edge = np.linspace(0, 1, samples), rng.uniform(0.002, 0.03)
    envelope = (np.tanh((progress - start) / edge) - np.tanh((progress - start - share) / edge)) / 2
    source = NoiseSource(lambda f: (factor**2 - 1) * density(f) / (1 + (f / corner) ** 6), samples, FS)
    return np.asarray(envelope * source.draw(rng))
