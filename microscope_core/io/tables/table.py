"""A user's table, with one interface to its columns whether it came from text, `.npy`, NetCDF or HDF5.

`reader.py` builds a `Table`. Its methods take the indices of rows and columns from 0, whereas the user and the messages
number them from 1. In a text table with spaces between its columns, a date and its clock time count as one column,
which is here called a date-time column.
"""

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
from microscope_core.io.tables.layout import Layout, split_date_time_columns

# Matches a column's number as the user types it: "3".
_COLUMN_NUMBER = re.compile(r"\s*\d{1,9}\s*")
# The clause by which messages explain the numbering of the columns after a date-time column.
_DATE_TIME_RULE = "a date and its clock time count as one column"


@frozen(eq=False)
class Datasets:
    """The datasets of an HDF5 or NetCDF file that form a table's columns. Their values are read on demand.

    names: each dataset's full name in the file.
    length: the number of rows.
    indices: for each dataset, the position or the slice along each axis that applies --select.
    rows: the selected station's samples, if all the stations share one axis (a ragged array). Otherwise None.
    selection: the selection in words, as in "station #2 (Brest)".
    """

    names: tuple[str, ...]
    length: int
    indices: tuple[Cut, ...]
    rows: Indices | None = None
    selection: str = ""


@frozen(eq=False)
class Table:
    """Columns of equal length from one file.

    path: the file.
    names: each column's name, or () if there is no header. A name may have further lines, with the column's unit or
        its other names. The column is found by any line, and shown by the first.
    content: the cells of a text table, the datasets of an HDF5 or NetCDF file, or an array of shape (rows, columns).
    decimal: the decimal mark of a text table, or None to infer it for each column.
    markers: the numbers and the words that stand for a missing value.
    """

    path: Path
    names: tuple[str, ...]
    content: Layout | Datasets | Floats
    decimal: str | None = None
    markers: Markers = field(factory=Markers)

    @property
    def width(self) -> int:
        """Return the number of columns."""
        if isinstance(self.content, Datasets):
            return len(self.content.names)
        return len(self.content.rows[0]) if isinstance(self.content, Layout) else self.content.shape[1]

    @property
    def length(self) -> int:
        """Return the number of rows."""
        if isinstance(self.content, Datasets):
            return self.content.length
        return len(self.content.rows if isinstance(self.content, Layout) else self.content)

    @property
    def _date_time_columns(self) -> tuple[int, ...]:
        """Return the indices of the date-time columns. Only a text table can have any."""
        return self.content.date_time_columns if isinstance(self.content, Layout) else ()

    def name(self, column: int) -> str:
        """Return a column's main name, or a name such as "column_3" if it has none."""
        main_name = self.names[column].split("\n")[0] if self.names else ""
        return main_name or f"column_{column + 1}"

    def name_in_results(self, column: int, wanted: str) -> str:
        """Return the name that results give to a column, which the user asked for as `wanted`.

        This is the main name, with one exception that keeps released names stable. If the header names both parts of a
        date-time column, as DATE TIME does, a column that was asked for by its number is called "column_N".
        """
        # Such a column has three names: "DATE TIME", "DATE" and "TIME".
        names_both_parts = self.names and any(self.names[index].count("\n") >= 2 for index in self._date_time_columns)
        if names_both_parts and _COLUMN_NUMBER.fullmatch(wanted):
            return f"column_{column + 1}"
        return self.name(column)

    def describe_column(self, column: int) -> str:
        """Return a phrase that identifies a column for the user, as "column 2 (co2)" or "dataset y at level #2"."""
        if isinstance(self.content, Datasets):
            description = f"dataset {self.name(column)}"
            has_fixed_axis = any(isinstance(part, int) for part in self.content.indices[column])
            if has_fixed_axis or self.content.rows is not None:
                description += f" at {self.content.selection}"
            return description
        remarks = [self.name(column)] if self.names else []
        extra_fields = sum(index < column for index in self._date_time_columns)
        if extra_fields:
            remarks.append(f"field {column + extra_fields + 1} of each line, since {_DATE_TIME_RULE}")
        description = f"column {column + 1}"
        return f"{description} ({'; '.join(remarks)})" if remarks else description

    def row_name(self, index: int) -> str:
        """Return a row's name for messages: its line in a text file, as "line 7", and otherwise "row 5" or the like."""
        return f"line {self.content.line_numbers[index]}" if isinstance(self.content, Layout) else f"row {index + 1}"

    def cell_name(self, index: int, column: int) -> str:
        """Return the name for messages of the cell in row `index` of a column, as "data.csv, line 7, co2"."""
        return f"{self.path}, {self.row_name(index)}, {self.name(column)}"

    def find(self, wanted: str) -> int:
        """Return the index of the column with this name or this number from 1. Raise InputError unless there is one.

        An exact name takes precedence over a name in another letter case, and any name over a number.
        """
        for normalise in (str.strip, _normalise_name):
            matches = [
                index for index, name in enumerate(self.names) if normalise(wanted) in map(normalise, name.split("\n"))
            ]
            if len(matches) == 1:
                return matches[0]
        if matches:
            numbers = " and ".join(str(index + 1) for index in matches)
            raise InputError(f"{self.path}: columns {numbers} are both named {wanted!r}. Give the column's number.")
        if _COLUMN_NUMBER.fullmatch(wanted):
            number = int(wanted)
            if 1 <= number <= self.width:
                return number - 1
            if number == 0 and self.width == 1:  # With a single column, 0 can mean no other.
                return 0
        listing = f"Its columns: {', '.join(map(self.name, range(self.width)))}" if self.names else "It has no header"
        numbering = f"numbers from 1 to {self.width} also work"
        if self._date_time_columns:
            numbering += f", and {_DATE_TIME_RULE}"
        raise InputError(f"{self.path} has no column {wanted!r}. {listing}; {numbering}.")

    def text(self, column: int) -> list[str] | None:
        """Return a column's cells as they are written, or None if the table did not come from text."""
        return [cells[column] for cells in self.content.rows] if isinstance(self.content, Layout) else None

    def numbers(self, column: int) -> Floats:
        """Return a column's value in each row, with NaN where it is missing or infinite.

        Words that mark a missing value give NaN. Numbers that mark one, such as -9999, are left for the caller, unless
        a dataset's attributes declare them.
        """
        if isinstance(self.content, Layout):
            cells = [row[column] for row in self.content.rows]
            if self.markers.words:
                cells = ["nan" if cell.strip().lower() in self.markers.words else cell for cell in cells]
            return parse_numbers(cells, lambda row: self.cell_name(row, column), self.decimal, self.content.delimiter)
        if isinstance(self.content, Datasets):
            values = read_variable(self.path, self.content.names[column], self.content.indices[column]).ravel()
            if self.content.rows is not None:
                values = values[self.content.rows]
        else:
            values = self.content[:, column]
        return np.where(np.isfinite(values), values, np.nan)

    def with_date_time_split(self) -> "Table":
        """Return a copy of a text table in which each date-time column is two columns: the date and the clock time."""
        assert isinstance(self.content, Layout)
        layout = split_date_time_columns(self.content)
        return evolve(self, names=layout.names, content=layout)


def _normalise_name(name: str) -> str:
    """Return a column's name in a form that ignores letter case, spacing, and equivalent Unicode spellings."""
    # In an ASCII locale, a UTF-8 argument arrives with its bytes escaped.
    name = name.encode(errors="surrogateescape").decode(errors="replace")
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
