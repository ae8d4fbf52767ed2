"""The noise spectra of the full difference Γ1x − Γ2x, as designed and as flown. They are one-sided, in (m/s²)²/Hz."""

from collections.abc import Callable, Mapping

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.data.spectrum import Spectrum

Density = Callable[[Floats], Floats]


def design_noise(frequencies: Floats) -> Floats:
    """Before flight: a floor of 2.8e-13 m/s²/√Hz, the wire's damping as 1/f, position sensing as f⁴, a 1 Hz filter."""
    f = frequencies.clip(1e-6)
    density: Floats = 2.8e-13**2 * (1 + 0.081 / f + (f / 0.013) ** 4) / (1 + f**8)
    return density


# Hz and pm/s²/√Hz, read from a plot of flight session 380; assumed above 0.4 Hz.
_FLIGHT = {
    1e-6: 570, 1e-4: 57, 1e-3: 18, 3.11e-3: 11.5, 0.014: 8.5, 0.02: 9.5,
    0.05: 40, 0.1: 65, 0.2: 310, 0.4: 420, 1.0: 400, 2.0: 100,
}  # fmt: skip

SPECTRA: Mapping[str, Density] = {
    "design": design_noise,
    "flight": Spectrum(np.array([*_FLIGHT]), (1e-12 * np.array([*_FLIGHT.values()])) ** 2),
}
