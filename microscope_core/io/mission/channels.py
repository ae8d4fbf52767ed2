"""One channel of the mission's format: a small header, then a .npy stream.

Integers are little-endian int32, and a text is its length and its bytes. The header has the path of the dates; 1 and
the path of the mask, or 0; the channel's name and packet; and the number of values. Dates are milliseconds, or seconds
for the model channels. In a mask, 1 is valid.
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
from microscope_core.io.files.npy import AGAIN, Payload, find_payload

_LONGEST_TEXT = 4096
_PACKET = "412"


@frozen
class Channel:
    """A checked channel file. `dates` and `mask` are the paths as its header writes them."""

    dates: str
    mask: str | None
    packet: str
    payload: Payload

    @property
    def path(self) -> Path:
        return self.payload.path

    def __len__(self) -> int:
        return max(self.payload.shape)

    def read(self) -> NDArray[Any]:
        return self.payload.read().ravel()


def open_channel(path: Path) -> Channel:
    """Read and check the header, and the file's size against it; the values stay on disk."""
    with open_binary(path) as file:
        if size_of(path) == 0:
            raise InputError(f"{path} is empty. {AGAIN}")
        dates = _text(file, path)
        has_mask = _integer(file, path)
        if has_mask not in (0, 1):
            raise InputError(f"{path} is not a mission channel: its mask flag is {has_mask}, not 0 or 1. {AGAIN}")
        mask = _text(file, path) if has_mask else "none"
        _text(file, path)  # the channel's name
        packet = _text(file, path)
        count = _integer(file, path)
        payload = find_payload(file, path)
    if payload.dtype.names or not count == max(payload.shape) == math.prod(payload.shape):
        raise InputError(f"{path} announces {count:,} values but holds an array of shape {payload.shape}. {AGAIN}")
    return Channel(dates, None if mask.lower() in ("none", "") else mask, packet, payload)


def write_channel(path: Path, values: NDArray[Any], dates: str = "", mask: str | None = None) -> None:
    """`dates` and `mask` are the paths of those channels, relative to this one."""
    fields: list[str | int] = [dates, *([0] if mask is None else [1, mask]), path.stem, _PACKET, len(values)]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for field in fields:
            data = field.encode() if isinstance(field, str) else b""
            file.write(struct.pack("<i", len(data) if isinstance(field, str) else field) + data)
        np.lib.format.write_array(file, np.ascontiguousarray(values), allow_pickle=False)


def _bytes(file: IO[bytes], count: int, path: Path) -> bytes:
    data = file.read(count)
    if len(data) < count:
        raise InputError(f"{path} is cut short inside its header. {AGAIN}")
    return data


def _integer(file: IO[bytes], path: Path) -> int:
    return int.from_bytes(_bytes(file, 4, path), "little", signed=True)


def _text(file: IO[bytes], path: Path) -> str:
    length = _integer(file, path)
    if not 0 <= length <= _LONGEST_TEXT:
        raise InputError(f"{path} is not a mission channel: its header has an impossible length, {length:,}. {AGAIN}")
    return _bytes(file, length, path).decode(errors="replace").replace("\0", "").strip()
