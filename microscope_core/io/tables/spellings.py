"""Rewrites three peculiar forms of a text table into the plain one, before `layout.py` splits it into cells.

They are a quoted cell that holds a line break, a sign that stands apart from its digits, and the header of Campbell's
data loggers. Every line keeps its place, so that messages name the right one. A line that is no longer needed becomes
an empty comment.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from microscope_core.errors import InputError
from microscope_core.io.tables.header import COMMENT

# What replaces a line that is no longer needed.
_SPENT = "#"
# Matches a whole quoted cell, in which two quotes stand for one: the `"a ""b"" c"` of `1,"a ""b"" c",2`.
_QUOTED_CELL = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*"(?![^,;|\s])')
# Matches a quote that opens a cell. A mark of inches, as in `5"`, does not.
_OPENING_QUOTE = re.compile(r'(?<![^,;|\s])"')
# A quoted cell may run over this many lines.
_MAX_LINES_IN_CELL = 100
# Matches the start of a line that begins with a number, as a row may.
_STARTS_WITH_NUMBER = re.compile(r"\s*[-+]?\.?\d")
# Matches a sign at the start of a cell, and the spaces between it and its digits: the "- " of "- 0.668".
_SIGN_APART = re.compile(r'(?<![^,;|"\s])([-+−])[ \u00a0]+(?=[.,]?\d)')
# Matches the first line of Campbell's TOA5 format. The names follow, then the units, and then the kind of processing.
_TOA5 = re.compile(r'\s*"?TOA5"?[,;|\t]', re.IGNORECASE)


def join_quoted_lines(lines: list[str], path: Path) -> None:
    """Join, in place, each row whose quoted cell runs over several lines. The line breaks become spaces.

    Raise InputError if the quotes may as well be stray ones, between which whole rows would be lost.
    """
    for first, line in enumerate(lines):
        if line.count('"') % 2 == 0 or COMMENT.match(line) or not _has_open_quote(line):
            continue
        joined = line
        for last in range(first + 1, min(first + _MAX_LINES_IN_CELL, len(lines))):
            joined += f" {lines[last]}"
            if not _has_open_quote(joined):
                if _are_alike(line, lines[last]):
                    raise InputError(
                        f"{path}: a quote opens in line {first + 1} and closes in line {last + 1}, but both look like "
                        "whole rows. Remove those quotes, or the line breaks between them."
                    )
                lines[first : last + 1] = [joined, *[_SPENT] * (last - first)]
                break


def _has_open_quote(line: str) -> bool:
    """Return whether a quoted cell starts in this text and does not end in it."""
    return bool(_OPENING_QUOTE.search(_QUOTED_CELL.sub("", line)))


def _are_alike(line: str, other: str) -> bool:
    """Return whether two lines both start with a number, and have equally many of some delimiter."""
    have_same_width = any(0 < line.count(mark) == other.count(mark) for mark in ",;|\t")
    return have_same_width and all(map(_STARTS_WITH_NUMBER.match, (line, other)))


def with_signs_joined(line: str) -> str:
    """Return a line in which each sign that stood apart stands next to its digits."""
    return _SIGN_APART.sub(r"\1", line)


def has_signs_apart(sample_lines: Sequence[str], delimiter_of: Callable[[list[str]], str]) -> bool:
    """Return whether the table writes a space between a sign and its digits.

    Between spaces, a lone minus may also mark a missing value. It is a sign only if the table has lone plus signs too,
    or if the rows then have fewer different widths.

    delimiter_of: returns the delimiter of some lines.
    """
    rows = [line for line in sample_lines if _STARTS_WITH_NUMBER.match(with_signs_joined(line).lstrip('"'))]
    signs = {sign for line in rows or sample_lines for sign in _SIGN_APART.findall(line)}
    if not signs:
        return False
    if "+" in signs or delimiter_of([with_signs_joined(line) for line in sample_lines]) != " ":
        return True
    return len({len(with_signs_joined(row).split()) for row in rows}) < len({len(row.split()) for row in rows})


def drop_logger_header(lines: list[str]) -> None:
    """Keep, in place, only the line of names from each header of four lines in Campbell's TOA5 format."""
    for first in [index for index, line in enumerate(lines) if _TOA5.match(line)]:
        lines[first] = _SPENT
        following = (index for index in range(first + 1, len(lines)) if lines[index].strip(" \t,;|"))
        next(following, None)  # the names
        for _, index in zip(range(2), following, strict=False):
            if not _STARTS_WITH_NUMBER.match(lines[index].lstrip('"')):
                lines[index] = _SPENT
