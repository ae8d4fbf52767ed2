"""Where the satellite is."""

from typing import Protocol

import numpy as np
from attrs import frozen
from scipy.interpolate import make_interp_spline

from microscope_core.data.arrays import Floats
from microscope_core.environment.frames import DAY, celestial_to_terrestrial, leap_seconds
from microscope_core.errors import InputError

# Nominal, from the CNES files. The analysis measures its own wherever a session shows it.
ORBITAL_FREQUENCY = 1.6818e-4
# CNES gives a position each minute. Across a tenth of an orbit (s), the spline is still good to metres.
_LONGEST_STEP = 600.0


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
    """An orbit from `source`: `positions` in m, shape (n, 3), in J2000 or Earth-fixed axes.

    times: UTC at the first position, and running evenly from there, through any leap second.
    """

    times: Floats
    positions: Floats
    earth_fixed: bool
    source: str

    def position(self, times: Floats) -> Floats:
        """`times` are UTC at the earliest of them, and run evenly from there, as a session's clock does."""
        known = self._on_clock_of(times.min())
        if fault := self.shortfall(times.min(), times.max()):
            raise InputError(f"{fault} Check the dates and their epoch.")
        positions = self.positions
        if self.earth_fixed:
            positions = np.einsum("nji,nj->ni", celestial_to_terrestrial(known), positions)
        return make_interp_spline(known, positions, k=7)(times)

    def shortfall(self, first: float, last: float) -> str | None:
        """A sentence on what it lacks of this span, if anything."""
        known = self._on_clock_of(first)
        if first < known[0] or last > known[-1]:
            return f"{self.source} covers {_span(self.times[0], self.times[-1])}, but {_span(first, last)} is needed."
        holes = np.flatnonzero((np.diff(known) > _LONGEST_STEP) & (known[1:] > first) & (known[:-1] < last))
        return f"{self.source} has no position from {_span(*known[holes[0] : holes[0] + 2])}." if len(holes) else None

    def _on_clock_of(self, start: float) -> Floats:
        at_first, at_start = leap_seconds(np.array([self.times[0], start]))
        return self.times - float(at_start - at_first)


def _span(first: float, last: float) -> str:
    return " to ".join(str(np.datetime64("2000-01-01") + np.timedelta64(int(end), "s")) for end in (first, last))
