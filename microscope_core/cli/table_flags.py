"""The flags with which `fit`, `fill` and `scan` read the user's tables, and the reading itself.

Each type alias below declares one Typer argument or option, with its help text. A run is one of several separate
recordings of a series, with its own time grid, offset and noise.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from attrs import frozen

from microscope_core.cli import terminal

if TYPE_CHECKING:
    from microscope_core.io.tables.sampling import Column
    from microscope_core.series.regressors import SampledInput

File = Annotated[
    Path,
    typer.Argument(
        help="The file that holds the series: a text table such as a CSV file, a NumPy .npy array, or an HDF5 or "
        "NetCDF file. It may be compressed."
    ),
]
Files = Annotated[
    list[Path],
    typer.Argument(
        help="The file that holds the series: a text table such as a CSV file, a NumPy .npy array, or an HDF5 or "
        "NetCDF file. It may be compressed. Several files are taken as separate recordings of one signal "
        "(see --run)."
    ),
]
Run = Annotated[
    str | None,
    typer.Option(
        "--run",
        metavar="COL",
        help="The column that says which run each row belongs to. A run is a separate recording of the same "
        "signal, with its own time grid, offset and noise level. By default each file is a run, and so is "
        "each stretch that plainly has a time grid of its own. Give 'none' to treat all the rows as one "
        "recording.",
    ),
]
Y = Annotated[
    str | None,
    typer.Option(
        "--y",
        metavar="COL",
        help="The column that holds the measured values, by its name or by its number counting from 1. It is "
        "needed if the table has several columns. In an HDF5 or NetCDF file it names a variable, by default "
        "the longest one along a time axis.",
    ),
]
Select = Annotated[
    list[str] | None,
    typer.Option(
        "--select",
        metavar="AXIS=LABEL",
        help="Pick one series from a NetCDF or HDF5 variable that has further axes, such as stations or levels. "
        "Give a label, as in station=120, or a position counting from 1, as in level=#2. Repeat the flag "
        "for each axis.",
    ),
]
Time = Annotated[
    list[str] | None,
    typer.Option(
        "--time",
        metavar="COL",
        help="The column that holds the times, as dates or as plain numbers. If a date is split over several "
        "columns, name them all, as in year,month,day or 1-6. By default the rows are taken to be evenly "
        "spaced, unless an HDF5 or NetCDF file states their times.",
    ),
]
Rate = Annotated[
    float | None,
    typer.Option(
        "--fs",
        metavar="HZ",
        help="The sampling rate in Hz, for a file with no time column. If neither the times nor the rate are "
        "known, time is counted in samples.",
    ),
]
TimeUnit = Annotated[
    str | None,
    typer.Option(
        "--time-unit",
        metavar="ms|s|min|h|d|yr",
        help="The unit of a --time column that holds plain numbers. With it, frequencies are in Hz and trends "
        "are per second. Without it, both are per unit of that column.",
    ),
]
TimeFormat = Annotated[
    str | None,
    typer.Option(
        "--time-format",
        metavar="PATTERN",
        help="How the times are written, if they are not recognised automatically. Give a pattern for Python's "
        "strptime, such as '%y%m%d'; or a unit for each of several columns that are to be added, such as 'd "
        "s'; or 'number' for plain numbers that only look like dates.",
    ),
]
Missing = Annotated[
    list[str] | None,
    typer.Option(
        "--missing",
        metavar="VALUE",
        help="A further number or word that marks a missing sample. Empty cells, NaN and the usual markers, such "
        "as -9999, are recognised by default. Give 'none' to keep numbers such as -9999 as data. This flag "
        "may be repeated.",
    ),
]
Delimiter = Annotated[
    str | None,
    typer.Option(
        "--delimiter",
        metavar="CHAR",
        help="The character between the columns of a text table. By default it is inferred from the file.",
    ),
]
Decimal = Annotated[
    str | None,
    typer.Option(
        "--decimal",
        metavar=".|,",
        help="The decimal mark of a text table, a point or a comma. By default it is inferred from the file.",
    ),
]
Plot = Annotated[
    Path | None,
    typer.Option(
        "--plot",
        metavar="FILE",
        help="Save a figure of the result to this file, whose name must end in .png, .svg or .pdf.",
    ),
]


def count_regressors(
    regressor: list[str] | None, frequency: list[str] | None, trend: int | None, step: list[str] | None
) -> int:
    """Return how many columns of the design matrix the flags --regressor, --frequency, --trend and --step ask for."""
    sinusoid_columns = 2 * len(frequency or ())  # a cosine and a sine
    polynomial_columns = 0 if trend is None else trend + 1
    return len(regressor or ()) + sinusoid_columns + polynomial_columns + len(step or ())


def read_uncertainties(table: "SampledInput", sigma: str | None) -> "Column | None":
    """Return the column of measurement uncertainties that --sigma names, or None without that flag.

    The column that was taken is reported on standard error.
    """
    if sigma is None:
        return None
    column = table.column(sigma)
    terminal.print_status(f"Stated errors: {column.description}.")
    return column


@frozen(kw_only=True)
class TableFlags:
    """The values of the flags that say how to read a table. None stands for a flag that was not given.

    y: the column of the series, by name or by number from 1.
    time: the column or columns of the times.
    fs: the sampling rate in Hz, for a table without times.
    time_unit: the unit of times that are plain numbers.
    time_format: how the times are written, such as a pattern for strptime.
    missing: the values that mark a gap.
    delimiter: the character between the columns of a text table.
    decimal: the decimal mark, a point or a comma.
    select: choices of the form AXIS=LABEL, which pick one series out of a NetCDF or HDF5 variable.
    run: the column that labels each row's run, or "none" to treat all rows as one run.
    """

    y: str | None
    time: list[str] | None
    fs: float | None
    time_unit: str | None
    time_format: str | None
    missing: list[str] | None
    delimiter: str | None
    decimal: str | None
    select: list[str] | None = None
    run: str | None = None

    def read(self, files: Sequence[Path], regressor_count: int = 0) -> tuple["SampledInput", "Column"]:
        """Read the files. Return them joined into one table with its time axis, and that table's column of the series.

        The column that was taken, and the way in which the times were read, are reported on standard error.

        regressor_count: how many regressors will be built, so that too large a design matrix is refused early.
        """
        from microscope_core.data.arrays import check_size
        from microscope_core.data.missing_markers import markers_from
        from microscope_core.io.tables.joined_tables import JoinedTables
        from microscope_core.io.tables.reader import read_table
        from microscope_core.io.tables.sampling import means_no_runs, place_on_timeline

        markers = markers_from(self.missing or ())
        tables = []
        total_rows = 0
        for file in files:
            raw_table = read_table(file, self.delimiter, self.decimal, markers, self.y, self.select or ())
            total_rows += raw_table.length
            check_size(total_rows, f"The design for {file}", regressor_count)
            # Read the times, and place the rows on the time axis.
            tables.append(
                place_on_timeline(raw_table, self.time or (), self.fs, self.time_unit, self.time_format, self.run)
            )
        table = tables[0] if len(tables) == 1 else JoinedTables.of(tables, as_runs=not means_no_runs(self.run))
        series = table.measured_column(self.y)
        terminal.print_status(f"Series: {series.description}.")
        terminal.print_status(f"Times: {table.timeline.describe()}.")
        return table, series
