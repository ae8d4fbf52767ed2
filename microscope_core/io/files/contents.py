"""What a NetCDF or HDF5 file holds, short of its values."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from attrs import field, frozen

Attribute = str | float
# One position, or a run of them, along each axis.
Cut = tuple[int | slice, ...]


@frozen
class Source:
    """Where an array is stored, which a link may put in another file."""

    path: Path
    name: str
    is_netcdf: bool


@frozen
class Variable:
    """An array of numbers or of labels.

    axes: the name of each axis. dimensions: the variable that labels each. Both have "" where there is none.
    around: the attributes of the groups that hold it, the nearest first. links: its other names.
    """

    shape: tuple[int, ...]
    axes: tuple[str, ...]
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Attribute]
    source: Source
    around: tuple[Mapping[str, Attribute], ...]
    links: tuple[str, ...] = ()


@frozen
class Contents:
    """variables: those of numbers. texts: those of labels.

    links: the name that each link stands for. unread: the reason why a name is passed over.
    """

    attributes: Mapping[str, Attribute]
    variables: Mapping[str, Variable]
    texts: Mapping[str, Variable]
    links: Mapping[str, str] = field(factory=dict)
    unread: Mapping[str, str] = field(factory=dict)

    def find(self, wanted: str) -> str | None:
        """A variable's own name, from that name in any letter case, or from a link to it or to its group."""
        bare = wanted.strip().strip("/")
        for form in (str, str.lower):
            links = {form(link): target for link, target in self.links.items()}
            name = ""
            for part in bare.split("/"):
                name = joined(name, part)
                name = links.get(form(name), name)
            if found := next((own for own in self.variables if form(own) == form(name)), None):
                return found
        return None

    def why_unread(self) -> str:
        """Sentences to end a refusal with."""
        return "".join(f" {name} is not read: {reason}." for name, reason in list(self.unread.items())[:3])


def joined(group: str, name: str) -> str:
    return f"{group}/{name}".strip("/")


def short(name: str) -> str:
    return name.rpartition("/")[2]


def group_of(name: str) -> str:
    return name.rpartition("/")[0]


def plain_attributes(attributes: Mapping[str, Any]) -> dict[str, Attribute]:
    """Those that are one text or one number."""
    plain: dict[str, Attribute] = {}
    for key in attributes:
        try:
            value = np.ravel(attributes[key])
        except (OSError, TypeError):  # of a type that NumPy lacks
            continue
        if value.size == 1 and value.dtype.kind in "biuf":
            plain[key] = float(value[0])
        elif value.size == 1 and isinstance(value[0], bytes | str):
            plain[key] = as_text(value[0])
    return plain


def as_text(value: bytes | str) -> str:
    try:
        text = value.decode() if isinstance(value, bytes) else str(value)
    except UnicodeDecodeError as error:
        text = error.object.decode("latin-1")
    return text.replace("\0", "").strip()


def in_order_of_names(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """As HDF5 lists them. A dataset may be given by its number, so the order must not depend on the library."""
    return {name: variables[name] for name in sorted(variables, key=lambda name: name.split("/"))}
