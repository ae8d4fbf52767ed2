"""Reading NetCDF and HDF5 files, here called containers, through one interface.

`contents_of` lists a file's variables and attributes, and `read_variable` returns one variable as plain numbers. The
readers of users' tables and of the mission's data both use them. A container may be compressed, or lie in a ZIP.

The netCDF4 library (`netcdf.py`) reads the classic NetCDF formats, and NetCDF 4 files that have no links. h5py
(`hdf5.py`) reads all other HDF5 files. Each library is imported only when it is needed.
"""

import io
import math
import mmap
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from microscope_core.data.arrays import Floats, check_size
from microscope_core.errors import InputError
from microscope_core.io.files import archives, netcdf
from microscope_core.io.files.cf_values import decode_values
from microscope_core.io.files.compression import first_bytes, is_compressed, read_unpacked
from microscope_core.io.files.contents import Attribute, Contents, Cut, Variable, as_text

__all__ = ["Attribute", "contents_of", "has_container_signature", "is_container", "read_labels", "read_variable"]

# The usual endings of the names of NetCDF and HDF5 files.
SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5")
# The first bytes of the three classic NetCDF formats, which are not based on HDF5.
_CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
# The first bytes of HDF5, and so of NetCDF 4.
_HDF5_SIGNATURE = b"\x89HDF"
# That signature may follow a "user block" of one of these sizes, in bytes. MATLAB 7.3 writes its own header into one.
_USER_BLOCK_SIZES = (0, *(512 << doublings for doublings in range(8)))
# Matches the words in which the HDF5 library says that a writer holds the file.
_HELD_BY_WRITER = re.compile(r"unable to lock file|already open|SWMR", re.IGNORECASE)


def is_container(path: Path) -> bool:
    """Return whether a file's name is that of a NetCDF or HDF5 file."""
    return path.suffix.lower() in SUFFIXES


def has_container_signature(path: Path) -> bool:
    """Return whether a file's first bytes are those of a NetCDF or HDF5 file."""
    start = first_bytes(path, _USER_BLOCK_SIZES[-1] + len(_HDF5_SIGNATURE))
    is_hdf5 = any(start.startswith(_HDF5_SIGNATURE, offset) for offset in _USER_BLOCK_SIZES)
    return is_hdf5 or start.startswith(_CLASSIC_SIGNATURES)


def contents_of(path: Path) -> Contents:
    """Return a file's attributes and the descriptions of its variables. They are cached until the file changes."""
    return _read_contents(path, archives.stamp_of(path))


def read_variable(path: Path, name: str, cut: Cut = ()) -> Floats:
    """Return a numeric variable, scaled by its attributes as the CF conventions say, with NaN where it is missing.

    cut: an index or a slice for each leading axis. Only that part is read.
    """
    variable = contents_of(path).variables[name]
    what = f"{path}, {name}"
    with _read_stored(variable, cut, what) as (values, attributes):
        return decode_values(values, attributes, what, is_netcdf=variable.source.is_netcdf)


def read_labels(path: Path, name: str, cut: Cut = ()) -> list[str]:
    """Return the strings of a text variable, or of the part `cut` of it, as a flat list."""
    with _read_stored(contents_of(path).texts[name], cut, f"{path}, {name}") as (values, _):
        return [as_text(value) for value in values.ravel().tolist()]


@contextmanager
def _read_stored(variable: Variable, cut: Cut, what: str) -> Iterator[tuple[Any, Any]]:
    """Yield the part `cut` of a variable as it is stored, and its attributes. `what` names the variable in messages.

    This is a context manager because h5py's attributes can be read only while their file is open.
    """
    cut += (slice(None),) * (len(variable.shape) - len(cut))
    _check_size_of_cut(variable.shape, cut, what)
    source = variable.source
    with _explain_library_errors(source.path):
        if source.is_netcdf:
            _check_not_truncated(source.path, archives.stamp_of(source.path))
            with netcdf.open_raw(_path_or_bytes(source.path)) as file:
                values_and_attributes = netcdf.stored_values(file, source.name, cut)
            yield values_and_attributes
        else:
            from microscope_core.io.files import hdf5

            with _open_hdf5(source.path) as file:
                yield hdf5.stored_values(file, source, cut)


