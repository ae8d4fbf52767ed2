"""Reading a single file that may be compressed with gzip, bzip2 or xz.

The readers of text, .npy, NetCDF and HDF5 files use this, so each accepts a compressed file as it would a plain one.
The unpacked size has the same limit as a member of a ZIP, so that a small file cannot exhaust the memory.
"""

import gzip
import io
import lzma
import mmap
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from microscope_core.errors import InputError
from microscope_core.io.files import archives, streams

# The function that opens each format, by a regular expression for the format's first bytes.
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    # Text could start with "BZh" too, so the block size and the mark of a first block, or of the end, must follow.
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": streams.open_bzip2,
    rb"\xfd7zXZ": streams.open_xz,
}
# The bytes that are needed to match any of those expressions. bzip2's is the longest.
_LONGEST_SIGNATURE = 10
# The bytes that are read at a time.
_CHUNK_BYTES = 1 << 20
# The most bytes that are held in memory before a file's unpacked size is known. A larger file is read twice, first only
# to measure it. So refusing a file costs no more memory than this, and an ordinary file is read once.
_HELD_UNMEASURED = 1 << 28
# bzip2 is slow to unpack, so its size is already estimated once this many bytes have come out, which takes a second.
_BZIP2_UNMEASURED = 1 << 24

# A function that passes on the chunks of a file as they are read, and may raise InputError to refuse the file.
ChunkCheck = Callable[[Iterable[bytes]], Iterable[bytes]]


def without_compression_suffix(path: Path) -> Path:
    """Return `path` without a final .gz, .bz2 or .xz."""
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path


def is_compressed(path: Path) -> bool:
    """Return whether a file is compressed. Its first bytes decide: a browser may unpack a file and keep its name."""
    return _opener_of(path) is not None


@contextmanager
def open_unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Yield a stream of a file's content, which is decompressed if need be."""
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
    """Return the first `count` bytes of a file's decompressed content."""
    with open_unpacked(path) as file:
        return file.read(count)


def read_unpacked(path: Path, check: ChunkCheck = iter) -> bytes:
    """Return a file's whole decompressed content.

    check: sees the chunks as they are read, and so can refuse the file before all of it is in memory.
    """
    is_bzip2 = _opener_of(path) is streams.open_bzip2
    measured_from = _BZIP2_UNMEASURED if is_bzip2 else _HELD_UNMEASURED
    content = io.BytesIO()
    size = 0
    for chunk in check(_read_chunks(path)):
        previous_size = size
        size += len(chunk)
        if size <= _HELD_UNMEASURED:
            content.write(chunk)
        # Once the file has proved large, a look at its structure saves us from unpacking it up to the limit.
        if previous_size <= measured_from < size and _least_size(path) > archives.MAX_MEMBER_BYTES:
            evidence = (
                "A sample of its blocks says so." if is_bzip2 else "Its last bytes say so, unless it is cut short."
            )
            raise InputError(f"{too_large_error(path)} {evidence}")
    if size > _HELD_UNMEASURED:
        content = io.BytesIO()
        content.writelines(_read_chunks(path))
    return content.getvalue()


def too_large_error(path: Path) -> InputError:
    """Return the error for a file that unpacks to more than the limit."""
    return InputError(
        f"{path} unpacks to over {archives.MAX_MEMBER_BYTES:,} bytes, which is the limit. If it is sound, unpack it "
        "yourself."
    )


def _read_chunks(path: Path) -> Iterator[bytes]:
    """Yield a file's decompressed content in chunks. Raises InputError once a compressed file passes the size limit."""
    is_limited = is_compressed(path)
    size = 0
    with open_unpacked(path) as file:
        while chunk := file.read(_CHUNK_BYTES):
            size += len(chunk)
            if is_limited and size > archives.MAX_MEMBER_BYTES:
                raise too_large_error(path)
            yield chunk


def _least_size(path: Path) -> int:
    """Return a lower bound on a file's unpacked size in bytes, without unpacking it. It is 0 if none can be found."""
    opener = _opener_of(path)
    if opener is None or archives.in_archive(path):
        return 0
    with archives.open_binary(path) as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if opener is gzip.open:
            return int.from_bytes(content[-4:], "little")  # the last four bytes hold the size modulo 2³²
        return streams.size_of_xz(content) if opener is streams.open_xz else streams.least_size_of_bzip2(content)


def _opener_of(path: Path) -> Callable[[IO[bytes]], Any] | None:
    """Return the function that decompresses a file, chosen by its first bytes, or None if it is not compressed."""
    with archives.open_binary(path) as file:
        start = file.read(_LONGEST_SIGNATURE)
    return next((opener for signature, opener in _OPENERS.items() if re.match(signature, start)), None)
