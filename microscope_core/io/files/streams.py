"""Reads xz and bzip2 files that hold several compressed streams, and measures them without unpacking them.

Such a file results from joining files, or from a parallel compressor. Python's own readers stop in silence at any
padding between two streams, and at a later stream whose start is damaged. So `compression.py` uses this reader.
"""

import bz2
import io
import lzma
import re
from collections.abc import Callable
from mmap import mmap
from typing import IO, Any

import numpy as np

# The compressed bytes that are read at a time.
_READ_BYTES = 1 << 16
# The length of the header of an xz stream, and of its footer, in bytes.
_XZ_FRAME_BYTES = 12
# The 48 bits that open a block of bzip2, and those that end a stream. Neither need start on a byte's boundary.
_BZIP2_BLOCK, _BZIP2_END = 0x314159265359, 0x177245385090
# The size of a bzip2 file is estimated from this many of its blocks. Each takes about 0.1 s to unpack.
_SAMPLED_BLOCKS = 24
# That estimate is lowered by this many of its standard errors, so that no file under the limit is refused.
_MARGIN_SIGMAS = 4.0


def open_xz(file: IO[bytes]) -> IO[bytes]:
    """Return a reader of the unpacked content of every stream in an xz file."""
    return io.BufferedReader(_Streams(file, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ)))


def open_bzip2(file: IO[bytes]) -> IO[bytes]:
    """Return a reader of the unpacked content of every stream in a bzip2 file."""
    return io.BufferedReader(_Streams(file, bz2.BZ2Decompressor))


class _Streams(io.RawIOBase):
    """The unpacked content of consecutive streams. Zeros between them are skipped, and anything else is an error."""

    def __init__(self, file: IO[bytes], new_decompressor: Callable[[], Any]) -> None:
        self._file = file
        self._new_decompressor = new_decompressor
        self._rewind()

    def _rewind(self) -> None:
        """Go to the start of the content."""
        self._file.seek(0)
        self._decompressor = self._new_decompressor()
        self._position = 0
        self._has_ended = False

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Go to a position, counted from the start or from the present one, by unpacking all that comes before it."""
        if whence == io.SEEK_END:
            raise io.UnsupportedOperation("the end of compressed content is not known")
        target = offset + (self._position if whence == io.SEEK_CUR else 0)
        if target < self._position:
            self._rewind()
        while self._position < target and self.read(min(target - self._position, _READ_BYTES)):
            pass
        return self._position

    def readinto(self, buffer: Any) -> int:
        """Put the next unpacked bytes into `buffer`, and return their number, which is zero only at the end."""
        while len(buffer) and not self._has_ended:
            packed = b""
            if self._decompressor.eof:
                packed = self._start_of_next_stream()
                self._has_ended = not packed
                self._decompressor = self._new_decompressor()
            elif self._decompressor.needs_input and not (packed := self._file.read(_READ_BYTES)):
                raise EOFError("it ends inside a compressed stream")
            if unpacked := self._decompressor.decompress(packed, len(buffer)):
                buffer[: len(unpacked)] = unpacked
                self._position += len(unpacked)
                return len(unpacked)
        return 0

    def _start_of_next_stream(self) -> bytes:
        """Return the first bytes after a finished stream and its padding, or no bytes at the end of the file."""
        packed: bytes = self._decompressor.unused_data.lstrip(b"\0")
        while not packed and (more := self._file.read(_READ_BYTES)):
            packed = more.lstrip(b"\0")
        return packed


def size_of_xz(content: bytes | mmap) -> int:
    """Return the unpacked size that the streams of an xz file declare, as far back from its end as they can be read.

    A stream's footer gives the length of its index, which comes just before it. The index holds a zero, the count of
    blocks, each block's packed and unpacked size, and a checksum of four bytes. Each number takes seven bits from each
    of its bytes, the lowest first; the eighth bit says that another byte follows.
    """
    size = 0
    end = len(content)
    while end > 2 * _XZ_FRAME_BYTES:
        footer = content[end - _XZ_FRAME_BYTES : end]
        if not any(footer[-4:]):  # padding comes in fours
            end -= 4
            continue
        index_start = end - _XZ_FRAME_BYTES - 4 * (int.from_bytes(footer[4:8], "little") + 1)
        if not footer.endswith(b"YZ") or index_start < 0:
            break
        written = re.findall(rb"[\x80-\xff]{0,8}[\x00-\x7f]", content[index_start : end - _XZ_FRAME_BYTES - 4])
        numbers = [sum((byte & 0x7F) << (7 * place) for place, byte in enumerate(number)) for number in written]
        size += sum(numbers[3::2])
        # Each block is padded to a multiple of four bytes.
        end = index_start - sum(-(-packed // 4) * 4 for packed in numbers[2::2]) - _XZ_FRAME_BYTES
    return size


def least_size_of_bzip2(content: bytes | mmap) -> int:
    """Return a size that a bzip2 file almost surely exceeds once it is unpacked.

    The format declares no size. But its blocks can be counted, and each can be unpacked alone, so a sample of them
    gives the total.
    """
    blocks = _bit_positions(content, _BZIP2_BLOCK)
    if len(blocks) <= _SAMPLED_BLOCKS:
        return 0
    marks = np.sort([*blocks, *_bit_positions(content, _BZIP2_END), 8 * len(content)])
    # The sample is random, because even steps could all fall on the long, or on the short, block of each stream.
    starts = np.random.default_rng(0).choice(blocks, _SAMPLED_BLOCKS, replace=False).tolist()
    sizes = [_size_of_block(content, start, int(marks[np.searchsorted(marks, start, "right")])) for start in starts]
    return int(len(blocks) * (np.mean(sizes) - _MARGIN_SIGMAS * np.std(sizes, ddof=1) / _SAMPLED_BLOCKS**0.5))


def _bit_positions(content: bytes | mmap, mark: int) -> list[int]:
    """Return the offsets, in bits, at which a mark of 48 bits occurs."""
    positions = []
    for shift in range(8):
        # Of the seven bytes that the shifted mark touches, the middle five hold nothing else.
        middle = (mark << (8 - shift)).to_bytes(7, "big")[1:6]
        found = content.find(middle, 1)
        while found >= 0:
            if int.from_bytes(content[found - 1 : found + 6], "big") >> (8 - shift) & (2**48 - 1) == mark:
                positions.append(8 * (found - 1) + shift)
            found = content.find(middle, found + 1)
    return sorted(positions)


def _size_of_block(content: bytes | mmap, start: int, stop: int) -> int:
    """Return the unpacked size of the bzip2 block between two offsets in bits, or 0 if it is damaged."""
    packed = content[start // 8 : stop // 8 + 2]
    aligned = (int.from_bytes(packed, "big") << start % 8).to_bytes(len(packed) + 1, "big")[1:-1]
    decompressor = bz2.BZ2Decompressor()
    try:
        size = len(decompressor.decompress(b"BZh9" + aligned))
        while more := decompressor.decompress(b""):
            size += len(more)
    except (OSError, EOFError):
        return 0
    return size
