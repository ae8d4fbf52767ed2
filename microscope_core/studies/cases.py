"""The standard regression cases of the Monte Carlo studies, for which the best possible error bar is known.

A case is one series from an idealised test of the equivalence principle, with no instrument to calibrate. It has four
regressors. Two are the cosine and sine of the Earth's gravity, which turns in the instrument at f_EP, the sum of the
orbital frequency f_orb and the spin frequency f_spin. The other two are those of the gravity gradient, at 2 f_EP. The
noise is Gaussian with a known spectrum, and the cases differ mainly in their gaps.
"""

from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Flags
from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.problem import Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.environment.instrument_noise import SPECTRA
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.numerics.flags import interval_mask
from microscope_core.simulation.disturbances import random_onsets
from microscope_core.simulation.dynamics import FS, sample_count
from microscope_core.simulation.noise import NoiseSource
from microscope_core.simulation.presets import V2, V3

# The true coefficients of the four regressors: the Eötvös parameter, its counterpart in quadrature, and two components
# of the distance between the test masses' centres, in m.
TRUTH = {"delta_x": 1e-14, "delta_z": 0.0, "offcentring_x": 1e-7, "offcentring_z": -1.5e-7}
# The Earth's gravity GM/r² at the mission's orbit, in m/s².
_GRAVITY = 7.93
# The amplitude 3GM/2r³ of the part of the gravity gradient that turns at 2 f_EP, in 1/s².
_GRAVITY_GRADIENT = 1.68e-6
# A case with an outage also loses this many samples (30 s) at each end.
_LOST_AT_ENDS = 120
# The spectrum is tabulated at this many frequencies. Between them it is then right to 0.1 %.
_SPECTRUM_POINTS = 2000


@frozen
class Case:
    """The recipe of one case.

    noise: the name of the noise spectrum: "design", as expected before launch, or "flight".
    spin: f_spin / f_orb. V2 and V3 are the mission's slower and faster rates.
    gaps: the mean number of gaps per orbit.
    length: the length of each gap, in samples.
    modulation: the depths to which the rate of the gaps is modulated at f_orb, f_spin and f_EP.
    outage: whether 3 % of the series is also lost in one piece, along with both ends.
    """

    noise: str = "design"
    spin: float = V2
    gaps: float = 0
    length: int = 0
    modulation: tuple[float, float, float] = (0.0, 0.0, 0.0)
    outage: bool = False

    def draw(self, orbits: float, seed: int) -> Problem:
        """Return a random regression problem that is `orbits` long. Its data are in m/s², with NaN in the gaps."""
        rng = np.random.default_rng(seed)
        samples = sample_count(Manoeuvre("", orbits))
        phasor = np.exp(2j * np.pi * (1 + self.spin) * ORBITAL_FREQUENCY / FS * np.arange(samples))
        gravity = _GRAVITY * phasor
        gradient = _GRAVITY_GRADIENT * phasor**2
        design = np.array([gravity.real, gravity.imag, gradient.real, gradient.imag]).T
        y = design @ list(TRUTH.values()) + NoiseSource(SPECTRA[self.noise], samples, FS).draw(rng)
        lost = self._draw_gaps(samples, rng)
        return Problem(np.where(lost, np.nan, y), design, ~lost, FS, names=tuple(TRUTH))

    def _draw_gaps(self, samples: int, rng: np.random.Generator) -> Flags:
        """Return a mask, shape (samples,), that is True for the missing samples."""
        onsets = random_onsets(samples, self.gaps, self.spin, self.modulation, rng)
        lost = interval_mask(samples, onsets, self.length)
        if self.outage:
            outage_onsets = np.array([0, 0.4 * samples, samples - _LOST_AT_ENDS], np.intp)
            outage_lengths = np.array([_LOST_AT_ENDS, samples // 33, _LOST_AT_ENDS])
            lost |= interval_mask(samples, outage_onsets, outage_lengths)
        return lost

    @property
    def frequencies(self) -> dict[str, float]:
        """Return the frequency of each parameter's regressor, in Hz."""
        f_ep = (1 + self.spin) * ORBITAL_FREQUENCY
        return dict(zip(TRUTH, (f_ep, f_ep, 2 * f_ep, 2 * f_ep), strict=True))

    def spectrum(self, orbits: float) -> Spectrum:
        """Return the noise's spectrum, from a quarter of a cycle in a series that is `orbits` long."""
        frequencies = np.geomspace(ORBITAL_FREQUENCY / orbits / 4, FS / 2, _SPECTRUM_POINTS)
        return Spectrum(frequencies, SPECTRA[self.noise](frequencies))


# Crackles are small, frequent glitches. Each costs half a second, and together they cost 2 % of the samples.
_CRACKLES = Case(gaps=260, length=2)
CASES: Mapping[str, Case] = {
    "complete": Case(),
    "crackles": _CRACKLES,
    # Losses of telemetry, each a minute long.
    "telemetry": Case(gaps=2, length=240),
    "outage": evolve(_CRACKLES, outage=True),
    # Masks of 16 s around loud glitches, which remove about a fifth of the samples, as they did in flight.
    "glitches": Case("flight", V3, gaps=90, length=64, modulation=(0.0, 0.5, 0.4)),
}