def _check_size_of_cut(shape: tuple[int, ...], cut: Cut, what: str) -> None:
    """Raise InputError if the part `cut` of an array is past the size limits. Its longest axis is taken as time."""
    lengths = [len(range(size)[part]) for size, part in zip(shape, cut, strict=True) if isinstance(part, slice)]
    *widths, longest = sorted([1, *lengths])
    check_size(longest, what, math.prod(widths))


@lru_cache(maxsize=1024)
def _read_contents(path: Path, stamp: archives.Stamp) -> Contents:
    """Return a file's contents, as listed by the library that suits it. `stamp` is only a key of the cache."""
    with _explain_library_errors(path), ExitStack() as stack:
        if first_bytes(path, 4) in _CLASSIC_SIGNATURES:
            return _netcdf_contents(path)
        from microscope_core.io.files import hdf5

        @cache
        def open_once(file_path: Path) -> Any:
            """Return an open HDF5 file: this one, or one that it links to. All stay open until the listing ends."""
            with _explain_library_errors(file_path):
                return stack.enter_context(_open_hdf5(file_path))

        if hdf5.is_plain_netcdf(open_once(path)):
            try:
                return _netcdf_contents(path)
            except (OSError, RuntimeError, AttributeError):
                # Another program has added objects that NetCDF cannot represent, so the file is read as HDF5.
                pass
        return hdf5.list_contents(path, open_once)


def _netcdf_contents(path: Path) -> Contents:
    """Return a file's contents, as the netCDF4 library lists them."""
    with netcdf.open_raw(_path_or_bytes(path)) as file:
        return netcdf.list_contents(file, path)


def _open_hdf5(path: Path) -> Any:
    """Return an `h5py.File` that is open for reading. The caller must close it."""
    import h5py

    stored = _path_or_bytes(path)
    return h5py.File(stored if isinstance(stored, Path) else io.BytesIO(stored), "r")


@lru_cache(maxsize=1024)
def _check_not_truncated(path: Path, stamp: archives.Stamp) -> None:
    """Raise InputError if a classic NetCDF file ends before its last values. `stamp` is only a key of the cache."""
    if first_bytes(path, 4) not in _CLASSIC_SIGNATURES:
        return
    content: Any = _path_or_bytes(path)
    if isinstance(content, Path):
        with content.open("rb") as file:
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if netcdf.is_truncated(content):
        raise InputError(f"{path} is cut short: it ends before its last values. Download or export it again.")


def _path_or_bytes(path: Path) -> Path | bytes:
    """Return `path` for a plain file on disk, and the unpacked bytes for a compressed file or a member of a ZIP.

    Both libraries need random access, which a compressed stream does not give.
    """
    if archives.in_archive(path) or is_compressed(path):
        return _unpacked_bytes(path, archives.stamp_of(path))
    return path


@lru_cache(maxsize=1)
def _unpacked_bytes(path: Path, stamp: archives.Stamp) -> bytes:
    """Return a file's unpacked bytes. The latest file is cached, because its variables are read one after another."""
    return read_unpacked(path)


@contextmanager
def _explain_library_errors(path: Path) -> Iterator[None]:
    """Turn a failure of netCDF4 or h5py inside the block into an InputError that names `path`."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # On a damaged file, the libraries raise many kinds of exception.
        if _HELD_BY_WRITER.search(str(error)):
            raise InputError(
                f"{path} is open for writing in another program, or was left so by one that crashed. Close it there. "
                "After a crash, `h5clear -s` on a copy of the file removes that mark."
            ) from error
        raise InputError(
            f"{path} is not a readable NetCDF or HDF5 file ({error}). Download or export it again."
        ) from error
