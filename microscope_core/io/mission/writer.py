"""Writing a simulated measurement session as files in the mission's format, so that it is read back like real data.

The files go into <session's name>/<processing level>/<instrument>/. Each component of each recorded quantity gets a
.bin file, whose header names the files of its dates and of its mask. `names.py` lists the files' names, and
`channels.py` gives their layout.
"""

from pathlib import Path
from typing import Literal

import numpy as np
from scipy.constants import zero_Celsius

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.session import STANDARD_CHANNELS, Session
from microscope_core.io.mission import names
from microscope_core.io.mission.channels import write_channel

# The processing levels that can be written. N2a holds the half difference and the mean of the two sensors'
# accelerations, and N1a holds each sensor's own.
Level = Literal["N2a", "N1a"]

# The name of each level's folder, as in the mission's archive.
_LEVEL_FOLDERS = {"N2a": "N2a_01_L_SCA_G_0050", "N1a": "N1a_01"}
# In s, the time between the written positions and temperatures. The mission sampled the positions at 1 Hz.
_HOUSEKEEPING_STEP = 1.0


def write_session(campaign: Path, session: Session, level: Level = "N2a") -> Path:
    """Write a session into the folder `campaign`, and return the session's own folder there.

    The session must have the half difference along all three axes, and the common mode (the sensors' mean).
    """
    unit = names.unit_of(session.name) or names.UNITS[0]
    folder = campaign / session.name / _LEVEL_FOLDERS[level] / unit
    dates = np.rint(1000 * (session.start + session.times)).astype(np.int64)  # in ms
    for dates_name in (names.DATES, names.MODEL_DATES):
        write_channel(folder / f"{dates_name}.bin", dates)
    write_channel(folder / f"{names.MASK}.bin", session.valid.astype(np.int8), f"{names.DATES}.bin")

    half_difference = np.vstack([session["half_difference"], session["half_difference_yz"]])
    if level == "N2a":
        _write_rows(folder, names.HALF_DIFFERENCE, half_difference, names.DATES, masked=True)
        _write_rows(folder, names.COMMON, session["common"], names.DATES, masked=True)
    else:
        for sign, files in zip((1, -1), names.ACCELERATION.values(), strict=True):
            _write_rows(folder, files, session["common"] + sign * half_difference, names.DATES, masked=True)
    for channel, files in names.MODEL.items():
        if channel in session:
            _write_rows(folder, files, session[channel], names.MODEL_DATES)
    if "attitude" in session:
        _write_rows(folder, names.QUATERNION, session["attitude"], names.MODEL_DATES)

    if "displacement" in session:
        samples = _housekeeping_samples(session)
        write_channel(folder / "datation_position.bin", dates[samples])
        inner = session["inner_position"][:, samples] if "inner_position" in session else np.zeros((3, len(samples)))
        _write_rows(folder, names.POSITION["IS1"], inner, "datation_position")
        _write_rows(folder, names.POSITION["IS2"], inner + session["displacement"][:, samples], "datation_position")
    if "temperatures" in session:
        samples = _housekeeping_samples(session)
        write_channel(folder / "datation_temperature.bin", dates[samples])
        celsius = session["temperatures"][:, samples] - zero_Celsius
        probe_files = tuple(f"{names.TEMPERATURE}{index + 1}" for index in range(len(celsius)))
        _write_rows(folder, probe_files, celsius, "datation_temperature")
    for name in session.channels.keys() - STANDARD_CHANNELS.keys():
        rows = np.atleast_2d(session[name])
        _write_rows(folder, further_file_stems(name, len(rows)), rows, names.DATES)
    return campaign / session.name


def further_file_stems(channel: str, components: int) -> tuple[str, ...]:
    """Return the names, without the suffix .bin, of the files to which a further channel's components are written."""
    return tuple(f"further/{channel}_{index + 1}" for index in range(components))


def _write_rows(folder: Path, files: tuple[str, ...], rows: Floats, dates_name: str, *, masked: bool = False) -> None:
    """Write each of `rows` to the .bin file in `folder` that `files` names.

    dates_name: the name of the file of their dates, which is directly in `folder`.
    masked: whether their headers also refer to the accelerations' mask.
    """
    for name, values in zip(files, rows, strict=True):
        # A name such as IS1/AccelerationX is in a subfolder, from which its header's paths must lead back up.
        to_folder = "../" * name.count("/")
        mask = f"{to_folder}{names.MASK}.bin" if masked else None
        write_channel(folder / f"{name}.bin", values, f"{to_folder}{dates_name}.bin", mask)


def _housekeeping_samples(session: Session) -> Indices:
    """Return the indices of the samples at which positions and temperatures are written.

    The last sample is always among them, so that interpolating between them covers the whole session.
    """
    stride = max(1, round(_HOUSEKEEPING_STEP * session.fs))
    return np.unique(np.r_[0 : len(session) : stride, len(session) - 1])
