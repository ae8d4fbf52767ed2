"""Random regression problems of the kinds that users bring, with which a Monte Carlo study finds where a method fails.

A series has four traits: the distribution of its white noise, the filter that colours that noise, an anomaly that is
added to it, and the pattern of its gaps. The caller fixes one trait by name, and the other three are chosen at random.
So are the length and the numbers within each trait, over ranges that are this project's own choices.

The sampling rate is 1 Hz, so frequencies are in cycles per sample. The noise has an arbitrary scale.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.random import Generator
from scipy import fft, signal

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Problem
from microscope_core.numerics.flags import interval_mask

# The range of a series' length, in samples.
_LENGTHS = (400, 20_000)
# The names of the five regressors.
PARAMETERS = ("slow_cos", "slow_sin", "fast_cos", "fast_sin", "offset")


def _draw_log_uniform(low: float, high: float, rng: Generator) -> float:
    """Return a random number between `low` and `high` whose logarithm is uniformly distributed."""
    return float(low * (high / low) ** rng.random())


def _draw_heavy_tailed(samples: int, rng: Generator) -> Floats:
    """Return white noise with heavy tails: Laplace variates, each with its own log-normal scale."""
    return rng.laplace(size=samples) * rng.lognormal(0, 0.4, samples)


def _draw_skewed(samples: int, rng: Generator) -> Floats:
    """Return skewed white noise of zero mean: exponential variates in a random fraction of the samples."""
    sizes = rng.exponential(size=samples)
    uniform = rng.random(samples)
    fraction = rng.uniform(0.1, 1)
    return np.where(uniform < fraction, sizes, 0.0) - fraction


# Each function returns so many samples of white noise.
_DISTRIBUTIONS: Mapping[str, Callable[[int, Generator], Floats]] = {
    "gaussian": lambda samples, rng: rng.standard_normal(samples),
    "heavy-tailed": _draw_heavy_tailed,
    "skewed": _draw_skewed,
}


def _filter_power_law(white: Floats, rng: Generator) -> Floats:
    """Return red noise with the PSD 1 + (f / knee)^(−exponent), for a random knee frequency and exponent."""
    knee = _draw_log_uniform(0.005, 0.3, rng)
    exponent = rng.uniform(0.8, 2.4)
    frequencies = fft.rfftfreq(len(white)).clip(1 / len(white))
    gain = np.sqrt(1 + (frequencies / knee) ** -exponent)
    return fft.irfft(fft.rfft(white) * gain, len(white))


def _filter_ar1(white: Floats, rng: Generator) -> Floats:
    """Return first-order autoregressive noise, with a random coefficient from 0.3 to 0.97."""
    coefficient = 1 - _draw_log_uniform(0.03, 0.7, rng)
    return np.asarray(signal.lfilter([1], [1, -coefficient], white))


def _filter_resonant(white: Floats, rng: Generator) -> Floats:
    """Return second-order autoregressive noise, whose PSD has one peak of random width and frequency."""
    radius = 1 - _draw_log_uniform(0.01, 0.1, rng)
    frequency = rng.uniform(0.02, 0.45)
    pole = radius * np.exp(2j * np.pi * frequency)
    denominator = np.poly([pole, pole.conjugate()]).real
    return np.asarray(signal.lfilter([1], denominator, white))


def _filter_low_pass(white: Floats, rng: Generator) -> Floats:
    """Return the noise after a fourth-order Butterworth filter with a random cut-off, plus a faint white floor."""
    cut_off = _draw_log_uniform(0.02, 0.2, rng)
    filtered = signal.sosfilt(signal.butter(4, 2 * cut_off, output="sos"), white)
    floor = _draw_log_uniform(1e-4, 0.03, rng)
    return np.asarray(filtered + floor * rng.standard_normal(len(white)))


def _filter_moving_sum(white: Floats, rng: Generator) -> Floats:
    """Return a moving sum of 3 to 13 samples of the noise, plus a faint white floor."""
    length = rng.integers(3, 14)
    summed = signal.lfilter(np.ones(length), [1], white)
    floor = _draw_log_uniform(1e-3, 0.1, rng)
    return np.asarray(summed + floor * rng.standard_normal(len(white)))


def _filter_blue(white: Floats, rng: Generator) -> Floats:
    """Return noise whose PSD rises with frequency: each sample less 0.5 to 0.98 times the one before."""
    coefficient = 1 - _draw_log_uniform(0.02, 0.5, rng)
    return np.asarray(signal.lfilter([1, -coefficient], [1], white))


# Each function turns white noise into coloured noise of the same length.
_COLOURS: Mapping[str, Callable[[Floats, Generator], Floats]] = {
    "white": lambda white, rng: white,
    "red": _filter_power_law,
    "ar1": _filter_ar1,
    "resonant": _filter_resonant,
    "low-passed": _filter_low_pass,
    "averaged": _filter_moving_sum,
    "blue": _filter_blue,
}


def _draw_scattered_gaps(samples: int, rng: Generator) -> Flags:
    """Return a mask in which each sample is missing independently, with one probability from 3 to 30 %."""
    return rng.random(samples) < rng.uniform(0.03, 0.3)


def _draw_burst_gaps(samples: int, rng: Generator) -> Flags:
    """Return a mask of 5 to 39 equal gaps at random places. If none overlap, they cover a fifth of the series."""
    count = int(rng.integers(5, 40))
    onsets = rng.integers(0, samples, count)
    length = max(samples // (5 * count), 1)
    return interval_mask(samples, onsets, length)


def _draw_periodic_gaps(samples: int, rng: Generator) -> Flags:
    """Return a mask in which the first 10 to 40 % of every period is missing, as nights are in daytime observations."""
    period = rng.uniform(12, samples / 10)
    missing_fraction = rng.uniform(0.1, 0.4)
    return np.arange(samples) / period % 1 < missing_fraction


def _draw_outage(samples: int, rng: Generator) -> Flags:
    """Return a mask with one long gap, of 6 to 36 % of the series, somewhere near its middle."""
    centre = rng.uniform(0.3, 0.7)
    half_width = rng.uniform(0.03, 0.18)
    return np.abs(np.arange(samples) / samples - centre) < half_width


# Each function returns a mask of so many samples, which is True where a sample is missing.
_GAPS: Mapping[str, Callable[[int, Generator], Flags]] = {
    "complete": lambda samples, rng: np.zeros(samples, bool),
    "scattered": _draw_scattered_gaps,
    "bursts": _draw_burst_gaps,
    "nights": _draw_periodic_gaps,
    "outage": _draw_outage,
}


def _vary_level(noise: Floats, rng: Generator) -> Floats:
    """Return the noise times a level that runs in straight lines between four random values from 0.4 to 3."""
    levels = [_draw_log_uniform(0.4, 3, rng) for _ in range(4)]
    knots = np.sort(rng.random(4))
    return np.asarray(noise * np.interp(np.linspace(0, 1, len(noise)), knots, levels))


def _add_spikes(noise: Floats, rng: Generator) -> Floats:
    """Return the noise with four outliers on average, whose rms size is 30 times the noise's."""
    is_spike = rng.random(len(noise)) < 4 / len(noise)
    sizes = noise.std() * rng.normal(0, 30, len(noise))
    return np.asarray(noise + np.where(is_spike, sizes, 0.0))


