"""A user's table: its columns, by name or by number."""

import re
import unicodedata
from pathlib import Path

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.missing_markers import Markers
from microscope_core.data.written_numbers import parse_numbers
from microscope_core.errors import InputError
from microscope_core.io.files.containers import read_variable
from microscope_core.io.files.contents import Cut
from microscope_core.io.tables.layout import Layout, with_clocks_apart

_NUMBER = re.compile(r"\s*\d{1,9}\s*")
_JOINED = "a date and its clock time count as one column"


@frozen(eq=False)
class Datasets:
    """Series of one length in an HDF5 or NetCDF file, which are read when asked for.

    cuts: the part of each dataset that was selected. rows: the samples of that, if not all. selected: both in words.
    """

    names: tuple[str, ...]
    length: int
    cuts: tuple[Cut, ...]
    rows: Indices | None = None
    selected: str = ""


@frozen(eq=False)
class Table:
    """Columns of text or of numbers. A name may have further lines: its unit, or other forms of it."""

    path: Path
    names: tuple[str, ...]
    content: Layout | Datasets | Floats
    decimal: str | None = None
    markers: Markers = field(factory=Markers)

    @property
    def width(self) -> int:
        if isinstance(self.content, Datasets):
            return len(self.content.names)
        return len(self.content.rows[0]) if isinstance(self.content, Layout) else self.content.shape[1]

    @property
    def length(self) -> int:
        if isinstance(self.content, Datasets):
            return self.content.length
        return len(self.content.rows if isinstance(self.content, Layout) else self.content)

    @property
    def _joined(self) -> tuple[int, ...]:
        return self.content.joined if isinstance(self.content, Layout) else ()

    def name(self, column: int) -> str:
        return (self.names[column].split("\n")[0] if self.names else "") or f"column_{column + 1}"

    def name_as_asked(self, column: int, wanted: str) -> str:
        """The name in results. Under a header such as DATE TIME, a number has always given `column_N`."""
        names_each = self.names and any(self.names[joined].count("\n") >= 2 for joined in self._joined)
        return f"column_{column + 1}" if names_each and _NUMBER.fullmatch(wanted) else self.name(column)

    def described(self, column: int) -> str:
        if isinstance(self.content, Datasets):
            is_part = self.content.rows is not None or any(isinstance(at, int) for at in self.content.cuts[column])
            return f"dataset {self.name(column)}" + f" at {self.content.selected}" * is_part
        remarks = [self.name(column)] if self.names else []
        if before := sum(joined < column for joined in self._joined):
            remarks.append(f"field {column + before + 1} of each line, since {_JOINED}")
        return f"column {column + 1}" + (f" ({'; '.join(remarks)})" if remarks else "")

    def row(self, index: int) -> str:
        return f"line {self.content.lines[index]}" if isinstance(self.content, Layout) else f"row {index + 1}"

    def place(self, index: int, column: int) -> str:
        return f"{self.path}, {self.row(index)}, {self.name(column)}"

    def find(self, wanted: str) -> int:
        """A column's index, from its name in any letter case, or its number from 1."""
        for form in (str.strip, _folded):
            found = [i for i, name in enumerate(self.names) if form(wanted) in map(form, name.split("\n"))]
            if len(found) == 1:
                return found[0]
        if found:
            numbers = " and ".join(str(index + 1) for index in found)
            raise InputError(f"{self.path}: columns {numbers} are both named {wanted!r}. Give the column's number.")
        if _NUMBER.fullmatch(wanted) and (1 <= int(wanted) <= self.width or self.width + int(wanted) == 1):
            return max(int(wanted) - 1, 0)
        known = f"Its columns: {', '.join(map(self.name, range(self.width)))}" if self.names else "It has no header"
        counting = f"numbers from 1 to {self.width} also work" + f", and {_JOINED}" * bool(self._joined)
        raise InputError(f"{self.path} has no column {wanted!r}. {known}; {counting}.")

    def text(self, column: int) -> list[str] | None:
        return [cells[column] for cells in self.content.rows] if isinstance(self.content, Layout) else None

    def numbers(self, column: int) -> Floats:
        """The column's values, NaN where missing."""
        if isinstance(self.content, Layout):
            cells = [cells[column] for cells in self.content.rows]
            if self.markers.words:
                cells = ["nan" if cell.strip().lower() in self.markers.words else cell for cell in cells]
            return parse_numbers(cells, lambda index: self.place(index, column), self.decimal, self.content.delimiter)
        if isinstance(self.content, Datasets):
            values = read_variable(self.path, self.content.names[column], self.content.cuts[column]).ravel()
            values = values if self.content.rows is None else values[self.content.rows]
        else:
            values = self.content[:, column]
        return np.where(np.isfinite(values), values, np.nan)

    def with_clocks_apart(self) -> "Table":
        assert isinstance(self.content, Layout)
        layout = with_clocks_apart(self.content)
        return evolve(self, names=layout.names, content=layout)


def _folded(name: str) -> str:
    # In an ASCII locale, a UTF-8 argument arrives with its bytes escaped.
    name = name.encode(errors="surrogateescape").decode(errors="replace")
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
