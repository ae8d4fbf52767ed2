"""Scans of sparse nightly observations: how often the period is right, and how often noise alone gives a detection."""

import logging
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from attrs import frozen

import microscope_core as mc
from benchmarks.measure import print_header, print_row, timed
from microscope_core.data.arrays import Floats
from microscope_core.data.scan import DETECTION_FALSE_ALARM

_DAYS = 900
# The number of series with a sinusoid, and of series of noise alone.
_SIGNAL_SERIES = 100
_NOISE_SERIES = 200


def nightly_times(rng: np.random.Generator) -> Floats:
    """Return the times, in days, of one or three visits on each of 60 to 200 nights.

    The hour of the first visit scatters by ±1 to ±5 hours, and further visits follow after 4 minutes to an hour. Half
    of the targets can be seen for only eight months of each year.
    """
    days = np.arange(_DAYS)
    visible = days[days % 365 < rng.choice([243, 365])]
    nights = np.sort(rng.choice(visible, rng.integers(60, 201), replace=False))
    starts = nights + rng.uniform(0.04, 0.2) * rng.uniform(-1, 1, len(nights))
    wait = np.exp(rng.uniform(np.log(0.003), np.log(0.04)))
    waits = wait * rng.uniform(0.8, 1.2, (len(nights), rng.choice([1, 3])))
    return np.asarray((starts[:, None] + np.cumsum(waits, axis=1)).ravel())


def jittered_times(rng: np.random.Generator) -> Floats:
    """Return 300 to 1,000 times that lie within ±0.2 steps of a grid, of which a tenth are lost."""
    ticks = np.flatnonzero(rng.random(rng.integers(333, 1111)) > 0.1)
    return ticks + rng.uniform(-0.2, 0.2, len(ticks))


def logger_times(rng: np.random.Generator, samples: int = 1000) -> Floats:
    """Return the times, in seconds, of a logger whose step switches between 10.55 and 11.38 ms now and then."""
    is_slow = np.cumsum(rng.random(samples) < 0.02) % 2
    return np.cumsum(np.where(is_slow, 11.38e-3, 10.55e-3))


@frozen
class Outcome:
    """How one scan went.

    is_right: the first peak is a detection, and lies within 5σ of the true frequency.
    is_trusted: the scan has no doubt.
    seconds: the time that it took.
    """

    is_right: bool
    is_trusted: bool
    seconds: float


def scan_with_a_sinusoid(seed: int) -> Outcome:
    """Scan a nightly series with a period of 0.35 to 30 days, whose amplitude is 1.5 to 10 times the white noise."""
    rng = np.random.default_rng(seed)
    times = nightly_times(rng)
    frequency = 1 / np.exp(rng.uniform(np.log(0.35), np.log(30)))
    amplitude = np.exp(rng.uniform(np.log(1.5), np.log(10)))
    y = amplitude * np.cos(2 * np.pi * (frequency * times + rng.random())) + rng.standard_normal(len(times))
    scan, seconds = timed(lambda: mc.scan(y, times=times))
    peak = scan.peaks[0]
    is_right = peak.false_alarm < DETECTION_FALSE_ALARM and abs(peak.frequency - frequency) < 5 * peak.frequency_sigma
    return Outcome(is_right, scan.trusted, seconds)


def least_false_alarm(draw_times: Callable[[np.random.Generator], Floats], seed: int) -> float:
    """Return the false-alarm probability of the highest peak in white noise."""
    rng = np.random.default_rng(seed)
    times = draw_times(rng)
    return float(mc.scan(rng.standard_normal(len(times)), times=times).false_alarm.min())


def periods(first_seed: int, workers: int) -> None:
    """Print how many nightly series give a wrong period, and how many are doubted."""
    logging.disable(logging.WARNING)
    with ProcessPoolExecutor(workers) as pool:
        outcomes = list(pool.map(scan_with_a_sinusoid, range(first_seed, first_seed + _SIGNAL_SERIES)))
    seconds = [outcome.seconds for outcome in outcomes]
    print_header(f"{_SIGNAL_SERIES} nightly series", ("trusted and wrong", "doubted", "median time", "longest time"))
    wrong = sum(outcome.is_trusted and not outcome.is_right for outcome in outcomes)
    doubted = sum(not outcome.is_trusted for outcome in outcomes)
    print_row([wrong, doubted, f"{np.median(seconds):.1f} s", f"{max(seconds):.1f} s"])


def false_alarms(first_seed: int, workers: int) -> None:
    """Print how often noise alone gives a peak whose false-alarm probability is under each of two levels."""
    logging.disable(logging.WARNING)
    levels = (DETECTION_FALSE_ALARM, 0.2)
    print_header(f"Noise alone, in {_NOISE_SERIES} series", ("times", *(f"under {level}" for level in levels)))
    kinds = {"nightly": nightly_times, "jittered": jittered_times, "an unsteady logger": logger_times}
    seeds = range(first_seed, first_seed + _NOISE_SERIES)
    with ProcessPoolExecutor(workers) as pool:
        for name, draw_times in kinds.items():
            least = np.array(list(pool.map(partial(least_false_alarm, draw_times), seeds)))
            rates = (np.mean(least < level) for level in levels)
            errors = (np.sqrt(level * (1 - level) / _NOISE_SERIES) for level in levels)
            print_row([name, *(f"{rate:.1%} ± {error:.1%}" for rate, error in zip(rates, errors, strict=True))])
