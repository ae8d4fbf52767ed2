"""Fitting the offset, drift and strong sinusoids of a series with gaps, by iterative prewhitening (matching pursuit).

These parts can outweigh the noise by decades, so the inpainting subtracts them first and fills only what is left.

1. Fit a Legendre polynomial of degree up to 3 to the valid samples.
2. Find the highest peak of the residual's periodogram among those that stand far above their neighbourhood.
3. Add a sinusoid at that peak, refine all the sinusoids' frequencies by Gauss–Newton steps, and go back to step 2.

Time runs from −1 to 1 over the series, so an angular frequency here is in radians per half of the series' length.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from microscope_core import Series
from microscope_core.numerics import periodogram
from microscope_gapfill_inpainting.dictionaries import Floats

# The most sinusoids that are fitted. It bounds the cost, since each new one refits all the others.
_MAX_SINUSOIDS = 16
# A peak counts as a sinusoid if its power is over this many times the median of its block. That is far beyond chance,
# so weaker sinusoids are left to the inpainting.
_MIN_PROMINENCE = 200.0
# The periodogram is judged in blocks of this many bins. Wider blocks have a steadier median, but follow a steep
# spectrum less well.
_BLOCK_BINS = 128
# The periodogram's first bins are ignored. They hold under four cycles over the series, which the polynomial is to fit.
_IGNORED_BINS = 8


def deterministic_part(series: Series) -> Floats:
    """Return a polynomial plus the prominent sinusoids, fitted to the valid samples, at every sample; shape (n,)."""
    valid = series.valid
    values = np.where(valid, series.values, 0.0)
    observed = np.flatnonzero(valid)
    # A cubic runs away where it is extrapolated, so it is used only if the valid samples span nearly the whole series.
    spans_series = observed[-1] - observed[0] > 0.9 * len(valid)
    degree = min(3 if spans_series else 1, len(observed) // 4)
    time = np.linspace(-1, 1, len(valid))
    polynomials = np.polynomial.legendre.legvander(time, degree).T
    no_polynomials = polynomials[:0]
    model: Floats = _least_squares(polynomials, values, valid) @ polynomials
    frequencies: list[float] = []
    while len(frequencies) < _MAX_SINUSOIDS:
        frequency = _prominent_frequency((values - model) * valid)
        if not frequency:
            break
        # Refine the new sinusoid twice by itself, and then all together, since each one's error pulls on the others.
        for _ in range(2):
            (frequency,) = _refine_frequencies([frequency], no_polynomials, values - model, valid, time)[0]
        frequencies, model = _refine_frequencies([*frequencies, frequency], polynomials, values, valid, time)
    return model


def _least_squares(basis: Floats, values: Floats, valid: NDArray[np.bool_]) -> Floats:
    """Return the coefficients, shape (k,), of the rows of `basis` that best fit the valid samples of `values`."""
    masked = basis * valid
    return np.linalg.lstsq(masked @ masked.T, masked @ values)[0]


def _prominent_frequency(residual: Floats) -> float:
    """Return the angular frequency of the highest peak that stands far above its neighbourhood, or 0 if none does."""
    size = fft.next_fast_len(2 * len(residual), real=True)
    power = periodogram(residual, size)
    blocks = power[: len(power) // _BLOCK_BINS * _BLOCK_BINS].reshape(-1, _BLOCK_BINS)
    blocks[:1, :_IGNORED_BINS] = 0
    peaks = blocks.max(axis=1)
    prominent = np.flatnonzero(peaks > _MIN_PROMINENCE * np.median(blocks, axis=1))
    if len(prominent) == 0:
        return 0.0
    block = prominent[np.argmax(peaks[prominent])]
    peak_bin = block * _BLOCK_BINS + np.argmax(blocks[block])
    return float(np.pi * (len(residual) - 1) * peak_bin / size)


def _refine_frequencies(
    frequencies: list[float], polynomials: Floats, values: Floats, valid: NDArray[np.bool_], time: Floats
) -> tuple[list[float], Floats]:
    """Take one Gauss–Newton step on the sinusoids' angular `frequencies`, with the rows of `polynomials` fitted too.

    Returns the new frequencies, and the linearised model that was fitted to `values`, shape (n,).
    """
    phases = np.outer(frequencies, time)
    waves = np.vstack([np.cos(phases), np.sin(phases)])
    # The derivative of a cos ωt + b sin ωt with respect to ω is t (b cos ωt − a sin ωt). So the coefficients of
    # waves × time measure each frequency's error.
    basis = np.vstack([waves, waves * time, polynomials])
    coefficients = _least_squares(basis, values, valid)
    cosine, sine, cosine_slope, sine_slope = coefficients[: 4 * len(frequencies)].reshape(4, -1)
    squared_amplitudes = np.maximum(cosine**2 + sine**2, np.finfo(float).tiny)
    steps = (sine * cosine_slope - cosine * sine_slope) / squared_amplitudes
    # The linearisation holds only while the phase at the ends of the series moves by under about a radian.
    return list(frequencies + np.clip(steps, -1, 1)), coefficients @ basis
