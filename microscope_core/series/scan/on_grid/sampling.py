"""The true times of samples that belong to one grid, from which a jitter or a drifting clock may displace them.

The noise is modelled as if the samples lay on the grid. The sinusoids are evaluated at the true times, so that they
have no phase error. Time is in steps of the grid, and counts from the middle sample's grid point.
"""

from typing import Self

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.numerics.fourier import irfft, rfft
from microscope_core.numerics.nufft import ScatteredTransform, Transform
from microscope_core.times.timeline import Timeline

# In steps. Displacements that span less than this are the rounding of the times. They turn no phase by over 3e-6 rad.
_NEGLIGIBLE_JITTER = 1e-6


@frozen(eq=False)
class Sampling:
    """The times of n samples.

    samples: n.
    jitter: each sample's displacement from its grid point, shape (n,), or None if there is none.
    """

    samples: int
    jitter: Floats | None = None

    @classmethod
    def of(cls, timeline: Timeline) -> Self:
        """Return the sampling of a timeline that is one series on an even or a drifting grid."""
        jitter = timeline.jitter()
        return cls(len(jitter), jitter if np.ptp(jitter) > _NEGLIGIBLE_JITTER else None)

    @property
    def times(self) -> Floats:
        """Return each sample's true time."""
        return np.arange(self.samples) - self.samples // 2 + (0.0 if self.jitter is None else self.jitter)

    def transform(self, rows: Floats, before: int = 0) -> Transform | ScatteredTransform:
        """Return the Fourier transform of `rows`, which have `before` columns of padding ahead of the first sample."""
        middle = before + self.samples // 2
        if self.jitter is None:
            return Transform(rows, middle)
        jitter = np.pad(self.jitter, (before, rows.shape[1] - self.samples - before), "edge")
        return ScatteredTransform(rows, np.arange(rows.shape[1]) - middle + jitter, reach=1.0)

    def smear(self, information: Floats, valid: Flags) -> Floats:
        """Return the information on a sinusoid at the true times, given that on a sinusoid at the grid's times.

        Both are tabulated at the bins of a real FFT. Jitter of variance σ² modulates a sinusoid's phase, and moves the
        fraction 1 − exp(−(2πfσ)²) of its power into sidebands that have the shape of the jitter's own spectrum.
        """
        if self.jitter is None:
            return information
        jitter = (self.jitter - self.jitter[valid].mean()) * valid
        variance = float(np.mean(jitter[valid] ** 2))
        if not variance:
            return information
        size = 2 * (len(information) - 1)
        autocorrelation = irfft(np.abs(rfft(jitter, size)) ** 2, size) / (jitter @ jitter)
        in_sidebands = rfft(irfft(information.astype(complex), size) * autocorrelation, size).real
        angular_frequencies = 2 * np.pi * np.arange(len(information)) / size
        moved = -np.expm1(-variance * angular_frequencies**2)
        return np.asarray((1 - moved) * information + moved * np.maximum(in_sidebands, 0))
