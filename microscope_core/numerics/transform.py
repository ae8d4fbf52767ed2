"""Fourier transforms at any frequencies, by Kaiser–Bessel interpolation in an FFT of twice the length."""

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import fft, sparse, special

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
            values += _window(places - first - tap) * folded(modes, first + tap)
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


@frozen(eq=False, slots=False)
class ScatteredTransform:
    """X(f) = Σ_i rows[:, i] exp(−2πi f times[i]), for any times, and |f| up to `reach`, which is 1/2 or 1.

    Each sample is spread by the same window over a grid twice as fine as that needs, and the window is divided out.
    """

    rows: Floats
    times: Floats
    reach: float

    def on_grid(self, length: int) -> Complexes:
        """At f = 0, 1/length, … 1/2; `length` is even."""
        first, spread = self._spread
        circles = np.zeros((len(spread), size := length * self._fineness))
        for start in range(0, spread.shape[1], size):
            circles[:, : min(size, spread.shape[1] - start)] += spread[:, start : start + size]
        modes = rfft(np.roll(circles, first, axis=1), size)[:, : length // 2 + 1]
        return np.asarray(modes * self._undoing(np.arange(length // 2 + 1) / length))

    def at(self, cycles: Floats) -> Complexes:
        first, spread = self._spread
        turn = np.exp(-2j * np.pi * cycles * (first + spread.shape[1] // 2) / self._fineness)
        return np.asarray(self._centred.at(cycles / self._fineness) * (turn * self._undoing(cycles)))

    @property
    def _fineness(self) -> int:
        return round(4 * self.reach)

    @cached_property
    def _spread(self) -> tuple[int, Floats]:
        """The fine grid's first point, and the rows on it."""
        places = self.times * self._fineness
        taps = np.floor(places).astype(np.intp)[:, None] + np.arange(1 - _TAPS // 2, 1 + _TAPS // 2)
        weights, first = _window(places[:, None] - taps), int(taps.min())
        spreading = sparse.csr_array((weights.ravel(), (taps - first).ravel(), np.arange(0, taps.size + 1, _TAPS)))
        return first, np.asarray(self.rows @ spreading)

    @cached_property
    def _centred(self) -> Transform:
        return Transform(self._spread[1], self._spread[1].shape[1] // 2)

    def _undoing(self, cycles: Floats) -> Floats:
        root = np.sqrt(_SHAPE**2 - (np.pi * _TAPS * cycles / self._fineness) ** 2)
        return np.asarray(root / (_TAPS * np.sinh(root)))


def _window(distances: Floats) -> Floats:
    return np.asarray(special.i0(_SHAPE * np.sqrt(np.maximum(1 - (2 * distances / _TAPS) ** 2, 0))))


def folded(modes: Complexes, bins: Indices) -> Complexes:
    """The transform of real rows at any whole `bins`, from its values up to the Nyquist frequency."""
    length = 2 * (modes.shape[-1] - 1)
    bins = bins % length
    values = modes[..., np.minimum(bins, length - bins)]
    return np.conjugate(values, out=values, where=bins > length // 2)
