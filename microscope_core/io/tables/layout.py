"""Split the text of a table into a header and rows of cells, inferring its layout. `reader.py` uses this.

1. Take a sample of the lines that are neither empty nor comments.
2. Choose the delimiter under which the largest fraction of the sample's cells are values.
3. Learn from the sample how many columns a row has, and which of them hold numbers or dates.
4. Find the first line that looks like such a row. Leave out later repeats of the header, and a footer.
5. Find the header above the first row (`header.py`), and split all the rows.

The cells stay text; `Table` converts a column when it is asked for. Here a cell is "numeric" if it is a number, or a
date or a clock time in digits. A "worded date" has another form, such as 10 Jan 2021 or 1990-Q1, which a title may have
too. A line's index counts from 0, and its number, which messages show, from 1.
"""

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
from microscope_core.io.tables.header import COMMENT, find_header
from microscope_core.io.tables.non_data_lines import is_footer, repeated_headers
from microscope_core.io.tables.spellings import (
    drop_logger_header,
    has_signs_apart,
    join_quoted_lines,
    with_signs_joined,
)

# A function that splits one line into its cells.
Splitter = Callable[[str], list[str]]

# Matches the first line by which Excel declares a delimiter, and captures the delimiter: "sep=;".
_DELIMITER_DECLARATION = re.compile(r"\"?sep=(.)\"?\s*", re.IGNORECASE)
# Matches the space between a date and its clock time: the " " of "2021-06-08 09:30" or of "08/06/2021 9:30".
_SPACE_BEFORE_CLOCK = re.compile(r"(?<=\d[-/.]\d\d) (?=\d\d?:\d\d)|(?<=[/.]\d{4}) (?=\d\d?:\d\d)")
# Matches a line that may be two whole numbers or one number with a decimal comma: "3,5", "-1,25e-3". It captures the
# part before the comma.
_PAIR_OR_DECIMAL = re.compile(r"\s*([-+]?\d+),\d+([eEdD][-+]?\d+)?\s*")
# A line of only these characters is empty. A spreadsheet writes an empty row as its delimiters.
_BLANK_CHARACTERS = " \t,;|"
# The layout of a long table is inferred from at least this many lines, and fewer than twice as many. More would be
# slower, and fewer would let titles and damaged rows outvote the data.
_SAMPLE_SIZE = 200
# A data logger's header is sought in this many characters at the start of the text.
_HEADER_CHARACTERS = 10_000


@frozen(eq=False)
class Layout:
    """A text table, split into cells.

    names: each column's name, with any other names on further lines, or () if there is no header.
    rows: the cells of each row of data, as text.
    line_numbers: the number of each row's line in the file, from 1.
    delimiter: the character between cells. A space stands for any run of spaces and tabs.
    first_empty_line: the number of the first empty row among the data, or 0 if there is none.
    date_time_columns: the columns that hold a date and a clock time, joined by a T, in a table where spaces separate
        the columns.
    notices: warnings for the user about the lines that were left out.
    """

    names: tuple[str, ...]
    rows: list[list[str]]
    line_numbers: list[int]
    delimiter: str
    first_empty_line: int
    date_time_columns: tuple[int, ...] = ()
    notices: tuple[str, ...] = ()


@frozen
class _RowFormat:
    """What a typical row of the table looks like.

    width: its number of cells.
    is_numeric: for each column, whether most of its cells are numeric or mark a missing value.
    worded_date_columns: the columns in which most cells are worded dates.
    """

    width: int
    is_numeric: list[bool]
    worded_date_columns: list[int]

    def fits(self, cells: list[str]) -> bool:
        """Return whether a line's cells look like a row of data, and not like a title, a header or a row of units."""
        if self.worded_date_columns and len(cells) == self.width:
            dates = [cells[column] for column in self.worded_date_columns]
            if not any(map(_is_numeric_or_missing, dates)):
                return all(map(looks_like_a_worded_date, dates))
        # Only dashes and empty cells make a ruler, or a row of units for columns that have none.
        if self.width > 1 and not "".join(cells).strip(" -"):
            return False
        if len(cells) != self.width:
            # A first row may lack its last values. It differs from a title in being all numbers.
            return len(cells) < self.width and all(map(looks_numeric, cells))
        values = self.numeric_cells(cells)
        is_half_numeric = bool(values) and 2 * sum(map(looks_numeric, values)) >= len(values)
        return is_half_numeric or all(map(_is_numeric_or_missing, values))

    def numeric_cells(self, cells: list[str]) -> list[str]:
        """Return those cells of a line of full width that stand in the numeric columns."""
        return [cell for cell, is_numeric in zip(cells, self.is_numeric, strict=True) if is_numeric]


