"""`microscope fit`."""

import json
from typing import Annotated

import typer

from microscope_core.cli import table_flags as flags
from microscope_core.cli import terminal
from microscope_core.errors import AnalysisError, InputError

EXAMPLE = "microscope fit co2.csv --y co2 --time date --trend 2 --frequency 1/1yr"


def command(
    file: flags.Files,
    y: flags.Y = None,
    select: flags.Select = None,
    time: flags.Time = None,
    run: flags.Run = None,
    fs: flags.Rate = None,
    time_unit: flags.TimeUnit = None,
    time_format: flags.TimeFormat = None,
    missing: flags.Missing = None,
    regressor: Annotated[list[str] | None, typer.Option(metavar="COL", help="A column to fit.")] = None,
    frequency: Annotated[
        list[str] | None,
        typer.Option(metavar="F", help="A cosine and a sine: in Hz, or per unit of plain times; or as 1/12.42h."),
    ] = None,
    trend: Annotated[int | None, typer.Option(metavar="DEGREE", min=0, help="A polynomial; 0 is an offset.")] = None,
    step: Annotated[list[str] | None, typer.Option(metavar="TIME", help="A jump just after this time.")] = None,
    noise: terminal.Noise = None,
    sigma: Annotated[str | None, typer.Option(metavar="COL", help="A column of stated errors.")] = None,
    clean: Annotated[
        bool, typer.Option("--clean", help="Mask outliers, fit steps, and weight changing noise.")
    ] = False,
    no_refit: Annotated[
        bool, typer.Option("--no-refit", help="The estimator's own offsets and trends, not the average over models.")
    ] = False,
    exact: terminal.Exact = False,
    estimator: terminal.EstimatorName = None,
    gapfill: terminal.FillerName = None,
    option: terminal.MethodOptions = None,
    seed: terminal.Seed = 0,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    plot: flags.Plot = None,
    as_json: terminal.AsJson = False,
    strict: terminal.Strict = False,
) -> None:
    """Fit signals to a series with coloured noise and gaps. No term is added unasked."""
    from microscope_core.cli.fit_output import fit_document, print_fit
    from microscope_core.report.files import check_figure_path, save_fit_figure
    from microscope_core.series.fit_and_fill import generator_of
    from microscope_core.series.fitting import fit_observations
    from microscope_core.series.methods import choose
    from microscope_core.series.pipeline import Steps
    from microscope_core.series.regressors import observations_from, regressors
    from microscope_core.series.uneven.models import without_grid

    check_figure_path(plot)
    fitter = choose(estimator, gapfill, terminal.parse_options(option), noise=noise)[0]
    sampled, series = flags.TableFlags(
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
    ).read(file, flags.term_count(regressor, frequency, trend, step))
    terms = regressors(sampled, series.name, regressor or (), frequency or (), trend, step or ())
    if not terms:
        raise InputError("There is nothing to fit. Give --regressor, --frequency, --trend or --step.")
    for column in (term.column for term in terms if term.column):
        terminal.tell(f"Regressor: {column.described}.")
    if stated := sampled.column(sigma) if sigma is not None else None:
        terminal.tell(f"Stated errors: {stated.described}.")
    observations = observations_from(sampled, series, terms, stated)
    terminal.warn(observations.notices)
    with terminal.naming(sampled.source):
        uneven = all(one.spacing == "uneven" for one in sampled.timeline.runs or [sampled.timeline])
        fitter = without_grid(fitter) if uneven else fitter
        steps = Steps(clean=clean, refit=not no_refit, exact=exact)
        result = fit_observations(observations, fitter, steps, generator_of(seed))
    document = fit_document(result, terms, observations, series, fitter.label, seed)
    if as_json:
        typer.echo(json.dumps(document, indent=2))
    else:
        terminal.print_doubts(result.doubts)
        print_fit(document)
    terminal.warn(note for note in result.notes if note not in (*observations.notices, *result.doubts))
    if plot is not None:
        save_fit_figure(plot, observations, result, series.name)
    if not result.converged:
        raise AnalysisError(
            f"{sampled.source}: the fit did not converge. Raise --option max_iterations, or model more signals."
        )
    terminal.require_trust(result.trusted or not strict, sampled.source)
