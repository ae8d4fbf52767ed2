"""`microscope fit`."""

import json
from typing import Annotated

import typer

from microscope_core.cli import table_flags as flags
from microscope_core.cli import terminal
from microscope_core.errors import AnalysisError

EXAMPLE = "microscope fit co2.csv --y co2 --time date --trend 2 --frequency 1/1yr"


def command(
    file: flags.File,
    y: flags.Y = None,
    time: flags.Time = None,
    fs: flags.Rate = None,
    time_unit: flags.TimeUnit = None,
    regressor: Annotated[list[str] | None, typer.Option(metavar="COL", help="A column to fit.")] = None,
    frequency: Annotated[
        list[str] | None,
        typer.Option(metavar="F", help="A cosine and a sine: in Hz, or per unit of plain times; or as 1/12.42h."),
    ] = None,
    trend: Annotated[int | None, typer.Option(metavar="DEGREE", min=0, help="A polynomial; 0 is an offset.")] = None,
    step: Annotated[list[str] | None, typer.Option(metavar="TIME", help="A jump just after this time.")] = None,
    estimator: terminal.EstimatorName = None,
    gapfill: terminal.FillerName = None,
    option: terminal.MethodOptions = None,
    seed: terminal.Seed = 0,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    plot: flags.Plot = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Fit signals to a series with coloured noise and gaps. No term is added unasked."""
    import numpy as np

    from microscope_core.data.result import shown
    from microscope_core.io.stored.documents import FORMAT
    from microscope_core.io.tables.sampling import sample
    from microscope_core.io.tables.table import read_table
    from microscope_core.report.files import check_figure_path, save_fit_figure
    from microscope_core.series.fit_and_fill import fit_series
    from microscope_core.series.methods import choose
    from microscope_core.series.regressors import regressors

    check_figure_path(plot)
    fitter = choose(estimator, gapfill, terminal.parse_options(option))[0]
    sampled = sample(read_table(file, delimiter, decimal), time or (), fs, time_unit)
    name, values = sampled.measured(y)
    terms = regressors(sampled, name, regressor or (), frequency or (), trend, step or ())
    design, names = np.array([term.values for term in terms]).T, [term.name for term in terms]
    with terminal.naming(file):
        result = fit_series(values, design, sampled.fs, fitter, seed, names)
    rows = list(zip(terms, result.values.tolist(), result.sigmas.tolist(), strict=True))
    missing = int(np.isnan(values).sum())
    if as_json:
        document = {
            "format": FORMAT,
            "parameters": {term.name: {"value": v, "sigma": s, "unit": term.unit} for term, v, s in rows},
            "covariance": {"names": names, "matrix": result.covariance.tolist()},
            "method": fitter.label,
            "seed": seed,
            "samples": len(values),
            "missing": missing,
            "fs": sampled.fs,
            "chi2": float(result.chi2),
            "dof": float(result.dof),
            "converged": bool(result.converged),
            "notes": result.notes,
        }
        typer.echo(json.dumps(document, indent=2))
    else:
        table = [(term.name, shown(value, sigma), f"{sigma:.1e}", term.unit) for term, value, sigma in rows]
        terminal.print_table(("parameter", "value", "σ", "unit"), table)
        typer.echo(terminal.printable(f"{fitter.label}, on {len(values)} samples of which {missing} are missing."))
    terminal.warn(result.notes[not result.converged :])
    if plot is not None:
        save_fit_figure(plot, values, design, result, sampled.fs, name, sampled.time_unit)
    if not result.converged:
        raise AnalysisError(f"{file}: the fit did not converge. Raise --option max_iterations, or model more signals.")
