"""The calibration of the offcentring Δ′y, from an angular oscillation of the satellite.

Δ′y is the distance along y between the centres of the two test masses. The satellite rocks about z at the frequency
f_angular, and its angular acceleration Ω̇z adds Δ′y Ω̇z to the difference of the two accelerometers along x.

The class below is a `Calibration`. Its `pattern` matches the names of the sessions (uninterrupted measurements) that
serve it. Its `parameters` map what it estimates to the precision, in SI units, that Bergé et al. (arXiv:2012.06484)
require. Its `manoeuvre` is what the simulator does for it: a session's name, its length in orbits, and the motion.
"""

from typing import ClassVar

from attrs import frozen

from microscope_calibrations.excitation import (
    Precisions,
    RecognisedByName,
    Z,
    angular_oscillation,
    measure_excitation_frequency,
)
from microscope_core import Manoeuvre, Plan, Session

# The smallest amplitude of Ω̇z that counts as an excitation, in rad/s². It is about 1 % of the nominal one.
_LEAST_ANGULAR_ACCELERATION = 3e-8


@frozen
class OffcentringY(RecognisedByName):
    """Δ′y, from Ω̇z while the satellite rocks about z."""

    pattern: ClassVar = "CAL_deltaY"
    parameters: ClassVar[Precisions] = {"offcentring_y": 2e-6}
    manoeuvre: ClassVar = Manoeuvre("CAL_deltaYDFIS1_01", 5.07, rock=angular_oscillation(Z))

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit at f_angular, as measured from Ω̇z. Raise InputError if the satellite does not rock."""
        f_angular = measure_excitation_frequency(session, "omega_dot", Z, _LEAST_ANGULAR_ACCELERATION)
        return Plan({"f_angular": f_angular})
