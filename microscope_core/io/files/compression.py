"""Single files packed by gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from microscope_core.errors import InputError
from microscope_core.io.files import archives

_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_CHUNK = 1 << 24


def plain_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path


def is_compressed(path: Path) -> bool:
    """By its first bytes: a browser may unpack a download and leave its name."""
    with archives.open_binary(path) as file:
        return file.read(8).startswith(tuple(_OPENERS))


def read_unpacked(path: Path) -> bytes:
    if not is_compressed(path):
        return archives.read_bytes(path)
    with archives.open_binary(path) as file:
        start = file.read(8)
        file.seek(0)
        opener = next(opener for signature, opener in _OPENERS.items() if start.startswith(signature))
        content = bytearray()
        try:
            with opener(file) as stream:
                while len(content) <= archives.MAX_MEMBER_BYTES and (chunk := stream.read(_CHUNK)):
                    content += chunk
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{path} is damaged or cut short ({error}). Download it again.") from error
    if len(content) > archives.MAX_MEMBER_BYTES:
        raise InputError(
            f"{path} unpacks to over {archives.MAX_MEMBER_BYTES:,} bytes. If it is sound, unpack it yourself."
        )
    return bytes(content)
