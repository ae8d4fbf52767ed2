"""Regression cases: one EP session of a perfect instrument, whose best possible error bar is known."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.calibration import Manoeuvre
from microscope_core.data.problem import Problem
from microscope_core.data.spectrum import Spectrum
from microscope_core.environment.instrument_noise import SPECTRA
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.numerics.flags import runs
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.precision import Circulant
from microscope_core.numerics.regression import Regression
from microscope_core.simulation.disturbances import random_onsets
from microscope_core.simulation.flight import FS, sample_count
from microscope_core.simulation.noise import NoiseSource
from microscope_core.simulation.presets import V2, V3

TRUTH = {"delta_x": 1e-14, "delta_z": 0.0, "offcentring_x": 1e-7, "offcentring_z": -1.5e-7}
_GRAVITY, _TIDE = 7.93, 1.68e-6


@frozen
class Case:
    """`gaps` in each orbit, of `length` samples. outage: also lose 3 % of the session in one piece, and both ends."""

    noise: str = "design"
    spin: float = V2
    gaps: float = 0
    length: int = 0
    modulation: tuple[float, float, float] = (0.0, 0.0, 0.0)
    outage: bool = False

    def draw(self, orbits: float, seed: int) -> Problem:
        rng, samples = np.random.default_rng(seed), sample_count(Manoeuvre("", orbits))
        turn = np.exp(2j * np.pi * (1 + self.spin) * ORBITAL_FREQUENCY / FS * np.arange(samples))
        gravity, tide = _GRAVITY * turn, _TIDE * turn**2
        design = np.array([gravity.real, gravity.imag, tide.real, tide.imag]).T
        y = design @ [*TRUTH.values()] + NoiseSource(SPECTRA[self.noise], samples, FS).draw(rng)
        lost = runs(samples, random_onsets(samples, self.gaps, self.spin, self.modulation, rng), self.length)
        if self.outage:
            lost |= runs(
                samples, np.array([0, 0.4 * samples, samples - 120], np.intp), np.array([120, samples // 33, 120])
            )
        return Problem(np.where(lost, np.nan, y), design, ~lost, FS, names=tuple(TRUTH))

    def bounds(self, problem: Problem) -> dict[str, float]:
        """The errors of generalised least squares with the true spectrum, which no unbiased method can beat."""
        size = Regression.of(problem).padded_size()
        frequencies = fft.rfftfreq(size, 1 / FS).clip(FS / size / 4)
        noise = Spectrum(frequencies, SPECTRA[self.noise](frequencies))
        solver = GapSolver(Circulant.of(noise, FS, size), problem.valid)
        solution = solver.regress(solver.pad(problem.design.T, np.zeros(len(problem.y))))
        return dict(zip(problem.names, np.sqrt(np.diag(solution.covariance)).tolist(), strict=True))


_CRACKLES = Case(gaps=260, length=2)
CASES: Mapping[str, Case] = {
    "complete": Case(),
    "crackles": _CRACKLES,
    "telemetry": Case(gaps=2, length=240),
    "outage": evolve(_CRACKLES, outage=True),
    "glitches": Case("flight", V3, gaps=90, length=64, modulation=(0.0, 0.5, 0.4)),
}
