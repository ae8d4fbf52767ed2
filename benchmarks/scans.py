"""The scan against exact fits, its false alarms and limits over many draws, and its cost."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import signal

import microscope_core as mc
from benchmarks import yardstick
from benchmarks.measure import print_header, print_row, timed
from microscope_core.data.arrays import Flags, Floats
from microscope_core.series.methods import one_thread

_SERIES = (
    ("white", "random", 300),
    ("white", "nights", 4000),
    ("walk+white", "random", 2000),
    ("walk+white", "nights", 4000),
    ("resonant", "outages", 4000),
    ("valley", "bursts", 20_000),
)


def noise_of(kind: str, samples: int, rng: np.random.Generator) -> Floats:
    white, other = rng.standard_normal((2, samples))
    kinds = {
        "white": white,
        "walk+white": white + 0.3 * np.cumsum(other),
        "resonant": white + signal.lfilter([1], [1, -1.6, 0.9], other),
        "valley": np.diff(white, 2, prepend=[0, 0]) + 0.003 * np.cumsum(other) + 0.03 * rng.standard_normal(samples),
    }
    return np.asarray(kinds[kind])


def mask_of(kind: str, samples: int, rng: np.random.Generator) -> Flags:
    def runs(count: int, length: int) -> Flags:
        return np.convolve(rng.random(samples) < count / samples, np.ones(length))[:samples] > 0

    kinds = {
        "random": rng.random(samples) < 0.2,
        "nights": np.arange(samples) % 24 < 10,
        "outages": runs(4, samples // 15),
        "bursts": runs(samples // 100, 20),
    }
    return ~kinds[kind]


def _draw(noise: str, mask: str, samples: int, seed: int) -> tuple[float, bool, float]:
    """The least false-alarm probability in noise; and whether a limit covers a line of 3σ, and its pull."""
    rng = np.random.default_rng(seed)
    y = np.where(mask_of(mask, samples, rng), noise_of(noise, samples, rng), np.nan)
    calm = mc.scan(y, None, 1.0)
    index = int(len(calm.frequencies) ** rng.uniform(0.3, 0.999))
    frequency, amplitude, phase = calm.frequencies[index], 3 * calm.sigmas[index].mean(), rng.uniform(0, 2 * np.pi)
    found = mc.scan(y + amplitude * np.cos(2 * np.pi * frequency * np.arange(samples) - phase), None, 1.0)
    index = int(np.argmin(np.abs(found.frequencies - frequency)))
    pull = (found.values[index, 0] - amplitude * np.cos(phase)) / found.sigmas[index, 0]
    return float(calm.false_alarm.min()), bool(found.upper_limits[index] >= amplitude), float(pull)


def _exact(frequency: float) -> Floats:
    cases, case = yardstick.reference(), yardstick.make("flight", 0)
    phase = 2 * np.pi * frequency / cases.FS * np.arange(len(case.y))
    design = np.column_stack([np.cos(phase), np.sin(phase), case.design])
    with one_thread():
        return np.array(cases.best_fit(cases.Case(case.y, design, case.valid, case.psd)))[:, :2]


def _against_best_fit(pool: ProcessPoolExecutor) -> None:
    cases, case = yardstick.reference(), yardstick.make("flight", 0)
    whole = mc.scan(case.y, case.design, cases.FS)
    f_ep, resolution = 18.5 * cases.F_ORB, cases.FS / len(case.y)
    awkward = [f_ep / 2, 1.5 * f_ep, 3 * f_ep, f_ep + resolution, 2 * f_ep - 2 * resolution]
    places = np.searchsorted(whole.frequencies, [*np.geomspace(2e-4, 1.9, 45), *awkward])
    listed = mc.scan(case.y, case.design, cases.FS, whole.frequencies[places])
    values, sigmas = np.array(list(pool.map(_exact, whole.frequencies[places]))).transpose(1, 0, 2)
    print_header("The scan of `flight` at 50 frequencies", ("scan", "largest |error| / σ", "σ / the best"))
    for name, scan, rows in (("of all frequencies", whole, places), ("of those alone", listed, np.arange(50))):
        errors, ratios = np.abs(scan.values[rows] - values) / sigmas, scan.sigmas[rows] / sigmas
        print_row([name, f"{errors.max():.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}"])


def run(seeds: int, workers: int) -> None:
    with ProcessPoolExecutor(workers) as pool:
        _against_best_fit(pool)
        columns = ("noise", "gaps", "samples", "false alarms at 0.05", "limits that cover", "pull rms")
        print_header(f"Scans of {seeds} series", columns)
        for series in _SERIES:
            chances, covered, pulls = np.array(list(pool.map(partial(_draw, *series), range(seeds), chunksize=5))).T
            shares = (f"{100 * np.mean(flags):.1f} %" for flags in (chances < 0.05, covered))
            print_row([*series, *shares, f"{np.sqrt(np.mean(pulls**2)):.2f}"])


def _close_lines(seed: int) -> int:
    """How many of 20 lines of 67σ, 3/T apart, come back within 3σ in frequency and amplitude."""
    rng, samples = np.random.default_rng(seed), 4000
    frequencies, amplitude = rng.uniform(0.05, 0.4) + 3 * np.arange(20) / samples, 67 * np.sqrt(2 / samples)
    waves = np.cos(2 * np.pi * np.outer(np.arange(samples), frequencies) + rng.uniform(0, 2 * np.pi, 20))
    peaks = mc.scan(amplitude * waves.sum(axis=1) + rng.standard_normal(samples), None, 1.0).peaks
    right = [peak for peak in peaks if peak.false_alarm < 0.01 and abs(peak.amplitude - amplitude) < 3 * peak.sigma]
    return sum(any(abs(peak.frequency - one) < 3 * peak.frequency_sigma for peak in right) for one in frequencies)


def _running_mean_alarms(samples: int, seed: int) -> bool:
    y = np.convolve(np.random.default_rng(seed).standard_normal(samples + 12), np.ones(13) / 13, "valid")
    return bool(mc.scan(y, None, 1.0).false_alarm.min() < 0.05)


def hard_cases(workers: int) -> None:
    seeds = range(1000, 1030)
    with ProcessPoolExecutor(workers) as pool:
        print_header("Scans of 30 series", ("case", "result"))
        counts = list(pool.map(_close_lines, seeds))
        print_row(["20 close lines", f"{np.mean(counts):.1f} found, and at least {min(counts)}"])
        for samples in (300, 1000, 3000, 10_000):
            alarms = sum(pool.map(partial(_running_mean_alarms, samples), seeds))
            print_row([f"A running mean of 13, in {samples} samples", f"{alarms} false alarms at 0.05"])


def cost() -> None:
    print_header("A scan of all frequencies over one fit, best of three", ("case", "ratio", "with a strong line"))
    for name in ("crackles", "flight"):
        case = yardstick.make(name, 0)
        ringing = case.y + 1e-11 * np.cos(0.02 * np.arange(len(case.y)))
        works = [partial(work, y, case.design, 4.0) for y in (case.y, ringing) for work in (mc.fit, mc.scan)]
        fit, scan, other_fit, other_scan = np.min([[timed(work)[1] for work in works] for _ in range(3)], axis=0)
        print_row([name, f"{scan / fit:.1f}", f"{other_scan / other_fit:.1f}"])
