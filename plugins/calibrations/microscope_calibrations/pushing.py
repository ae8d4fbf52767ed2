"""a_d and K2d, from linear oscillations of the satellite."""

from typing import ClassVar

from attrs import frozen

from microscope_calibrations.excitation import NamedSessions, Precisions, X, Y, Z, excitation_frequency, push
from microscope_core import Combination, Manoeuvre, Plan, Session


def _push_frequency(session: Session, axis: int) -> float:
    return excitation_frequency(session, "common", axis, least=1e-9)


class _AlongX(NamedSessions):
    pattern = "CAL_K1dx"
    manoeuvre: ClassVar = Manoeuvre("CAL_K1dxDFIS1_01", 5.07, push=push(X))


@frozen
class ScaleFactor(_AlongX):
    """a_d11, from the common mode while the satellite oscillates along x.

    Also derives a′_d11 = a_d11 + k2d (m1 + m2) + k2c (m1 − m2), with m the sensors' mean accelerations.
    """

    parameters: ClassVar[Precisions] = {"a_d11": 1.5e-4}

    def plan(self, session: Session) -> Plan:
        coefficients = {
            "a_d11": 1.0,
            "k2d": 2 * float(session["common"][X][session.valid].mean()),
            "k2c": 2 * float(session["half_difference"][session.valid].mean()),
        }
        return Plan({"f_linear": _push_frequency(session, X)}, derived={"a_d11_prime": Combination(coefficients)})


@frozen
class DifferentialQuadratic(_AlongX):
    """K2d, from the second harmonic of the same oscillation along x."""

    parameters: ClassVar[Precisions] = {"k2d": 250.0}

    def plan(self, session: Session) -> Plan:
        return Plan({"2 f_linear": 2 * _push_frequency(session, X)})


@frozen
class MisalignmentY(NamedSessions):
    """a_d12, from the common mode while the satellite oscillates along y."""

    pattern: ClassVar = "CAL_tetadZ"
    parameters: ClassVar[Precisions] = {"a_d12": 5e-5}
    manoeuvre: ClassVar = Manoeuvre("CAL_tetadZDFIS1_01", 5.07, push=push(Y))

    def plan(self, session: Session) -> Plan:
        return Plan({"f_linear": _push_frequency(session, Y)})


@frozen
class MisalignmentZ(NamedSessions):
    """a_d13, from the common mode while the satellite oscillates along z."""

    pattern: ClassVar = "CAL_tetadY"
    parameters: ClassVar[Precisions] = {"a_d13": 5e-5}
    manoeuvre: ClassVar = Manoeuvre("CAL_tetadYDFIS1_01", 5.07, push=push(Z))

    def plan(self, session: Session) -> Plan:
        return Plan({"f_linear": _push_frequency(session, Z)})
