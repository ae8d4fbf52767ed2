"""Limits on a new force between the Earth and the test masses."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import constants

from microscope_core import InputError
from microscope_new_physics.bounds import one_sided_bounds
from microscope_new_physics.earth import RADIUS, effective_charge
from microscope_new_physics.matter import charge_contrast

ALTITUDE = 710e3  # m
# ħc in eV m: a mediator of mass m has the range ħc/m.
HBAR_C = constants.hbar * constants.c / constants.e
# ħc/(4πG u²): a coupling of one between two atomic mass units, over their gravity.
_STRENGTH = constants.hbar * constants.c / (4 * np.pi * constants.G * constants.atomic_mass**2)


def coupling_limits(
    delta: float,
    sigma: float,
    masses: ArrayLike = 0.0,
    *,
    charge: str = "B-L",
    spin: int = 1,
    unit: str = "SUEP",
    confidence: float = 0.95,
) -> NDArray[np.floating]:
    """The largest coupling g that δ ± `sigma` allows, for mediators of these `masses` in eV; in their shape.

    δ = ±g² ħc/(4πG u²) Δq q_Earth Φ(mR) (1 + mr) exp(−mr), where Δq is the outer mass's charge less the inner's.
    A `spin` of 0 attracts like charges, and has the plus sign; a spin of 1 repels them.
    charge: B-L or B. unit: the instrument that measured δ. The limit is infinite where the force does not reach.

    >>> [f"{g:.1e}" for g in coupling_limits(-1.5e-15, 2.75e-15, [0, 1e-12])]
    ['1.1e-25', '3.7e-24']
    """
    wanted = np.asarray(masses, float)
    if not np.all((wanted >= 0) & np.isfinite(wanted)):
        raise InputError("Give each mediator's mass in eV, zero or positive.")
    if spin not in (0, 1):
        raise InputError(f"The spin is {spin!r}; give 0 or 1.")
    contrast = charge_contrast(unit, charge)
    positive, negative = one_sided_bounds(delta, sigma, confidence)
    bound = positive if (contrast > 0) == (spin == 0) else negative
    source = effective_charge(charge, wanted / HBAR_C, RADIUS + ALTITUDE)
    with np.errstate(divide="ignore"):
        return np.asarray(np.sqrt(bound / (_STRENGTH * abs(contrast))) / np.sqrt(source))
