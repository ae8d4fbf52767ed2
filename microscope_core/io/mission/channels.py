"""Reading and writing one .bin file of the mission, which holds one series of numbers, here called a channel.

The file is a small header, followed by the values in NumPy's .npy format. In the header, an integer is a little-endian
int32, and a text is its length as such an integer, followed by its bytes. The header's fields are, in order:

1. Text: the path of the file that holds the samples' dates.
2. Integer: 1 if the channel has a mask, and otherwise 0.
3. Text, only if it has a mask: the path of the mask's file.
4. Text: the channel's name.
5. Text: the number of the telemetry packet that carried the channel.
6. Integer: the number of values.

Dates and masks are themselves files of this format. Dates are in milliseconds, but may be in seconds for the channels
that were computed on the ground, such as gravity. In a mask, 1 marks a valid sample.
"""

import math
import struct
from pathlib import Path
from typing import IO, Any

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from microscope_core.errors import InputError
from microscope_core.io.files.archives import open_binary, size_of
from microscope_core.io.files.npy import COPY_AGAIN, StoredArray, locate_array

# The longest text in a header, in bytes. It is Linux's limit on a path; a greater length shows a damaged file.
_LONGEST_TEXT = 4096
# The packet number in the files that we write. It matches the names of their dates and mask, such as mask412.bin.
_PACKET = "412"


@frozen
class Channel:
    """A channel file whose header has been read and checked. Its length is the number of its values.

    dates: the path of the dates' file, as the header writes it.
    mask: the path of the mask's file, as the header writes it, or None if the channel has no mask.
    packet: the number of the telemetry packet.
    array: where the values are in the file, and their type.
    """

    dates: str
    mask: str | None
    packet: str
    array: StoredArray

    @property
    def path(self) -> Path:
        return self.array.path

    def __len__(self) -> int:
        return max(self.array.shape)

    def read(self) -> NDArray[Any]:
        """Return the values in their stored type, shape (n,)."""
        return self.array.read().ravel()


def open_channel(path: Path) -> Channel:
    """Return a channel file's description, after checking its header and its size. The values are not read."""
    with open_binary(path) as file:
        if size_of(path) == 0:
            raise InputError(f"{path} is empty. {COPY_AGAIN}")
        dates = _read_text(file, path)
        has_mask = _read_integer(file, path)
        if has_mask not in (0, 1):
            raise InputError(f"{path} is not a mission channel: its mask flag is {has_mask}, not 0 or 1. {COPY_AGAIN}")
        mask = _read_text(file, path) if has_mask else "none"
        _read_text(file, path)  # The channel's name is not needed.
        packet = _read_text(file, path)
        count = _read_integer(file, path)
        array = locate_array(file, path)
    # The array must be one row or one column of plain numbers.
    if array.dtype.names or not count == max(array.shape) == math.prod(array.shape):
        raise InputError(f"{path} announces {count:,} values but holds an array of shape {array.shape}. {COPY_AGAIN}")
    return Channel(dates, None if mask.lower() in ("none", "") else mask, packet, array)


def write_channel(path: Path, values: NDArray[Any], dates: str = "", mask: str | None = None) -> None:
    """Write `values`, shape (n,), as a channel file. `dates` and `mask` are those files' paths from its folder."""
    mask_fields: list[str | int] = [0] if mask is None else [1, mask]
    fields: list[str | int] = [dates, *mask_fields, path.stem, _PACKET, len(values)]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for field in fields:
            file.write(_encode_field(field))
        np.lib.format.write_array(file, np.ascontiguousarray(values), allow_pickle=False)


def _encode_field(field: str | int) -> bytes:
    """Return the bytes of one text or integer of the header."""
    if isinstance(field, str):
        text = field.encode()
        return struct.pack("<i", len(text)) + text
    return struct.pack("<i", field)


def _read_bytes(file: IO[bytes], count: int, path: Path) -> bytes:
    """Return the next `count` bytes of the header. Raises InputError if the file ends first."""
    data = file.read(count)
    if len(data) < count:
        raise InputError(f"{path} is cut short inside its header. {COPY_AGAIN}")
    return data


def _read_integer(file: IO[bytes], path: Path) -> int:
    """Return the next field of the header, which is an integer."""
    return int.from_bytes(_read_bytes(file, 4, path), "little", signed=True)


def _read_text(file: IO[bytes], path: Path) -> str:
    """Return the next field of the header, which is a text, without null characters or outer spaces."""
    length = _read_integer(file, path)
    if not 0 <= length <= _LONGEST_TEXT:
        raise InputError(
            f"{path} is not a mission channel: its header has an impossible length, {length:,}. {COPY_AGAIN}"
        )
    return _read_bytes(file, length, path).decode(errors="replace").replace("\0", "").strip()
