"""The project's own regression cases, under the names of the outside ones, to stand in where those are not at hand."""

from collections.abc import Callable, Mapping

import numpy as np
from attrs import evolve, frozen
from scipy import fft

from microscope_core.data.arrays import Flags, Floats
from microscope_core.environment.instrument_noise import SPECTRA
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.numerics import Circulant, GapSolver
from microscope_core.simulation import dynamics
from microscope_core.studies import cases

FS, F_ORB, TRUTH = dynamics.FS, ORBITAL_FREQUENCY, tuple(cases.TRUTH.values())
design_psd = SPECTRA["design"]

_FLIGHT = cases.CASES["glitches"]
# Each with its orbits.
RECIPES: Mapping[str, tuple[cases.Case, float]] = {
    **{name: (cases.CASES[name], 20) for name in ("complete", "crackles", "telemetry", "outage")},
    "flight": (_FLIGHT, 20),
    "masked-40": (evolve(_FLIGHT, gaps=195), 20),
    "inertial-120": (evolve(cases.CASES["crackles"], spin=0), 120),
    "flight-120": (_FLIGHT, 120),
}
# In samples, between the two ends: longer than the slowest signal's period.
_ROOM = 30_000


@frozen(eq=False)
class Case:
    y: Floats
    design: Floats
    valid: Flags
    psd: Callable[[Floats], Floats]


def make(name: str, seed: int) -> Case:
    recipe, orbits = RECIPES[name]
    problem = recipe.draw(orbits, seed)
    return Case(np.where(problem.valid, problem.y, np.nan), problem.design, problem.valid, SPECTRA[recipe.noise])


def best_fit(case: Case) -> tuple[Floats, Floats]:
    """Values and errors with the true spectrum. This is the project's own solver, so it checks the learning only."""
    size = fft.next_fast_len(len(case.y) + _ROOM, real=True)
    weight = 2 / (FS * case.psd(fft.rfftfreq(size, 1 / FS).clip(FS / size / 4)))
    solver = GapSolver(Circulant(weight, size), case.valid)
    solution = solver.regress(solver.pad(case.design.T, np.nan_to_num(case.y)), absolute=0.1, relative=1e-4)
    return solution.coefficients, np.sqrt(np.diag(solution.covariance))
