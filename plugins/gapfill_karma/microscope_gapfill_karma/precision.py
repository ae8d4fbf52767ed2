"""The fast solver's inverse covariance: exact for autoregressive noise, with no loop over samples."""

from typing import Self

import numpy as np
from attrs import frozen
from numpy.typing import NDArray
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, cg

from microscope_core import Spectrum
from microscope_core.numerics import Autoregression, Circulant, convolve

Floats = NDArray[np.floating]

# Past this ratio of powers, double precision cannot hold the inverse covariance.
_WIDEST_RANGE = 1e15


@frozen(eq=False)
class AutoregressivePrecision:
    """The inverse covariance of `size` ≥ p samples of a stationary AR(p) process.

    By the Gohberg–Semencul formula it is the banded Toeplitz matrix of the polynomial's autocorrelation, less one
    p × p term at each end.
    """

    model: Autoregression
    size: int
    circulant: Circulant

    @classmethod
    def of(cls, model: Autoregression, size: int) -> Self:
        return cls(model, size, circulant_of(model, fft.next_fast_len(size + model.order, real=True)))

    def apply(self, rows: Floats) -> Floats:
        image = self.circulant.apply(rows)[:, : self.size]
        if order := self.model.order:
            image[:, -order:] -= self._end_term(rows[:, -order:].astype(float))
            image[:, :order] -= self._end_term(rows[:, :order][:, ::-1].astype(float))[:, ::-1]
        return image

    def whitened_power(self, rows: Floats) -> Floats:
        tapered = rows * np.hanning(self.size + 2)[1:-1] * np.sqrt(8 / 3)
        return self.circulant.whitened_power(tapered)

    def _end_term(self, last: Floats) -> Floats:
        """HᵀH x/variance, where H x is what the polynomial's filter would put out after the series has ended."""
        order = self.model.order
        circle = fft.next_fast_len(2 * order + 1, real=True)
        response = fft.rfft(self.model.polynomial, circle)
        overhang = convolve(last, response, circle)
        overhang[:, :order] = 0
        return convolve(overhang, response.conj(), circle)[:, :order] / self.model.variance


def circulant_of(model: Autoregression, size: int) -> Circulant:
    weight = np.abs(fft.rfft(model.polynomial, size)) ** 2 / model.variance
    return Circulant(np.maximum(weight, weight.max() / _WIDEST_RANGE), size)


def extended(short: Autoregression, noise: Spectrum, fs: float, order: int, samples: int) -> Autoregression:
    """An AR model of `order` for a spectrum: `short`, times the Yule–Walker fit of what `short` leaves of it.

    What is left spans few decades, so the equations stay well conditioned at any order. The spectrum
    may have lines as narrow as a series of `samples` resolves.
    """
    circle = fft.next_fast_len(max(16 * order, samples), real=True)
    density = noise(fft.rfftfreq(circle, 1 / fs))
    left = np.maximum(density, density.max() / _WIDEST_RANGE) * np.abs(fft.rfft(short.polynomial, circle)) ** 2 * fs / 2
    # The Yule–Walker equations cannot be solved over a wider range than this.
    left = np.maximum(left, 1e-11 * left.max())
    lags, inverse_lags = (fft.irfft(power, circle)[: order - short.order + 1] for power in (left, 1 / left))
    predictor, failed = cg(_toeplitz(lags[:-1]), lags[1:], rtol=1e-11, maxiter=150, M=_toeplitz(inverse_lags[:-1]))
    if failed:  # Levinson's recursion is several times slower, but does not mind sharp lines
        predictor = linalg.solve_toeplitz(lags[:-1], lags[1:], check_finite=False)
    polynomial = np.r_[1.0, -predictor]
    return Autoregression(np.convolve(short.polynomial, polynomial), float(polynomial @ lags))


def _toeplitz(lags: Floats) -> "LinearOperator[np.float64]":
    count, circle = len(lags), fft.next_fast_len(2 * len(lags), real=True)
    gain = 2 * fft.rfft(lags, circle).real - lags[0]
    return LinearOperator(
        (count, count), matvec=lambda x: convolve(x.reshape(1, -1), gain, circle)[0, :count], dtype=float
    )
