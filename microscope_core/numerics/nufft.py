"""Non-uniform FFTs (NUFFTs): Fourier transforms at arbitrary frequencies, of samples at even or arbitrary times.

Both classes use gridding with a Kaiser–Bessel kernel and twofold oversampling (Jackson et al. 1991).

`Transform` takes evenly spaced samples to arbitrary frequencies, which is a NUFFT of type 2:

1. Divide the samples by the kernel's Fourier transform (deapodisation).
2. Take their FFT, zero-padded to at least twice their length.
3. At each wanted frequency, sum the eight nearest bins, weighted by the kernel.

`ScatteredTransform` takes samples at arbitrary times, by those steps in reverse. It spreads each sample over a fine
grid with the kernel, transforms the grid, and deapodises the result. That is a NUFFT of type 1 for evenly spaced
frequencies, and of type 3 for arbitrary ones.

The frequency scan uses these to evaluate its periodogram, and to refine its peaks between the FFT's bins.
"""

from functools import cache, cached_property

import numpy as np
from attrs import frozen
from scipy import fft, sparse, special

from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.numerics.fourier import rfft

# The kernel's width, in grid points. Eight give an error of 1e-7 of the neighbouring values.
_TAPS = 8
# The Kaiser–Bessel shape parameter β for twofold oversampling (Beatty et al. 2005). It ends the main lobe of the
# kernel's transform near the first alias.
_BETA = np.pi * np.sqrt((0.75 * _TAPS) ** 2 - 0.8)
# The grid points that a position is spread over, counted from the one at or just below it.
_TAP_OFFSETS = np.arange(1 - _TAPS // 2, 1 + _TAPS // 2)
# The degree of the polynomials that stand in for the kernel between two grid points. They match it to 1e-10.
_POLYNOMIAL_DEGREE = 11


@frozen(eq=False, slots=False)
class Transform:
    """The Fourier transform X(f) = Σ_t rows[:, t] exp(−2πi f (t − origin)), with f in cycles per sample.

    rows: evenly sampled real series, shape (r, n).
    origin: the index of the sample at which the phase is zero.
    """

    rows: Floats
    origin: int

    def on_grid(self, length: int) -> Complexes:
        """Return X at f = 0, 1/length, … 1/2, shape (r, length // 2 + 1). `length` must be even, and at least n."""
        return self._padded_fft(1.0, length)

    def at(self, cycles: Floats) -> Complexes:
        """Return X at the frequencies `cycles`, which are in cycles per sample. The shape is (r, len(cycles))."""
        modes = self._oversampled_fft
        length = 2 * (modes.shape[1] - 1)
        fractional_bins = cycles * length
        first_bins = np.floor(fractional_bins).astype(np.intp) - _TAPS // 2 + 1
        values = np.zeros((len(modes), len(cycles)), complex)
        for tap, weights in enumerate(_tap_weights(fractional_bins).T):
            values += weights * fft_at_bins(modes, first_bins + tap)
        return values

    @cached_property
    def _oversampled_fft(self) -> Complexes:
        """Return the FFT of the deapodised rows, padded so that they lie within a quarter of its length of `origin`."""
        samples = self.rows.shape[1]
        length = 2 * fft.next_fast_len(2 * max(self.origin, samples - self.origin, _TAPS), real=True)
        return self._padded_fft(_deapodisation(np.arange(samples) - self.origin, length), length)

    def _padded_fft(self, factors: Floats | float, length: int) -> Complexes:
        """Return the real FFT of rows × `factors`, zero-padded to `length`, with the sample `origin` at time zero."""
        modes = np.empty((len(self.rows), length // 2 + 1), complex)
        padded = np.zeros(length)
        for row, target in zip(self.rows, modes, strict=True):
            scaled = row * factors
            padded[: len(row) - self.origin] = scaled[self.origin :]
            padded[length - self.origin :] = scaled[: self.origin]  # negative times wrap round to the end
            target[:] = rfft(padded, length)
        return modes


@frozen(eq=False, slots=False)
class ScatteredTransform:
    """The Fourier transform X(f) = Σ_i rows[:, i] exp(−2πi f times[i]) of samples at arbitrary times.

    rows: real series, shape (r, n).
    times: the time of each sample, shape (n,), in any unit. Frequencies f are in cycles per that unit.
    reach: the highest |f| that will be asked for, which must be 1/2 or 1.
    """

    rows: Floats
    times: Floats
    reach: float

    def on_grid(self, length: int) -> Complexes:
        """Return X at f = 0, 1/length, … 1/2, shape (r, length // 2 + 1). `length` must be even."""
        first_point, gridded = self._gridded_rows
        size = length * self._points_per_unit
        # All these frequencies repeat after `size` grid points, so a longer grid is wrapped round and summed.
        wrapped = np.zeros((len(gridded), size))
        for start in range(0, gridded.shape[1], size):
            period = gridded[:, start : start + size]
            wrapped[:, : period.shape[1]] += period
        modes = rfft(np.roll(wrapped, first_point, axis=1), size)[:, : length // 2 + 1]
        frequencies = np.arange(length // 2 + 1) / length
        return np.asarray(modes * _deapodisation(frequencies, self._points_per_unit))

    def at(self, cycles: Floats) -> Complexes:
        """Return X at the frequencies `cycles`, in cycles per unit of `times`. The shape is (r, len(cycles))."""
        first_point, gridded = self._gridded_rows
        points_per_unit = self._points_per_unit
        middle_point = first_point + gridded.shape[1] // 2
        phase_shift = np.exp(-2j * np.pi * cycles * middle_point / points_per_unit)
        return np.asarray(
            self._grid_transform.at(cycles / points_per_unit) * (phase_shift * _deapodisation(cycles, points_per_unit))
        )

    @property
    def _points_per_unit(self) -> int:
        """Return the number of grid points in one unit of time. It is twice the Nyquist rate of the highest |f|."""
        return round(4 * self.reach)

    @cached_property
    def _gridded_rows(self) -> tuple[int, Floats]:
        """Spread each sample over the nearest grid points, weighted by the kernel.

        Returns the index of the first grid point, counted from time zero, and the rows on the grid, shape (r, points).
        """
        positions = self.times * self._points_per_unit
        points = np.floor(positions).astype(np.intp)[:, None] + _TAP_OFFSETS
        weights = _tap_weights(positions)
        first_point = int(points.min())
        row_starts = np.arange(0, points.size + 1, _TAPS)
        spreading = sparse.csr_array((weights.ravel(), (points - first_point).ravel(), row_starts))
        return first_point, np.asarray(self.rows @ spreading)

    @cached_property
    def _grid_transform(self) -> Transform:
        """Return the transform of the gridded rows, with its origin at their middle point."""
        _, gridded = self._gridded_rows
        return Transform(gridded, gridded.shape[1] // 2)


def _tap_weights(positions: Floats) -> Floats:
    """Return the kernel at each of the grid points around these positions, shape (positions, taps).

    Polynomials in a position's fractional part are several times as fast as the Bessel function.
    """
    centred_fractions = 2 * (positions - np.floor(positions)) - 1
    return np.asarray(np.polynomial.polynomial.polyvander(centred_fractions, _POLYNOMIAL_DEGREE) @ _tap_polynomials())


@cache
def _tap_polynomials() -> Floats:
    """Return the coefficients for `_tap_weights`, shape (degree + 1, taps), by interpolation at Chebyshev nodes."""
    nodes = np.polynomial.chebyshev.chebpts1(_POLYNOMIAL_DEGREE + 1)
    kernel = _kaiser_bessel((nodes[:, None] + 1) / 2 - _TAP_OFFSETS)
    return np.asarray(np.polynomial.polynomial.polyfit(nodes, kernel, _POLYNOMIAL_DEGREE))


def _kaiser_bessel(distances: Floats) -> Floats:
    """Return the kernel I₀(β √(1 − (2d/taps)²)) at the `distances` d from its centre, which are in grid points."""
    return np.asarray(special.i0(_BETA * np.sqrt(np.maximum(1 - (2 * distances / _TAPS) ** 2, 0))))


def _deapodisation(cycles: Floats | Indices, points: int) -> Floats:
    """Return 1 over the kernel's Fourier transform, at the frequencies of so many `cycles` in `points` grid points."""
    root = np.sqrt(_BETA**2 - (np.pi * _TAPS * cycles / points) ** 2)
    return np.asarray(root / (_TAPS * np.sinh(root)))


def fft_at_bins(modes: Complexes, bins: Indices) -> Complexes:
    """Return the FFT of real rows at any integer `bins`, even negative ones or those past the Nyquist frequency.

    `modes` is the rows' real FFT of even length. The other bins follow by periodicity and conjugate symmetry.
    """
    length = 2 * (modes.shape[-1] - 1)
    bins = bins % length
    values = modes[..., np.minimum(bins, length - bins)]
    return np.conjugate(values, out=values, where=bins > length // 2)
