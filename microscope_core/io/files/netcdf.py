"""Listing and reading variables with the netCDF4 library, for `containers.py`.

The library reads the three classic NetCDF formats, and NetCDF 4, which is built on HDF5. Values are returned as they
are stored; `cf_values.py` scales them and marks the missing ones.
"""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve
from numpy.typing import NDArray

from microscope_core.io.files.contents import (
    Contents,
    Cut,
    Source,
    Variable,
    base_name,
    join_name,
    scalar_attributes,
    sort_by_name,
)

# The library is not thread-safe, and Dask's workers may be threads, so every use of it holds this lock.
_LIBRARY_LOCK = threading.RLock()
# The bytes that are appended to a file in memory if the library refuses it. The library reads a classic header in
# blocks, and fails if a block runs past the end of a short file. This must be at least the size of a block.
_PADDING_BYTES = 1 << 16


@contextmanager
def locked_dataset(name: str, mode: str = "r", **options: Any) -> Iterator[Any]:
    """Yield `netCDF4.Dataset(name, mode, **options)`, while no other thread can use the library."""
    with _LIBRARY_LOCK, warnings.catch_warnings():
        # The library warns of variables whose types it skips. None of those types can hold a series of numbers.
        warnings.simplefilter("ignore")
        import netCDF4

        with netCDF4.Dataset(name, mode, **options) as file:  # type: ignore[arg-type]
            yield file


@contextmanager
def open_raw(stored: Any, padding: bytes = b"\0") -> Iterator[Any]:
    """Yield a `netCDF4.Dataset` that is open for reading, with the library's own decoding of values turned off.

    stored: a Path, or the bytes of a file.
    padding: the byte with which a file in memory is extended, if the library tries to read past its end.
    """
    options: dict[str, Any]
    if isinstance(stored, Path):
        # The library would download a name that looks like a URL, which a resolved path never does. Latin-1 passes
        # the path's bytes on unchanged, whatever their encoding. Windows takes UTF-8.
        encoding = "latin-1" if os.name == "posix" else "utf-8"
        options = {"name": os.fsencode(stored.resolve()).decode(encoding), "encoding": encoding}
    else:
        options = {"name": "in-memory", "memory": stored}
        try:
            with locked_dataset(**options):
                pass
        except PermissionError:  # This is how the library reports a read past the end.
            options["memory"] = bytes(stored) + padding * _PADDING_BYTES
    with locked_dataset(**options) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def default_fill(dtype: np.dtype[Any]) -> Any:
    """Return the number that NetCDF stores in the unwritten samples of a variable of this type."""
    import netCDF4

    return netCDF4.default_fillvals[dtype.str[1:]]


def is_truncated(content: Any) -> bool:
    """Return whether the bytes of a classic NetCDF file end before the last value of some variable.

    From a file on disk, the library would silently give zeros for whatever is lost. In memory, reading a lost value
    either fails or returns our padding, which we detect by trying two different paddings.
    """

    def last_values(padding: bytes) -> list[bytes]:
        """Return the bytes of the last value of each variable that is not empty."""
        with open_raw(content, padding) as file:
            variables = (variable for variable in file.variables.values() if all(variable.shape))
            return [np.array(variable[(-1,) * variable.ndim]).tobytes() for variable in variables]

    try:
        return last_values(b"\0") != last_values(b"\xff")
    except RuntimeError:
        return True


def list_contents(file: Any, path: Path) -> Contents:
    """Return the attributes and variables of `file`, which is the open dataset of `path`."""
    numeric: dict[str, Variable] = {}
    texts: dict[str, Variable] = {}
    for group in _all_groups(file):
        group_attributes = (scalar_attributes(_read_attributes(group)),)
        for local_name, stored in group.variables.items():
            name = join_name(group.path, local_name)
            axes = tuple(join_name(axis.group().path, axis.name) for axis in stored.get_dims())
            attributes = scalar_attributes(_read_attributes(stored))
            source = Source(path, name, is_netcdf=True)
            variable = Variable(tuple(stored.shape), axes, (), attributes, source, group_attributes)
            if stored.dtype is str:
                texts[name] = variable
            elif stored.dtype.kind == "S":  # In an array of characters, the last axis runs along each string.
                texts[name] = evolve(variable, shape=variable.shape[:-1], axes=axes[:-1])
            elif stored.dtype.kind in "iuf" and type(stored.datatype).__name__ != "VLType":  # VLType is a ragged array.
                numeric[name] = variable
    variables = {}
    for name, variable in numeric.items():
        coordinates = tuple(_find_coordinate(axis, name, numeric) for axis in variable.axes)
        variables[name] = evolve(variable, dimensions=coordinates)
    if file.disk_format == "HDF5":
        variables = sort_by_name(variables)
    return Contents(scalar_attributes(_read_attributes(file)), variables, texts)


def stored_values(file: Any, name: str, cut: Cut) -> tuple[NDArray[Any], dict[str, Any]]:
    """Return the part `cut` of a variable as it is stored, and the variable's attributes, which say how to decode it.

    An array of characters is returned as strings, without its last axis.
    """
    variable = file[name]
    values = np.asarray(variable[cut or ...])
    if values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    return values, _read_attributes(variable)


def _all_groups(group: Any) -> Iterator[Any]:
    """Yield `group`, and then every group below it."""
    yield group
    for inner in group.groups.values():
        yield from _all_groups(inner)


def _read_attributes(owner: Any) -> dict[str, Any]:
    """Return the attributes of a group or variable, without those of a type that the library cannot read."""
    attributes = {}
    for key in owner.ncattrs():
        with suppress(KeyError):
            attributes[key] = owner.getncattr(key)
    return attributes


def _find_coordinate(axis: str, name: str, variables: dict[str, Variable]) -> str:
    """Return the name of the coordinate variable for one axis of the variable `name`, or "" if there is none.

    A coordinate variable is named after the axis and runs along it. It is sought in the group of `name` first, and
    then in each group above.
    """
    groups = name.split("/")[:-1]
    for depth in range(len(groups), -1, -1):
        candidate = join_name("/".join(groups[:depth]), base_name(axis))
        if candidate in variables and axis in variables[candidate].axes:
            return candidate
    return ""
