"""NetCDF 3, NetCDF 4 and HDF5 files: their attributes, and their variables as plain numbers."""

import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from attrs import field, frozen

from microscope_core.data.arrays import Floats, check_size
from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.compression import is_compressed, read_unpacked

SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5")
Attribute = str | float

# What NetCDF writes in a floating-point cell that was never set.
_UNSET = 9.969209968386869e36
_SECONDS_IN = {
    r"ns|nanosec(ond)?s?": 1e-9,
    r"us|µs|microsec(ond)?s?": 1e-6,
    r"ms|msecs?|millisec(ond)?s?": 1e-3,
    r"s|sec(ond)?s?": 1.0,
    r"min(ute)?s?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
}


@frozen
class Variable:
    """A numeric array. `dimensions` names the variable that labels each axis, or is "" where none does."""

    shape: tuple[int, ...]
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Attribute]


@frozen
class Contents:
    attributes: Mapping[str, Attribute]
    variables: Mapping[str, Variable]
    groups: Mapping[str, Mapping[str, Attribute]] = field(factory=dict)

    def find(self, wanted: str) -> str | None:
        """A variable's own name, from that name in any letter case."""
        bare = wanted.strip().strip("/")
        return bare if bare in self.variables else next((n for n in self.variables if n.lower() == bare.lower()), None)


def is_container(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def has_container_signature(path: Path) -> bool:
    with archives.open_binary(path) as file:
        return file.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def contents_of(path: Path) -> Contents:
    return _contents(path, archives.stamp_of(path))


def read_variable(path: Path, name: str) -> Floats:
    """With its scale_factor and add_offset applied, and NaN for its fill values."""
    variable = contents_of(path).variables[name]
    longest = max(variable.shape, default=1)
    check_size(longest, f"{path}, {name}", math.prod(variable.shape) // max(longest, 1))
    with _opened(path) as file:
        stored = np.array(file.variables[name].data if hasattr(file, "variables") else file[name][()])
    values, attributes = stored.astype(float), variable.attributes
    for marker in (attributes.get("_FillValue", _UNSET), attributes.get("missing_value")):
        if isinstance(marker, float):
            values[stored == (stored.dtype.type(marker) if stored.dtype.kind == "f" else marker)] = np.nan
    scale, offset = attributes.get("scale_factor", 1.0), attributes.get("add_offset", 0.0)
    if not (isinstance(scale, float) and isinstance(offset, float)):
        raise InputError(f"{path}: the scale_factor or add_offset of {name} is not a number. Export the file again.")
    return np.asarray(values * scale + offset)


def time_units(written: Attribute) -> tuple[float, str | None] | None:
    """From units such as "seconds since 2000-01-01": the seconds in one unit, and the epoch if there is one."""
    unit, _, epoch = (part.strip() for part in str(written).replace("Since", "since").partition(" since "))
    seconds = next((value for names, value in _SECONDS_IN.items() if re.fullmatch(names, unit.lower())), None)
    return None if seconds is None else (seconds, epoch or None)


@lru_cache(maxsize=1024)
def _contents(path: Path, stamp: archives.Stamp) -> Contents:
    with _opened(path) as file:
        return _classic_contents(file) if hasattr(file, "variables") else _hdf5_contents(file)


def _classic_contents(file: Any) -> Contents:
    variables = {
        name: Variable(
            tuple(found.shape),
            tuple(axis if axis in file.variables else "" for axis in found.dimensions),
            _plain(found._attributes),
        )
        for name, found in file.variables.items()
        if found.typecode() != "c"
    }
    return Contents(_plain(file._attributes), variables)


def _hdf5_contents(file: Any) -> Contents:
    import h5py

    def holds_numbers(found: Any) -> bool:
        # A dataset can point into other files, which are not ours to open.
        own = isinstance(found, h5py.Dataset) and not (found.external or found.is_virtual)
        # NetCDF 4 stores a bare dimension as an empty dataset.
        bare = own and "not a netCDF variable" in str(found.attrs.get("NAME", ""))
        return own and not bare and found.dtype.kind in "biuf" and found.shape is not None

    datasets: dict[str, Any] = {}
    file.visititems(lambda name, found: datasets.update({name: found} if holds_numbers(found) else {}))
    variables = {}
    for name, found in datasets.items():
        labels = (axis[0].name.lstrip("/") if len(axis) else "" for axis in found.dims)
        dimensions = tuple(label if label in datasets else "" for label in labels)
        variables[name] = Variable(tuple(found.shape), dimensions, _plain(found.attrs))
    groups = {group: _plain(file[group].attrs) for group in {name.rpartition("/")[0] for name in datasets} if group}
    return Contents(_plain(file.attrs), variables, groups)


def _plain(attributes: Mapping[str, Any]) -> dict[str, Attribute]:
    """Those that are one text or one number."""
    plain: dict[str, Attribute] = {}
    for key in attributes:
        value = np.ravel(attributes[key])
        if value.size == 1 and value.dtype.kind in "biuf":
            plain[key] = float(value[0])
        elif value.size == 1 and isinstance(value[0], bytes | str):
            text = value[0].decode(errors="replace") if isinstance(value[0], bytes) else str(value[0])
            plain[key] = text.replace("\0", "").strip()
    return plain


@lru_cache(maxsize=1)
def _unpacked(path: Path, stamp: archives.Stamp) -> bytes:
    """Both libraries jump about in a file, which a packed stream cannot do."""
    return read_unpacked(path)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    packed = archives.in_archive(path) or is_compressed(path)
    source = io.BytesIO(_unpacked(path, archives.stamp_of(path))) if packed else path
    with io.BytesIO(_unpacked(path, archives.stamp_of(path))) if packed else archives.open_binary(path) as file:
        signature = file.read(4)
    if signature == b"CDF\x05":
        raise InputError(f"{path} is NetCDF's 64-bit data format, which is not read. Convert it: nccopy -k nc4.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot close a netcdf_file")  # every array has been copied
            with _library_file(source, classic=signature.startswith(b"CDF")) as opened:
                yield opened
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library fails in ways of its own
        raise InputError(
            f"{path} is not a readable NetCDF or HDF5 file ({error}). Download or export it again."
        ) from error


def _library_file(source: Path | io.BytesIO, *, classic: bool) -> Any:
    if classic:
        from scipy.io import netcdf_file

        return netcdf_file(source, mmap=isinstance(source, Path))
    import h5py

    return h5py.File(source, "r")
