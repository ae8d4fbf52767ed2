"""NumPy's .npy streams, checked before anything is allocated and never unpickled."""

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
from microscope_core.io.files.compression import is_compressed, open_unpacked, read_unpacked, too_large

AGAIN = "Copy or export the file again."


@frozen
class Payload:
    """Where an array lies in a file."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    fortran_order: bool

    @property
    def byte_count(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self) -> NDArray[Any]:
        values = np.empty(math.prod(self.shape), self.dtype)
        with open_binary(self.path) as file:
            file.read(self.offset)  # not a seek, so that a ZIP's checksum covers the whole member
            count = file.readinto(values.view(np.uint8))  # type: ignore[attr-defined]
        if count != values.nbytes:
            raise InputError(f"{self.path} was cut short while in use. {AGAIN}")
        return values.reshape(self.shape, order="F" if self.fortran_order else "C")


def find_payload(file: IO[bytes], path: Path) -> Payload:
    """Describe the .npy stream that runs from the file's position to its end."""
    payload = _announced(file, path)
    _check_length(payload, size_of(path))
    return payload


def read_array(path: Path) -> NDArray[Any]:
    """A .npy file, which may be packed."""
    with open_unpacked(path) as file:
        if not is_compressed(path):
            return find_payload(file, path).read()
        payload = _announced(file, path)
    if payload.byte_count > archives.MAX_MEMBER_BYTES:
        raise too_large(path)
    content = read_unpacked(path)
    _check_length(payload, len(content))
    values = np.frombuffer(content, payload.dtype, offset=payload.offset)
    return values.reshape(payload.shape, order="F" if payload.fortran_order else "C")


def _announced(file: IO[bytes], path: Path) -> Payload:
    start = file.tell()
    if file.read(1) == b"\x80":
        raise InputError(f"{path} holds a pickle, which could run code and is never read. Save plain numbers instead.")
    file.seek(start)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            major, _ = np.lib.format.read_magic(file)
            after_magic = file.tell()
            if int.from_bytes(file.read(2 if major == 1 else 4), "little") > 10_000:
                raise ValueError("impossible header length")
            file.seek(after_magic)
            read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            shape, fortran_order, dtype = read_header(file)
    except Exception as error:  # a damaged header fails in the tokeniser, the parser or the dtype, each in its own way
        raise InputError(f"{path} has no readable NumPy array: it is cut short or damaged. {AGAIN}") from error
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which could run code and are never read. Save plain numbers.")
    parts = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if any(part.kind not in "biuf" for part in parts) or not shape or min(shape) < 0:
        raise InputError(f"{path} holds {dtype} of shape {shape}, not an array of real numbers. {AGAIN}")
    if 0 in shape:
        raise InputError(f"{path} is empty: it holds no values. {AGAIN}")
    check_size(max(shape), str(path), math.prod(shape) // max(shape) * len(parts))
    return Payload(path, file.tell(), dtype, shape, fortran_order)


def _check_length(payload: Payload, size: int) -> None:
    if (present := size - payload.offset) != payload.byte_count:
        fault = "cut short" if present < payload.byte_count else "too long"
        raise InputError(
            f"{payload.path} is {fault}: its header promises {payload.byte_count:,} bytes, and {present:,} follow. "
            f"{AGAIN}"
        )
