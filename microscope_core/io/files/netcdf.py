"""Files that the netCDF library reads: its three classic formats, and NetCDF 4."""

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
    in_order_of_names,
    joined,
    plain_attributes,
    short,
)

# The library is not safe in two threads at once, and Dask's workers may be threads.
_ONE_AT_A_TIME = threading.RLock()
# It reads a classic header in blocks, and in memory refuses one that runs past the end of a short file.
_READ_AHEAD = 1 << 16


@contextmanager
def dataset(name: str, mode: str = "r", **options: Any) -> Iterator[Any]:
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the types that it skips, none of which is a series
        import netCDF4

        with netCDF4.Dataset(name, mode, **options) as file:  # type: ignore[arg-type]
            yield file


@contextmanager
def opened(stored: Any, padding: bytes = b"\0") -> Iterator[Any]:
    """`stored` is a Path, or a file's bytes."""
    options: dict[str, Any]
    if isinstance(stored, Path):
        # The library would fetch a name that reads as a URL, which a resolved path never does. Latin-1 passes its
        # bytes on unchanged, in whatever encoding they are; Windows takes UTF-8.
        encoding = "latin-1" if os.name == "posix" else "utf-8"
        options = {"name": os.fsencode(stored.resolve()).decode(encoding), "encoding": encoding}
    else:
        options = {"name": "in-memory", "memory": stored}
        try:
            with dataset(**options):
                pass
        except PermissionError:
            options["memory"] = bytes(stored) + padding * _READ_AHEAD
    with dataset(**options) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def default_fill(kind: np.dtype[Any]) -> Any:
    import netCDF4

    return netCDF4.default_fillvals[kind.str[1:]]


def is_cut_short(content: Any) -> bool:
    """From the bytes of a classic file. On disk, the library would give zeros for whatever is lost."""

    def last_values(padding: bytes) -> list[bytes]:
        with opened(content, padding) as file:
            return [np.array(one[(-1,) * one.ndim]).tobytes() for one in file.variables.values() if all(one.shape)]

    try:
        return last_values(b"\0") != last_values(b"\xff")
    except RuntimeError:
        return True


def contents(file: Any, path: Path) -> Contents:
    numbers: dict[str, Variable] = {}
    texts: dict[str, Variable] = {}
    for group in _groups(file):
        around = (plain_attributes(_attributes(group)),)
        for own, found in group.variables.items():
            name = joined(group.path, own)
            axes = tuple(joined(axis.group().path, axis.name) for axis in found.get_dims())
            stated = plain_attributes(_attributes(found))
            variable = Variable(tuple(found.shape), axes, (), stated, Source(path, name, True), around)
            if found.dtype is str:
                texts[name] = variable
            elif found.dtype.kind == "S":  # its last axis counts the letters
                texts[name] = evolve(variable, shape=variable.shape[:-1], axes=axes[:-1])
            elif found.dtype.kind in "iuf" and type(found.datatype).__name__ != "VLType":
                numbers[name] = variable
    labelled = {
        name: evolve(variable, dimensions=tuple(_coordinate(axis, name, numbers) for axis in variable.axes))
        for name, variable in numbers.items()
    }
    ordered = in_order_of_names(labelled) if file.disk_format == "HDF5" else labelled
    return Contents(plain_attributes(_attributes(file)), ordered, texts)


def stored_values(file: Any, name: str, cut: Cut) -> tuple[NDArray[Any], dict[str, Any]]:
    """As they are stored, with the attributes that say what they mean."""
    variable = file[name]
    values = np.asarray(variable[cut or ...])
    if values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    return values, _attributes(variable)


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for inner in group.groups.values():
        yield from _groups(inner)


def _attributes(owner: Any) -> dict[str, Any]:
    attributes = {}
    for key in owner.ncattrs():
        with suppress(KeyError):  # of a type that the library does not read
            attributes[key] = owner.getncattr(key)
    return attributes


def _coordinate(axis: str, name: str, variables: dict[str, Variable]) -> str:
    """The variable that is named after an axis, in the group of `name` or the nearest above it."""
    groups = name.split("/")[:-1]
    nearest_first = (joined("/".join(groups[:depth]), short(axis)) for depth in range(len(groups), -1, -1))
    return next((found for found in nearest_first if found in variables and axis in variables[found].axes), "")
