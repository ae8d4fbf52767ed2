"""Each mass's own quadratic factor, from the second harmonic of its oscillation along x.

The session measures K21 = k2c + k2d or K22 = k2c − k2d. With k2d known from the satellite's oscillation, that is k2c.
The paper requires no precision of k2c, so that of K2d stands for it.
"""

from typing import ClassVar

from attrs import frozen

from microscope_calibrations.excitation import NamedSessions, Precisions, X, excitation_frequency, free_line, move
from microscope_core import Combination, Manoeuvre, Plan, Session


def _harmonic(session: Session, name: str, sign: float) -> Plan:
    mass = excitation_frequency(session, "displacement", X, least=1e-7)
    return Plan(
        {"f_mass": mass, "2 f_mass": 2 * mass},
        nuisance=free_line(session, mass, "f_mass"),
        derived={name: Combination({"k2c": 1.0, "k2d": sign}, "s²/m")},
    )


@frozen
class InnerQuadratic(NamedSessions):
    """k2c, from K21 while the inner mass oscillates along x."""

    pattern: ClassVar = "CAL_K21xx"
    parameters: ClassVar[Precisions] = {"k2c": 250.0}
    manoeuvre: ClassVar = Manoeuvre("CAL_K21xx_02", 10, inner=move(X))

    def plan(self, session: Session) -> Plan:
        return _harmonic(session, "k2_inner", 1.0)


@frozen
class OuterQuadratic(NamedSessions):
    """k2c, from K22 while the outer mass oscillates along x."""

    pattern: ClassVar = "CAL_K22xx"
    parameters: ClassVar[Precisions] = {"k2c": 250.0}
    manoeuvre: ClassVar = Manoeuvre("CAL_K22xx_02", 10, outer=move(X))

    def plan(self, session: Session) -> Plan:
        return _harmonic(session, "k2_outer", -1.0)
