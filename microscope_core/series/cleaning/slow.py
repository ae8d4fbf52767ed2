"""The slow part of a residual, on few samples: where lines, and whatever repeats each orbit, are looked for."""

from typing import Self

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.series.cleaning.residual import Residual

# The highest frequency wanted keeps at least this many values to a cycle.
_VALUES_PER_CYCLE = 4


@frozen(eq=False)
class SlowResidual:
    """values: in the series' unit, over its noise's amplitude. places: theirs, in the series' samples.

    gain: one over that amplitude, at the same places. samples, fs: those of the whole series.
    """

    values: Floats
    places: Floats
    gain: Floats
    samples: int
    fs: float

    @classmethod
    def of(cls, residual: Residual, highest: float, scale: Floats | None = None) -> Self:
        """Cutting the transform short is a perfect filter, which the loud high frequencies need. highest: in Hz."""
        size = residual.precision.size
        short = min(fft.next_fast_len(int(_VALUES_PER_CYCLE * highest * size / residual.fs) + 16, real=True), size)
        places = size / short * np.arange(round(residual.samples * short / size))
        values = fft.irfft(residual.modes[: short // 2 + 1], short)[: len(places)] * (residual.unit * short / size)
        gain = np.ones(len(places)) if scale is None else 1 / scale[places.astype(np.intp)]
        return cls(values, places, gain, residual.samples, residual.fs)

    @property
    def step(self) -> float:
        """In seconds."""
        return float(self.places[1]) / self.fs

    @property
    def duration(self) -> float:
        """In seconds: one over the spacing of its transform."""
        return len(self.values) * self.step

    @property
    def hann(self) -> Floats:
        return np.asarray(np.sin(np.pi * (self.places + 0.5) / self.samples) ** 2)
