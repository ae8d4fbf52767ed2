"""Random series of the kinds that users bring, each with one named trait and the others drawn by lot."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import fft, signal

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Problem
from microscope_core.numerics.flags import runs

Generator = np.random.Generator

_LENGTHS = (400, 20_000)
NAMES = ("slow_cos", "slow_sin", "fast_cos", "fast_sin", "offset")


def _between(low: float, high: float, rng: Generator) -> float:
    """Evenly in the logarithm."""
    return float(low * (high / low) ** rng.random())


def _power_law(white: Floats, rng: Generator) -> Floats:
    gain = fft.rfftfreq(len(white)).clip(1 / len(white)) / _between(0.005, 0.3, rng)
    return fft.irfft(fft.rfft(white) * np.sqrt(1 + gain ** -rng.uniform(0.8, 2.4)), len(white))


def _resonance(white: Floats, rng: Generator) -> Floats:
    pole = (1 - _between(0.01, 0.1, rng)) * np.exp(2j * np.pi * rng.uniform(0.02, 0.45))
    return np.asarray(signal.lfilter([1], np.poly([pole, pole.conjugate()]).real, white))


def _low_pass(white: Floats, rng: Generator) -> Floats:
    filtered = signal.sosfilt(signal.butter(4, 2 * _between(0.02, 0.2, rng), output="sos"), white)
    return np.asarray(filtered + _between(1e-4, 0.03, rng) * rng.standard_normal(len(white)))


def _running_mean(white: Floats, rng: Generator) -> Floats:
    summed = signal.lfilter(np.ones(rng.integers(3, 14)), [1], white)
    return np.asarray(summed + _between(1e-3, 0.1, rng) * rng.standard_normal(len(white)))


_COLOURS: Mapping[str, Callable[[Floats, Generator], Floats]] = {
    "white": lambda white, rng: white,
    "red": _power_law,
    "ar1": lambda white, rng: np.asarray(signal.lfilter([1], [1, _between(0.03, 0.7, rng) - 1], white)),
    "resonant": _resonance,
    "low-passed": _low_pass,
    "averaged": _running_mean,
    "blue": lambda white, rng: np.asarray(signal.lfilter([1, _between(0.02, 0.5, rng) - 1], [1], white)),
}
_LAWS: Mapping[str, Callable[[int, Generator], Floats]] = {
    "gaussian": lambda n, rng: rng.standard_normal(n),
    "heavy-tailed": lambda n, rng: rng.laplace(size=n) * rng.lognormal(0, 0.4, n),
    "skewed": lambda n, rng: rng.exponential(size=n) * (rng.random(n) < (share := rng.uniform(0.1, 1))) - share,
}
_GAPS: Mapping[str, Callable[[int, Generator], Flags]] = {
    "complete": lambda n, rng: np.zeros(n, bool),
    "scattered": lambda n, rng: rng.random(n) < rng.uniform(0.03, 0.3),
    "bursts": lambda n, rng: runs(n, rng.integers(0, n, count := rng.integers(5, 40)), max(n // (5 * int(count)), 1)),
    "nights": lambda n, rng: np.arange(n) / rng.uniform(12, n / 10) % 1 < rng.uniform(0.1, 0.4),
    "outage": lambda n, rng: np.abs(np.arange(n) / n - rng.uniform(0.3, 0.7)) < rng.uniform(0.03, 0.18),
}


def _louder(noise: Floats, rng: Generator) -> Floats:
    levels = [_between(0.4, 3, rng) for _ in range(4)]
    return np.asarray(noise * np.interp(np.linspace(0, 1, len(noise)), np.sort(rng.random(4)), levels))


def _spikes(noise: Floats, rng: Generator) -> Floats:
    return np.asarray(noise + noise.std() * (rng.random(len(noise)) < 4 / len(noise)) * rng.normal(0, 30, len(noise)))


def _stray_line(noise: Floats, rng: Generator) -> Floats:
    phase = 2 * np.pi * (rng.uniform(0.01, 0.49) * np.arange(len(noise)) + rng.random())
    return np.asarray(noise + noise.std() * _between(0.3, 10, rng) * np.cos(phase))


_TROUBLES: Mapping[str, Callable[[Floats, Generator], Floats]] = {
    "calm": lambda noise, rng: noise,
    "louder": _louder,
    "spikes": _spikes,
    "steps": lambda noise, rng: noise + np.cumsum(_spikes(noise, rng) - noise) / 6,
    "stray-line": _stray_line,
}
TRAITS = (*_COLOURS, *_LAWS, *_GAPS, *_TROUBLES)


def random_series(trait: str, rng: Generator) -> Problem:
    """A slow and a fast sinusoid and an offset, at 1 Hz. Every true value is zero."""
    colour, law, gaps, trouble = (
        trait if trait in kinds else str(rng.choice([*kinds])) for kinds in (_COLOURS, _LAWS, _GAPS, _TROUBLES)
    )
    samples = round(_between(*_LENGTHS, rng))
    # The first half lets each filter forget its start.
    noise = _TROUBLES[trouble](_COLOURS[colour](_LAWS[law](2 * samples, rng), rng)[samples:], rng)
    phases = 2 * np.pi * np.outer(np.arange(samples), [_between(15 / samples, 0.08, rng), rng.uniform(0.12, 0.48)])
    design = np.column_stack([*(wave(phase) for phase in phases.T for wave in (np.cos, np.sin)), np.ones(samples)])
    valid = ~_GAPS[gaps](samples, rng)
    return Problem(np.where(valid, noise, np.nan), design, valid, 1.0, drift=(4,), names=NAMES)
