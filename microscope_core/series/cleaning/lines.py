"""Lines at known frequencies that stand out of the noise round them."""

from collections.abc import Mapping

import numpy as np

from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.fourier import rfft
from microscope_core.series.cleaning.findings import NuisanceLine
from microscope_core.series.cleaning.slow import SlowResidual

# Power over the local level. With the error of that level, noise passes it at one frequency in some 20,000.
_STANDS_OUT = 13.0
# The level is the median of this many bins on each side, or of as many as lie below the line.
_NEIGHBOURS = 30
# Under this many cycles a line has too few neighbours, and is the drift's.
_FEWEST_CYCLES = 2.5
# This much of each end is tapered, so that a strong line does not raise the level of its neighbours.
_TAPER = 0.15
# In one round, a line this much weaker in power than a neighbour may be only its leakage.
_LEAKAGE = 0.02


def standing_lines(residual: SlowResidual, candidates: Mapping[str, float]) -> list[NuisanceLine]:
    """The level is not taken from the learnt spectrum, which has already taken the lines in."""
    samples, duration = residual.samples, residual.samples / residual.fs
    wanted = {label: f for label, f in candidates.items() if _FEWEST_CYCLES <= f * duration < samples / 4}
    if not wanted:
        return []
    step, slow = residual.step, residual.values * end_taper(len(residual.values), _TAPER)
    power, times = np.abs(rfft(slow, len(slow))) ** 2, step * np.arange(len(slow))

    found = {}
    for label, frequency in wanted.items():
        centre = frequency * len(slow) * step
        below = min(_NEIGHBOURS, 0.7 * centre)
        near = power[max(round(centre - below), 1) : round(centre + max(below, _NEIGHBOURS / 2)) + 1]
        own = abs(slow @ np.exp(-2j * np.pi * frequency * times)) ** 2
        if own > _STANDS_OUT * np.median(near) / np.log(2):
            found[label] = own
    return [
        NuisanceLine(label, wanted[label])
        for label, own in found.items()
        if all(own > _LEAKAGE * found[other] or abs(wanted[other] - wanted[label]) * duration > 6 for other in found)
    ]
