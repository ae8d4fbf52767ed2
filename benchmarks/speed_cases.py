"""The series whose fits `speed.py` times. It also runs under the last release, so it uses public names only.

`python speed_cases.py NAME [FACTOR]` prints the processor seconds of one case's fit, at FACTOR times its length.
"""

import resource
import sys
import time

import numpy as np
from scipy import signal

import microscope_core as mc

_REPEATS = 3
# Each case is timed on this many seeds, since the number of iterations differs between them.
_SEEDS = 3
_LENGTHS = {"offset": 3000, "calm": 20_000, "clipped": 20_000, "anti-aliased": 20_000}


def series(name: str, seed: int, factor: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples and the design of a sinusoid in red and white noise, with a twentieth missing in short gaps.

    "offset" has an offset too. "clipped" is a loud sinusoid that saturates. "anti-aliased" has gone through a steep
    low-pass filter, so that its spectrum falls by eight decades.
    """
    rng = np.random.default_rng(seed)
    count = _LENGTHS[name] * factor
    noise = rng.standard_normal(count + 500) + signal.lfilter([0.3], [1, -0.95], rng.standard_normal(count + 500))
    if name == "anti-aliased":
        noise = signal.sosfilt(signal.butter(8, 0.5, output="sos"), noise) + 1e-4 * rng.standard_normal(len(noise))
    phase = 2 * np.pi * 0.0137 * np.arange(count)
    design = np.column_stack([np.cos(phase), np.sin(phase)])
    y = noise[500:] + design[:, 0]
    if name == "clipped":
        y = np.clip(y + 300 * design[:, 0], -240, 240)
    if name == "offset":
        design = np.column_stack([design, np.ones(count)])
    for start in rng.integers(0, count, count // 100):
        y[start : start + 5] = np.nan
    return y, design


def seconds_to_fit(name: str, factor: int) -> float:
    """Return the mean over the seeds of the shortest of a few fits."""
    shortest = []
    for seed in range(_SEEDS):
        y, design = series(name, seed, factor)
        times = []
        for _ in range(_REPEATS if factor == 1 else 1):
            began = time.process_time()
            mc.fit(y, design)
            times.append(time.process_time() - began)
        shortest.append(min(times))
    return float(np.mean(shortest))


if __name__ == "__main__":
    mc.fit(*series("offset", 0))  # this imports everything
    imported_kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = seconds_to_fit(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 1)
    print(seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - imported_kilobytes) / 1e6)
