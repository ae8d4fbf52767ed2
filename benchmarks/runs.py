"""Runs, a drifting clock and random times against dense GLS, their scans, and the cost of uneven times."""

import logging
from collections.abc import Callable
from functools import partial
from itertools import accumulate

import numpy as np

import microscope_core as mc
from benchmarks import irregular, yardstick
from benchmarks.irregular import FREQUENCY, TRUTH, Case
from benchmarks.measure import print_header, print_row, timed
from microscope_core.data.arrays import Floats
from microscope_core.data.scan import DETECTION_FALSE_ALARM

KINDS: dict[str, Callable[..., Case]] = {
    "8 runs": irregular.in_runs,
    "30 short runs, steps 0.5 to 2": partial(irregular.in_runs, count=30, length=60, steps=2.0),
    "a drifting clock": irregular.drifting,
    "random times": irregular.at_random,
}
_SEEDS, _NOISE_SCANS = 100, 200


def run(first_seed: int) -> None:
    logging.disable(logging.WARNING)
    seeds = range(first_seed, first_seed + _SEEDS)
    print_header("Against dense GLS", ("times", "noise", "pull rms", "median σ ratio", "trusted"))
    for name, make in KINDS.items():
        for noise in irregular.KERNELS:
            pulls, ratios, trusted = against_dense(partial(make, noise=noise), seeds)
            print_row([name, noise, f"{np.sqrt(np.mean(pulls**2)):.2f}", f"{np.median(ratios):.2f}", trusted])
    print_header("One series cut into runs, from the uncut answer", ("runs", "noise", "rms", "largest"))
    for count in (4, 10):
        for noise in irregular.KERNELS:
            moves = np.array([moved_by_cutting(seed, noise, count) for seed in seeds])
            print_row([count, noise, f"{np.sqrt(np.mean(moves**2)):.2f}σ", f"{np.abs(moves).max():.2f}σ"])


def against_dense(make: Callable[[int], Case], seeds: range) -> tuple[Floats, Floats, int]:
    """The pulls, each σ over the best, and how many fits are trusted."""
    pulls, ratios, trusted = [], [], 0
    for case in map(make, seeds):
        fit = mc.fit(case.y, case.design, times=case.times, runs=case.runs)
        pulls.append((fit.values - TRUTH) / fit.sigmas)
        ratios.append(fit.sigmas / case.best()[1])
        trusted += fit.trusted
    return np.array(pulls), np.array(ratios), trusted


def moved_by_cutting(seed: int, noise: str, count: int) -> Floats:
    case = irregular.drifting(seed, noise, length=3000, wander=0.0)
    whole, cut = (
        mc.fit(case.y, case.design, times=case.times, runs=runs) for runs in (None, case.times * count // 3000)
    )
    return np.asarray((cut.values - whole.values) / whole.sigmas)


def scans(first_seed: int) -> None:
    logging.disable(logging.WARNING)
    columns = ("times", f"false alarms in {_NOISE_SCANS}", f"a 10σ line: found in {_SEEDS}", "with aliases", "unmarked")
    print_header("Scans", columns)
    for name in ("8 runs", "random times"):
        cases = (KINDS[name](seed, truth=np.zeros(2)) for seed in range(first_seed, first_seed + _NOISE_SCANS))
        alarms = [
            mc.scan(case.y, times=case.times, runs=case.runs).false_alarm.min() < DETECTION_FALSE_ALARM
            for case in cases
        ]
        found = np.sum([with_a_line(KINDS[name], seed) for seed in range(first_seed, first_seed + _SEEDS)], axis=0)
        print_row([name, f"{np.mean(alarms):.1%}", *found])


def with_a_line(make: Callable[..., Case], seed: int) -> tuple[bool, bool, bool]:
    """Whether it is the first peak, whether any aliases are marked, and whether a peak near it is not."""
    case = make(seed, truth=10 * make(seed).best()[1] * [0.6, 0.8])
    first, *others = mc.scan(case.y, times=case.times, runs=case.runs).peaks
    near = [
        peak
        for peak in others
        if peak.false_alarm < DETECTION_FALSE_ALARM and abs(peak.frequency / FREQUENCY - 1) < 0.25
    ]
    return (
        first.false_alarm < DETECTION_FALSE_ALARM and abs(first.frequency - FREQUENCY) < 4 * first.frequency_sigma,
        any(peak.image_of == first.frequency for peak in others),
        any(peak.image_of is None for peak in near),
    )


def _uneven_fit(noise: str | None, samples: int) -> Callable[[], mc.Fit]:
    """At random times. The noise is white, plus a process that relaxes for ar1, or else a random walk."""
    rng = np.random.default_rng(0)
    waits, (kicks, white) = rng.exponential(size=samples), rng.standard_normal((2, samples))
    slow = 0.1 * np.cumsum(kicks * np.sqrt(waits))
    if noise == "ar1+white":
        steps = zip(memory := np.exp(-waits / 15), kicks * np.sqrt(1 - memory**2), strict=True)
        slow = np.array(list(accumulate(steps, lambda last, step: last * step[0] + step[1], initial=0.0)))[1:]
    design = np.column_stack([np.ones(samples), irregular.waves(times := waits.cumsum(), FREQUENCY)])
    return lambda: mc.fit(design[:, 1:] @ TRUTH + slow + white, design, times=times, noise=noise)


def cost() -> None:
    logging.disable(logging.WARNING)
    case = yardstick.make("crackles", 0)
    print_header("Uneven times", ("noise", "50,000 samples, over mecm on crackles", "500,000, over 50,000"))
    for noise in ("walk+white", "ar1+white", "powerlaw+white", None):
        works = (lambda: mc.fit(case.y, case.design), _uneven_fit(noise, 50_000))
        usual, short = np.min([[timed(work)[1] for work in works] for _ in range(3)], axis=0)
        print_row(
            [noise or "the default", f"{short / usual:.1f}", f"{timed(_uneven_fit(noise, 500_000))[1] / short:.1f}"]
        )
