"""The calibration of a_c12 and a_c13, from the Coriolis acceleration of a moving test mass.

a_c12 and a_c13 are the small angles by which both accelerometers' sensitive axis x is tilted towards y and towards z.
The satellite rocks about x at the frequency f_angular, with the angular velocity Ωx, while one mass oscillates along y
or z at f_mass, with the velocity Δ̇. The Coriolis acceleration is perpendicular to x, so only the tilt lets it into the
accelerometers' difference, as 2 (a_c12 Δ̇z − a_c13 Δ̇y) Ωx. That product has sidebands at f_mass ± f_angular.

Each class below is a `Calibration`. Its `pattern` matches the names of the sessions (uninterrupted measurements) that
serve it. Its `parameters` map what it estimates to the precision, in SI units, that Bergé et al. (arXiv:2012.06484)
require. Its `manoeuvre` is what the simulator does for it: a session's name, its length in orbits, and the motion.
"""

from typing import ClassVar

from attrs import frozen

from microscope_calibrations.excitation import (
    Precisions,
    RecognisedByName,
    X,
    Y,
    Z,
    angular_oscillation,
    mass_oscillation,
    measure_excitation_frequency,
    sinusoid_regressors,
)
from microscope_core import Manoeuvre, Plan, Session

# The smallest amplitude of the mass's motion that counts as an excitation, in m. It is 1 % of the nominal one.
_LEAST_DISPLACEMENT = 1e-7
# The smallest amplitude of Ωx that counts as an excitation, in rad/s. It is 1 % of the nominal one.
_LEAST_ANGULAR_VELOCITY = 4e-6


def _plan_sidebands(session: Session, axis: int) -> Plan:
    """Return a plan to fit the two sidebands, for a mass that moves along `axis`.

    Raise InputError if the session lacks either oscillation.
    """
    f_mass = measure_excitation_frequency(session, "displacement", axis, _LEAST_DISPLACEMENT)
    f_angular = measure_excitation_frequency(session, "omega", X, _LEAST_ANGULAR_VELOCITY)
    lines = {"f_mass − f_angular": abs(f_mass - f_angular), "f_mass": f_mass, "f_mass + f_angular": f_mass + f_angular}
    # The signal at f_mass itself also holds the electrostatic stiffness and cross-talk between the axes, which the
    # analysis does not model. So its amplitude and phase are left free.
    return Plan(lines, nuisance=sinusoid_regressors(session, f_mass, "f_mass"))


@frozen
class AlignmentY(RecognisedByName):
    """a_c12, while the satellite rocks about x and a mass oscillates along z."""

    pattern: ClassVar = "CAL_tetacZ"
    parameters: ClassVar[Precisions] = {"a_c12": 9e-4}
    manoeuvre: ClassVar = Manoeuvre("CAL_tetacZIS2_01", 10, rock=angular_oscillation(X), outer=mass_oscillation(Z))

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit the sidebands of the motion along z."""
        return _plan_sidebands(session, Z)


@frozen
class AlignmentZ(RecognisedByName):
    """a_c13, while the satellite rocks about x and a mass oscillates along y."""

    pattern: ClassVar = "CAL_tetacY"
    parameters: ClassVar[Precisions] = {"a_c13": 9e-4}
    manoeuvre: ClassVar = Manoeuvre("CAL_tetacYIS2_01", 10, rock=angular_oscillation(X), outer=mass_oscillation(Y))

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit the sidebands of the motion along y."""
        return _plan_sidebands(session, Y)
