"""The low frequencies of a fit's residual, resampled on fewer points by truncating its Fourier transform.

The searches for spectral lines and for harmonics of the satellite's orbital frequency work on this shorter series.
Truncation is an ideal low-pass filter. One is needed, because the noise at high frequencies is far louder than the
noise round the lines, and must not be aliased onto them.
"""

from typing import Self

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.series.cleaning.residual import Residual

# The highest frequency wanted has at least this many points to a cycle, so it is at most half the Nyquist frequency.
_POINTS_PER_CYCLE = 4
# This many points are added, so that even a very low highest frequency leaves a usable series.
_SPARE_POINTS = 16


@frozen(eq=False)
class DecimatedResidual:
    """A residual that has been low-pass filtered and resampled on m evenly spaced points.

    values: shape (m,), the residual in the series' unit, times `weights`.
    positions: shape (m,), where each point lies in the original series, in samples. They need not be whole numbers.
    weights: shape (m,), one over the relative noise amplitude at each point. They are 1 in stationary noise.
    samples: the length of the original series.
    fs: the sampling rate of the original series, in Hz.
    """

    values: Floats
    positions: Floats
    weights: Floats
    samples: int
    fs: float

    @classmethod
    def of(cls, residual: Residual, highest: float, scale: Floats | None = None) -> Self:
        """Return the residual on enough points to hold the frequencies up to `highest` Hz.

        scale: shape (n,), the relative noise amplitude by which the residual has already been divided, if any.
        """
        fft_size = residual.precision.size
        points_needed = int(_POINTS_PER_CYCLE * highest * fft_size / residual.fs) + _SPARE_POINTS
        short_size = min(fft.next_fast_len(points_needed, real=True), fft_size)
        # The transform also covers the padding after the series, whose points are left out.
        count = round(residual.samples * short_size / fft_size)
        positions = fft_size / short_size * np.arange(count)
        to_series_unit = residual.unit * short_size / fft_size
        values = fft.irfft(residual.modes[: short_size // 2 + 1], short_size)[:count] * to_series_unit
        weights = np.ones(count) if scale is None else 1 / scale[positions.astype(np.intp)]
        return cls(values, positions, weights, residual.samples, residual.fs)

    @property
    def interval(self) -> float:
        """Return the time between two points, in seconds."""
        return float(self.positions[1]) / self.fs

    @property
    def duration(self) -> float:
        """Return the time that the points cover, in seconds. Its inverse is the width of one frequency bin."""
        return len(self.values) * self.interval

    @property
    def hann(self) -> Floats:
        """Return a Hann taper that spans the original series, at each point."""
        return np.asarray(np.sin(np.pi * (self.positions + 0.5) / self.samples) ** 2)
