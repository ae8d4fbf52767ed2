"""Smoothing a periodogram by local-linear kernel likelihood (Fan and Kreutzberger 1998), for `mecm2016`.

Near a frequency f₀, the logarithm of the power spectral density (PSD) is taken to be a straight line,
ln S = a + b x with x = ln(f/f₀). The line maximises Whittle's likelihood of the periodogram P, weighted by a kernel K:

    −Σ K(x) (a + b x + P exp(−a − b x))

The sum is over the frequency bins, and the estimate of S(f₀) is exp(a). For a given slope b, the best level is
exp(a) = Σ K P exp(−b x)/Σ K. The best slope is that at which x has the same mean under the weights K P exp(−b x) as
under K. The first mean falls as b rises, so bisection finds that slope.

The line is fitted at logarithmically spaced frequencies, and the PSD is a power law between them. So a narrow spectral
line is spread over the kernel's width. The kernel (Epanechnikov's) and its width are choices of this implementation.
"""

import numpy as np
from numpy.typing import NDArray

from microscope_core import Spectrum
from microscope_core.numerics import frequency_groups

Floats = NDArray[np.floating]

# At low frequencies the kernel is widened until it reaches this many bins above its centre. Twelve are about the fewest
# from which a level and a slope can be told.
_MIN_REACH_BINS = 12
# To save time, neighbouring bins are averaged in groups whose width is their frequency over this number. That is far
# narrower than the kernel, and changes the PSD by under 1 %.
_FREQUENCY_OVER_GROUP_WIDTH = 100
# The slope d ln S/d ln f is sought between minus and plus this value. A low-pass filter of order 16 falls so steeply.
_STEEPEST_SLOPE = 32.0
# This many halvings of that interval give the slope to within 0.001.
_BISECTIONS = 16


def fit_local_likelihood(power: Floats, spacing: float, frequencies: int, bandwidth: float) -> Spectrum:
    """Return the PSD that is fitted to a periodogram, tabulated from its first bin to its last.

    power: a one-sided periodogram in unit²/Hz, at 0, spacing, 2 × spacing, … Hz. The bin at zero is not used.
    spacing: the distance between bins, in Hz.
    frequencies: the number of logarithmically spaced frequencies at which the line is fitted.
    bandwidth: the kernel's half-width in ln f.
    """
    bins = np.arange(1, len(power))
    starts = frequency_groups(len(bins), lambda start: max(1, start // _FREQUENCY_OVER_GROUP_WIDTH))
    counts = np.diff(starts, append=len(bins))
    group_power = np.add.reduceat(power[1:], starts) / counts
    group_log_bins = np.add.reduceat(np.log(bins), starts) / counts

    # The arrays of two dimensions have one row for each centre f₀, and one column for each group of bins.
    centres = np.geomspace(1, bins[-1], frequencies)
    half_widths = np.maximum(bandwidth, np.log1p(_MIN_REACH_BINS / centres))
    offsets = group_log_bins - np.log(centres)[:, None]
    kernel = counts * np.maximum(1 - (offsets / half_widths[:, None]) ** 2, 0)
    kernel /= kernel.sum(axis=1, keepdims=True)
    offsets[kernel == 0] = 0  # these have no weight, and could overflow the exponential
    centred_offsets = offsets - np.sum(kernel * offsets, axis=1, keepdims=True)
    weighted_power = kernel * group_power

    slopes = np.zeros((frequencies, 1))
    step = _STEEPEST_SLOPE
    for _ in range(_BISECTIONS):
        step /= 2
        imbalance = np.sum(weighted_power * np.exp(-slopes * offsets) * centred_offsets, axis=1, keepdims=True)
        slopes += step * np.sign(imbalance)
    density = np.sum(weighted_power * np.exp(-slopes * offsets), axis=1)
    return Spectrum(centres * spacing, density)
