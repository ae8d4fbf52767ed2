"""The flags that `fit` and `fill` share."""

from pathlib import Path
from typing import Annotated

import typer

File = Annotated[Path, typer.Argument(help="A text table or a .npy array.")]
Y = Annotated[str | None, typer.Option("--y", metavar="COL", help="The series: a column's name, or its number from 1.")]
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
Delimiter = Annotated[str | None, typer.Option("--delimiter", metavar="CHAR", help="Inferred unless given.")]
Decimal = Annotated[str | None, typer.Option("--decimal", metavar=".|,", help="Inferred unless given.")]
Plot = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Save a figure: .png, .svg or .pdf.")]
