"""When the samples were taken: on an even grid, or off it by a jitter or a drift."""

from typing import Self

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.nufft import ScatteredTransform, Transform
from microscope_core.times.timeline import Timeline

# In steps. Less jitter than this is the rounding of the times, and more than the second is no jitter.
_EVEN, _MOST_JITTER = 1e-6, 0.3


@frozen(eq=False)
class Sampling:
    """Time is in steps, from the middle sample's place on the grid. jitter: shape (n,), or None if there is none."""

    samples: int
    jitter: Floats | None = None

    @classmethod
    def of(cls, timeline: Timeline) -> Self:
        elapsed, places = timeline.times.values - timeline.times.values[0], np.arange(timeline.grid.size)
        jitter = elapsed / timeline.grid.step - places
        if np.ptp(jitter) > 2 * _MOST_JITTER:  # the rate was given, in another unit than the times'
            jitter = elapsed / np.polynomial.Polynomial.fit(places, elapsed, 1).convert().coef[1] - places
        return cls(len(places), jitter - jitter.mean() if np.ptp(jitter) > _EVEN else None)

    @property
    def times(self) -> Floats:
        return np.arange(self.samples) - self.samples // 2 + (0.0 if self.jitter is None else self.jitter)

    def transform(self, rows: Floats, before: int = 0) -> Transform | ScatteredTransform:
        """Of rows in which the series starts at the column `before`."""
        if self.jitter is None:
            return Transform(rows, before + self.samples // 2)
        jitter = np.pad(self.jitter, (before, rows.shape[1] - self.samples - before), "edge")
        return ScatteredTransform(rows, np.arange(rows.shape[1]) - before - self.samples // 2 + jitter, 1.0)

    def blurred(self, information: Floats, valid: Flags) -> Floats:
        """What `information`, on the bins of a circle, becomes for a sinusoid that is sampled with the jitter.

        The jitter moves a share of the sinusoid's power to the sides, by the frequencies of its own spectrum.
        """
        if self.jitter is None:
            return information
        size, jitter = 2 * (len(information) - 1), (self.jitter - self.jitter[valid].mean()) * valid
        if not (variance := float(np.mean(jitter[valid] ** 2))):
            return information
        correlation = irfft(np.abs(rfft(jitter, size)) ** 2, size) / (jitter @ jitter)
        aside = rfft(irfft(information.astype(complex), size) * correlation, size).real
        moved = -np.expm1(-variance * (2 * np.pi * np.arange(len(information)) / size) ** 2)
        return np.asarray((1 - moved) * information + moved * np.maximum(aside, 0))
