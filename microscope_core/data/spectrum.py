"""A noise spectrum."""

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats


@frozen(eq=False)
class Spectrum:
    """One-sided power spectral density S(f), in unit²/Hz, with variance = ∫ S df from 0 to fs/2.

    It is a power law between the rising, positive `frequencies` (Hz), and flat beyond them.

    `frequencies` and `density` have shape (m,). Two points give a 1/f² spectrum with a floor:

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> spectrum = mc.Spectrum(np.array([0.01, 1.0]), np.array([1e4, 1.0]))
    >>> spectrum([0.1, 2.0]).round(6).tolist()
    [100.0, 1.0]
    """

    frequencies: Floats
    density: Floats

    def __call__(self, frequencies: ArrayLike) -> Floats:
        """S at any frequencies (Hz), in their shape."""
        wanted = np.log(np.maximum(np.abs(np.asarray(frequencies, float)), self.frequencies[0]))
        floor = np.finfo(float).tiny
        density: Floats = np.exp(np.interp(wanted, np.log(self.frequencies), np.log(np.maximum(self.density, floor))))
        return density

    def times(self, factor: float) -> "Spectrum":
        """With its density multiplied by `factor`."""
        return Spectrum(self.frequencies, self.density * factor)
