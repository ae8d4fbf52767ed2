"""Long series cut down to a few hundred points, without hiding their peaks."""

import numpy as np
from scipy import fft, ndimage

from microscope_core.data.arrays import Floats
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.precision import periodogram

POINTS = 300


def amplitude_spectrum(values: Floats, fs: float) -> tuple[Floats, Floats]:
    """Frequencies (Hz) and √S (unit/√Hz), averaged in logarithmic cells. A line keeps its own height and place."""
    size, taper = fft.next_fast_len(len(values), real=True), end_taper(len(values), 0.1)
    centred = values - np.average(values, weights=taper)
    power = periodogram(centred * taper, size)[1:] * 2 * size / (fs * (taper @ taper))
    starts = np.unique(np.geomspace(1, len(power), POINTS, endpoint=False).astype(int)) - 1
    counts = np.diff(starts, append=len(power))
    means, peaks = np.add.reduceat(power, starts) / counts, np.maximum.reduceat(power, starts)
    bins = starts + (counts + 1) / 2
    for cell in np.flatnonzero(peaks > (np.log(counts) + 8) * ndimage.median_filter(means, 7, mode="nearest")):
        bins[cell] = 1 + starts[cell] + np.argmax(power[starts[cell] : starts[cell] + counts[cell]])
        means[cell] = peaks[cell]
    return bins * fs / size, np.sqrt(means)


def envelope(values: Floats, points: int = POINTS) -> tuple[Floats, Floats, Floats]:
    """The middle index of each block, and the lowest and the highest of its values. NaN is passed over."""
    starts = np.unique(np.linspace(0, len(values), points, endpoint=False).astype(int))
    middles = starts + (np.diff(starts, append=len(values)) - 1) / 2
    return middles, np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
