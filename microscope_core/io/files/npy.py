"""Reading arrays in NumPy's .npy format, from users' files and from inside the mission's binary files.

A .npy stream is a header, which gives the type and shape, followed by the values. The header is checked against the
size limits and the file's length before any memory is allocated. Nothing is ever unpickled, since that could run code.
"""

import math
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from microscope_core.data.arrays import check_size
from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.archives import open_binary, size_of
from microscope_core.io.files.compression import is_compressed, open_unpacked, read_unpacked, too_large_error

# The advice that ends a message about a damaged file.
COPY_AGAIN = "Copy or export the file again."
# The first byte of a pickle of protocol 2 or later.
_PICKLE_START = b"\x80"
# The longest header that is read, in bytes. It is NumPy's own default limit.
_LONGEST_HEADER = 10_000


@frozen
class StoredArray:
    """An array in a file, as its header describes it. Its values have not been read.

    path: the file.
    offset: the number of bytes before the first value.
    dtype: the type of the values.
    shape: the array's shape.
    fortran_order: whether the first index varies fastest in the file.
    """

    path: Path
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    fortran_order: bool

    @property
    def byte_count(self) -> int:
        """The number of bytes that the values take."""
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self) -> NDArray[Any]:
        """Return the array, in its stored type and shape. The file may be in a ZIP, but not otherwise compressed."""
        values = np.empty(math.prod(self.shape), self.dtype)
        with open_binary(self.path) as file:
            # We read the header and do not seek past it, so that a ZIP's checksum of the whole file is verified.
            file.read(self.offset)
            count = file.readinto(values.view(np.uint8))  # type: ignore[attr-defined]
        if count != values.nbytes:
            raise InputError(f"{self.path} was cut short while in use. {COPY_AGAIN}")
        return values.reshape(self.shape, order="F" if self.fortran_order else "C")


def locate_array(file: IO[bytes], path: Path) -> StoredArray:
    """Return the description of the .npy stream that runs from the position of `file` to the end of the file `path`."""
    array = _read_header(file, path)
    _check_length(array, size_of(path))
    return array


def read_array(path: Path) -> NDArray[Any]:
    """Return the array in a .npy file, which may be compressed."""
    with open_unpacked(path) as file:
        if not is_compressed(path):
            return locate_array(file, path).read()
        array = _read_header(file, path)
    if array.byte_count > archives.MAX_MEMBER_BYTES:
        raise too_large_error(path)
    content = read_unpacked(path)
    _check_length(array, len(content))
    values = np.frombuffer(content, array.dtype, offset=array.offset)
    return values.reshape(array.shape, order="F" if array.fortran_order else "C")


def _read_header(file: IO[bytes], path: Path) -> StoredArray:
    """Return what the .npy header at the position of `file` describes.

    Raises InputError unless that is an array of real numbers, or of records of them, within the size limits.
    """
    start = file.tell()
    if file.read(1) == _PICKLE_START:
        raise InputError(f"{path} holds a pickle, which could run code and is never read. Save plain numbers instead.")
    file.seek(start)
    try:
        shape, fortran_order, dtype = _parse_header(file)
    except Exception as error:  # A damaged header fails in the tokeniser, the parser or the dtype, each in its own way.
        raise InputError(f"{path} has no readable NumPy array: it is cut short or damaged. {COPY_AGAIN}") from error
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which could run code and are never read. Save plain numbers.")
    field_types = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if any(field_type.kind not in "biuf" for field_type in field_types) or not shape or min(shape) < 0:
        raise InputError(f"{path} holds {dtype} of shape {shape}, not an array of real numbers. {COPY_AGAIN}")
    if 0 in shape:
        raise InputError(f"{path} is empty: it holds no values. {COPY_AGAIN}")
    samples = max(shape)
    columns = math.prod(shape) // samples * len(field_types)
    check_size(samples, str(path), columns)
    return StoredArray(path, file.tell(), dtype, shape, fortran_order)


def _parse_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return the shape, the Fortran-order flag and the type in a .npy header, and leave `file` at the first value."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        major_version, _ = np.lib.format.read_magic(file)
        # NumPy would read as many bytes as the header's length field says before it checks them, so we look first.
        after_magic = file.tell()
        header_length = int.from_bytes(file.read(2 if major_version == 1 else 4), "little")
        if header_length > _LONGEST_HEADER:
            raise ValueError("impossible header length")
        file.seek(after_magic)
        if major_version == 1:
            return np.lib.format.read_array_header_1_0(file)
        return np.lib.format.read_array_header_2_0(file)


def _check_length(array: StoredArray, size: int) -> None:
    """Raise InputError unless a file of `size` bytes ends exactly at the array's last value."""
    present = size - array.offset
    if present != array.byte_count:
        fault = "cut short" if present < array.byte_count else "too long"
        raise InputError(
            f"{array.path} is {fault}: its header promises {array.byte_count:,} bytes, and {present:,} follow. "
            f"{COPY_AGAIN}"
        )
