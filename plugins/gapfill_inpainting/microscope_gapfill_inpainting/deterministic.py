"""The offset, drift and strong lines of a series. They outweigh the noise by decades, so they are fitted first."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from microscope_core import Series
from microscope_core.numerics import periodogram
from microscope_gapfill_inpainting.dictionaries import Floats

_MOST_LINES = 16
_PROMINENCE = 200.0
_NEIGHBOURS = 128


def deterministic_part(series: Series) -> Floats:
    """A polynomial plus the prominent sinusoids, fitted to the valid samples; shape (n,)."""
    valid = series.valid
    values = np.where(valid, series.values, 0.0)
    observed = np.flatnonzero(valid)
    # A cubic runs away beyond the samples that hold it down.
    degree = min(3 if observed[-1] - observed[0] > 0.9 * len(valid) else 1, len(observed) // 4)
    time = np.linspace(-1, 1, len(valid))
    basis = np.polynomial.legendre.legvander(time, degree).T
    model: Floats = _least_squares(basis, values, valid) @ basis
    rates: list[float] = []
    while len(rates) < _MOST_LINES and (rate := _prominent_rate((values - model) * valid)):
        rates.append(rate)
        # The new line twice, then all together, since each one's error pulls on the others.
        for _ in range(2):
            rates[-1:] = _refined(rates[-1:], basis[:0], values - model, valid, time)[0]
        rates, model = _refined(rates, basis, values, valid, time)
    return model


def _least_squares(basis: Floats, values: Floats, valid: NDArray[np.bool_]) -> Floats:
    seen = basis * valid
    return np.linalg.lstsq(seen @ seen.T, seen @ values)[0]


def _prominent_rate(residual: Floats) -> float:
    """The strongest line that stands far above its neighbourhood, in radians per half length; 0 if none does."""
    size = fft.next_fast_len(2 * len(residual), real=True)
    power = periodogram(residual, size)
    blocks = power[: len(power) // _NEIGHBOURS * _NEIGHBOURS].reshape(-1, _NEIGHBOURS)
    blocks[:1, :8] = 0  # under four cycles, a line is the polynomial's business
    peaks = blocks.max(axis=1)
    prominent = np.flatnonzero(peaks > _PROMINENCE * np.median(blocks, axis=1))
    if len(prominent) == 0:
        return 0.0
    block = prominent[np.argmax(peaks[prominent])]
    return float(np.pi * (len(residual) - 1) * (block * _NEIGHBOURS + np.argmax(blocks[block])) / size)


def _refined(
    rates: list[float], polynomials: Floats, values: Floats, valid: NDArray[np.bool_], time: Floats
) -> tuple[list[float], Floats]:
    """One Gauss–Newton step on the lines' frequencies, and the fitted model."""
    phases = np.outer(rates, time)
    waves = np.vstack([np.cos(phases), np.sin(phases)])
    basis = np.vstack([waves, waves * time, polynomials])
    fitted = _least_squares(basis, values, valid)
    cosine, sine, cosine_slope, sine_slope = fitted[: 4 * len(rates)].reshape(4, -1)
    steps = (sine * cosine_slope - cosine * sine_slope) / np.maximum(cosine**2 + sine**2, np.finfo(float).tiny)
    return list(rates + np.clip(steps, -1, 1)), fitted @ basis
