"""What a NetCDF file's global attributes say of its session.

The attributes' names are CNES's. Their values have not been seen, so several spellings are understood.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from microscope_core.errors import InputError
from microscope_core.io.files.containers import contents_of
from microscope_core.io.mission import names

_NO_VALUE = {"", "none", "na", "n/a", "null", "-", "undefined"}


def stated_name(path: Path) -> str | None:
    """A name such as Session_380_EPR_V3_SUREF; None for a file that is not NetCDF or gives no session's number."""
    if path.suffix.lower() != ".nc":
        return None
    attributes = {key.lower(): value for key, value in contents_of(path).attributes.items()}

    def word(key: str) -> str:
        value = attributes.get(key.lower(), "")
        text = f"{value:g}" if isinstance(value, float) else value
        return "" if text.lower() in _NO_VALUE else re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")

    if not (number := re.search(r"\d+", word("NumSession"))):
        return None
    kind = _kind(word("SessionType"), word("SessionSubType"), word("RotateMod"), word("CalParam"))
    return "_".join(filter(None, ["Session", str(int(number[0])), kind, _unit(word("ActiveSU"))]))


def check_stated(name: str, number: int | None, containers: Iterable[Path]) -> None:
    """Refuse a file that says that it is another session's."""
    for path in containers:
        if stated := stated_name(path):
            units = {names.unit_of(stated), names.unit_of(name)} - {None}
            if number not in (None, int(stated.split("_")[1])) or len(units) > 1:
                raise InputError(f"{path} says that it is of {stated}, but is filed under {name}. Move it.")


def _unit(active: str) -> str:
    found = [unit for unit in names.UNITS if unit.removeprefix("SU") in active.upper()]
    return found[0] if len(found) == 1 else ""


def _kind(kind: str, subkind: str, rotation: str, calibrated: str) -> str:
    """The middle of a session's name, as the mission's timeline writes it."""
    words = f"{kind}_{subkind}".upper().split("_")
    if words[0].startswith("CAL"):
        details = (re.sub("^CAL(_|$)", "", word, flags=re.IGNORECASE) for word in (calibrated, subkind))
        return "_".join(filter(None, ["CAL", next(filter(None, details), "") or kind.partition("_")[2]]))
    if {"EP", "EPR", "EPI"} & set(words):
        inertial = "EPI" in words or "INERT" in f"{subkind}{rotation}".upper()
        return f"{'EPI' if inertial else 'EPR'}_{rotation or 0}"
    return "_".join(filter(None, [kind, subkind]))