def parse_layout(text: str, path: Path, delimiter: str | None = None, missing_words: Collection[str] = ()) -> Layout:
    """Return the header and the rows of a table's text, or raise InputError if it is not a table.

    path: names the file in error messages.
    delimiter: the character between cells, or None to infer it.
    missing_words: the user's own words for a missing value, in lower case.
    """
    lines = text.split("\n")
    if declaration := _DELIMITER_DECLARATION.fullmatch(lines[0]):
        delimiter = delimiter or declaration[1]
        lines[0] = ""
    if '"' in text:
        join_quoted_lines(lines, path)
    if "TOA5" in text[:_HEADER_CHARACTERS].upper():
        drop_logger_header(lines)
    # These are the indices of the lines that are neither empty nor comments.
    content = [index for index, line in enumerate(lines) if line.strip(_BLANK_CHARACTERS) and not COMMENT.match(line)]
    if not content:
        raise InputError(f"{path} holds no data. Check that it is the right file.")
    sample_lines = _sample_lines(lines, content)
    if has_signs_apart(sample_lines, lambda sample: delimiter or _infer_delimiter(sample, path)):
        lines = [with_signs_joined(line) for line in lines]
        sample_lines = _sample_lines(lines, content)
    delimiter = delimiter or _infer_delimiter(sample_lines, path)
    split_line = _splitter(delimiter)
    row_format = _infer_row_format(sample_lines, split_line, path)

    first = _first_row_position(lines, content, split_line, row_format)
    row_indices, notices = _drop_non_data(lines, content[first:], _footer_test(split_line, row_format, missing_words))
    if first > 0:
        line_above = content[first - 1]
        if _has_only_a_bad_date(split_line(lines[line_above]), row_format):
            notices += (f"Line {line_above + 1} has numbers, but no date that can be read. It was left out.",)

    date_time_columns = _find_date_time_columns(lines[row_indices[0]], split_line) if delimiter == " " else ()
    with _garbage_collection_paused():
        rows = [split_line(lines[index]) for index in row_indices]
    width = row_format.width
    names = find_header(lines[: row_indices[0]], split_line, width, date_time_columns)
    # A separator at the end of each row makes an empty column, which has no name in the header.
    while width > 1 and not (names and names[-1].strip()) and _is_empty_column(rows, width - 1):
        width -= 1
        names = find_header(lines[: row_indices[0]], split_line, width, date_time_columns)
    for index, cells in zip(row_indices, rows, strict=True):
        if len(cells) < width and lines[index].count('"') % 2:
            raise InputError(f"{path}, line {index + 1} opens a quote that never closes. Close it, or remove it.")
        if len(cells) != width:
            _pad_or_trim_row(cells, width, delimiter, f"{path}, line {index + 1}")
    line_numbers = [index + 1 for index in row_indices]
    first_empty_line = _first_empty_line(lines, row_indices, width)
    return Layout(names, rows, line_numbers, delimiter, first_empty_line, date_time_columns, notices)


def _is_empty_column(rows: list[list[str]], column: int) -> bool:
    """Return whether no row has anything in this column."""
    return not any(len(cells) > column and cells[column].strip() for cells in rows)


