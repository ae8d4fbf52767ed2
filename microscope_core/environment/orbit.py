"""The satellite's position as a function of time, from which the gravity at the satellite is computed.

`SunSynchronous` is a Keplerian ellipse whose plane precesses once a year; it is the simulator's default orbit.
`TabulatedOrbit` interpolates the positions in an orbit file of CNES, the space agency that operated the satellite.
Times are UTC seconds since 2000-01-01. J2000 is the inertial frame of the mean equator and equinox of the year 2000.
"""

from typing import Protocol

import numpy as np
from attrs import frozen
from scipy.interpolate import make_interp_spline

from microscope_core.data.arrays import Floats
from microscope_core.environment.frames import DAY, celestial_to_terrestrial, leap_seconds
from microscope_core.errors import InputError

# In Hz, the nominal orbital frequency, from CNES's files. The analysis measures it wherever the data allow.
ORBITAL_FREQUENCY = 1.6818e-4
# In s, the longest step between tabulated positions that is interpolated: a tenth of an orbit, across which the spline
# is still good to metres. CNES gives a position each minute.
_LONGEST_STEP = 600.0
# In degrees, the Sun's mean longitude on 2000-01-01.
_SUN_LONGITUDE_AT_EPOCH = 280.0
# In s, the tropical year, in which the Sun's longitude goes round once.
_YEAR = 365.2422 * DAY


class Orbit(Protocol):
    """Anything that gives the satellite's position at any time."""

    def position(self, times: Floats) -> Floats:
        """Return the positions in J2000 at the n `times`, in m, shape (n, 3)."""
        ...


@frozen
class SunSynchronous:
    """MICROSCOPE's mean orbit, with the elements in CNES's files.

    The ellipse keeps its shape, and its perigee stays 90° past the ascending node. The node follows the mean Sun, 90°
    to its east, so that the satellite always crosses the equator northwards at dusk.

    semi_major_axis: in m.
    eccentricity: must be small, because Kepler's equation is solved in a fixed number of iterations.
    inclination: in rad.
    """

    semi_major_axis: float = 7088.04e3
    eccentricity: float = 1.18e-3
    inclination: float = float(np.radians(98.235))

    def position(self, times: Floats) -> Floats:
        """Return the positions in J2000 at the n `times`, in m, shape (n, 3)."""
        mean_anomaly = 2 * np.pi * (ORBITAL_FREQUENCY * times % 1)
        # Solve Kepler's equation by fixed-point iteration. At this eccentricity, each iteration gains three digits.
        eccentric_anomaly = mean_anomaly
        for _ in range(5):
            eccentric_anomaly = mean_anomaly + self.eccentricity * np.sin(eccentric_anomaly)
        # These are the coordinates in the orbit's plane, towards the perigee and towards the ascending node.
        to_perigee = self.semi_major_axis * (np.cos(eccentric_anomaly) - self.eccentricity)
        to_node = -self.semi_major_axis * np.sqrt(1 - self.eccentricity**2) * np.sin(eccentric_anomaly)
        node_longitude = np.radians(_SUN_LONGITUDE_AT_EPOCH + 90.0) + 2 * np.pi * times / _YEAR
        # This is the coordinate in the equator's plane, at right angles to the line of nodes.
        across_nodes = to_perigee * np.cos(self.inclination)
        return np.column_stack(
            [
                to_node * np.cos(node_longitude) - across_nodes * np.sin(node_longitude),
                to_node * np.sin(node_longitude) + across_nodes * np.cos(node_longitude),
                to_perigee * np.sin(self.inclination),
            ]
        )


@frozen(eq=False)
class TabulatedOrbit:
    """An orbit that is given as a table of n positions, and is interpolated by a spline of degree 7.

    times: in s, shape (n,). The first is in UTC. The others add the true elapsed time, including any leap second.
    positions: in m, shape (n, 3).
    earth_fixed: whether the positions are in Earth-fixed axes. Otherwise they are in J2000.
    source: the name of the orbit's file, for messages.
    """

    times: Floats
    positions: Floats
    earth_fixed: bool
    source: str

    def position(self, times: Floats) -> Floats:
        """Return the positions in J2000 at the m `times`, in m, shape (m, 3).

        The earliest time is in UTC, and the others add the true elapsed time, as the instrument's clock does.
        Raises InputError if the table does not cover them.
        """
        table_times = self._times_on_clock_set_at(times.min())
        if fault := self.coverage_fault(times.min(), times.max()):
            raise InputError(f"{fault} Check the dates and their epoch.")
        positions = self.positions
        if self.earth_fixed:
            positions = np.einsum("nji,nj->ni", celestial_to_terrestrial(table_times), positions)
        return make_interp_spline(table_times, positions, k=7)(times)

    def coverage_fault(self, first: float, last: float) -> str | None:
        """Return a sentence that says why the table does not cover the times `first` to `last`, or None if it does."""
        table_times = self._times_on_clock_set_at(first)
        if first < table_times[0] or last > table_times[-1]:
            covered = _format_span(self.times[0], self.times[-1])
            return f"{self.source} covers {covered}, but {_format_span(first, last)} is needed."
        is_needed = (table_times[1:] > first) & (table_times[:-1] < last)
        gaps = np.flatnonzero((np.diff(table_times) > _LONGEST_STEP) & is_needed)
        if not len(gaps):
            return None
        return f"{self.source} has no position from {_format_span(table_times[gaps[0]], table_times[gaps[0] + 1])}."

    def _times_on_clock_set_at(self, start: float) -> Floats:
        """Return the table's times as a uniform clock would show them if it agreed with UTC at the time `start`."""
        leaps_at_table_start, leaps_at_start = leap_seconds(np.array([self.times[0], start]))
        return self.times - float(leaps_at_start - leaps_at_table_start)


def _format_span(first: float, last: float) -> str:
    """Return two times as text, such as "2016-12-31T23:55:00 to 2017-01-01T00:15:00"."""
    return " to ".join(str(np.datetime64("2000-01-01") + np.timedelta64(int(end), "s")) for end in (first, last))
