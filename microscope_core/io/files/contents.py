"""The table of contents of a NetCDF or HDF5 file: its variables' names, shapes and attributes, without their values.

`netcdf.py` and `hdf5.py` both fill in these classes, so that their callers need not know a file's format. A variable's
full name is its path through the file's groups, with no leading slash, as in "station/height".
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from attrs import field, frozen

# The value of an attribute that is one text or one number. Attributes of other kinds are not listed.
Attribute = str | float
# A part of an array (a hyperslab, in HDF5's terms), given by an index or a slice for each axis.
Cut = tuple[int | slice, ...]

# The most unreadable names that one message explains, so that it stays short.
_MOST_REASONS = 3


@frozen
class Source:
    """Where a variable's values are stored.

    path: the file. If an external link leads to the variable, this is not the file that was listed.
    name: the variable's full name in that file.
    is_netcdf: whether the netCDF4 library reads it. Otherwise h5py does.
    member: if the values are one field of a compound dataset (an array of records), that field's name.
    """

    path: Path
    name: str
    is_netcdf: bool
    member: str = ""


@frozen
class Variable:
    """The description of an array of numbers or of strings.

    shape: the length of each axis.
    axes: the name of each axis, or "" where it has none.
    dimensions: for each axis, the name of its coordinate variable (such as the times), or "" where it has none.
    attributes: the variable's own attributes.
    source: where its values are stored.
    group_attributes: the attributes of the groups that hold it, the nearest group first.
    links: the other names under which HDF5 links make it appear.
    """

    shape: tuple[int, ...]
    axes: tuple[str, ...]
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Attribute]
    source: Source
    group_attributes: tuple[Mapping[str, Attribute], ...]
    links: tuple[str, ...] = ()


@frozen
class Contents:
    """Everything that one file holds.

    attributes: the file's global attributes.
    variables: the numeric variables, by full name.
    texts: the variables of strings, by full name.
    links: for the name of each HDF5 link, the full name of the variable or group that it leads to.
    unread: for each name that cannot be read, such as a broken link, the reason.
    """

    attributes: Mapping[str, Attribute]
    variables: Mapping[str, Variable]
    texts: Mapping[str, Variable]
    links: Mapping[str, str] = field(factory=dict)
    unread: Mapping[str, str] = field(factory=dict)

    def find(self, wanted: str) -> str | None:
        """Return the full name of the numeric variable that a user means by `wanted`, or None if there is none.

        `wanted` may go through links to the variable or to its groups. Its letter case is ignored, unless it matches
        a variable exactly.
        """
        parts = wanted.strip().strip("/").split("/")
        # The first pass compares the names as they are, and the second compares them in lower case.
        for normalise in (str, str.lower):
            links = {normalise(link): target for link, target in self.links.items()}
            name = ""
            for part in parts:
                name = join_name(name, part)
                name = links.get(normalise(name), name)
            matches = (candidate for candidate in self.variables if normalise(candidate) == normalise(name))
            if match := next(matches, None):
                return match
        return None

    def why_unread(self) -> str:
        """Return sentences on the first names that cannot be read, to append to an error message; "" if all can."""
        reasons = list(self.unread.items())[:_MOST_REASONS]
        return "".join(f" {name} is not read: {reason}." for name, reason in reasons)


def join_name(group: str, name: str) -> str:
    """Return the full name of the object `name` in `group`. The root group is "" or "/"."""
    return f"{group}/{name}".strip("/")


def base_name(name: str) -> str:
    """Return the last part of a full name: "height" for "station/height"."""
    return name.rpartition("/")[2]


def group_of(name: str) -> str:
    """Return the group in a full name: "station" for "station/height", and "" for a name in the root group."""
    return name.rpartition("/")[0]


def scalar_attributes(attributes: Mapping[str, Any]) -> dict[str, Attribute]:
    """Return the attributes that are one text or one number, as `str` or `float`. The others are left out."""
    scalars: dict[str, Attribute] = {}
    for key in attributes:
        try:
            value = np.ravel(attributes[key])
        except (OSError, TypeError):  # The attribute has an HDF5 type that NumPy lacks.
            continue
        if value.size == 1 and value.dtype.kind in "biuf":
            scalars[key] = float(value[0])
        elif value.size == 1 and isinstance(value[0], bytes | str):
            scalars[key] = as_text(value[0])
    return scalars


def as_text(value: bytes | str) -> str:
    """Return a stored string without null characters or outer spaces. Bytes are decoded as UTF-8, or else Latin-1."""
    try:
        text = value.decode() if isinstance(value, bytes) else str(value)
    except UnicodeDecodeError as error:
        text = error.object.decode("latin-1")
    return text.replace("\0", "").strip()


def sort_by_name(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Return the variables in the order in which HDF5 lists them, which is by name within each group.

    A user may choose a variable by its number in the list, so the order must not depend on the library that read it.
    """
    return {name: variables[name] for name in sorted(variables, key=lambda name: name.split("/"))}
