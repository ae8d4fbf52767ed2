"""How to recognise and fit the sessions (uninterrupted measurements) that test the equivalence principle, or EP.

A violation would add δ_x g_x + δ_z g_z to the difference of the two accelerometers. δ_x is the Eötvös parameter, and
δ_z is a check that should be near zero. The Earth's gravity g turns in the instrument's frame at f_EP, the sum of the
orbital and the spin frequency. To the pipeline this test is one more `Calibration`, under the name "ep".
"""

import re
from collections.abc import Mapping
from typing import ClassVar

from attrs import frozen

from microscope_core.data.calibration import Manoeuvre, Plan
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.numerics.lines import strongest_line

# The strongest sinusoid must hold at least this fraction of the variance of g_x. In sound data it holds nearly all.
_LEAST_VARIANCE_FRACTION = 0.5


@frozen
class EquivalenceTest:
    """δ_x and δ_z, from the Earth's gravity turning at f_EP in the instrument frame.

    parameters: what the session estimates. None means that no particular precision is required.
    manoeuvre: what the simulator does by default: 20 orbits at the faster spin rate, 17.5 turns per orbit.
    """

    parameters: ClassVar[Mapping[str, float | None]] = {"delta_x": None, "delta_z": None}
    manoeuvre: ClassVar = Manoeuvre("EPR_V3DFIS1_01", 20, spin=17.5)

    def recognises(self, name: str) -> bool:
        """Return whether a session's name marks an EP test, with the satellite rotating (EPR) or inertial (EPI)."""
        return bool(re.search(r"(^|_)EP[RI]_", name, re.IGNORECASE))

    def plan(self, session: Session) -> Plan:
        """Return a plan to fit around f_EP, which is measured from g_x. Raise InputError if g_x does not oscillate."""
        line = strongest_line(session["gravity"][0], session.valid, session.fs)
        if line.share < _LEAST_VARIANCE_FRACTION:
            raise InputError(
                f"{session.name} should show gravity turning along x, but that channel has no such line. "
                "Check its files and that it spans at least two turns, or leave it out in a campaign file."
            )
        return Plan({"f_EP": line.frequency})
