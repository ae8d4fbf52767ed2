"""Inverse covariances Q of stationary noise, applied by FFT."""

from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.fourier import convolve, convolve_on_grid, gain_on_grid, has_grid, rfft
from microscope_core.numerics.short_cuts import float_type

# Past this ratio of largest to smallest power, double precision cannot hold the inverse.
WIDEST_RANGE = 1e15
# Single precision reaches 1e±38; this leaves room for the spectrum's range, and for sums.
_SINGLE_SCALE = 1e12


class Precision(Protocol):
    """A symmetric positive matrix Q of shape (size, size), equal or close to a circulant.

    Q is the inverse of the noise's covariance, so that χ² = x Q x. `Circulant` is the usual one:

    >>> import numpy as np
    >>> from microscope_core.numerics import Circulant, Precision
    >>> def chi2(x, precision: Precision):
    ...     return float(precision.apply(x[None])[0] @ x)
    >>> round(chi2(np.array([2.0, -2.0, 2.0, 2.0]), Circulant(np.full(3, 1 / 4), size=4)), 6)  # variance 4
    4.0
    """

    @property
    def size(self) -> int: ...

    @property
    def circulant(self) -> "Circulant":
        """The circulant that Q equals away from the ends."""
        ...

    def apply(self, rows: Floats) -> Floats:
        """rows @ Q, for rows of shape (r, size), in their own floating-point type."""
        ...

    def whitened_power(self, rows: Floats) -> Floats:
        """Each row's periodogram over the model's spectrum, free of leakage, at the circulant's frequencies."""
        ...


def periodogram(rows: Floats, size: int) -> Floats:
    """|DFT|²/size along the last axis, padded with zeros to `size`. For noise its mean is fs S(f)/2.

    Returns shape (…, size // 2 + 1), in the square of the rows' unit. A cosine of two cycles lands in bin 2:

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
    """Q on a circle of `size` samples: its eigenvalues are `weight` = 2/(fs S(f)) at the real FFT's frequencies.

    `weight` has shape (size // 2 + 1,), in the inverse square of the series' unit. White noise of variance 4 has
    S = 8/fs, and Q divides by 4:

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
        density = spectrum(fft.rfftfreq(size, 1 / fs))
        return cls(2 / (fs * np.maximum(density, density.max() / WIDEST_RANGE)), size)

    @property
    def circulant(self) -> Self:
        return self

    @cached_property
    def range(self) -> float:
        """The ratio of the largest power to the smallest."""
        return float(self.weight.max() / self.weight.min())

    @cached_property
    def _single(self) -> Floats:
        return self.weight.astype(np.float32)

    @cached_property
    def _single_on_grid(self) -> Complexes:
        return gain_on_grid(self._single, self.size)

    def enough_for(self, error: float) -> type[np.floating[Any]]:
        """The faster floating-point type that keeps the relative error of x Q x below `error`, for x near one."""
        in_range = 1 / _SINGLE_SCALE < self.weight[-1] < _SINGLE_SCALE
        return float_type(self.size, self.range, error) if in_range else np.float64

    def apply(self, rows: Floats) -> Floats:
        if rows.dtype == np.float32 and has_grid(self.size, rows.shape):
            return convolve_on_grid(rows, self._single_on_grid, self.size)
        return convolve(rows, self._single if rows.dtype == np.float32 else self.weight, self.size)

    def whitened_power(self, rows: Floats) -> Floats:
        return periodogram(rows, self.size) * self.weight

    def colour(self, white: Floats) -> Floats:
        """Noise of covariance Q⁻¹ from unit white noise, shape (r, size)."""
        return convolve(white, np.sqrt(1 / self.weight).astype(white.dtype), self.size)
