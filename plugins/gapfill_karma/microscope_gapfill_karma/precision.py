"""Autoregressive (AR) models for KARMA's fast solver: their exact inverse covariance, and the fit of a long model.

An AR(p) model says that filtering the noise x by a polynomial of degree p gives white noise of some variance v.

- The inverse covariance, or precision matrix, follows from the Gohberg–Semencul formula. If A is the full convolution
  with the polynomial, it is AᵀA/v, a banded Toeplitz matrix, minus one p × p term at each end of the series. FFTs apply
  all three, with no loop over samples.
- A model of high order is fitted to a given power spectral density (PSD) by the Yule–Walker equations. That Toeplitz
  system is solved by preconditioned conjugate gradients, or else by Levinson's recursion.
"""

from typing import Self

import numpy as np
from attrs import frozen
from numpy.typing import NDArray
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, cg

from microscope_core import Spectrum
from microscope_core.numerics import Autoregression, Circulant, convolve

Floats = NDArray[np.floating]

# The largest ratio of a PSD's highest value to its lowest. Past it, double precision cannot hold the inverse.
_WIDEST_RANGE = 1e15
# The Yule–Walker equations cannot be solved for a PSD that falls below this fraction of its peak.
_YULE_WALKER_FLOOR = 1e-11


@frozen(eq=False)
class AutoregressivePrecision:
    """The exact inverse covariance Q of a stationary AR(p) process, in the form that `GapSolver` takes.

    model: the process.
    size: the number of samples that Q acts on. It must be at least p.
    circulant: the banded Toeplitz part of Q, embedded in a circulant matrix that is long enough not to wrap round.
    """

    model: Autoregression
    size: int
    circulant: Circulant

    @classmethod
    def of(cls, model: Autoregression, size: int) -> Self:
        """Return the inverse covariance of `size` consecutive samples of `model`."""
        fft_size = fft.next_fast_len(size + model.order, real=True)
        return cls(model, size, circulant_of(model, fft_size))

    def apply(self, rows: Floats) -> Floats:
        """Return rows @ Q, for rows of shape (r, size)."""
        product = self.circulant.apply(rows)[:, : self.size]
        order = self.model.order
        if order > 0:
            product[:, -order:] -= self._end_term(rows[:, -order:].astype(float))
            # The term at the start is that at the end, with time reversed.
            product[:, :order] -= self._end_term(rows[:, :order][:, ::-1].astype(float))[:, ::-1]
        return product

    def whitened_power(self, rows: Floats) -> Floats:
        """Return each row's periodogram divided by the model's PSD, at the circulant's frequencies.

        The rows are not periodic, so a Hann window of unit mean square keeps their ends from leaking.
        """
        tapered = rows * np.hanning(self.size + 2)[1:-1] * np.sqrt(8 / 3)
        return self.circulant.whitened_power(tapered)

    def _end_term(self, last_samples: Floats) -> Floats:
        """Return HᵀH x/variance, shape (r, p), where each x is a row of `last_samples`, the last p of a series.

        H x is what the polynomial's filter would put out after the series has ended.
        """
        order = self.model.order
        fft_size = fft.next_fast_len(2 * order + 1, real=True)
        response = fft.rfft(self.model.polynomial, fft_size)
        overhang = convolve(last_samples, response, fft_size)
        overhang[:, :order] = 0
        return convolve(overhang, response.conj(), fft_size)[:, :order] / self.model.variance


def circulant_of(model: Autoregression, size: int) -> Circulant:
    """Return the inverse covariance of `model` for noise that is periodic over `size` samples (circulant embedding)."""
    weight = np.abs(fft.rfft(model.polynomial, size)) ** 2 / model.variance
    return Circulant(np.maximum(weight, weight.max() / _WIDEST_RANGE), size)


def extend_model(short: Autoregression, psd: Spectrum, fs: float, order: int, samples: int) -> Autoregression:
    """Return an AR model of this `order` for the noise of `psd` at `fs` Hz, whose polynomial has `short`'s as a factor.

    The short model prewhitens the PSD, and the other factor is the Yule–Walker fit of the prewhitened PSD. That spans
    few decades, so the equations stay well conditioned at any order.

    samples: the PSD may have lines as narrow as a series of this length resolves.
    """
    fft_size = fft.next_fast_len(max(16 * order, samples), real=True)
    density = psd(fft.rfftfreq(fft_size, 1 / fs))
    density = np.maximum(density, density.max() / _WIDEST_RANGE)
    prewhitened = density * np.abs(fft.rfft(short.polynomial, fft_size)) ** 2 * fs / 2
    prewhitened = np.maximum(prewhitened, _YULE_WALKER_FLOOR * prewhitened.max())
    lags = order - short.order + 1
    autocovariance = fft.irfft(prewhitened, fft_size)[:lags]
    # The Toeplitz matrix of the inverse PSD is close to the inverse of the system's, so it is the preconditioner.
    inverse_autocovariance = fft.irfft(1 / prewhitened, fft_size)[:lags]
    matrix = _toeplitz_operator(autocovariance[:-1])
    preconditioner = _toeplitz_operator(inverse_autocovariance[:-1])
    predictor, failed = cg(matrix, autocovariance[1:], rtol=1e-11, maxiter=150, M=preconditioner)
    if failed:  # Levinson's recursion is several times slower, but does not mind sharp lines
        predictor = linalg.solve_toeplitz(autocovariance[:-1], autocovariance[1:], check_finite=False)
    polynomial = np.r_[1.0, -predictor]
    variance = float(polynomial @ autocovariance)
    return Autoregression(np.convolve(short.polynomial, polynomial), variance)


def _toeplitz_operator(first_row: Floats) -> "LinearOperator[np.float64]":
    """Return the symmetric Toeplitz matrix with this first row, as an operator that multiplies by FFT."""
    count = len(first_row)
    fft_size = fft.next_fast_len(2 * count, real=True)
    eigenvalues = 2 * fft.rfft(first_row, fft_size).real - first_row[0]  # of its circulant embedding
    return LinearOperator(
        (count, count), matvec=lambda x: convolve(x.reshape(1, -1), eigenvalues, fft_size)[0, :count], dtype=float
    )
