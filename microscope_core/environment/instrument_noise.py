"""The power spectral density (PSD) of the instrument's noise, as it was designed and as it was seen in flight.

The noise is that of Γ1x − Γ2x, the full difference of the two test masses' accelerations along the sensitive axis.
The PSDs are one-sided, in (m/s²)²/Hz. The simulator draws its noise from them, and the analysis compares a measured
noise with them to see whether the files' unit is plausible.
"""

from collections.abc import Callable, Mapping

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.data.spectrum import Spectrum

# A function that returns the PSD at frequencies in Hz.
PsdFunction = Callable[[Floats], Floats]

# The design PSD's three parameters are recalled from the literature, and have not been checked against a source.
# In m/s²/√Hz, the amplitude of its white floor.
_WHITE_FLOOR = 2.8e-13
# In Hz, where the 1/f noise equals the floor. It comes from the damping of the wire that is attached to each mass.
_DAMPING_CORNER = 0.081
# In Hz, where the f⁴ noise of the position sensing equals the floor.
_SENSING_CORNER = 0.013
# In Hz, the frequency below which the design PSD is held constant, so that it is finite at zero.
_LOWEST_FREQUENCY = 1e-6


def design_noise(frequencies: Floats) -> Floats:
    """Return the PSD that was expected before flight: white, 1/f and f⁴ noise, through a low-pass filter at 1 Hz."""
    f = frequencies.clip(_LOWEST_FREQUENCY)
    density: Floats = _WHITE_FLOOR**2 * (1 + _DAMPING_CORNER / f + (f / _SENSING_CORNER) ** 4) / (1 + f**8)
    return density


# The noise's amplitude in flight, in pm/s²/√Hz, by frequency in Hz. It was read from a plot of the mission's session
# 380. The values above 0.4 Hz are assumed.
_FLIGHT_AMPLITUDES = {
    1e-6: 570, 1e-4: 57, 1e-3: 18, 3.11e-3: 11.5, 0.014: 8.5, 0.02: 9.5,
    0.05: 40, 0.1: 65, 0.2: 310, 0.4: 420, 1.0: 400, 2.0: 100,
}  # fmt: skip

# That session was SUREF's, and SUEP was noisier. We have no spectrum of SUEP, so the amplitudes up to 0.02 Hz are
# multiplied by this factor. It was set so that the preset "flight" gives the mission's statistical error, 2.3e-15.
_SUEP_FACTOR = 4.0
_SUEP_AMPLITUDES = {
    frequency: amplitude * (_SUEP_FACTOR if frequency <= 0.02 else 1)
    for frequency, amplitude in _FLIGHT_AMPLITUDES.items()
}


def _spectrum_of(amplitudes: Mapping[float, float]) -> Spectrum:
    """Return the PSD that is a power law between the points of a table of pm/s²/√Hz by Hz."""
    return Spectrum(np.array([*amplitudes]), (1e-12 * np.array([*amplitudes.values()])) ** 2)


# The PSDs, by the names that users give them.
SPECTRA: Mapping[str, PsdFunction] = {
    "design": design_noise,
    "flight": _spectrum_of(_FLIGHT_AMPLITUDES),
    "suep": _spectrum_of(_SUEP_AMPLITUDES),
}
