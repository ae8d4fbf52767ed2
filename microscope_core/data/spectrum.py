"""A noise spectrum, tabulated at some frequencies and interpolated between them on logarithmic axes."""

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats


@frozen(eq=False)
class Spectrum:
    """A one-sided power spectral density S(f), whose integral up to the Nyquist frequency is the variance.

    frequencies: positive and rising, in Hz, shape (m,).
    density: S at those frequencies, in (the series' unit)²/Hz, shape (m,).

    S is a power law between neighbouring frequencies, and is constant beyond the first and the last. So two points give
    a 1/f² spectrum with a floor:

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> spectrum = mc.Spectrum(np.array([0.01, 1.0]), np.array([1e4, 1.0]))
    >>> spectrum([0.1, 2.0]).round(6).tolist()
    [100.0, 1.0]
    """

    frequencies: Floats
    density: Floats

    def __call__(self, frequencies: ArrayLike) -> Floats:
        """Return S at any frequencies (Hz), in an array of their shape. S(−f) is S(f)."""
        # The frequencies and the densities are both kept above zero, so that their logarithms are finite.
        log_frequencies = np.log(np.maximum(np.abs(np.asarray(frequencies, float)), self.frequencies[0]))
        tabulated_log_density = np.log(np.maximum(self.density, np.finfo(float).tiny))
        density: Floats = np.exp(np.interp(log_frequencies, np.log(self.frequencies), tabulated_log_density))
        return density

    def times(self, factor: float) -> "Spectrum":
        """Return a spectrum whose density is this one's multiplied by `factor`."""
        return Spectrum(self.frequencies, self.density * factor)
