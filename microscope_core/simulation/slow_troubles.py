"""Troubles that repeat, drift or freeze, and two that imitate δ. Their shapes and sizes are this project's own."""

import numpy as np
from scipy import signal, special

from microscope_core.data.arrays import Floats
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.simulation.flight import FS
from microscope_core.simulation.scenario import Troubles

# The share of an orbit in the Earth's shadow, and the seconds that the bias takes to follow.
_SHADOWS, _THERMAL_LAGS = (0.12, 0.22), (20.0, 200.0)
# A stray line lies so many cycles in the session from f_EP.
_STRAY_CYCLES = (3.0, 10.0)
# Over the session, a drifting line's amplitude changes by up to this share, and its phase by as many radians.
_DRIFT = 0.5
# How deeply a mirrored line's size follows the orbit, and a swarm's rate follows g_x.
_MIRRORING, _SWARMING = 0.4, 0.6
# Seconds: the warm-up's slow part, which has a part a fifth as long beside it.
_WARM_UP_TIMES = (1500.0, 6000.0)
# m/s², and seconds: each of a swarm stands about 1.5σ high in flight noise.
_FLIP_SIZE, _SWARM_SIZE, _SWARM_DECAY = 1e-10, 2.5e-11, 1.5
_FREEZE_TIMES = (60.0, 500.0)
_ORBITS_PER_SAMPLE = ORBITAL_FREQUENCY / FS


def slow_trouble_signal(gravity_x: Floats, spin: float, troubles: Troubles, rng: np.random.Generator) -> Floats:
    """What they add to Γ1x − Γ2x, in m/s², shape (n,). spin: in turns an orbit. Each has a stream of its own."""
    orbits, total = np.arange(len(gravity_x)) * _ORBITS_PER_SAMPLE, np.zeros(len(gravity_x))
    for_eclipses, for_stray, for_drifting, for_mirrored, for_warm_up, for_flips, for_swarm = rng.spawn(7)
    if troubles.eclipses:
        total += troubles.eclipses * _eclipses(orbits, for_eclipses)
    if troubles.stray_line:
        offset = for_stray.choice([-1, 1]) * for_stray.uniform(*_STRAY_CYCLES) / orbits[-1]
        total += troubles.stray_line * _wave((spin + 1 + offset) * orbits, for_stray)
    if troubles.drifting_line and spin:
        size, phase = (_DRIFT * _wander(len(orbits), for_drifting) for _ in range(2))
        total += troubles.drifting_line * (1 + size) * _wave(spin * orbits + phase / (2 * np.pi), for_drifting)
    if troubles.mirrored_line and spin:
        size = 1 + _MIRRORING * _wave(orbits, for_mirrored)
        total += troubles.mirrored_line * size * _wave(spin * orbits, for_mirrored)
    if troubles.warm_up:
        ages = orbits / ORBITAL_FREQUENCY / for_warm_up.uniform(*_WARM_UP_TIMES)
        total += troubles.warm_up * (0.7 * np.exp(-ages) + 0.3 * np.exp(-5 * ages))
    if troubles.flips:
        total += _FLIP_SIZE * (np.cumsum(for_flips.poisson(troubles.flips * _ORBITS_PER_SAMPLE, len(orbits))) % 2)
    if troubles.swarm:
        rate = troubles.swarm * _ORBITS_PER_SAMPLE * (1 + _SWARMING * gravity_x / np.abs(gravity_x).max())
        total += signal.lfilter([_SWARM_SIZE], [1, -np.exp(-1 / (_SWARM_DECAY * FS))], for_swarm.poisson(rate))
    return total


def freeze(values: Floats, per_orbit: float, rng: np.random.Generator) -> None:
    """Make them repeat the last one for minutes at a time, in place."""
    for start in rng.integers(0, len(values), round(per_orbit * len(values) * _ORBITS_PER_SAMPLE)):
        values[start : start + round(rng.uniform(*_FREEZE_TIMES) * FS)] = values[start]


def _wave(turns: Floats, rng: np.random.Generator) -> Floats:
    return np.cos(2 * np.pi * (turns + rng.random()))


def _wander(samples: int, rng: np.random.Generator) -> Floats:
    """Smooth, and within ±1."""
    return np.asarray(np.sin(np.pi * (rng.uniform(0.3, 1) * np.linspace(0, 1, samples) + 2 * rng.random())))


def _eclipses(orbits: Floats, rng: np.random.Generator) -> Floats:
    from_midnight = np.abs((orbits + rng.random()) % 1 - 0.5)
    lag = rng.uniform(*_THERMAL_LAGS) * ORBITAL_FREQUENCY
    return np.asarray(special.expit((rng.uniform(*_SHADOWS) / 2 - from_midnight) * 4 / lag))
