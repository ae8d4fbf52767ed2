"""Reads the metadata of the installed packages, so that one whose metadata are damaged cannot stop the program.

The standard library's functions read every package on the path, and fail on the first that is malformed. They also take
the first folder that has a package's name, even an empty one that an interrupted upgrade has left behind.
"""

import logging
import re
from collections.abc import Iterable, Iterator
from importlib import metadata

# What reading damaged metadata can raise.
_DAMAGE = (OSError, ValueError, TypeError, KeyError, AttributeError)
# The version of a package whose metadata cannot be read.
_UNKNOWN_VERSION = "unknown"

log = logging.getLogger(__name__)


def normalise_name(distribution: str) -> str:
    """Return a package's name in the standard form of PEP 503: lower case, with "-" as the only separator."""
    return re.sub(r"[-_.]+", "-", distribution).lower()


def read_metadata_file(distribution: metadata.Distribution, name: str) -> str:
    """Return the text of one of a package's files of metadata, or "" if it is absent or cannot be read."""
    try:
        return distribution.read_text(name) or ""
    except _DAMAGE:
        return ""


def intact(distributions: Iterable[metadata.Distribution]) -> Iterator[tuple[str, metadata.Distribution]]:
    """Yield the standard name and the first copy of each of these packages that has a name and a version."""
    seen = set()
    for distribution in distributions:
        headers = read_metadata_file(distribution, "METADATA") or read_metadata_file(distribution, "PKG-INFO")
        name = re.search(r"^Name:[ \t]*(\S+)", headers, re.MULTILINE)
        if name and re.search(r"^Version:[ \t]*\S", headers, re.MULTILINE) and normalise_name(name[1]) not in seen:
            seen.add(normalise_name(name[1]))
            yield normalise_name(name[1]), distribution


def installed_package(name: str) -> metadata.Distribution | None:
    """Return the first intact copy of a package on the path, or None if there is none."""
    return next((distribution for _, distribution in intact(metadata.distributions(name=name))), None)


def version_of(name: str) -> str:
    """Return the version of an installed package, or "unknown" if no intact copy of its metadata is found."""
    distribution = installed_package(name)
    return _UNKNOWN_VERSION if distribution is None else distribution.version


def entry_points(group: str) -> list[metadata.EntryPoint]:
    """Return the entry points of a group. Only a package that names the group is read, with a warning if it fails."""
    offering = (one for one in metadata.distributions() if f"[{group}]" in read_metadata_file(one, "entry_points.txt"))
    found: list[metadata.EntryPoint] = []
    for name, distribution in intact(offering):
        try:
            found += distribution.entry_points.select(group=group)
        except _DAMAGE:
            log.warning(f"The package {name} has a malformed entry_points.txt, and is left out. Install it again.")
    return found
