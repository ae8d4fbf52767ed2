"""`microscope fit`: generalised least squares on a series from the user's own tables.

The command reads the tables, builds the design matrix from the flags, fits it with `microscope_core.series`, and
prints the answer with `fit_output`. Several files, or the labels in the column --run, divide the series into runs:
separate recordings, each with its own time grid, offset and noise.
"""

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
    regressor: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COL",
            help="Fit a multiple of this column of the file, such as a temperature. This flag may be repeated.",
        ),
    ] = None,
    frequency: Annotated[
        list[str] | None,
        typer.Option(
            metavar="F",
            help="Fit a cosine and a sine at this frequency. It is in Hz if the times are dates or have a known unit "
            "(see --fs and --time-unit), and otherwise in cycles per unit of time. To give a period, write it "
            "as in 1/12.42h. This flag may be repeated.",
        ),
    ] = None,
    trend: Annotated[
        int | None,
        typer.Option(
            metavar="DEGREE",
            min=0,
            help="Fit a polynomial in time of this degree: 0 is an offset, and 1 is an offset and a slope. By "
            "default none is fitted.",
        ),
    ] = None,
    step: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TIME",
            help="Fit a jump in the level just after this time, which is a date or a number on the file's time axis. "
            "This flag may be repeated.",
        ),
    ] = None,
    noise: terminal.Noise = None,
    sigma: Annotated[
        str | None,
        typer.Option(
            metavar="COL",
            help="Weight the samples by the measurement uncertainties in this column. Only their ratios matter, "
            "because their common factor is fitted.",
        ),
    ] = None,
    clean: Annotated[
        bool,
        typer.Option(
            "--clean",
            help="Mask the outliers, fit any steps that are found, and give less weight to the noisier stretches. By "
            "default these are only reported.",
        ),
    ] = False,
    no_refit: Annotated[
        bool,
        typer.Option(
            "--no-refit",
            help="Report the estimator's own offsets, trends and steps. By default, those that depend on the lowest "
            "frequencies, where the spectrum is poorly known, are estimated again by averaging over several "
            "noise models.",
        ),
    ] = False,
    remedy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="bands|mask|lines",
            help="Correct a bias that a check has found; its message names the remedy to give. The remedy 'bands' "
            "fits a regressor separately at low and at high frequencies, 'mask' leaves out samples that were "
            "not really measured, and 'lines' adds the sinusoids that the model lacks. This flag may be "
            "repeated.",
        ),
    ] = None,
    exact: terminal.Exact = False,
    estimator: terminal.EstimatorName = None,
    gapfill: terminal.FillerName = None,
    fill: terminal.FillRoute = None,
    option: terminal.MethodOptions = None,
    seed: terminal.Seed = 0,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    plot: flags.Plot = None,
    as_json: terminal.AsJson = False,
    strict: terminal.Strict = False,
) -> None:
    """Fit a model to a series with coloured noise and gaps.

    The series may be any measurements of your own. By default the fit is generalised least squares, with a noise
    spectrum that is estimated from the data. Only the terms that you ask for are fitted, so give at least one of
    --regressor, --frequency, --trend and --step. For a constant offset, give --trend 0.

    The command says how it has read the file, and then prints each parameter with its standard error σ. It writes no
    file unless you give --plot. docs/series.md is a tutorial.

    An answer that fails one of the pipeline's checks is marked NOT TRUSTED, with the reason. The exit status is 0 if
    the fit converged, even if it is not trusted (but see --strict). It is 1 if the fit failed or did not converge, and
    2 if the file or a flag is not valid.
    """
    from microscope_core.cli.fit_output import fit_document, print_fit
    from microscope_core.report.files import check_figure_path, save_fit_figure
    from microscope_core.series.bias.finding import read_remedies
    from microscope_core.series.fit_and_fill import generator_of
    from microscope_core.series.fitting import fit_observations
    from microscope_core.series.methods import choose_methods
    from microscope_core.series.pipeline import Steps
    from microscope_core.series.regressors import build_regressors, observations_from
    from microscope_core.series.uneven.models import fitter_for_uneven_times

    check_figure_path(plot)
    remedies = read_remedies(remedy)
    # The fitter is the estimator, together with a gap filler if the estimator needs complete data.
    fitter = choose_methods(estimator, gapfill, terminal.parse_options(option), noise=noise, fill=fill or "residual")[0]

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
    table, series = table_flags.read(file, flags.count_regressors(regressor, frequency, trend, step))
    terms = build_regressors(table, series.name, regressor or (), frequency or (), trend, step or ())
    if not terms:
        raise InputError("There is nothing to fit. Give --regressor, --frequency, --trend or --step.")
    for term in terms:
        if term.column:
            terminal.print_status(f"Regressor: {term.column.description}.")
    uncertainties = flags.read_uncertainties(table, sigma)
    observations = observations_from(table, series, terms, uncertainties)
    terminal.warn(observations.notices)

    with terminal.prefix_errors(table.source):
        runs = table.timeline.runs or [table.timeline]
        if all(one_run.spacing == "uneven" for one_run in runs):
            # The usual estimators need an even grid, so change to one that takes any times.
            fitter = fitter_for_uneven_times(fitter)
        steps = Steps(clean=clean, refit=not no_refit, exact=exact, remedies=remedies)
        result = fit_observations(observations, fitter, steps, generator_of(seed))

    document = fit_document(result, terms, observations, series, fitter.label, seed)
    if as_json:
        typer.echo(json.dumps(document, indent=2))
    else:
        terminal.print_doubts(result.doubts)
        print_fit(document)
    already_printed = (*observations.notices, *result.doubts)
    terminal.warn(note for note in result.notes if note not in already_printed)
    if plot is not None:
        save_fit_figure(plot, observations, result, series.name)
    if not result.converged:
        raise AnalysisError(
            f"{table.source}: the fit did not converge. Raise --option max_iterations, or model more signals."
        )
    if strict:
        terminal.require_trust(result.trusted, table.source)
