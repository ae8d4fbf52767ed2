"""Reading text files in whatever encoding an editor or a spreadsheet saved them.

Tables, TOML and JSON files are all read through `read_text`. Two small functions serve other text that people handle:
one makes a CSV cell safe for spreadsheets, and one interprets a path that was typed into a file.
"""

import codecs
import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from microscope_core.data import arrays
from microscope_core.errors import InputError
from microscope_core.io.files.archives import size_of
from microscope_core.io.files.compression import read_unpacked

# The largest text file that is read, in bytes. It is limited because the whole file is held in memory.
MAX_TEXT_BYTES = 4_000_000_000
# The bytes at the start of a file that are searched for the zeros that betray UTF-16.
_SAMPLE_BYTES = 2000
# Each byte-order mark, with its encoding. UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Return a file's text, with every line ending changed to a line feed.

    The file may be in UTF-8, UTF-16, UTF-32, Windows-1252 or Latin-1, and may be compressed or lie in a ZIP.
    """
    if size_of(path) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES:,} bytes. Save the series as .npy.")
    raw = read_unpacked(path, partial(_limit_line_count, path))
    for encoding in _likely_encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # Remove byte-order marks, and the Ctrl-Z with which DOS programs end a file.
            text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n")
            return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text
    raise InputError(f"{path} is not a text file, or is cut short. Save it again as text (CSV, for a spreadsheet).")


def _likely_encodings(raw: bytes) -> list[str]:
    """Return the encodings to try on a file's bytes, in order."""
    by_mark = [encoding for mark, encoding in _BYTE_ORDER_MARKS if raw.startswith(mark)]
    if by_mark:
        return by_mark
    head = raw[:_SAMPLE_BYTES]
    if head.count(0) > len(head) // 3:
        # This is UTF-16 without its mark. Each ASCII character has a zero byte, which comes second if little-endian.
        is_little_endian = head[1::2].count(0) > head[::2].count(0)
        return ["utf-16-le" if is_little_endian else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def _limit_line_count(path: Path, chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the chunks of a file unchanged. Raises InputError once they hold more lines than a series may have."""
    # Line feeds and carriage returns are counted apart, because a line may end in either or in both.
    counts = dict.fromkeys(b"\n\r", 0)
    for chunk in chunks:
        for line_end in counts:
            if line_end in chunk:
                counts[line_end] += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == line_end))
        if max(counts.values()) > arrays.MAX_SAMPLES:
            raise InputError(
                f"{path} has over {arrays.MAX_SAMPLES:,} lines, which is the limit. Cut the series into segments."
            )
        yield chunk


def escape_formula(cell: str) -> str:
    """Return the text of a CSV cell, with an apostrophe in front if a spreadsheet would run it as a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in ("=", "+", "-", "@") else cell


def resolve_user_path(written: str, beside: Path) -> Path:
    """Return the path that the text `written` means in the file `beside`.

    A relative path counts from that file's folder. Backslashes are read as slashes, and ~ is the home folder.
    """
    return beside.parent / Path(written.strip().replace("\\", "/")).expanduser()
