"""The calibration of each accelerometer's own quadratic factor, by moving its test mass along the sensitive axis x.

A sensor with the quadratic factor K reads Γ + K Γ² for an acceleration Γ. So a mass that oscillates at the frequency
f_mass gives a second harmonic at 2 f_mass. That measures K21 = k2c + k2d for the inner mass, or K22 = k2c − k2d for the
outer. k2d is known from another session, in which the whole satellite oscillates, so the parameter fitted here is k2c.

Each class below is a `Calibration`. Its `pattern` matches the names of the sessions (uninterrupted measurements) that
serve it. Its `parameters` map what it estimates to the precision, in SI units, that Bergé et al. (arXiv:2012.06484)
require. Its `manoeuvre` is what the simulator does for it: a session's name, its length in orbits, and the motion.
That paper requires no precision of k2c, so its requirement on k2d is used.
"""

from typing import ClassVar

from attrs import frozen

from microscope_calibrations.excitation import (
    Precisions,
    RecognisedByName,
    X,
    mass_oscillation,
    measure_excitation_frequency,
    sinusoid_regressors,
)
from microscope_core import Combination, Manoeuvre, Plan, Session

# The smallest amplitude of the mass's motion that counts as an excitation, in m. It is 1 % of the nominal one.
_LEAST_DISPLACEMENT = 1e-7


def _plan_second_harmonic(session: Session, derived_name: str, k2d_sign: float) -> Plan:
    """Return a plan to fit at f_mass and 2 f_mass, and to report k2c + `k2d_sign` × k2d as `derived_name`.

    Raise InputError if no mass oscillates along x.
    """
    f_mass = measure_excitation_frequency(session, "displacement", X, _LEAST_DISPLACEMENT)
    return Plan(
        {"f_mass": f_mass, "2 f_mass": 2 * f_mass},
        # The signal at f_mass holds the electrostatic stiffness, which the analysis does not model, so it is left free.
        nuisance=sinusoid_regressors(session, f_mass, "f_mass"),
        derived={derived_name: Combination({"k2c": 1.0, "k2d": k2d_sign}, "s²/m")},
    )


@frozen
class InnerQuadratic(RecognisedByName):
    """k2c, from K21 while the inner mass oscillates along x."""

    pattern: ClassVar = "CAL_K21xx"
    parameters: ClassVar[Precisions] = {"k2c": 250.0}
    manoeuvre: ClassVar = Manoeuvre("CAL_K21xx_02", 10, inner=mass_oscillation(X))

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit the second harmonic, and to report K21 as `k2_inner`."""
        return _plan_second_harmonic(session, "k2_inner", k2d_sign=1.0)


@frozen
class OuterQuadratic(RecognisedByName):
    """k2c, from K22 while the outer mass oscillates along x."""

    pattern: ClassVar = "CAL_K22xx"
    parameters: ClassVar[Precisions] = {"k2c": 250.0}
    manoeuvre: ClassVar = Manoeuvre("CAL_K22xx_02", 10, outer=mass_oscillation(X))

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit the second harmonic, and to report K22 as `k2_outer`."""
        return _plan_second_harmonic(session, "k2_outer", k2d_sign=-1.0)
