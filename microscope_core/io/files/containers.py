"""NetCDF and HDF5 files: their attributes, and their variables as plain numbers."""

import io
import math
import mmap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from microscope_core.data.arrays import Floats, check_size
from microscope_core.errors import InputError
from microscope_core.io.files import archives, netcdf
from microscope_core.io.files.cf_values import decoded
from microscope_core.io.files.compression import first_bytes, is_compressed, read_unpacked
from microscope_core.io.files.contents import Attribute, Contents, Cut, Variable, as_text

__all__ = ["Attribute", "contents_of", "has_container_signature", "is_container", "read_labels", "read_variable"]

SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5")
_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def is_container(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def has_container_signature(path: Path) -> bool:
    return first_bytes(path, 4) in (b"\x89HDF", *_CLASSIC)


def contents_of(path: Path) -> Contents:
    return _contents(path, archives.stamp_of(path))


def read_variable(path: Path, name: str, cut: Cut = ()) -> Floats:
    """Unpacked as the CF conventions say, with NaN for what is missing. Only the `cut` is read."""
    variable, what = contents_of(path).variables[name], f"{path}, {name}"
    with _stored(variable, cut, what) as (values, attributes):
        return decoded(values, attributes, what, is_netcdf=variable.source.is_netcdf)


def read_labels(path: Path, name: str, cut: Cut = ()) -> list[str]:
    with _stored(contents_of(path).texts[name], cut, f"{path}, {name}") as (values, _):
        return [as_text(value) for value in values.ravel().tolist()]


@contextmanager
def _stored(variable: Variable, cut: Cut, what: str) -> Iterator[tuple[Any, Any]]:
    cut += (slice(None),) * (len(variable.shape) - len(cut))
    runs = (range(size)[part] for size, part in zip(variable.shape, cut, strict=True) if isinstance(part, slice))
    *widths, longest = sorted([1, *map(len, runs)])
    check_size(longest, what, math.prod(widths))
    source = variable.source
    with _readable(source.path):
        if source.is_netcdf:
            _check_whole(source.path, archives.stamp_of(source.path))
            with netcdf.opened(_on_disk_or_unpacked(source.path)) as file:
                found = netcdf.stored_values(file, source.name, cut)
            yield found
        else:
            from microscope_core.io.files import hdf5

            with _hdf5_file(source.path) as file:
                yield hdf5.stored_values(file, source.name, cut)


@lru_cache(maxsize=1024)
def _contents(path: Path, stamp: archives.Stamp) -> Contents:
    with _readable(path), ExitStack() as stack:
        if first_bytes(path, 4) in _CLASSIC:
            return _netcdf_contents(path)
        from microscope_core.io.files import hdf5

        @cache
        def opened(linked: Path) -> Any:
            with _readable(linked):
                return stack.enter_context(_hdf5_file(linked))

        if hdf5.is_plain_netcdf(opened(path)):
            try:
                return _netcdf_contents(path)
            except (OSError, RuntimeError, AttributeError):  # another program has added what NetCDF has no model of
                pass
        return hdf5.contents(path, opened)


def _netcdf_contents(path: Path) -> Contents:
    with netcdf.opened(_on_disk_or_unpacked(path)) as file:
        return netcdf.contents(file, path)


def _hdf5_file(path: Path) -> Any:
    import h5py

    stored = _on_disk_or_unpacked(path)
    return h5py.File(stored if isinstance(stored, Path) else io.BytesIO(stored), "r")


@lru_cache(maxsize=1024)
def _check_whole(path: Path, stamp: archives.Stamp) -> None:
    if first_bytes(path, 4) not in _CLASSIC:
        return
    content: Any = _on_disk_or_unpacked(path)
    if isinstance(content, Path):
        with content.open("rb") as file:
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if netcdf.is_cut_short(content):
        raise InputError(f"{path} is cut short: it ends before its last values. Download or export it again.")


def _on_disk_or_unpacked(path: Path) -> Path | bytes:
    """Both libraries jump about in a file, which a packed stream cannot do."""
    return _unpacked(path, archives.stamp_of(path)) if archives.in_archive(path) or is_compressed(path) else path


@lru_cache(maxsize=1)
def _unpacked(path: Path, stamp: archives.Stamp) -> bytes:
    return read_unpacked(path)


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # each library fails in ways of its own
        raise InputError(
            f"{path} is not a readable NetCDF or HDF5 file ({error}). Download or export it again."
        ) from error
