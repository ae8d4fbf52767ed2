"""A session's frequencies, measured from its own signals."""

from collections.abc import Mapping

import numpy as np

from microscope_core.data.session import Session
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.numerics.lines import strongest_line


def measured_frequencies(session: Session) -> dict[str, float]:
    """f_spin from the mean Ω, f_EP from g along x, and f_orb = f_EP − f_spin, in Hz; only those that it shows."""
    found = {}
    spin = 0.0
    if "omega" in session:
        spin = float(np.linalg.norm(session["omega"].mean(axis=1, where=session.valid))) / (2 * np.pi)
    # A rocking satellite has a small mean rotation too.
    if spin > 0.1 * ORBITAL_FREQUENCY:
        found["f_spin"] = spin
    if "gravity" in session and (line := strongest_line(session["gravity"][0], session.valid, session.fs)).share > 0.5:
        found["f_EP"] = line.frequency
        orbital = abs(line.frequency - found.get("f_spin", 0.0))
        if abs(orbital / ORBITAL_FREQUENCY - 1) < 0.05:
            found["f_orb"] = orbital
    return dict(sorted(found.items(), key=lambda item: item[1]))


def samples_per_orbit(session: Session, frequencies: Mapping[str, float]) -> float:
    return session.fs / frequencies.get("f_orb", ORBITAL_FREQUENCY)
