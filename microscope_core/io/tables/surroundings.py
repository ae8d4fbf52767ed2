"""The lines among and below a table's rows that are none of them: its header again, and a footer."""

import re
from collections.abc import Callable, Sequence

from microscope_core.data.written_numbers import MONTH_NAME
from microscope_core.io.tables.header import COMMENT

_STARTS_AS_A_NUMBER = re.compile(r"\s*\"?[-+−]?[.,]?\d")
_WORD = re.compile(r"[^\W\d_]{3}")
_RULER = re.compile(r"[-=_*~+|\s]{3,}")


def repeated_headers(lines: Sequence[str], numbers: Sequence[int]) -> set[int]:
    """Those of the lines `numbers` that say the same as one above them all, as where files were joined."""
    above = {
        _plain(line[comment.end() :] if (comment := COMMENT.match(line)) else line)
        for line in lines[: numbers[0]]
        if re.search(r"[^\W\d_]", line)
    }
    above.discard(_plain(lines[numbers[0]]))
    worded = (number for number in numbers if not _STARTS_AS_A_NUMBER.match(lines[number])) if above else ()
    return {number for number in worded if _plain(lines[number]) in above}


def is_footer(line: str, cells: Sequence[str], valued: Sequence[bool], is_value: Callable[[str], bool]) -> bool:
    """Whether a line at the end is prose or a summary, and not a damaged row. valued: the columns that hold values."""

    def is_word(cell: str) -> bool:
        dated = re.search(MONTH_NAME, cell, re.IGNORECASE) and re.search(r"\d", cell)
        return bool(_WORD.search(cell)) and not (is_value(cell) or dated or _STARTS_AS_A_NUMBER.match(cell))

    expected = [cell for cell, holds_values in zip(cells, valued, strict=False) if holds_values]
    if len(cells) == len(valued):  # it has a label for its first value, or words for most
        return any(map(is_word, expected[:1])) or 2 * sum(map(is_word, expected)) > len(expected) > 1
    if _RULER.fullmatch(line) or (
        expected and not is_value(expected[0]) and not _STARTS_AS_A_NUMBER.match(expected[0])
    ):
        return True
    words = [cell for cell in cells if _WORD.search(cell) and not is_value(cell)]
    return len(words) == len(cells) or (2 * len(words) >= len(cells) and len(words) > valued.count(False))


def _plain(line: str) -> str:
    return " ".join(line.replace('"', "").lower().split())
