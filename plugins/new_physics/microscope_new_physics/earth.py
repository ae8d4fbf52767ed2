"""The form factor of a layered Earth as the source of a Yukawa force, for the limits in `coupling_limits`.

A Yukawa force of range 1/k has the potential exp(−kr)/r. Seen from outside, a thin shell of radius s acts as a point
whose charge is sinh(ks)/ks times its own. The form factor Φ is the mean of that factor over the Earth's charge. It is
integrated by Gauss–Legendre quadrature over the layers of the Preliminary Reference Earth Model, PREM (Dziewonski and
Anderson 1981). At short range only the light outer layers count, so a uniform Earth would overstate the force.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from microscope_new_physics.matter import CORE, MANTLE, specific_charge

# The Earth's mean radius in PREM, in m.
RADIUS = 6371e3
# The radius of the boundary between the core and the mantle in PREM, in m.
_CORE_RADIUS = 3480e3
# PREM's layers, from the centre outwards. Each has its outer radius in km, and its density in g/cm³ as the coefficients
# of a polynomial in radius / RADIUS, with the constant first.
_LAYERS = (
    (1221.5, (13.0885, 0, -8.8381)),
    (3480.0, (12.5815, -1.2638, -3.6426, -5.5281)),
    (5701.0, (7.9565, -6.4761, 5.5283, -3.0807)),
    (5771.0, (5.3197, -1.4836)),
    (5971.0, (11.2494, -8.0298)),
    (6151.0, (7.1089, -3.8045)),
    (6346.6, (2.6910, 0.6924)),
    (6356.0, (2.900,)),
    (6368.0, (2.600,)),
    (6371.0, (1.020,)),
)
# The number of quadrature nodes in each layer. More would follow a force of shorter range, at more cost.
_NODES_PER_LAYER = 24


def quadrature_shells() -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Return the radii in m and the masses in kg of thin shells that add up to the Earth, one at each quadrature node.

    >>> f"{quadrature_shells()[1].sum():.3e}"
    '5.973e+24'
    """
    nodes, weights = special.roots_sh_legendre(_NODES_PER_LAYER)  # on the interval from 0 to 1
    layers = []
    bottom = 0.0
    for top_in_km, coefficients in _LAYERS:
        top = 1e3 * top_in_km
        thickness = top - bottom
        radii = bottom + thickness * nodes
        density = 1e3 * np.polynomial.polynomial.polyval(radii / RADIUS, coefficients)  # in kg/m³
        masses = 4 * np.pi * radii**2 * density * thickness * weights
        layers.append(np.array([radii, masses]))
        bottom = top
    all_radii, all_masses = np.hstack(layers)
    return all_radii, all_masses


def effective_charge(charge: str, inverse_ranges: ArrayLike, distance: float) -> NDArray[np.floating]:
    """Return q Φ (1 + kr) exp(−kr), in the shape of `inverse_ranges`, with q the Earth's charge per atomic mass unit.

    This is the q with which a force of infinite range would pull as hard, at the distance r, as the Yukawa force does.

    charge: what the force couples to: "B" for baryon number, or "B-L" for baryon less lepton number.
    inverse_ranges: k, in 1/m.
    distance: r, from the Earth's centre, in m.

    At infinite range the result is q itself:

    >>> round(float(effective_charge("B-L", 0.0, 7e6)), 2)
    0.51
    """
    radii, masses = quadrature_shells()
    k = np.asarray(inverse_ranges, float)[..., None]
    charges = np.where(radii < _CORE_RADIUS, specific_charge(CORE, charge), specific_charge(MANTLE, charge))
    # For a shell of radius s this is (1 + kr) exp(−kr) sinh(ks)/ks, in a form that cannot overflow at short range.
    # exprel(x) is (exp(x) − 1)/x.
    shell_factors = (1 + k * distance) * np.exp(k * (radii - distance)) * special.exprel(-2 * k * radii)
    return np.asarray(shell_factors @ (charges * masses) / masses.sum())
