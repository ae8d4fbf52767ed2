"""A user's table, from text or .npy."""

import re
import unicodedata
from pathlib import Path

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.io.files.archives import open_binary
from microscope_core.io.files.npy import find_payload
from microscope_core.io.files.text import read_text
from microscope_core.io.tables.layout import Layout, lay_out
from microscope_core.io.tables.numbers import parse_numbers


@frozen(eq=False)
class Table:
    """Columns of text or of numbers. A name may have a second line, from a row of units."""

    path: Path
    names: tuple[str, ...]
    content: Layout | Floats
    decimal: str | None = None

    @property
    def width(self) -> int:
        return len(self.content.rows[0]) if isinstance(self.content, Layout) else self.content.shape[1]

    def name(self, column: int) -> str:
        return (self.names[column].split("\n")[0] if self.names else "") or f"column_{column + 1}"

    def row(self, index: int) -> str:
        return f"line {self.content.lines[index]}" if isinstance(self.content, Layout) else f"row {index + 1}"

    def find(self, wanted: str) -> int:
        """A column's index, from its name in any letter case, or its number from 1."""
        for form in (str.strip, _folded):
            found = [i for i, name in enumerate(self.names) if form(wanted) in map(form, name.split("\n"))]
            if len(found) == 1:
                return found[0]
        if found:
            numbers = " and ".join(str(index + 1) for index in found)
            raise InputError(f"{self.path}: columns {numbers} are both named {wanted!r}. Give the column's number.")
        if re.fullmatch(r"\s*\d{1,9}\s*", wanted) and (1 <= int(wanted) <= self.width or self.width + int(wanted) == 1):
            return max(int(wanted) - 1, 0)
        known = f"Its columns: {', '.join(map(self.name, range(self.width)))}" if self.names else "It has no header"
        raise InputError(f"{self.path} has no column {wanted!r}. {known}; numbers from 1 to {self.width} also work.")

    def text(self, column: int) -> list[str] | None:
        return [cells[column] for cells in self.content.rows] if isinstance(self.content, Layout) else None

    def numbers(self, column: int) -> Floats:
        """The column's values, NaN where missing."""
        if not isinstance(self.content, Layout):
            return np.where(np.isfinite(self.content[:, column]), self.content[:, column], np.nan)
        cells = [cells[column] for cells in self.content.rows]
        return parse_numbers(cells, lambda index: self.place(index, column), self.decimal, self.content.delimiter)

    def place(self, index: int, column: int) -> str:
        return f"{self.path}, {self.row(index)}, {self.name(column)}"


def read_table(path: Path, delimiter: str | None = None, decimal: str | None = None) -> Table:
    """`delimiter` and `decimal` are inferred unless given."""
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if (delimiter is not None and len(delimiter) != 1) or delimiter in ('"', "\n", "\r"):
        raise InputError(f"--delimiter is {delimiter!r}; give one character, tab or space.")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal is {decimal!r}; give . or a comma.")
    if path.suffix.lower() != ".npy":
        layout = lay_out(read_text(path), path, delimiter)
        return Table(path, layout.names, layout, decimal)
    with open_binary(path) as file:
        array = find_payload(file, path).read()
    names = array.dtype.names or ()
    if array.ndim > (1 if names else 2):
        raise InputError(f"{path} has shape {array.shape}; save one series, or one column for each series.")
    columns = np.column_stack([array[name] for name in names]) if names else array.reshape(len(array), -1)
    return Table(path, names, (columns.T if len(columns) == 1 and not names else columns).astype(float, copy=False))


def _folded(name: str) -> str:
    # In an ASCII locale, a UTF-8 argument arrives with its bytes escaped.
    name = name.encode(errors="surrogateescape").decode(errors="replace")
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
