"""Reducing a long series, or its spectrum, to a few hundred points for a plot, without hiding its peaks.

A spectrum is a periodogram averaged in logarithmic cells of frequency. A series is reduced to its minimum and maximum
in each block (min–max decimation). The stored curves of a result and the report's figures are made so.
"""

import numpy as np
from scipy import fft, ndimage

from microscope_core.data.arrays import Floats
from microscope_core.numerics.bands import end_taper
from microscope_core.numerics.precision import periodogram

# The most points in a curve by default. It trades the detail of a figure against the size of a stored result.
PLOT_POINTS = 300
# The fraction of the series that is tapered at each end, against spectral leakage.
_TAPER_FRACTION = 0.1
# The highest of m bins of noise is about ln m times their mean. A peak counts as a spectral line if it is higher by
# this many times the mean, which noise alone does in one cell of e⁸ = 3000.
_LINE_MARGIN = 8
# In that test, the noise's mean is the median over this many neighbouring cells, which one line cannot raise.
_MEDIAN_CELLS = 7


def amplitude_spectrum(values: Floats, fs: float) -> tuple[Floats, Floats]:
    """Return up to `PLOT_POINTS` frequencies in Hz, and the one-sided amplitude spectral density at each, in unit/√Hz.

    `values` is a series without gaps, shape (n,), at `fs` Hz. Its periodogram is averaged in logarithmic cells. A cell
    that holds a spectral line gives the line's own frequency and height instead.
    """
    size = fft.next_fast_len(len(values), real=True)
    taper = end_taper(len(values), _TAPER_FRACTION)
    centred = values - np.average(values, weights=taper)
    power = periodogram(centred * taper, size)[1:] * 2 * size / (fs * (taper @ taper))  # index 0 is now bin 1
    starts = np.unique(np.geomspace(1, len(power), PLOT_POINTS, endpoint=False).astype(int)) - 1
    counts = np.diff(starts, append=len(power))
    levels = np.add.reduceat(power, starts) / counts
    bins = starts + (counts + 1) / 2

    peaks = np.maximum.reduceat(power, starts)
    noise_levels = ndimage.median_filter(levels, _MEDIAN_CELLS, mode="nearest")
    has_line = peaks > (np.log(counts) + _LINE_MARGIN) * noise_levels
    for cell in np.flatnonzero(has_line):
        cell_power = power[starts[cell] : starts[cell] + counts[cell]]
        bins[cell] = 1 + starts[cell] + np.argmax(cell_power)
        levels[cell] = peaks[cell]
    return bins * fs / size, np.sqrt(levels)


def envelope(values: Floats, points: int = PLOT_POINTS) -> tuple[Floats, Floats, Floats]:
    """Split `values` into up to `points` blocks, and return each block's middle index, minimum and maximum.

    NaN is ignored, unless a block holds nothing else.
    """
    starts = np.unique(np.linspace(0, len(values), points, endpoint=False).astype(int))
    lengths = np.diff(starts, append=len(values))
    middles = starts + (lengths - 1) / 2
    return middles, np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
