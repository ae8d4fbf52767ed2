"""a_c12 and a_c13, from the Coriolis acceleration 2 (a_c12 Δ̇z − a_c13 Δ̇y) Ωx of a moving mass."""

from typing import ClassVar

from attrs import frozen

from microscope_calibrations.excitation import (
    NamedSessions,
    Precisions,
    X,
    Y,
    Z,
    excitation_frequency,
    free_line,
    move,
    rock,
)
from microscope_core import Manoeuvre, Plan, Session


def _sidebands(session: Session, axis: int) -> Plan:
    mass = excitation_frequency(session, "displacement", axis, least=1e-7)
    angular = excitation_frequency(session, "omega", X, least=4e-6)
    lines = {"f_mass − f_angular": abs(mass - angular), "f_mass": mass, "f_mass + f_angular": mass + angular}
    # The line at f_mass also holds stiffness and cross-talk, which no term models.
    return Plan(lines, nuisance=free_line(session, mass, "f_mass"))


@frozen
class AlignmentY(NamedSessions):
    """a_c12, while the satellite rocks about x and a mass oscillates along z."""

    pattern: ClassVar = "CAL_tetacZ"
    parameters: ClassVar[Precisions] = {"a_c12": 9e-4}
    manoeuvre: ClassVar = Manoeuvre("CAL_tetacZIS2_01", 10, rock=rock(X), outer=move(Z))

    def plan(self, session: Session) -> Plan:
        return _sidebands(session, Z)


@frozen
class AlignmentZ(NamedSessions):
    """a_c13, while the satellite rocks about x and a mass oscillates along y."""

    pattern: ClassVar = "CAL_tetacY"
    parameters: ClassVar[Precisions] = {"a_c13": 9e-4}
    manoeuvre: ClassVar = Manoeuvre("CAL_tetacYIS2_01", 10, rock=rock(X), outer=move(Y))

    def plan(self, session: Session) -> Plan:
        return _sidebands(session, Y)
