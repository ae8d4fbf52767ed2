"""Telling the user why cached fits could not be reused.

A cache key is one hash, and does not show which of its ingredients has changed. So the cache's folder also holds a
record of the last run, with a separate digest of each segment's data, of each setting, of the methods and of the code.
A segment is a measurement session, or the part of one that is fitted in one piece.
"""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path

from microscope_core.io.files.atomic import write_text

# The name of the record's file, in the cache's folder.
_RECORD = "last_run.json"
# The version of that file's format. A record of any other version is ignored.
_FORMAT = 1
# The ingredient that enters every other digest too, so that its change explains all of theirs.
SOFTWARE = "the software"

# The digest of each ingredient of a segment's keys, under a phrase that names it for the user.
Ingredients = Mapping[str, str]


def read_record(folder: Path) -> dict[str, Ingredients]:
    """Return each segment's ingredients in the last run that fitted it. It is empty if there is no readable record."""
    try:
        document = json.loads((folder / _RECORD).read_text(encoding="utf-8"))
        if document["format"] != _FORMAT:
            return {}
        return {name: dict(ingredients) for name, ingredients in document["segments"].items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def write_record(folder: Path, segments: Mapping[str, Ingredients]) -> None:
    """Write the ingredients of each segment."""
    write_text(folder / _RECORD, json.dumps({"format": _FORMAT, "segments": segments}) + "\n")


def describe_changes(names: Iterable[str], before: Mapping[str, Ingredients], now: Mapping[str, Ingredients]) -> str:
    """Return a clause that says why the segments with these `names` were fitted anew."""
    reasons: dict[str, None] = {}  # an ordered set
    for name in names:
        if name not in before:
            reasons["a session is new"] = None
            continue
        changed = [what for what, digest in now.get(name, {}).items() if before[name].get(what) != digest]
        if SOFTWARE in changed:
            changed = [SOFTWARE]
        for what in changed:
            reasons[f"{what} changed"] = None
        if not changed:
            reasons["the calibration moved, or a cached fit is missing"] = None
    return "; ".join(reasons)
