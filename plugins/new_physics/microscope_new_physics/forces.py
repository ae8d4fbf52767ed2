"""Limits on a new Yukawa force between the Earth and the test masses, from the measured Eötvös parameter δ.

δ is the relative difference of the two masses' free-fall accelerations. A force that couples to a charge other than
mass makes it nonzero, because the two masses carry different charges per unit mass. The calculation agrees with that of
Fayet, "The Yukawa potential of a non-homogeneous sphere". `microscope limits` tabulates and plots the result.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import constants

from microscope_core import InputError
from microscope_new_physics.bounds import one_sided_bounds
from microscope_new_physics.earth import RADIUS, effective_charge
from microscope_new_physics.matter import charge_difference

# The altitude of MICROSCOPE's orbit, in m.
ALTITUDE = 710e3
# ħc in eV m: a mediator of mass m has the range ħc/m.
HBAR_C = constants.hbar * constants.c / constants.e
# ħc/(4πG u²), without unit: the force between two unit charges at a coupling of 1, divided by the gravity between two
# atomic mass units u.
_STRENGTH_OVER_GRAVITY = constants.hbar * constants.c / (4 * np.pi * constants.G * constants.atomic_mass**2)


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
    """Return the largest coupling g of a new force that a measured δ allows, in the shape of `masses`.

    The force would give δ = ±g² ħc/(4πG u²) Δq q_Earth Φ (1 + kr) exp(−kr). Here q is a charge per atomic mass unit u,
    and Δq is the outer test mass's q less the inner's. 1/k = ħ/mc is the range for a mediator of mass m, r is the
    orbit's radius, and Φ is the Earth's form factor. The limit is infinite where the force does not reach the orbit.

    delta, sigma: the measured δ and its total standard error.
    masses: the masses of the particle that mediates the force, in eV.
    charge: what the force couples to, "B" for baryon number or "B-L" for baryon less lepton number.
    spin: the mediator's spin. Spin 0 attracts like charges and has the plus sign, and spin 1 repels them.
    unit: the instrument that measured δ. Only "SUEP" has masses of different materials.
    confidence: the confidence level of the one-sided bound on δ.

    >>> [f"{g:.1e}" for g in coupling_limits(-1.5e-15, 2.75e-15, [0, 1e-12])]
    ['1.1e-25', '3.7e-24']
    """
    mediator_masses = np.asarray(masses, float)
    if not np.all((mediator_masses >= 0) & np.isfinite(mediator_masses)):
        raise InputError("Give each mediator's mass in eV, zero or positive.")
    if spin not in (0, 1):
        raise InputError(f"The spin is {spin!r}; give 0 or 1.")
    delta_q = charge_difference(unit, charge)
    bound_if_positive, bound_if_negative = one_sided_bounds(delta, sigma, confidence)
    predicts_positive_delta = delta_q > 0 if spin == 0 else delta_q < 0
    bound = bound_if_positive if predicts_positive_delta else bound_if_negative
    earth_charge = effective_charge(charge, mediator_masses / HBAR_C, RADIUS + ALTITUDE)
    with np.errstate(divide="ignore"):  # at very short range the Earth's effective charge underflows to zero
        return np.asarray(np.sqrt(bound / (_STRENGTH_OVER_GRAVITY * abs(delta_q))) / np.sqrt(earth_charge))
