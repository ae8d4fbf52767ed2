"""Where the satellite is."""

from typing import Protocol

import numpy as np
from attrs import frozen
from scipy.interpolate import make_interp_spline

from microscope_core.data.arrays import Floats
from microscope_core.environment.frames import DAY, celestial_to_terrestrial
from microscope_core.errors import InputError

# Nominal, from the CNES files. The analysis measures its own wherever a session shows it.
ORBITAL_FREQUENCY = 1.6818e-4


class Orbit(Protocol):
    def position(self, times: Floats) -> Floats:
        """J2000 positions in m, shape (n, 3)."""
        ...


@frozen
class SunSynchronous:
    """MICROSCOPE's mean orbit: a frozen ellipse, perigee at 90°, whose node follows the Sun at dusk."""

    semi_major_axis: float = 7088.04e3
    eccentricity: float = 1.18e-3
    inclination: float = float(np.radians(98.235))

    def position(self, times: Floats) -> Floats:
        mean_anomaly = 2 * np.pi * (ORBITAL_FREQUENCY * times % 1)
        anomaly = mean_anomaly
        for _ in range(5):  # Kepler's equation; each round gains three digits
            anomaly = mean_anomaly + self.eccentricity * np.sin(anomaly)
        to_perigee = self.semi_major_axis * (np.cos(anomaly) - self.eccentricity)
        to_node = -self.semi_major_axis * np.sqrt(1 - self.eccentricity**2) * np.sin(anomaly)
        node = np.radians(280.0 + 90.0) + 2 * np.pi * times / (365.2422 * DAY)
        across = to_perigee * np.cos(self.inclination)
        return np.column_stack(
            [
                to_node * np.cos(node) - across * np.sin(node),
                to_node * np.sin(node) + across * np.cos(node),
                to_perigee * np.sin(self.inclination),
            ]
        )


@frozen(eq=False)
class TabulatedOrbit:
    """An orbit from `source`: `positions` in m, shape (n, 3), at `times`, in J2000 or Earth-fixed axes."""

    times: Floats
    positions: Floats
    earth_fixed: bool
    source: str

    def position(self, times: Floats) -> Floats:
        if times.min() < self.times[0] or times.max() > self.times[-1]:
            known, wanted = (
                " to ".join(str(np.datetime64("2000-01-01") + np.timedelta64(int(end), "s")) for end in span)
                for span in ((self.times[0], self.times[-1]), (times.min(), times.max()))
            )
            raise InputError(f"{self.source} covers {known}, but {wanted} is needed. Check the dates and their epoch.")
        positions = self.positions
        if self.earth_fixed:
            positions = np.einsum("nji,nj->ni", celestial_to_terrestrial(self.times), positions)
        return make_interp_spline(self.times, positions, k=7)(times)
