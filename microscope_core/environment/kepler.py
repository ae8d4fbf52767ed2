"""What the strength of gravity says of an orbit, with the Earth taken for a point mass."""

import numpy as np

from microscope_core.data.arrays import Floats

GM = 3.986004415e14
# m/s² at MICROSCOPE's height. The eccentricity and the Earth's flattening move it by under 0.5 %.
MISSION_GRAVITY, _MISSION_TOLERANCE = 7.93, 0.02
# m/s² at the Moon's distance, and 100 km above the poles.
_WEAKEST, _STRONGEST = 2.7e-3, 9.56


def distance_at(gravity: Floats) -> Floats:
    """From the Earth's centre, in m, where |g| has these values in m/s²."""
    distance: Floats = np.sqrt(GM / gravity)
    return distance


def frequency_at(gravity: Floats) -> float:
    """In Hz, of the circular orbit at the mean of the distances where |g| has these values."""
    return float(np.sqrt(GM / distance_at(gravity).mean() ** 3) / (2 * np.pi))


def is_earth_orbit(least: float, most: float) -> bool:
    """Whether a satellite of the Earth can have this range of |g|, in m/s²."""
    return _WEAKEST < least <= most < _STRONGEST


def is_mission_orbit(least: float, most: float) -> bool:
    """Whether MICROSCOPE had this range of |g|, in m/s²."""
    return max(1 - least / MISSION_GRAVITY, most / MISSION_GRAVITY - 1) <= _MISSION_TOLERANCE
