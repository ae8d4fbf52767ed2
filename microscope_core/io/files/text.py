"""Text as people save it, and text that must stay text."""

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

MAX_TEXT_BYTES = 4_000_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a line feed."""
    if size_of(path) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES:,} bytes. Save the series as .npy.")
    raw = read_unpacked(path, partial(_within_the_lines, path))
    marked = [encoding for mark, encoding in _MARKS if raw.startswith(mark)]
    head = raw[:2000]
    if not marked and head.count(0) > len(head) // 3:  # UTF-16 without its mark
        marked = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in marked or ("utf-8", "cp1252", "latin-1"):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n")
            return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text
    raise InputError(f"{path} is not a text file, or is cut short. Save it again as text (CSV, for a spreadsheet).")


def _within_the_lines(path: Path, chunks: Iterable[bytes]) -> Iterator[bytes]:
    ends = dict.fromkeys(b"\n\r", 0)
    for chunk in chunks:
        for end in ends:
            ends[end] += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == end)) if end in chunk else 0
        if max(ends.values()) > arrays.MAX_SAMPLES:
            raise InputError(
                f"{path} has over {arrays.MAX_SAMPLES:,} lines, which is the limit. Cut the series into segments."
            )
        yield chunk


def inert(cell: str) -> str:
    """A CSV cell that a spreadsheet will show, not run as a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in ("=", "+", "-", "@") else cell


def typed_path(written: str, beside: Path) -> Path:
    """A path typed into the file `beside`, on Windows or elsewhere."""
    return beside.parent / Path(written.strip().replace("\\", "/")).expanduser()
