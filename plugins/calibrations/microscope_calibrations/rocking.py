"""Δ′y, from an angular oscillation of the satellite."""

from typing import ClassVar

from attrs import frozen

from microscope_calibrations.excitation import NamedSessions, Precisions, Z, excitation_frequency, rock
from microscope_core import Manoeuvre, Plan, Session


@frozen
class OffcentringY(NamedSessions):
    """Δ′y, from Ω̇z while the satellite rocks about z."""

    pattern: ClassVar = "CAL_deltaY"
    parameters: ClassVar[Precisions] = {"offcentring_y": 2e-6}
    manoeuvre: ClassVar = Manoeuvre("CAL_deltaYDFIS1_01", 5.07, rock=rock(Z))

    def plan(self, session: Session) -> Plan:
        return Plan({"f_angular": excitation_frequency(session, "omega_dot", Z, least=3e-8)})
