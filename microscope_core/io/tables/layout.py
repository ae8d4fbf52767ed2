"""Finding the delimiter, the header and the rows of a text table."""

import csv
import gc
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from attrs import evolve, frozen

from microscope_core.data.written_numbers import is_missing, looks_like_a_worded_date, looks_numeric
from microscope_core.errors import InputError
from microscope_core.io.tables.header import COMMENT, header_of
from microscope_core.io.tables.surroundings import is_footer, repeated_headers

Splitter = Callable[[str], list[str]]

_DATE_THEN_CLOCK = re.compile(r"(?<=\d[-/.]\d\d) (?=\d\d?:\d\d)|(?<=[/.]\d{4}) (?=\d\d?:\d\d)")
_SAMPLE = 200


@frozen(eq=False)
class Layout:
    """A table's cells as text.

    names: the header, or () if there is none. lines: the line number of each row.
    blank: the line of the first empty row among the data, or 0.
    joined: the columns that hold a date and a clock time, though spaces separate the others.
    notices: of the lines that were left out.
    """

    names: tuple[str, ...]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    blank: int
    joined: tuple[int, ...] = ()
    notices: tuple[str, ...] = ()


def lay_out(text: str, path: Path, delimiter: str | None = None, gaps: Collection[str] = ()) -> Layout:
    """`gaps` are the user's own words for a missing value, in lower case."""
    lines = text.split("\n")
    if declared := re.fullmatch(r"\"?sep=(.)\"?\s*", lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    content = [number for number, line in enumerate(lines) if line.strip(" \t,;|") and not COMMENT.match(line)]
    if not content:
        raise InputError(f"{path} holds no data. Check that it is the right file.")
    stride = max(1, len(content) // _SAMPLE)
    # Not at even steps, which could all fall on the header of each page.
    sample = [lines[content[count * stride + count % stride]] for count in range(len(content) // stride)]
    delimiter = delimiter or _delimiter(sample, path)
    split = _splitter(delimiter)
    counted = [cells for cells in map(split, sample) if any(map(looks_numeric, cells))]
    if not counted:
        raise InputError(f"{path} has no row of numbers. Check that it is a table, or give --delimiter.")
    width = Counter(map(len, counted)).most_common(1)[0][0]
    typical = [cells for cells in counted if len(cells) == width]
    numeric = [2 * sum(_is_value(cells[i]) for cells in typical) > len(typical) for i in range(width)]
    worded = [i for i in range(width) if 2 * sum(looks_like_a_worded_date(row[i]) for row in typical) > len(typical)]

    def is_data(cells: list[str]) -> bool:
        if worded and len(cells) == width and not any(looks_numeric(cells[i]) or is_missing(cells[i]) for i in worded):
            return all(looks_like_a_worded_date(cells[i]) for i in worded)
        if width > 1 and not "".join(cells).strip(" -"):  # a ruler, or a row of units that has none
            return False
        values = [cell for cell, expected in zip(cells, numeric, strict=False) if expected]
        if len(cells) != width:  # a first row may lack its last values, but a title is not all numbers
            return len(cells) < width and all(map(looks_numeric, cells))
        return (bool(values) and 2 * sum(map(looks_numeric, values)) >= len(values)) or all(map(_is_value, values))

    def starts_the_data(index: int) -> bool:
        """A title that a spreadsheet has padded looks like a labelled row with no values, but a header follows it."""
        cells, *following = (split(lines[number]) for number in content[index : index + 2])
        return is_data(cells) and (any(map(looks_numeric, cells)) or all(map(is_data, following)))

    first = next(filter(starts_the_data, range(len(content))), len(content) - 1)
    valued = [numeric[column] or column in worded for column in range(width)]

    def is_value(cell: str) -> bool:
        return _is_value(cell) or looks_like_a_worded_date(cell) or cell.strip().lower() in gaps

    numbers, notices = _rows_among(lines, content[first:], lambda line: is_footer(line, split(line), valued, is_value))
    above = split(lines[content[first - 1]]) if first and any(numeric) else []
    if len(above) == width and all(looks_numeric(cell) for cell, is_one in zip(above, numeric, strict=True) if is_one):
        notices += (f"Line {content[first - 1] + 1} has numbers, but no date that can be read. It was left out.",)
    joined = _joined_columns(lines[numbers[0]], split) if delimiter == " " else ()
    names = header_of(lines[: numbers[0]], split, width, joined)
    with _collector_paused():
        rows = [split(lines[number]) for number in numbers]
    width = max(width, len(names))
    for number, cells in zip(numbers, rows, strict=True):
        if len(cells) != width:
            _mend_width(cells, width, delimiter, f"{path}, line {number + 1}")
    blank = (n + 1 for n in range(numbers[0], numbers[-1]) if not lines[n].strip(" " if width > 1 else " \t,;|"))
    emptied = (n + 1 for n in range(numbers[0], numbers[-1]) if lines[n].strip() and not lines[n].strip(" \t,;|"))
    first_blank = next(emptied if width > 1 else blank, 0)
    return Layout(names, rows, [number + 1 for number in numbers], delimiter, first_blank, joined, notices)


def _rows_among(lines: list[str], numbers: list[int], ends: Callable[[str], bool]) -> tuple[list[int], tuple[str, ...]]:
    """Without the header's repeats and the last lines that `ends` takes for a footer; and a notice of each."""
    notices, footer = [], []
    if again := repeated_headers(lines, numbers):
        numbers = [number for number in numbers if number not in again]
        notices.append(f"The header comes again in line {min(again) + 1}. Its repeats were left out.")
    while len(numbers) > 1 and ends(lines[numbers[-1]]):
        footer.append(numbers.pop())
    if footer:
        notices.append(
            f"The table ends with line {numbers[-1] + 1}. What follows was left out as a footer: "
            f"{textwrap.shorten(lines[footer[-1]], 60, placeholder='…')!r}."
        )
    return numbers, tuple(notices)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Python's garbage collector would visit every earlier row again and again, which doubles the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def with_clocks_apart(layout: Layout) -> Layout:
    """With each field between spaces as a column of its own."""
    names, rows = list(layout.names), [list(cells) for cells in layout.rows]
    for column in reversed(layout.joined):
        for cells in rows:
            cells[column : column + 1] = cells[column].partition("T")[::2]
        if names:
            forms = names[column].split("\n")
            names[column : column + 1] = forms[1:3] if len(forms) > 2 else [forms[0], ""]
    return evolve(layout, names=tuple(names), rows=rows, joined=())


def _joined_columns(line: str, split: Splitter) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(split(line)) if "T" in cell and cell not in line)


def _is_value(cell: str) -> bool:
    return looks_numeric(cell) or is_missing(cell)


def _splitter(delimiter: str) -> Splitter:
    def split(line: str) -> list[str]:
        if delimiter == " ":
            line = line.partition(" #")[0].strip()
            if ":" in line:
                line = _DATE_THEN_CLOCK.sub("T", line)
            if '"' not in line:
                return line.split()
            line = line.replace("\t", " ")
        elif '"' not in line:
            return line.split(delimiter)
        return next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True), [])

    return split


def _delimiter(sample: list[str], path: Path) -> str:
    """The one that makes values of the largest share of the cells; among equals, the least likely by chance."""

    def score(delimiter: str) -> float:
        rows = [cells for cells in map(_splitter(delimiter), sample) if any(map(looks_numeric, cells))]
        if delimiter != " " and 2 * sum(len(cells) > 1 for cells in rows) <= len(rows):
            return -1.0
        shares = sorted(
            sum(_is_value(cell) or looks_like_a_worded_date(cell) for cell in cells) / len(cells) for cells in rows
        )
        return shares[len(shares) // 2] * (2 * len(rows) > len(sample) or 0.5) if shares else 0.0

    best = max(("\t", ";", "|", ",", " "), key=score)
    pairs = [found for line in sample if (found := re.fullmatch(r"\s*([-+]?\d+),\d+([eEdD][-+]?\d+)?\s*", line))]
    if best == "," and len(pairs) >= max(1, 0.8 * len(sample) - 1):
        heads = [line for line in sample[:1] if not looks_numeric(line)]
        if heads:
            return "," if "," in heads[0] else ";"
        firsts = [int(found[1]) for found in pairs]
        if firsts != sorted(set(firsts)):
            raise InputError(
                f"{path}: {pairs[0][0].strip()!r} may be two columns, or one number with a decimal comma. "
                "Give --delimiter , for two columns, or --delimiter ';' for one."
            )
    return best


def _mend_width(cells: list[str], width: int, delimiter: str, where: str) -> None:
    """Spreadsheets add or drop empty cells at a row's end; with spaces, nothing says which value is absent."""
    if len(cells) > width and not any(cell.strip() for cell in cells[width:]):
        del cells[width:]
    elif len(cells) < width and (delimiter != " " or (width == 2 and len(cells) == 1)):
        cells += [""] * (width - len(cells))
    else:
        raise InputError(
            f"{where} has {len(cells)} fields where the table has {width}. "
            "Write NaN for a missing value, or start the line with # to skip it."
        )
