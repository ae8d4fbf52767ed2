"""Fourier transforms at any frequencies, by Kaiser–Bessel interpolation in an FFT of twice the length."""

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import fft, special

from microscope_core.data.arrays import Complexes, Floats, Indices
from microscope_core.numerics.fourier import rfft

# Eight taps are good to 1e-7 of the neighbouring values. The shape stops the window just short of the first alias.
_TAPS = 8
_SHAPE = np.pi * np.sqrt((0.75 * _TAPS) ** 2 - 0.8)


@frozen(eq=False, slots=False)
class Transform:
    """X(f) = Σ_t rows[:, t] exp(−2πi f (t − origin)), with f in cycles a sample. `rows` has shape (r, n)."""

    rows: Floats
    origin: int

    def on_grid(self, length: int) -> Complexes:
        """At f = 0, 1/length, … 1/2; `length` is even, and at least n."""
        return self._transformed(1.0, length)

    def at(self, cycles: Floats) -> Complexes:
        """Shape (r, len(cycles))."""
        modes = self._oversampled
        length = 2 * (modes.shape[1] - 1)
        places = cycles * length
        first, values = np.floor(places).astype(np.intp) - _TAPS // 2 + 1, np.zeros((len(modes), len(cycles)), complex)
        for tap in range(_TAPS):
            weight = special.i0(_SHAPE * np.sqrt(np.maximum(1 - (2 * (places - first - tap) / _TAPS) ** 2, 0)))
            values += weight * folded(modes, first + tap)
        return values

    @cached_property
    def _oversampled(self) -> Complexes:
        samples = self.rows.shape[1]
        length = 2 * fft.next_fast_len(2 * max(self.origin, samples - self.origin, _TAPS), real=True)
        root = np.sqrt(_SHAPE**2 - (np.pi * _TAPS * (np.arange(samples) - self.origin) / length) ** 2)
        return self._transformed(root / (_TAPS * np.sinh(root)), length)

    def _transformed(self, gain: Floats | float, length: int) -> Complexes:
        modes, circle = np.empty((len(self.rows), length // 2 + 1), complex), np.zeros(length)
        for row, target in zip(self.rows, modes, strict=True):
            scaled = row * gain
            circle[: len(row) - self.origin], circle[length - self.origin :] = (
                scaled[self.origin :],
                scaled[: self.origin],
            )
            target[:] = rfft(circle, length)
        return modes


def folded(modes: Complexes, bins: Indices) -> Complexes:
    """The transform of real rows at any whole `bins`, from its values up to the Nyquist frequency."""
    length = 2 * (modes.shape[-1] - 1)
    bins = bins % length
    values = modes[..., np.minimum(bins, length - bins)]
    return np.conjugate(values, out=values, where=bins > length // 2)
