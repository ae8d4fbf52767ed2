"""Δ′x and Δ′z, from the gravity gradient at 2 f_EP in the EP sessions."""

from typing import ClassVar

from attrs import frozen

from microscope_calibrations.excitation import NamedSessions, Precisions
from microscope_core import InputError, Manoeuvre, Plan, Session
from microscope_core.numerics import strongest_line


class _Tide(NamedSessions):
    pattern = "EP[RI]_"
    manoeuvre: ClassVar = Manoeuvre("EPR_V3DFIS1_01", 20, spin=17.5)

    def plan(self, session: Session) -> Plan:
        line = strongest_line(session["gradient"][0], session.valid, session.fs)
        if line.share < 0.5:
            raise InputError(
                f"{session.name} should show the gravity gradient T_xx turning at 2 f_EP, but that channel has no "
                "such line. Check its files, or leave the session out in a campaign file."
            )
        return Plan({"2 f_EP": line.frequency})


@frozen
class OffcentringX(_Tide):
    """Δ′x, from S_xx at 2 f_EP; no manoeuvre."""

    parameters: ClassVar[Precisions] = {"offcentring_x": 1e-7}


@frozen
class OffcentringZ(_Tide):
    """Δ′z, from S_xz at 2 f_EP; no manoeuvre."""

    parameters: ClassVar[Precisions] = {"offcentring_z": 1e-7}
