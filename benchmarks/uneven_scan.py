"""The cost of a scan at uneven times, beside astropy's fast Lomb–Scargle periodogram on the same frequencies."""

import logging
from itertools import accumulate

import numpy as np

import microscope_core as mc
from benchmarks.measure import in_fresh_process, peak_gigabytes, print_header, print_row, timed
from microscope_core.data.arrays import Floats

_SIZES = (30_000, 300_000)
# The sinusoid's frequency, in cycles per mean step.
_FREQUENCY = 0.3137
# Each row is the noise that is drawn, and the noise model that the scan is given.
_CASES = (("white", "white"), ("red", "ar1+white"), ("red", None))


def _series(samples: int, noise: str) -> tuple[Floats, Floats]:
    """Return random times, and a 20σ sinusoid in white noise. Red noise adds a process that relaxes in 15 steps."""
    rng = np.random.default_rng(0)
    waits = rng.exponential(size=samples)
    times = np.cumsum(waits)
    y = 20 * np.sqrt(2 / samples) * np.cos(2 * np.pi * _FREQUENCY * times) + rng.standard_normal(samples)
    if noise == "red":
        memories = np.exp(-waits / 15)
        steps = zip(memories, np.sqrt(1 - memories**2) * rng.standard_normal(samples), strict=True)
        y += np.array(list(accumulate(steps, lambda last, step: last * step[0] + step[1], initial=0.0)))[1:]
    return times, y


def _measure(samples: int, noise: str, model: str | None) -> list[object]:
    """Scan one series, and return the cells of its row. This runs in a fresh process, so that its memory is its own."""
    from astropy.timeseries import LombScargle

    logging.disable(logging.WARNING)
    mc.scan(np.cos(np.arange(100.0) ** 2), times=np.arange(100.0) ** 1.5, noise="white")  # this loads the modules
    times, y = _series(samples, noise)
    scan, seconds = timed(lambda: mc.scan(y, times=times, noise=model))
    gigabytes = peak_gigabytes()
    peak = scan.peaks[0]
    pull = (peak.frequency - _FREQUENCY) / peak.frequency_sigma
    # The scan has moved one frequency onto its peak, and astropy needs them evenly spaced.
    frequencies = np.linspace(scan.frequencies[0], scan.frequencies[-1], len(scan.frequencies))
    _, astropy_seconds = timed(lambda: LombScargle(times, y).power(frequencies, method="fast"))
    return [f"{len(frequencies):,}", f"{seconds / astropy_seconds:.1f}", f"{gigabytes:.2f}", f"{pull:+.1f}σ"]


def run() -> None:
    """Print each scan's time over astropy's, its peak memory, and the error of the frequency that it found."""
    columns = ("samples", "noise", "model given", "frequencies", "time over astropy's", "GB", "frequency error")
    print_header("Scans at random times", columns)
    for samples in _SIZES:
        for noise, model in _CASES:
            print_row([f"{samples:,}", noise, model or "none", *in_fresh_process(_measure, samples, noise, model)])
