"""A noise spectrum."""

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats


@frozen(eq=False)
class Spectrum:
    """One-sided power spectral density S(f), in unit²/Hz, with variance = ∫ S df from 0 to fs/2.

    It is a power law between the rising, positive `frequencies` (Hz), and flat beyond them.
    """

    frequencies: Floats
    density: Floats

    def __call__(self, frequencies: ArrayLike) -> Floats:
        """S at any frequencies (Hz), in their shape."""
        wanted = np.log(np.maximum(np.abs(np.asarray(frequencies, float)), self.frequencies[0]))
        floor = np.finfo(float).tiny
        density: Floats = np.exp(np.interp(wanted, np.log(self.frequencies), np.log(np.maximum(self.density, floor))))
        return density
