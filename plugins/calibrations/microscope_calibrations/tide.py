"""The calibration of the offcentrings Δ′x and Δ′z, from the Earth's gravity gradient.

Δ′ is the vector between the centres of the two test masses. The gravity gradient T adds T_xx Δ′x + T_xz Δ′z to the
difference of the two accelerometers along x. The Earth's gravity turns in the instrument at the frequency f_EP, and
these two components of T oscillate in quadrature at 2 f_EP. So they need no special manoeuvre, and are measured in the
tests of the equivalence principle (EP) themselves, whose signal lies at f_EP.

Each class below is a `Calibration`. Its `pattern` matches the names of the sessions (uninterrupted measurements) that
serve it. Its `parameters` map what it estimates to the precision, in SI units, that Bergé et al. (arXiv:2012.06484)
require. Its `manoeuvre` is what the simulator does for it: a session's name, its length in orbits, and the motion.
"""

from typing import ClassVar

from attrs import frozen

from microscope_calibrations.excitation import Precisions, RecognisedByName
from microscope_core import InputError, Manoeuvre, Plan, Session
from microscope_core.numerics import strongest_line

# The strongest sinusoid must hold at least this fraction of the variance of T_xx. In sound data it holds nearly all.
_LEAST_VARIANCE_FRACTION = 0.5


class _FromGravityGradient(RecognisedByName):
    """The base of both calibrations, which use any EP session, whether rotating (EPR) or inertial (EPI)."""

    pattern = "EP[RI]_"
    manoeuvre: ClassVar = Manoeuvre("EPR_V3DFIS1_01", 20, spin=17.5)

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit at 2 f_EP, as measured from T_xx. Raise InputError if T_xx does not oscillate."""
        line = strongest_line(session["gradient"][0], session.valid, session.fs)
        if line.share < _LEAST_VARIANCE_FRACTION:
            raise InputError(
                f"{session.name} should show the gravity gradient T_xx turning at 2 f_EP, but that channel has no "
                "such line. Check its files, or leave the session out in a campaign file."
            )
        return Plan({"2 f_EP": line.frequency})


@frozen
class OffcentringX(_FromGravityGradient):
    """Δ′x, from the gravity gradient T_xx at 2 f_EP; it needs no manoeuvre."""

    parameters: ClassVar[Precisions] = {"offcentring_x": 1e-7}


@frozen
class OffcentringZ(_FromGravityGradient):
    """Δ′z, from the gravity gradient T_xz at 2 f_EP; it needs no manoeuvre."""

    parameters: ClassVar[Precisions] = {"offcentring_z": 1e-7}
