"""From a Session to files in the mission's format."""

from pathlib import Path
from typing import Literal

import numpy as np
from scipy.constants import zero_Celsius

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.session import Session
from microscope_core.io.mission import names
from microscope_core.io.mission.channels import write_channel

Level = Literal["N2a", "N1a"]

_LEVEL_FOLDERS = {"N2a": "N2a_01_L_SCA_G_0050", "N1a": "N1a_01"}
_HOUSEKEEPING_STEP = 1.0  # s


def write_session(campaign: Path, session: Session, level: Level = "N2a") -> Path:
    """Write a session that has all three axes of the difference into the folder `campaign`; return its own folder."""
    folder = campaign / session.name / _LEVEL_FOLDERS[level] / (names.unit_of(session.name) or names.UNITS[0])
    dates = np.rint(1000 * (session.start + session.times)).astype(np.int64)

    def write(files: tuple[str, ...], rows: Floats, dated: str, masked: bool = False) -> None:
        for name, values in zip(files, rows, strict=True):
            up = "../" * name.count("/")
            write_channel(
                folder / f"{name}.bin", values, f"{up}{dated}.bin", f"{up}{names.MASK}.bin" if masked else None
            )

    def thinned(step: float, dated: str) -> Indices:
        kept = np.unique(np.r_[0 : len(session) : max(1, round(step * session.fs)), len(session) - 1])
        write_channel(folder / f"{dated}.bin", dates[kept])
        return kept

    for dated in (names.DATES, names.MODEL_DATES):
        write_channel(folder / f"{dated}.bin", dates)
    write_channel(folder / f"{names.MASK}.bin", session.valid.astype(np.int8), f"{names.DATES}.bin")
    half_difference = np.vstack([session["half_difference"], session["half_difference_yz"]])
    if level == "N2a":
        write(names.HALF_DIFFERENCE, half_difference, names.DATES, masked=True)
        write(names.COMMON, session["common"], names.DATES, masked=True)
    else:
        for sign, files in zip((1, -1), names.ACCELERATION.values(), strict=True):
            write(files, session["common"] + sign * half_difference, names.DATES, masked=True)
    for channel, files in names.MODEL.items():
        if channel in session:
            write(files, session[channel], names.MODEL_DATES)
    if "attitude" in session:
        write(names.QUATERNION, session["attitude"], names.MODEL_DATES)
    if "displacement" in session:
        kept = thinned(_HOUSEKEEPING_STEP, "datation_position")
        inner = session["inner_position"][:, kept] if "inner_position" in session else np.zeros((3, len(kept)))
        write(names.POSITION["IS1"], inner, "datation_position")
        write(names.POSITION["IS2"], inner + session["displacement"][:, kept], "datation_position")
    if "temperatures" in session:
        probes = session["temperatures"][:, thinned(_HOUSEKEEPING_STEP, "datation_temperature")] - zero_Celsius
        write(tuple(f"{names.TEMPERATURE}{n + 1}" for n in range(len(probes))), probes, "datation_temperature")
    return campaign / session.name