def _add_steps(noise: Floats, rng: Generator) -> Floats:
    """Return the noise with four steps on average, whose rms size is 5 times the noise's."""
    spikes = _add_spikes(noise, rng) - noise
    return noise + np.cumsum(spikes) / 6


def _add_unmodelled_line(noise: Floats, rng: Generator) -> Floats:
    """Return the noise plus a sinusoid of random frequency, with 0.3 to 10 times the noise's rms as its amplitude."""
    frequency = rng.uniform(0.01, 0.49)
    phase = 2 * np.pi * (frequency * np.arange(len(noise)) + rng.random())
    amplitude = noise.std() * _draw_log_uniform(0.3, 10, rng)
    return np.asarray(noise + amplitude * np.cos(phase))


# Each function returns the noise with one kind of anomaly in it.
_ANOMALIES: Mapping[str, Callable[[Floats, Generator], Floats]] = {
    "calm": lambda noise, rng: noise,
    "louder": _vary_level,
    "spikes": _add_spikes,
    "steps": _add_steps,
    "stray-line": _add_unmodelled_line,
}
# Every name that can follow "random:" in a study's scenarios.
TRAITS = (*_COLOURS, *_DISTRIBUTIONS, *_GAPS, *_ANOMALIES)


def draw_random_series(trait: str, rng: Generator) -> Problem:
    """Return a random regression problem that has the named trait, which must be one of `TRAITS`.

    The regressors are a slow sinusoid, a fast sinusoid and an offset. The data are noise alone, with NaN in the gaps,
    so every true coefficient is zero.
    """

    def choose(options: Mapping[str, object]) -> str:
        """Return `trait` if it is one of the options, and otherwise a random option."""
        return trait if trait in options else str(rng.choice(list(options)))

    colour = choose(_COLOURS)
    distribution = choose(_DISTRIBUTIONS)
    gaps = choose(_GAPS)
    anomaly = choose(_ANOMALIES)
    samples = round(_draw_log_uniform(*_LENGTHS, rng))

    # Twice the length is drawn, and the first half is dropped with the filter's start-up transient.
    white = _DISTRIBUTIONS[distribution](2 * samples, rng)
    coloured = _COLOURS[colour](white, rng)[samples:]
    noise = _ANOMALIES[anomaly](coloured, rng)

    slow_frequency = _draw_log_uniform(15 / samples, 0.08, rng)  # at least 15 cycles in the series
    fast_frequency = rng.uniform(0.12, 0.48)
    phases = 2 * np.pi * np.outer(np.arange(samples), [slow_frequency, fast_frequency])
    slow, fast = phases.T
    design = np.column_stack([np.cos(slow), np.sin(slow), np.cos(fast), np.sin(fast), np.ones(samples)])
    valid = ~_GAPS[gaps](samples, rng)
    offset_column = PARAMETERS.index("offset")
    return Problem(np.where(valid, noise, np.nan), design, valid, 1.0, drift=(offset_column,), names=PARAMETERS)
