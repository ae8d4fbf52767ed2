"""The sessions that test the equivalence principle."""

import re
from collections.abc import Mapping
from typing import ClassVar

from attrs import frozen

from microscope_core.data.calibration import Manoeuvre, Plan
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.numerics.lines import strongest_line


@frozen
class EquivalenceTest:
    """δ_x and δ_z, from the Earth's gravity turning at f_EP in the instrument frame."""

    parameters: ClassVar[Mapping[str, float | None]] = {"delta_x": None, "delta_z": None}
    manoeuvre: ClassVar = Manoeuvre("EPR_V3DFIS1_01", 20, spin=17.5)

    def recognises(self, name: str) -> bool:
        return bool(re.search(r"(^|_)EP[RI]_", name, re.IGNORECASE))

    def plan(self, session: Session) -> Plan:
        line = strongest_line(session["gravity"][0], session.valid, session.fs)
        if line.share < 0.5:
            raise InputError(
                f"{session.name} should show gravity turning along x, but that channel has no such line. "
                "Check its files and that it spans at least two turns, or leave it out in a campaign file."
            )
        return Plan({"f_EP": line.frequency})