def _sample_lines(lines: list[str], content: list[int]) -> list[str]:
    """Return a sample of the lines with the indices `content`, spread over the whole file."""
    stride = max(1, len(content) // _SAMPLE_SIZE)
    # The offset varies from block to block, because even steps could all fall on the header of each page.
    return [lines[content[block * stride + block % stride]] for block in range(len(content) // stride)]


def _rows_with_numbers(lines: list[str], split_line: Splitter) -> list[list[str]]:
    """Return the cells of each line that has at least one numeric cell."""
    return [cells for cells in map(split_line, lines) if any(map(looks_numeric, cells))]


def _infer_row_format(sample_lines: list[str], split_line: Splitter, path: Path) -> _RowFormat:
    """Return the format that most of the sampled lines with numbers have. Raise InputError if none has a number."""
    rows = _rows_with_numbers(sample_lines, split_line)
    if not rows:
        raise InputError(f"{path} has no row of numbers. Check that it is a table, or give --delimiter.")
    width = Counter(map(len, rows)).most_common(1)[0][0]
    typical_rows = [cells for cells in rows if len(cells) == width]

    def most_cells_pass(test: Callable[[str], bool], column: int) -> bool:
        """Return whether over half of the column's cells in the typical rows pass the test."""
        return 2 * sum(test(cells[column]) for cells in typical_rows) > len(typical_rows)

    is_numeric = [most_cells_pass(_is_numeric_or_missing, column) for column in range(width)]
    worded_date_columns = [column for column in range(width) if most_cells_pass(looks_like_a_worded_date, column)]
    return _RowFormat(width, is_numeric, worded_date_columns)


def _first_row_position(lines: list[str], content: list[int], split_line: Splitter, row_format: _RowFormat) -> int:
    """Return the position in the line indices `content` at which the data start, or the last if no line fits."""
    for position, index in enumerate(content):
        cells = split_line(lines[index])
        if not row_format.fits(cells):
            continue
        is_last = position == len(content) - 1
        # A title that a spreadsheet has padded with empty cells looks like a row with a label and missing values. It
        # differs in that a header follows it.
        if is_last or any(map(looks_numeric, cells)) or row_format.fits(split_line(lines[content[position + 1]])):
            return position
    return len(content) - 1


def _has_only_a_bad_date(cells: list[str], row_format: _RowFormat) -> bool:
    """Return whether a line above the data has all the numbers of a row, so that only its date can be at fault."""
    if len(cells) != row_format.width or not any(row_format.is_numeric):
        return False
    return all(map(looks_numeric, row_format.numeric_cells(cells)))


def _footer_test(split_line: Splitter, row_format: _RowFormat, missing_words: Collection[str]) -> Callable[[str], bool]:
    """Return a function that says whether a line at the end of this table belongs to a footer."""
    holds_values = [
        is_numeric or column in row_format.worded_date_columns
        for column, is_numeric in enumerate(row_format.is_numeric)
    ]

    def is_value(cell: str) -> bool:
        """Return whether a cell is a number, a date, or any mark of a missing value, including the user's own."""
        return _is_value(cell) or cell.strip().lower() in missing_words

    return lambda line: is_footer(line, split_line(line), holds_values, is_value)


def _drop_non_data(
    lines: list[str], indices: list[int], is_footer_line: Callable[[str], bool]
) -> tuple[list[int], tuple[str, ...]]:
    """Return the line `indices` without repeats of the header and without a footer, and a notice of each omission."""
    notices = []
    if repeats := repeated_headers(lines, indices):
        indices = [index for index in indices if index not in repeats]
        notices.append(f"The header comes again in line {min(repeats) + 1}. Its repeats were left out.")
    footer_start = None
    while len(indices) > 1 and is_footer_line(lines[indices[-1]]):
        footer_start = indices.pop()
    if footer_start is not None:
        excerpt = textwrap.shorten(lines[footer_start], 60, placeholder="…")
        notices.append(
            f"The table ends with line {indices[-1] + 1}. What follows was left out as a footer: {excerpt!r}."
        )
    return indices, tuple(notices)


def _first_empty_line(lines: list[str], row_indices: list[int], width: int) -> int:
    """Return the number of the first line among the rows that may stand for a missing sample, or 0 if there is none.

    In a table of one column, any empty line may. A wider table would write such a row with its delimiters, as ",,".
    """
    for index in range(row_indices[0], row_indices[-1]):
        line = lines[index]
        if not line.strip(_BLANK_CHARACTERS) and (width <= 1 or line.strip()):
            return index + 1
    return 0


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause Python's garbage collector. It would visit all the earlier rows again and again, which doubles the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def split_date_time_columns(layout: Layout) -> Layout:
    """Return the layout with each of its `date_time_columns` split in two: the date, and the clock time."""
    names = list(layout.names)
    rows = [list(cells) for cells in layout.rows]
    # Go from the right, so that the indices of the remaining columns stay valid.
    for column in reversed(layout.date_time_columns):
        for cells in rows:
            date, _, clock = cells[column].partition("T")
            cells[column : column + 1] = [date, clock]
        if names:
            # If the header named both parts, the column's names are "DATE TIME", "DATE" and "TIME".
            aliases = names[column].split("\n")
            names[column : column + 1] = aliases[1:3] if len(aliases) > 2 else [aliases[0], ""]
    return evolve(layout, names=tuple(names), rows=rows, date_time_columns=())


def _find_date_time_columns(line: str, split_line: Splitter) -> tuple[int, ...]:
    """Return the columns in which the splitter joined a date to its clock time, with a T that the line lacks."""
    return tuple(column for column, cell in enumerate(split_line(line)) if "T" in cell and cell not in line)


def _is_numeric_or_missing(cell: str) -> bool:
    """Return whether a cell is numeric, or is a usual mark of a missing value such as "NaN" or ""."""
    return looks_numeric(cell) or is_missing(cell)


def _is_value(cell: str) -> bool:
    """Return whether a cell is numeric, a worded date, or a usual mark of a missing value."""
    return _is_numeric_or_missing(cell) or looks_like_a_worded_date(cell)


def _splitter(delimiter: str) -> Splitter:
    """Return the function that splits a line at `delimiter`, respecting double quotes.

    If the delimiter is a space, a comment after " #" is dropped, and a date and its clock time become one cell.
    """

    def split_line(line: str) -> list[str]:
        """Return the line's cells. Only a line with quotes needs the slower `csv` module."""
        if delimiter == " ":
            line = line.partition(" #")[0].strip()
            if ":" in line:
                line = _SPACE_BEFORE_CLOCK.sub("T", line)
            if '"' not in line:
                return line.split()
            line = line.replace("\t", " ")
        elif '"' not in line:
            return line.split(delimiter)
        # The reader would raise an error for a cell beyond its size limit.
        reader = csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True)
        return next(reader, [])

    return split_line


def _infer_delimiter(sample_lines: list[str], path: Path) -> str:
    """Return the delimiter with the best `_delimiter_score`. Raise InputError if a comma may be a decimal mark."""
    # A tie goes to the earlier candidate, which is less likely to occur by chance.
    best = max(("\t", ";", "|", ",", " "), key=lambda delimiter: _delimiter_score(delimiter, sample_lines))
    pairs = [match for line in sample_lines if (match := _PAIR_OR_DECIMAL.fullmatch(line))]
    are_mostly_pairs = len(pairs) >= max(1, 0.8 * len(sample_lines) - 1)
    if best != "," or not are_mostly_pairs:
        return best
    # Lines such as "3,5" are two columns, or one number with a decimal comma. A semicolon leaves them in one piece.
    first_line = sample_lines[0]
    if not looks_numeric(first_line):
        # The header tells whether there are two columns.
        return "," if "," in first_line else ";"
    # Without a header, only a first column that rises strictly, as times do, shows that there are two.
    first_column = [int(match[1]) for match in pairs]
    if first_column != sorted(set(first_column)):
        raise InputError(
            f"{path}: {pairs[0][0].strip()!r} may be two columns, or one number with a decimal comma. "
            "Give --delimiter , for two columns, or --delimiter ';' for one."
        )
    return best


def _delimiter_score(delimiter: str, sample_lines: list[str]) -> float:
    """Return the median fraction of a row's cells that are values under this delimiter, among the rows with numbers.

    The score is halved unless most lines have numbers. It is −1 if the delimiter does not split most of those rows,
    except for the space, which also serves for a table of one column.
    """
    rows = _rows_with_numbers(sample_lines, _splitter(delimiter))
    split_rows = sum(len(cells) > 1 for cells in rows)
    if delimiter != " " and 2 * split_rows <= len(rows):
        return -1.0
    if not rows:
        return 0.0
    fractions = sorted(sum(map(_is_value, cells)) / len(cells) for cells in rows)
    median = fractions[len(fractions) // 2]
    return median if 2 * len(rows) > len(sample_lines) else 0.5 * median


def _pad_or_trim_row(cells: list[str], width: int, delimiter: str, where: str) -> None:
    """Bring a row to `width` cells in place, or raise InputError and name the row as `where`.

    Spreadsheets add or drop empty cells at the end of a row, and that is undone. Between spaces nothing shows which
    value is absent, so a short row is refused, unless it is the first cell of two.
    """
    if len(cells) > width and not any(cell.strip() for cell in cells[width:]):
        del cells[width:]
    elif len(cells) < width and (delimiter != " " or (width == 2 and len(cells) == 1)):
        cells += [""] * (width - len(cells))
    else:
        raise InputError(
            f"{where} has {len(cells)} fields where the table has {width}. "
            "Write NaN for a missing value, or start the line with # to skip it."
        )
