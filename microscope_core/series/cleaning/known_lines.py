"""A periodogram test for spectral lines at known frequencies, in the residual of a fit.

The tapered residual's power at each candidate frequency is compared with the local noise level. That level is the
median of the neighbouring periodogram bins divided by ln 2, since the power of noise is exponentially distributed. The
fit's own noise spectrum cannot serve as the level, because it has already absorbed the lines.

Each round of the cleaning's `search` runs this test, and gives a cosine and a sine regressor to the lines that pass.
"""

from collections.abc import Mapping

import numpy as np

from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.fourier import rfft
from microscope_core.series.cleaning.decimation import DecimatedResidual
from microscope_core.series.cleaning.detections import NuisanceLine

# The power that a line needs, relative to the local noise level. Allowing for the error of that level, noise passes it
# at about one frequency in 20,000.
_POWER_THRESHOLD = 13.0
# The level is the median over this many bins on each side of the line, or over fewer if the line is near 0 Hz.
_NEIGHBOUR_BINS = 30
# Those bins reach down by at most this fraction of the line's frequency, which leaves out the lowest ones.
_MAX_DOWNWARD_REACH = 0.7
# A line with fewer cycles than this in the series has too few neighbouring bins, and is left to the drift's regressors.
_MIN_CYCLES = 2.5
# This fraction of each end is tapered, so that a strong line does not raise the level of its neighbours.
_TAPER_FRACTION = 0.15
# A line with less than this fraction of a nearby line's power may be only its leakage, and waits for a later round.
_LEAKAGE_FRACTION = 0.02
# In bins: how far a line's leakage is taken to reach.
_LEAKAGE_BINS = 6


def detect_known_lines(residual: DecimatedResidual, candidates: Mapping[str, float]) -> list[NuisanceLine]:
    """Return a line for each of the `candidates`, which are frequencies in Hz by label, that passes the test.

    Candidates with too few cycles, or above a quarter of the series' sampling rate, are not tested.
    """
    duration = residual.samples / residual.fs
    testable = {
        label: frequency
        for label, frequency in candidates.items()
        if _MIN_CYCLES <= frequency * duration < residual.samples / 4
    }
    if not testable:
        return []
    tapered = residual.values * end_taper(len(residual.values), _TAPER_FRACTION)
    periodogram = np.abs(rfft(tapered, len(tapered))) ** 2
    times = residual.interval * np.arange(len(tapered))

    powers = {}
    for label, frequency in testable.items():
        centre = frequency * len(tapered) * residual.interval
        bins_below = min(_NEIGHBOUR_BINS, _MAX_DOWNWARD_REACH * centre)
        bins_above = max(bins_below, _NEIGHBOUR_BINS / 2)
        neighbours = periodogram[max(round(centre - bins_below), 1) : round(centre + bins_above) + 1]
        # The candidate usually lies between two bins, so its power is computed at its exact frequency.
        power = abs(tapered @ np.exp(-2j * np.pi * frequency * times)) ** 2
        if power > _POWER_THRESHOLD * np.median(neighbours) / np.log(2):
            powers[label] = power

    lines = []
    for label, power in powers.items():
        nearby = [other for other in powers if abs(testable[other] - testable[label]) * duration <= _LEAKAGE_BINS]
        if all(power > _LEAKAGE_FRACTION * powers[other] for other in nearby):
            lines.append(NuisanceLine(label, testable[label]))
    return lines
