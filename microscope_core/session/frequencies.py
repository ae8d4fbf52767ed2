"""The characteristic frequencies of a session (one uninterrupted measurement), measured from its own channels.

- f_orb is the orbital frequency.
- f_spin is the rate at which the satellite spins, against its orbital motion.
- f_EP = f_orb + f_spin is the rate at which the Earth's gravity g turns in the instrument. A violation of the
  equivalence principle would show at this frequency.
"""

import math
from collections.abc import Mapping

import numpy as np

from microscope_core.data.session import Session
from microscope_core.environment.kepler import is_earth_orbit, is_mission_orbit, orbital_frequency_from_gravity
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.numerics.lines import strongest_line

# At most this many samples of |g| are used to recognise the orbit. |g| varies slowly, so more would add only time.
_ORBIT_SAMPLES = 2000
# The satellite counts as spinning from this multiple of f_orb. One that only rocks has a small mean rotation too.
_MIN_SPIN = 0.1
# g along x counts as a sinusoid if its strongest line holds more than this fraction of its variance.
_MIN_LINE_FRACTION = 0.5
# |f_EP − f_spin| is accepted as f_orb if it is within this fraction of the expected one. Otherwise the line in g comes
# from some other motion.
_ORBITAL_TOLERANCE = 0.05
# In cycles. Samples that are this far apart still follow a sinusoid (the Nyquist limit). The rest of a longer gap does
# not count towards a segment's cycles.
_MAX_COUNTED_GAP = 0.5


def measured_frequencies(session: Session) -> dict[str, float]:
    """Return those of "f_orb", "f_spin" and "f_EP" that the session shows, in Hz and in rising order.

    f_spin comes from the mean angular velocity, f_EP from the strongest line of g along x, and f_orb from their
    difference. On another orbit than MICROSCOPE's there is always an f_orb, if only from |g| by Kepler's third law.
    """
    frequencies = {}
    kepler_frequency = _frequency_of_other_orbit(session)
    if kepler_frequency:
        frequencies["f_orb"] = kepler_frequency
    expected_f_orb = kepler_frequency or ORBITAL_FREQUENCY
    if "omega" in session:
        spin = float(np.linalg.norm(session["omega"].mean(axis=1, where=session.valid))) / (2 * np.pi)
        if spin > _MIN_SPIN * expected_f_orb:
            frequencies["f_spin"] = spin
    if "gravity" in session:
        line = strongest_line(session["gravity"][0], session.valid, session.fs)
        if line.share > _MIN_LINE_FRACTION:
            frequencies["f_EP"] = line.frequency
            f_orb = abs(line.frequency - frequencies.get("f_spin", 0.0))
            if abs(f_orb / expected_f_orb - 1) < _ORBITAL_TOLERANCE:
                frequencies["f_orb"] = f_orb
    return dict(sorted(frequencies.items(), key=lambda item: item[1]))


def _frequency_of_other_orbit(session: Session) -> float | None:
    """Return the orbital frequency in Hz that |g| implies by Kepler's third law.

    Return None on MICROSCOPE's own orbit, and if g is absent or fits no orbit round the Earth.
    """
    if "gravity" not in session or not session.valid.any():
        return None
    valid_indices = np.flatnonzero(session.valid)
    stride = len(valid_indices) // _ORBIT_SAMPLES + 1
    magnitudes = np.linalg.norm(session["gravity"][:, valid_indices[::stride]], axis=0)
    low, high = np.quantile(magnitudes, [0.05, 0.95])
    if not is_earth_orbit(low, high) or is_mission_orbit(low, high):
        return None
    return orbital_frequency_from_gravity(magnitudes[magnitudes > 0])


def count_cycles(session: Session, lines: Mapping[str, float]) -> float:
    """Return how many cycles of the slowest of `lines` (Hz, by label) the valid samples span; infinity with no line.

    Gaps that are short beside a period cost precision, but they lose no cycle.
    """
    if not lines:
        return math.inf
    frequency = min(lines.values())
    cycles_between_samples = np.diff(np.flatnonzero(session.valid)) * frequency / session.fs
    return float(np.minimum(cycles_between_samples, _MAX_COUNTED_GAP).sum())


def samples_per_orbit(session: Session, frequencies: Mapping[str, float]) -> float:
    """Return the number of samples in one orbit. If `frequencies` has no f_orb, MICROSCOPE's own is taken."""
    return session.fs / frequencies.get("f_orb", ORBITAL_FREQUENCY)
