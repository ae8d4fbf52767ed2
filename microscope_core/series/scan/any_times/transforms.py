"""The default frequencies of a scan at arbitrary times, and the Fourier sums of samples at those or any frequencies.

Many frequencies are evaluated by a non-uniform FFT (NUFFT; see `numerics/nufft.py`), and a few by direct summation.
Times are in seconds and frequencies in Hz, or in any other pair of reciprocal units.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.arrays import Complexes, Floats
from microscope_core.numerics.nufft import ScatteredTransform

# The number of default frequencies in each 1/T, for a duration T. Two would suffice for one continuous series, but runs
# at the two ends of the duration make peaks that are half as wide.
OVERSAMPLING = 4
# The most values in one temporary array, which bounds the memory.
_BATCH_VALUES = 1 << 20
# A NUFFT costs as much as this many direct sums of the same samples, plus its FFT.
_NUFFT_COST = 8
# The most cycles that the fastest sinusoid of a NUFFT may make in the duration. Its FFT is eight times as long.
_MAX_NUFFT_CYCLES = 1e7


@frozen(eq=False, slots=False)
class FrequencyGrid:
    """Evenly spaced frequencies, from one step above zero up to just below `highest`, for a series of `duration`."""

    duration: float
    highest: float

    @cached_property
    def fft_length(self) -> int:
        """Return the length of the real FFT whose bins are the frequencies, if `highest` is its Nyquist frequency."""
        return 2 * fft.next_fast_len(int(OVERSAMPLING * self.duration * self.highest) + 4, real=True)

    @property
    def step(self) -> float:
        """Return the spacing of the frequencies."""
        return 2 * self.highest / self.fft_length

    @cached_property
    def frequencies(self) -> Floats:
        """Return the frequencies. `fourier_sums` recognises this very array, and is fastest for it."""
        return np.arange(1, self.fft_length // 2) * self.step

    def fourier_sums(self, rows: Floats, times: Floats, frequencies: Floats) -> Complexes:
        """Return Σ rows × exp(−2πi f times) for each of the r rows and m frequencies, shape (r, m)."""
        if frequencies is self.frequencies:
            return ScatteredTransform(rows, times * (2 * self.highest), reach=0.5).on_grid(self.fft_length)[:, 1:-1]
        fastest = float(np.abs(frequencies).max())
        # A NUFFT is as long as its frequencies are high, however few they are.
        cycles = fastest * np.ptp(times)
        if cycles < _MAX_NUFFT_CYCLES and len(frequencies) > _NUFFT_COST * (1 + len(rows) * cycles / len(times)):
            return ScatteredTransform(rows, times * (2 * fastest), reach=0.5).at(frequencies / (2 * fastest))
        return np.hstack([(rows @ waves.view(float)).view(complex) for waves in complex_waves(times, frequencies)])

    def sums_of_squares(self, rows: Floats, times: Floats, frequencies: Floats) -> tuple[Floats, Complexes]:
        """Return Σ|X|² and ΣX² over the rows, where X is a row's `fourier_sums`. Each has shape (m,)."""
        absolute_squares = np.zeros(len(frequencies))
        squares = np.zeros(len(frequencies), complex)
        batch = max(_BATCH_VALUES // len(frequencies), 1)
        for first in range(0, len(rows), batch):
            for modes in self.fourier_sums(rows[first : first + batch], times, frequencies):
                absolute_squares += modes.real**2 + modes.imag**2
                squares += modes**2
        return absolute_squares, squares


def complex_waves(times: Floats, frequencies: Floats) -> Iterator[Complexes]:
    """Yield exp(−2πi f t) for successive batches of the frequencies, each of shape (times, batch)."""
    batch = max(_BATCH_VALUES // len(times), 1)
    for first in range(0, len(frequencies), batch):
        yield np.exp(-2j * np.pi * np.outer(times, frequencies[first : first + batch]))
