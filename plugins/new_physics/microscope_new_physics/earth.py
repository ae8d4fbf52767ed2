"""The Earth as the source of a force of finite range."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from microscope_new_physics.matter import CORE, MANTLE, specific_charge

RADIUS = 6371e3  # m
_CORE_RADIUS = 3480e3
# PREM (Dziewonski and Anderson 1981): each layer's top in km, and its density in g/cm³ as a polynomial in r/RADIUS.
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
_NODES = 24


def shells() -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """The radii (m) and masses (kg) of thin shells that add up to the Earth, as a Gaussian quadrature.

    >>> f"{shells()[1].sum():.3e}"
    '5.973e+24'
    """

    def layers() -> Iterator[NDArray[np.floating]]:
        (nodes, weights), bottom = special.roots_sh_legendre(_NODES), 0.0
        for top, polynomial in ((1e3 * top, polynomial) for top, polynomial in _LAYERS):
            radii = bottom + (top - bottom) * nodes
            density = 1e3 * np.polynomial.polynomial.polyval(radii / RADIUS, polynomial)
            yield np.array([radii, 4 * np.pi * radii**2 * density * (top - bottom) * weights])
            bottom = top

    radii, masses = np.hstack(list(layers()))
    return radii, masses


def effective_charge(charge: str, inverse_ranges: ArrayLike, distance: float) -> NDArray[np.floating]:
    """q Φ(kR) (1 + kr) exp(−kr): the Earth's charge for each atomic mass unit, as a force of range 1/k feels it.

    inverse_ranges: k in 1/m, of any shape. distance: r, from the centre, in m. A shell of radius s acts as a point
    whose charge is sinh(ks)/ks times its own. At long range this is the mean charge:

    >>> round(float(effective_charge("B-L", 0.0, 7e6)), 2)
    0.51
    """
    (radii, masses), k = shells(), np.asarray(inverse_ranges, float)[..., None]
    charges = np.where(radii < _CORE_RADIUS, specific_charge(CORE, charge), specific_charge(MANTLE, charge))
    felt = (1 + k * distance) * np.exp(k * (radii - distance)) * special.exprel(-2 * k * radii)
    return np.asarray(felt @ (charges * masses) / masses.sum())
