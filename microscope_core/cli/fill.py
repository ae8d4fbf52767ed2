"""`microscope fill`: read one series from a table, fill its gaps, and write the completed series.

The output is a CSV table that marks the filled samples, or a .npy array of the values alone.
"""

from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import table_flags as flags
from microscope_core.cli import terminal
from microscope_core.errors import InputError

EXAMPLE = "microscope fill co2.csv --y co2 --time date --method icon --out filled.csv"


def command(
    file: flags.File,
    y: flags.Y = None,
    select: flags.Select = None,
    time: flags.Time = None,
    run: flags.Run = None,
    fs: flags.Rate = None,
    time_unit: flags.TimeUnit = None,
    time_format: flags.TimeFormat = None,
    missing: flags.Missing = None,
    method: Annotated[
        str | None,
        typer.Option(
            "--method",
            "--gapfill",
            metavar="NAME",
            help="The method that fills the gaps. The default, mecm, gives each missing sample its expected value, "
            "given the measured samples and the estimated noise spectrum. `microscope plugins` lists the "
            "others, under the kind 'gapfill'.",
        ),
    ] = None,
    option: terminal.MethodOptions = None,
    seed: terminal.Seed = 0,
    exact: terminal.Exact = False,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The file to write, which must not be the input. A name that ends in .npy gets a NumPy array of the "
            "values alone, and any other name gets the CSV table. By default the table is printed on standard "
            "output.",
        ),
    ] = None,
    plot: flags.Plot = None,
) -> None:
    """Fill the gaps of a series.

    Use this command if you need a complete series, as for a Fourier transform or a filter. The measured samples are not
    changed. The output is a CSV table with the time, the completed series, and a flag that is 1 where a sample was
    filled.

    Do not fit the filled series, because the filled samples hold no new information but would be counted as if they
    did. To estimate parameters, give `microscope fit` the series with its gaps.

    The exit status is 0 if the series was filled, 1 if the method failed, and 2 if the file or a flag is not valid.
    """
    import numpy as np

    from microscope_core.io.files.atomic import atomic_file, write_text
    from microscope_core.io.tables.sampling import filled_csv
    from microscope_core.report.files import check_figure_path, save_fill_figure
    from microscope_core.series.fit_and_fill import fill_observations
    from microscope_core.series.regressors import observations_from

    check_figure_path(plot)
    if out is not None and out.resolve() == file.resolve():
        raise InputError(f"--out is the input, {file}, whose gaps would be lost. Choose another name.")
    table_flags = flags.TableFlags(
        y=y,
        time=time,
        fs=fs,
        time_unit=time_unit,
        time_format=time_format,
        missing=missing,
        delimiter=delimiter,
        decimal=decimal,
        select=select,
        run=run,
    )
    table, series = table_flags.read([file])
    name = series.name
    values = series.values
    timeline = table.timeline
    observations = observations_from(table, series, terms=())
    terminal.warn(observations.notices)
    with terminal.prefix_errors(file):
        filled = fill_observations(observations, method, seed, terminal.parse_options(option), exact)
    if out is None:
        terminal.print_data(filled_csv(timeline, terminal.printable(name), values, filled))
    elif out.suffix.lower() == ".npy":
        with atomic_file(out) as scratch, scratch.open("wb") as stream:
            np.save(stream, filled, allow_pickle=False)
    else:
        write_text(out, filled_csv(timeline, name, values, filled))
    if plot is not None:
        save_fill_figure(plot, observations, filled, name)
    terminal.print_status(f"Filled {np.isnan(values).sum()} of {len(values)} samples.")
