"""The flags with which `fit` and `fill` read a table."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from attrs import frozen

from microscope_core.cli import terminal

if TYPE_CHECKING:
    from microscope_core.io.tables.sampling import Column
    from microscope_core.series.regressors import Sampled

File = Annotated[Path, typer.Argument(help="A text table, a .npy array, or an HDF5 or NetCDF file; it may be gzipped.")]
Files = Annotated[
    list[Path],
    typer.Argument(help="A text table, a .npy array, or an HDF5 or NetCDF file; it may be gzipped. Several are runs."),
]
Run = Annotated[
    str | None,
    typer.Option("--run", metavar="COL", help="Each row's run, which has its own grid, offset and noise; or 'none'."),
]
Y = Annotated[str | None, typer.Option("--y", metavar="COL", help="The series: a column's name, or its number from 1.")]
Select = Annotated[
    list[str] | None,
    typer.Option(
        "--select",
        metavar="AXIS=LABEL",
        help="A station, level or cell of a NetCDF or HDF5 variable: station=120, or by position from 1, level=#2.",
    ),
]
Time = Annotated[
    list[str] | None,
    typer.Option("--time", metavar="COL", help="Times or dates; for year, month, day, … give several, as in 1-6."),
]
Rate = Annotated[
    float | None, typer.Option("--fs", metavar="HZ", help="The sampling rate, if there is no time column.")
]
TimeUnit = Annotated[
    str | None,
    typer.Option(
        "--time-unit", metavar="ms|s|min|h|d|yr", help="The unit of plain times. Results are then in seconds."
    ),
]
TimeFormat = Annotated[
    str | None,
    typer.Option(
        "--time-format",
        metavar="PATTERN",
        help="How times are written: as for strptime, '%y%m%d'; a unit for each column, 'd s'; or 'number'.",
    ),
]
Missing = Annotated[
    list[str] | None,
    typer.Option(
        "--missing", metavar="VALUE", help="A value that marks a gap. 'none' keeps the usual ones, like -9999."
    ),
]
Delimiter = Annotated[str | None, typer.Option("--delimiter", metavar="CHAR", help="Inferred unless given.")]
Decimal = Annotated[str | None, typer.Option("--decimal", metavar=".|,", help="Inferred unless given.")]
Plot = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Save a figure: .png, .svg or .pdf.")]


def term_count(
    regressor: list[str] | None, frequency: list[str] | None, trend: int | None, step: list[str] | None
) -> int:
    return len(regressor or ()) + 2 * len(frequency or ()) + (0 if trend is None else trend + 1) + len(step or ())


@frozen(kw_only=True)
class TableFlags:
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

    def read(self, files: Sequence[Path], terms: int = 0) -> tuple["Sampled", "Column"]:
        """The tables as one, and its series. It says which column it took, and how it read the times.

        terms: how many regressors will be built, so that too large a design is refused before anything is loaded.
        """
        from microscope_core.data.arrays import check_size
        from microscope_core.data.missing_markers import markers_from
        from microscope_core.io.tables.joined import JoinedTables
        from microscope_core.io.tables.reader import read_table
        from microscope_core.io.tables.sampling import means_no_runs, sample

        tables, markers, rows = [], markers_from(self.missing or ()), 0
        for file in files:
            table = read_table(file, self.delimiter, self.decimal, markers, self.y, self.select or ())
            check_size(rows := rows + table.length, f"The design for {file}", terms)
            tables.append(sample(table, self.time or (), self.fs, self.time_unit, self.time_format, self.run))
        sampled = tables[0] if len(tables) == 1 else JoinedTables.of(tables, as_runs=not means_no_runs(self.run))
        series = sampled.measured(self.y)
        terminal.tell(f"Series: {series.described}.")
        terminal.tell(f"Times: {sampled.timeline.described()}.")
        return sampled, series
