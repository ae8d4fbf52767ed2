"""Writing a publication's tables as CSV and as LaTeX, with several results side by side.

A CSV file holds every number in SI units and with all its digits. A LaTeX file holds a `tabular` environment, rounded
for reading, that needs no package. The rows of different results are matched by their names, and are never averaged.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from attrs import frozen

from microscope_core.data.estimate import decimal_exponent
from microscope_core.data.markup import latex_text
from microscope_core.io.files.atomic import write_text
from microscope_core.io.files.csv_table import Cell, write_csv
from microscope_core.report.publication.entries import Entry, marks_of_all

# One result's cells in one row, by the names of the CSV file's columns.
Row = Mapping[str, Cell]

# A number whose power of ten is within this many of zero is typeset without one.
_MAX_PLAIN_EXPONENT = 2


@frozen
class Column:
    """One column of a LaTeX table, for each result.

    heading: its heading, as LaTeX.
    typeset: returns the LaTeX of its cell in a row.
    alignment: "l" for words, and "r" for numbers.
    is_prose: it holds sentences. Such a column wraps its lines, and is left out if results stand side by side.
    """

    heading: str
    typeset: Callable[[Row], str]
    alignment: str = "r"
    is_prose: bool = False


@frozen
class Table:
    """The definition of one table.

    name: the stem of its two files.
    caption: its caption in the sample document, as LaTeX.
    subject: the heading of its first column, which holds the rows' names.
    rows_of: returns one result's rows, by name.
    columns: the columns of the LaTeX file.
    """

    name: str
    caption: str
    subject: str
    rows_of: Callable[[Entry], Mapping[str, Row]]
    columns: Sequence[Column]


def write_table(table: Table, entries: Sequence[Entry], folder: Path) -> bool:
    """Write the table's two files to `folder`. Return False, and write nothing, if no result has a row for it."""
    rows_by_entry = {entry: rows for entry in entries if (rows := table.rows_of(entry))}
    if not rows_by_entry:
        return False
    names = list(dict.fromkeys(name for rows in rows_by_entry.values() for name in rows))
    marks = marks_of_all(entries)
    show_labels = len(entries) > 1

    columns = {table.subject: None}
    csv_rows = {name: dict[str, Cell]({table.subject: name, "marks": marks}) for name in names}
    for entry, rows in rows_by_entry.items():
        for name, row in rows.items():
            cells = {f"{entry.label} {key}" if show_labels else key: cell for key, cell in row.items()}
            columns |= dict.fromkeys(cells)
            csv_rows[name] |= cells
    write_csv(folder / f"{table.name}.csv", [*columns, "marks"], csv_rows.values())
    write_text(folder / f"{table.name}.tex", _tabular(table, names, rows_by_entry, marks, show_labels=show_labels))
    return True


def _tabular(
    table: Table,
    names: Sequence[str],
    rows_by_entry: Mapping[Entry, Mapping[str, Row]],
    marks: str,
    *,
    show_labels: bool,
) -> str:
    """Return the LaTeX of a table. A column that is empty for some result is left out of that result's part."""
    headings = [latex_text(table.subject)]
    alignment = "l"
    labels = [""]
    body = [[latex_text(name)] for name in names]
    for entry, rows in rows_by_entry.items():
        count = 0
        for column in table.columns:
            cells = [column.typeset(rows[name]) if name in rows else "" for name in names]
            if not any(cells) or (column.is_prose and len(rows_by_entry) > 1):
                continue
            count += 1
            headings.append(column.heading)
            alignment += "p{7cm}" if column.is_prose else column.alignment
            for line, cell in zip(body, cells, strict=True):
                line.append(cell)
        if count:
            labels.append(rf"\multicolumn{{{count}}}{{c}}{{{latex_text(entry.label)}}}")

    lines = [rf"\begin{{tabular}}{{{alignment}}}"]
    if marks:
        lines.append(rf"\multicolumn{{{len(headings)}}}{{l}}{{\textbf{{{latex_text(marks)}}}}} \\")
    header = [labels, headings] if show_labels else [headings]
    for block in (header, body):
        lines += [r"\hline", *(" & ".join(cells) + r" \\" for cells in block)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def typeset_number(value: float) -> str:
    """Return a number with two significant digits, as LaTeX for math mode."""
    if not value:
        return "0"
    mantissa, _, exponent = f"{value:.1e}".partition("e")
    if abs(int(exponent)) <= _MAX_PLAIN_EXPONENT:
        return f"{float(f'{value:.1e}'):.{max(1 - int(exponent), 0)}f}"
    return rf"{mantissa}\times10^{{{int(exponent)}}}"


def decimals_for(sigma: float) -> int:
    """Return the number of decimals that shows an error to its second significant digit."""
    return max(1 - decimal_exponent(sigma), 0)


def typeset_with_error(value: float, sigma: float, exponent: int | None = None) -> str:
    """Return value ± σ as LaTeX for math mode, rounded to the second significant digit of σ.

    exponent: the power of ten of a unit that the column's heading states. With None, the cell shows its own.
    """
    if not sigma:
        return typeset_number(value / 10.0 ** (exponent or 0))
    power = decimal_exponent(max(abs(value), sigma)) if exponent is None else exponent
    if exponent is None and abs(power) <= _MAX_PLAIN_EXPONENT:
        power = 0
    decimals = decimals_for(sigma / 10.0**power)
    pair = rf"{value / 10.0**power:z.{decimals}f} \pm {sigma / 10.0**power:.{decimals}f}"
    return rf"({pair})\times10^{{{power}}}" if exponent is None and power else pair
