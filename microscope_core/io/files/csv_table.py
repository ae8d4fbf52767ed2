"""Writing a small table as CSV, so that a spreadsheet takes its text for text."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from microscope_core.io.files.atomic import write_text
from microscope_core.io.files.text import escape_formula

# One cell of such a table. None is an empty cell.
Cell = str | float | bool | None


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Cell]]) -> None:
    """Write these `columns` of the rows to `path`, atomically. Numbers keep all their digits."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_format_cell, columns))
    writer.writerows([_format_cell(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def _format_cell(cell: Cell) -> str:
    """Return the text of one cell."""
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return str(cell).lower()
    # A line break within a cell would start a new row in some programs, and with it a new formula.
    return escape_formula(" ".join(cell.splitlines())) if isinstance(cell, str) else str(cell)
