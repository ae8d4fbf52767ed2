"""Single files packed by gzip, bzip2 or xz."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from microscope_core.errors import InputError
from microscope_core.io.files import archives

_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,  # its level, then the mark of a block or of the end
    rb"\xfd7zXZ": lzma.open,
}
_LONGEST_SIGNATURE = 10
_CHUNK = 1 << 20
# A file that unpacks to more is first measured and then read again, so that refusing it costs no more memory than this.
_HELD_UNMEASURED = 1 << 28

Check = Callable[[Iterable[bytes]], Iterable[bytes]]


def plain_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path


def is_compressed(path: Path) -> bool:
    """By its first bytes: a browser may unpack a download and leave its name."""
    return _opener_of(path) is not None


@contextmanager
def open_unpacked(path: Path) -> Iterator[IO[bytes]]:
    opener = _opener_of(path)
    with archives.open_binary(path) as file:
        if opener is None:
            yield file
            return
        try:
            with opener(file) as stream:
                yield stream
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"{path} is damaged or cut short ({error}). Download it again.") from error


def first_bytes(path: Path, count: int) -> bytes:
    with open_unpacked(path) as file:
        return file.read(count)


def read_unpacked(path: Path, check: Check = iter) -> bytes:
    """`check` passes the chunks on as they are read, and may refuse the file before it is held whole."""
    held, size = io.BytesIO(), 0
    for chunk in check(_chunks(path)):
        if (size := size + len(chunk)) <= _HELD_UNMEASURED:
            held.write(chunk)
    if size > _HELD_UNMEASURED:
        held = io.BytesIO()
        held.writelines(_chunks(path))
    return held.getvalue()


def too_large(path: Path) -> InputError:
    return InputError(
        f"{path} unpacks to over {archives.MAX_MEMBER_BYTES:,} bytes, which is the limit. If it is sound, unpack it "
        "yourself."
    )


def _chunks(path: Path) -> Iterator[bytes]:
    packed, size = is_compressed(path), 0
    with open_unpacked(path) as file:
        while chunk := file.read(_CHUNK):
            if packed and (size := size + len(chunk)) > archives.MAX_MEMBER_BYTES:
                raise too_large(path)
            yield chunk


def _opener_of(path: Path) -> Callable[[IO[bytes]], Any] | None:
    with archives.open_binary(path) as file:
        start = file.read(_LONGEST_SIGNATURE)
    return next((opener for signature, opener in _OPENERS.items() if re.match(signature, start)), None)
