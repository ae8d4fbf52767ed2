"""The size and frequency of an orbit, inferred from the magnitude of gravity |g| along it.

The Earth is taken as a point mass, so the distance is r = √(GM/|g|), and Kepler's third law gives the frequency
√(GM/r³)/2π. The analysis uses these to check that the g in a session's files is that of a real orbit.
"""

import numpy as np

from microscope_core.data.arrays import Floats

# In m³/s², the Earth's gravitational parameter, as in the gravity model EGM2008.
GM = 3.986004415e14
# In m/s², |g| at MICROSCOPE's height. The orbit's eccentricity and the Earth's flattening move it by under 0.5 %.
MISSION_GRAVITY = 7.93
# The fraction by which |g| may differ from that on MICROSCOPE's orbit. It leaves a margin over the real variation.
_MISSION_TOLERANCE = 0.02
# In m/s², |g| at the Moon's distance, which is taken as the highest orbit.
_WEAKEST_GRAVITY = 2.7e-3
# In m/s², |g| at 100 km above the poles, which is taken as the lowest orbit.
_STRONGEST_GRAVITY = 9.56


def distance_from_gravity(gravity: Floats) -> Floats:
    """Return the distances from the Earth's centre, in m, at which |g| has the values `gravity`, in m/s²."""
    distance: Floats = np.sqrt(GM / gravity)
    return distance


def orbital_frequency_from_gravity(gravity: Floats) -> float:
    """Return the frequency in Hz of a circular orbit at the mean distance that these values of |g|, in m/s², imply."""
    radius = distance_from_gravity(gravity).mean()
    return float(np.sqrt(GM / radius**3) / (2 * np.pi))


def is_earth_orbit(least: float, most: float) -> bool:
    """Return whether |g| can range from `least` to `most`, in m/s², on some orbit of the Earth."""
    return _WEAKEST_GRAVITY < least <= most < _STRONGEST_GRAVITY


def is_mission_orbit(least: float, most: float) -> bool:
    """Return whether |g| can range from `least` to `most`, in m/s², on MICROSCOPE's orbit."""
    return max(1 - least / MISSION_GRAVITY, most / MISSION_GRAVITY - 1) <= _MISSION_TOLERANCE
