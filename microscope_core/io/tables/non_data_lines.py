"""Recognise the lines among and below a text table's rows that are not data: repeats of the header, and a footer.

`layout.py` leaves such lines out, with a notice. The tests are cautious, because a damaged row must be reported as an
error and not be dropped.
"""

import re
from collections.abc import Callable, Sequence

from microscope_core.data.written_numbers import MONTH_NAME
from microscope_core.io.tables.header import COMMENT

# Matches the start of a number, perhaps after a quote: the "9" of "9x", or the "-.5" of "-.52".
_NUMBER_START = re.compile(r"\s*\"?[-+−]?[.,]?\d")
# Matches a letter of any alphabet: "t", "é".
_LETTER = re.compile(r"[^\W\d_]")
# Matches three letters in a row, which is taken as the sign of a word: the "Tot" of "Total".
_THREE_LETTERS = re.compile(r"[^\W\d_]{3}")
# Matches a digit: "7".
_DIGIT = re.compile(r"\d")
# Matches an English month's name, whole or abbreviated: "June", "Sept.".
_MONTH_NAME = re.compile(MONTH_NAME, re.IGNORECASE)
# Matches a line that is drawn across the table: "=======", "---+---".
_RULER = re.compile(r"[-=_*~+|\s]{3,}")


def repeated_headers(lines: Sequence[str], row_indices: Sequence[int]) -> set[int]:
    """Return those of the line indices `row_indices` whose lines repeat a line of text from above the first of them.

    Such repeats arise where files were concatenated, or where each page has a header. Letter case, quotes and spacing
    are ignored, and so is a comment mark on the line above.
    """
    first_row = row_indices[0]
    header_lines = set()
    for line in lines[:first_row]:
        if _LETTER.search(line):
            comment = COMMENT.match(line)
            header_lines.add(_normalise_line(line[comment.end() :] if comment else line))
    # The first row is data, even if a comment above it has the same text.
    header_lines.discard(_normalise_line(lines[first_row]))
    if not header_lines:
        return set()
    text_rows = (index for index in row_indices if not _NUMBER_START.match(lines[index]))
    return {index for index in text_rows if _normalise_line(lines[index]) in header_lines}


def is_footer(line: str, cells: Sequence[str], holds_values: Sequence[bool], is_value: Callable[[str], bool]) -> bool:
    """Return whether a line at the end of a table is prose, a ruler or a summary, and not a row or a damaged row.

    cells: the line's cells.
    holds_values: for each of the table's columns, whether it holds numbers or dates, and not labels.
    is_value: says whether a cell is a number, a date or a mark of a missing value.
    """

    def is_word(cell: str) -> bool:
        """Return whether a cell is text that is neither a value nor a mistyped number or date."""
        may_be_date = _MONTH_NAME.search(cell) and _DIGIT.search(cell)
        return bool(_THREE_LETTERS.search(cell)) and not (is_value(cell) or may_be_date or _NUMBER_START.match(cell))

    # In a row of data, these cells would be values.
    value_cells = [cell for cell, expects_value in zip(cells, holds_values, strict=False) if expects_value]
    if len(cells) == len(holds_values):
        # A line as wide as a row is a footer if a word such as "Total" replaces its first value, or words replace most.
        starts_with_word = bool(value_cells) and is_word(value_cells[0])
        is_mostly_words = len(value_cells) > 1 and 2 * sum(map(is_word, value_cells)) > len(value_cells)
        return starts_with_word or is_mostly_words
    if _RULER.fullmatch(line):
        return True
    if value_cells and not is_value(value_cells[0]) and not _NUMBER_START.match(value_cells[0]):
        return True
    # The line starts as a row does, as "9 rows selected" may. It is a footer if it is all words, or if it is at least
    # half words and has more of them than the table has columns of labels.
    word_count = sum(1 for cell in cells if _THREE_LETTERS.search(cell) and not is_value(cell))
    label_columns = holds_values.count(False)
    return word_count == len(cells) or (2 * word_count >= len(cells) and word_count > label_columns)


def _normalise_line(line: str) -> str:
    """Return a line in lower case, without double quotes, and with single spaces between its words."""
    return " ".join(line.replace('"', "").lower().split())
