"""The fraction of the Fisher information on a sinusoid that is left once a session's expected gaps are masked.

In white noise that fraction is the fraction of valid samples. MICROSCOPE's noise is far louder at high frequencies than
at its signals, and every edge of a gap lets some of that noise through, so the loss can be several times larger. It is
therefore computed by exact generalised least squares, at the mission's full sampling rate, on a stretch with a typical
pattern of gaps:

    fraction = aᵀ C_oo⁻¹ a / aᵀ C⁻¹ a,

where a is the sinusoid, C is the covariance of the noise, and C_oo is its part for the observed samples.
"""

import math
from functools import lru_cache

import numpy as np
from attrs import frozen
from scipy import fft

from microscope_core.data.accuracy import Accuracy
from microscope_core.data.arrays import Flags
from microscope_core.data.settings import MaskSettings
from microscope_core.data.spectrum import Spectrum
from microscope_core.environment.instrument_noise import PsdFunction
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.numerics.flags import interval_mask
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.precision import Circulant
from microscope_core.simulation.disturbances import LONGEST_LOSS
from microscope_core.simulation.dynamics import FS
from microscope_core.simulation.presets import MASKED_PER_GLITCH

_SAMPLES_PER_ORBIT = FS / ORBITAL_FREQUENCY
# The stretch is long enough for this many gaps, which gives the loss to a few per cent of itself.
_TYPICAL_GAPS = 150
# But it spans at most this many orbits, since so few gaps cost little information.
_MOST_ORBITS = 12
# The relative error that the solver may leave in the information.
_SOLVER_ERROR = 2e-3


@frozen
class GapRates:
    """The mean numbers per orbit of `glitches`, which the analysis masks, and of telemetry `losses`."""

    glitches: float
    losses: float

    @property
    def masked_outliers(self) -> float:
        """Return the number of masked windows per orbit: the glitches, and the noise's own excursions."""
        settings = MaskSettings()
        # The difference is clipped, and so is each of the three axes of the common mode.
        probability = math.erfc(settings.differential_sigma / math.sqrt(2))
        probability += 3 * math.erfc(settings.common_sigma / math.sqrt(2))
        return self.glitches + probability * _SAMPLES_PER_ORBIT


def information_fraction(psd: PsdFunction, rates: GapRates, frequency: float) -> float:
    """Return the fraction of the information on a sinusoid at `frequency` Hz that the gaps leave, in noise of `psd`."""
    solver = _solver_for(psd, rates)
    # A whole number of cycles makes the sinusoid periodic, as the solver takes the noise to be.
    cycles = min(max(round(frequency * solver.size / FS), 1), solver.size // 2 - 1)
    return _fraction_at(solver, cycles)


@lru_cache(maxsize=256)
def _fraction_at(solver: GapSolver, cycles: int) -> float:
    """Return the mean fraction for the cosine and the sine that make this many cycles in the solver's stretch."""
    phase = 2 * np.pi * cycles * np.arange(solver.size) / solver.size
    rows = np.array([np.cos(phase), np.sin(phase)])
    complete = solver.size * solver.precision.circulant.weight[cycles]
    with_gaps, _ = solver.products(rows, np.zeros(2), np.full(2, _SOLVER_ERROR))
    return float(np.trace(with_gaps) / complete)


@lru_cache(maxsize=32)
def _solver_for(psd: PsdFunction, rates: GapRates) -> GapSolver:
    """Return a solver for a periodic stretch of this noise, with a typical pattern of gaps."""
    orbits = min(max(_TYPICAL_GAPS / (rates.masked_outliers + rates.losses), 2), _MOST_ORBITS)
    size = fft.next_fast_len(round(orbits * _SAMPLES_PER_ORBIT), real=True)
    frequencies = fft.rfftfreq(size, 1 / FS)[1:]
    density = psd(frequencies)
    precision = Circulant.of(Spectrum(frequencies, density / density.mean()), FS, size)
    return GapSolver(precision, _typical_valid_samples(size, rates), accuracy=Accuracy())


def _typical_valid_samples(size: int, rates: GapRates) -> Flags:
    """Return which of `size` samples are valid, for gaps that come as in a Poisson process.

    The waits between the gaps are the quantiles of the exponential distribution, in a fixed shuffled order. So the
    pattern is always the same, and has just the expected number of gaps.
    """
    orbits = size / _SAMPLES_PER_ORBIT
    window = round(MASKED_PER_GLITCH * _SAMPLES_PER_ORBIT)
    lengths = np.r_[
        np.full(round(rates.masked_outliers * orbits), window),
        np.full(round(rates.losses * orbits), LONGEST_LOSS // 2),
    ]
    waits = -np.log((np.arange(len(lengths)) + 0.5) / len(lengths))
    order = np.random.default_rng(0)
    onsets = np.cumsum(order.permutation(waits)) / waits.sum() * (size - window)
    return ~interval_mask(size, onsets.astype(np.intp), order.permutation(lengths))
