"""A session's frequencies, measured from its own signals."""

import math
from collections.abc import Mapping

import numpy as np

from microscope_core.data.session import Session
from microscope_core.environment.kepler import frequency_at, is_earth_orbit, is_mission_orbit
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.numerics.lines import strongest_line

# Enough samples of |g| to tell the orbit.
_ORBIT_SAMPLES = 2000
# In cycles. Samples that are this far apart still follow a sinusoid; the rest of a longer gap does not count.
_LONGEST_BRIDGED_GAP = 0.5


def measured_frequencies(session: Session) -> dict[str, float]:
    """f_spin from the mean Ω, f_EP from g along x, and f_orb = f_EP − f_spin, in Hz; only those that it shows.

    On another orbit than MICROSCOPE's there is always an f_orb, if only from |g|.
    """
    found = {}
    if other := _other_orbit(session):
        found["f_orb"] = other
    expected = other or ORBITAL_FREQUENCY
    spin = 0.0
    if "omega" in session:
        spin = float(np.linalg.norm(session["omega"].mean(axis=1, where=session.valid))) / (2 * np.pi)
    # A rocking satellite has a small mean rotation too.
    if spin > 0.1 * expected:
        found["f_spin"] = spin
    if "gravity" in session and (line := strongest_line(session["gravity"][0], session.valid, session.fs)).share > 0.5:
        found["f_EP"] = line.frequency
        orbital = abs(line.frequency - found.get("f_spin", 0.0))
        if abs(orbital / expected - 1) < 0.05:
            found["f_orb"] = orbital
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _other_orbit(session: Session) -> float | None:
    """Its frequency by Kepler's law, in Hz; None on MICROSCOPE's own."""
    if "gravity" not in session or not len(observed := np.flatnonzero(session.valid)):
        return None
    sizes = np.linalg.norm(session["gravity"][:, observed[:: len(observed) // _ORBIT_SAMPLES + 1]], axis=0)
    ends = np.quantile(sizes, [0.05, 0.95])
    return frequency_at(sizes[sizes > 0]) if is_earth_orbit(*ends) and not is_mission_orbit(*ends) else None


def count_cycles(session: Session, lines: Mapping[str, float]) -> float:
    """Return how many cycles of its slowest signal a segment's valid samples reach over.

    Gaps that are short beside a period cost precision, but they lose no cycle.
    """
    if not lines:
        return math.inf
    frequency = min(lines.values())
    steps = np.diff(np.flatnonzero(session.valid)) * frequency / session.fs
    return float(np.minimum(steps, _LONGEST_BRIDGED_GAP).sum())


def samples_per_orbit(session: Session, frequencies: Mapping[str, float]) -> float:
    return session.fs / frequencies.get("f_orb", ORBITAL_FREQUENCY)
