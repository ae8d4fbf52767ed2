"""Identifying a measurement session from the global attributes of one of the mission's NetCDF files.

A session's folder has a name such as Session_380_EPR_V3_SUREF, which gives its number, its kind and its instrument
(SUEP or SUREF). If a delivery has no such folder, this module builds the name from the attributes. If it has one, this
module checks that the attributes agree with it.

The attributes' names come from the description of the deliveries by CNES, the mission's operator. We have not seen
their values, so several spellings are understood.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from microscope_core.errors import InputError
from microscope_core.io.files.containers import contents_of
from microscope_core.io.mission import names

# The texts, in lower case, that are taken to mean that an attribute has no value.
_NO_VALUE = {"", "none", "na", "n/a", "null", "-", "undefined"}


def session_name_in(path: Path) -> str | None:
    """Return the session's name that a file's attributes imply, or None unless it is a .nc with a session's number."""
    if path.suffix.lower() != ".nc":
        return None
    attributes = {key.lower(): value for key, value in contents_of(path).attributes.items()}

    def name_part(key: str) -> str:
        """Return an attribute's value in ASCII letters, digits and underscores, or "" if it has no value."""
        value = attributes.get(key.lower(), "")
        text = f"{value:g}" if isinstance(value, float) else value
        if text.lower() in _NO_VALUE:
            return ""
        return re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")

    number = re.search(r"\d+", name_part("NumSession"))
    if not number:
        return None
    kind = _session_kind(
        name_part("SessionType"), name_part("SessionSubType"), name_part("RotateMod"), name_part("CalParam")
    )
    return _join_parts("Session", str(int(number[0])), kind, _active_unit(name_part("ActiveSU")))


def check_same_session(name: str, number: int | None, paths: Iterable[Path]) -> None:
    """Raise InputError if any of these files gives another number or instrument than the session `name` has.

    number: the session's number, or None if its name has none.
    """
    for path in paths:
        name_in_file = session_name_in(path)
        if not name_in_file:
            continue
        number_in_file = int(name_in_file.split("_")[1])
        units = {names.unit_of(name_in_file), names.unit_of(name)} - {None}
        if number not in (None, number_in_file) or len(units) > 1:
            raise InputError(f"{path} says that it is of {name_in_file}, but is filed under {name}. Move it.")


def _active_unit(active: str) -> str:
    """Return "SUEP" if the value of `ActiveSU` contains EP, "SUREF" if it contains REF, and "" if both or neither."""
    matches = [unit for unit in names.UNITS if unit.removeprefix("SU") in active.upper()]
    return matches[0] if len(matches) == 1 else ""


def _session_kind(session_type: str, subtype: str, rotation_mode: str, calibrated_parameter: str) -> str:
    """Return the middle of a session's name as the mission's timeline writes it, from the values of four attributes.

    A calibration gives CAL and its parameter, as in CAL_K1dx. A test of the equivalence principle gives EPR if the
    satellite rotates or EPI if it is inertial, and then the rotation mode, as in EPR_V3. Any other session gives its
    type and subtype.
    """
    words = f"{session_type}_{subtype}".upper().split("_")
    if words[0].startswith("CAL"):
        # The parameter may be in its own attribute, in the subtype, or at the end of the type.
        parameter = _without_cal_prefix(calibrated_parameter) or _without_cal_prefix(subtype)
        return _join_parts("CAL", parameter or session_type.partition("_")[2])
    if {"EP", "EPR", "EPI"} & set(words):
        is_inertial = "EPI" in words or "INERT" in f"{subtype}{rotation_mode}".upper()
        return f"{'EPI' if is_inertial else 'EPR'}_{rotation_mode or 0}"
    return _join_parts(session_type, subtype)


def _without_cal_prefix(text: str) -> str:
    """Return `text` without a leading "CAL_", or "" if it is only "CAL"."""
    return re.sub("^CAL(_|$)", "", text, flags=re.IGNORECASE)


def _join_parts(*parts: str) -> str:
    """Return the parts that are not empty, joined by underscores."""
    return "_".join(part for part in parts if part)
