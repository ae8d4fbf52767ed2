"""The precision matrix Q, which is the inverse covariance, of stationary noise, applied by FFT.

Stationary noise has a Toeplitz covariance. If the series is padded and treated as periodic (circulant embedding), the
covariance becomes a circulant matrix, which the discrete Fourier transform diagonalises. With S the one-sided power
spectral density (PSD) and fs the sampling rate,

    Q x = irfft(weight × rfft(x)),    weight(f) = 2/(fs S(f))

`Circulant` is this matrix. `Precision` is the interface that the gap solver needs, so that a plugin can supply a matrix
of its own.
"""

from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.fourier import convolve, convolve_on_grid, gain_on_grid, rfft, uses_grid
from microscope_core.numerics.solver_policy import float_type

# The largest ratio of a PSD's highest value to its lowest. Past it, double precision cannot hold the inverse.
WIDEST_RANGE = 1e15
# Single precision is used only if the weight at the Nyquist frequency is within this factor of 1. That type reaches
# 1e±38, so this leaves a margin for the PSD's dynamic range and for sums.
_MAX_FLOAT32_SCALE = 1e12


class Precision(Protocol):
    """The noise's inverse covariance Q: a symmetric positive definite matrix, equal or close to a circulant one.

    The χ² of a series x is xᵀQx. `Circulant` is the usual implementation:

    >>> import numpy as np
    >>> from microscope_core.numerics import Circulant, Precision
    >>> def chi2(x, precision: Precision):
    ...     return float(precision.apply(x[None])[0] @ x)
    >>> round(chi2(np.array([2.0, -2.0, 2.0, 2.0]), Circulant(np.full(3, 1 / 4), size=4)), 6)  # variance 4
    4.0
    """

    @property
    def size(self) -> int:
        """Return the number of samples that Q acts on. Its shape is (size, size)."""
        ...

    @property
    def circulant(self) -> "Circulant":
        """Return the circulant matrix that Q equals away from the ends of the series."""
        ...

    def apply(self, rows: Floats) -> Floats:
        """Return rows @ Q, for rows of shape (r, size), in the rows' own floating-point type."""
        ...

    def whitened_power(self, rows: Floats) -> Floats:
        """Return each row's periodogram divided by its expected value under the model, free of spectral leakage.

        The result has shape (r, circulant.size // 2 + 1). Its mean is 1 for noise that follows the model.
        """
        ...


def periodogram(rows: Floats, size: int) -> Floats:
    """Return |DFT|²/size of each row, after padding it with zeros to `size` samples.

    The result has shape (…, size // 2 + 1), in the square of the rows' unit. For `size` samples of noise with the
    one-sided PSD S(f), its mean is fs S(f)/2. A cosine of two cycles lands in bin 2:

    >>> import numpy as np
    >>> from microscope_core.numerics import periodogram
    >>> periodogram(np.cos(2 * np.pi * 2 * np.arange(8) / 8), size=8).round(6).tolist()
    [0.0, 0.0, 2.0, 0.0, 0.0]
    """
    modes = rfft(rows, size)
    power: Floats = modes.real**2
    power += modes.imag**2
    power /= size
    return power


@frozen(eq=False)
class Circulant:
    """The inverse covariance Q of stationary noise that is periodic over `size` samples, which is a circulant matrix.

    weight: Q's eigenvalues 2/(fs S(f)) at the real FFT's frequencies, where S is the one-sided PSD. It has shape
        (size // 2 + 1,), and is in the inverse square of the series' unit.
    size: the FFT length, in samples.

    White noise of variance 4 has S = 8/fs, and Q divides by 4:

    >>> import numpy as np
    >>> from microscope_core import Spectrum
    >>> from microscope_core.numerics import Circulant
    >>> precision = Circulant.of(Spectrum(np.array([0.5]), np.array([8.0])), fs=1.0, size=4)
    >>> precision.apply(np.array([[4.0, 8.0, 12.0, 16.0]])).round(6).tolist()
    [[1.0, 2.0, 3.0, 4.0]]
    """

    weight: Floats
    size: int

    @classmethod
    def of(cls, spectrum: Spectrum, fs: float, size: int) -> Self:
        """Return Q for `size` samples at `fs` Hz. The PSD `spectrum` is raised to at least 1e-15 of its peak."""
        density = spectrum(fft.rfftfreq(size, 1 / fs))
        return cls(2 / (fs * np.maximum(density, density.max() / WIDEST_RANGE)), size)

    @property
    def circulant(self) -> Self:
        """Return this matrix itself, since it is exactly circulant."""
        return self

    @cached_property
    def range(self) -> float:
        """Return the PSD's dynamic range, the ratio of its highest value to its lowest. It is Q's condition number."""
        return float(self.weight.max() / self.weight.min())

    @cached_property
    def _float32_weight(self) -> Floats:
        """Return `weight` in single precision."""
        return self.weight.astype(np.float32)

    @cached_property
    def _float32_weight_on_grid(self) -> Complexes:
        """Return `weight` in single precision, laid out for the four-step FFT that long series use."""
        return gain_on_grid(self._float32_weight, self.size)

    def enough_for(self, error: float) -> type[np.floating[Any]]:
        """Return float32 if it is faster and gives xᵀQx to this relative `error`, or else float64.

        The values of x must be of order one.
        """
        in_range = 1 / _MAX_FLOAT32_SCALE < self.weight[-1] < _MAX_FLOAT32_SCALE
        return float_type(self.size, self.range, error) if in_range else np.float64

    def apply(self, rows: Floats) -> Floats:
        """Return rows @ Q, shape (r, size), in the rows' own floating-point type."""
        if rows.dtype != np.float32:
            return convolve(rows, self.weight, self.size)
        if uses_grid(self.size, rows.shape):
            return convolve_on_grid(rows, self._float32_weight_on_grid, self.size)
        return convolve(rows, self._float32_weight, self.size)

    def whitened_power(self, rows: Floats) -> Floats:
        """Return each row's periodogram divided by its expected value under this PSD, shape (r, size // 2 + 1)."""
        return periodogram(rows, self.size) * self.weight

    def colour(self, white: Floats) -> Floats:
        """Return noise of covariance Q⁻¹, made by filtering `white` noise of unit variance, shape (r, size)."""
        return convolve(white, np.sqrt(1 / self.weight).astype(white.dtype), self.size)
