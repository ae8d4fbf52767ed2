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
        elif size - len(chunk) <= _HELD_UNMEASURED and _stated_size(path) > archives.MAX_MEMBER_BYTES:
            raise InputError(f"{too_large(path)} Its last bytes say so, unless it is cut short.")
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


def _stated_size(path: Path) -> int:
    """A lower bound on the unpacked size, from the end of a gzip or xz file. bzip2 states none."""
    if (opener := _opener_of(path)) not in (gzip.open, lzma.open) or archives.in_archive(path):
        return 0
    with archives.open_binary(path) as file:
        file.seek(max(archives.size_of(path) - _CHUNK, 0))
        ending = file.read()
    if opener is gzip.open:
        return int.from_bytes(ending[-4:], "little")
    # The footer of 12 bytes gives the length of the index before it. After a zero and the count of blocks, that has
    # each block's packed and unpacked size, in groups of seven bits.
    length = 4 * (int.from_bytes(ending[-8:-4], "little") + 1)
    if not ending.endswith(b"YZ") or length + 12 > len(ending):
        return 0
    numbers = re.findall(rb"[\x80-\xff]{0,8}[\x00-\x7f]", ending[-12 - length : -16])
    return sum((byte & 0x7F) << 7 * place for number in numbers[3::2] for place, byte in enumerate(number))


def _opener_of(path: Path) -> Callable[[IO[bytes]], Any] | None:
    with archives.open_binary(path) as file:
        start = file.read(_LONGEST_SIGNATURE)
    return next((opener for signature, opener in _OPENERS.items() if re.match(signature, start)), None)
