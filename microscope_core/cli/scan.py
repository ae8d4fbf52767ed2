"""`microscope scan`: search for a sinusoid of unknown frequency, with a generalised-least-squares periodogram.

The input is either the user's own tables, read as `microscope fit` reads them, or one campaign (a set of the
satellite's recordings). Some flags suit only one kind of input, and are refused with the other. `series.scan` and
`campaign.scan` do the search; this module chooses between them, and prints and writes the answer.
"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from microscope_core.cli import table_flags as flags
from microscope_core.cli import terminal
from microscope_core.data.codes import Code
from microscope_core.errors import AnalysisError, InputError

if TYPE_CHECKING:
    from microscope_core.data.scan import Scan
    from microscope_core.series.methods import Fitter
    from microscope_core.series.pipeline import Steps

EXAMPLE = "microscope scan tides.csv --y level --time date --out found\n  microscope scan campaign/ --signal delta"

# How a frequency may be written, for the help of the flags that take one.
_FREQUENCY_HELP = (
    "in Hz, or in cycles per unit of time if the times have no known unit. To give a period, write it as in 1/12.42h"
)
# The most peaks that the printed table lists, so that it fits on a screen. The JSON holds them all.
_MAX_PRINTED_PEAKS = 20


def command(
    path: Annotated[
        list[Path],
        typer.Argument(
            help="One or more files that hold a series, as for `microscope fit`; or one campaign, as a folder or ZIP "
            "file of sessions or as a campaign file (.toml)."
        ),
    ],
    y: flags.Y = None,
    select: flags.Select = None,
    time: flags.Time = None,
    run: flags.Run = None,
    fs: flags.Rate = None,
    time_unit: flags.TimeUnit = None,
    time_format: flags.TimeFormat = None,
    missing: flags.Missing = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    regressor: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COL",
            help="Also fit a multiple of this column of the file, such as a temperature. This flag may be repeated.",
        ),
    ] = None,
    trend: Annotated[
        int | None,
        typer.Option(
            metavar="DEGREE",
            min=0,
            help="Also fit a polynomial in time of this degree. The default is 0, a constant offset.",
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
    frequency: Annotated[
        list[str] | None,
        typer.Option(
            metavar="F",
            help=f"Search only at this frequency, which is {_FREQUENCY_HELP}. This flag may be repeated, but cannot "
            "be combined with --lowest or --highest.",
        ),
    ] = None,
    lowest: Annotated[
        str | None,
        typer.Option(
            metavar="F",
            help=f"The lowest frequency to search, which is {_FREQUENCY_HELP}. The default is the lowest that the "
            "data can measure.",
        ),
    ] = None,
    highest: Annotated[
        str | None,
        typer.Option(
            metavar="F",
            help="The highest frequency to search, written as for --lowest. The default is the Nyquist frequency for "
            "an evenly sampled series, and 0.02 Hz for a campaign. For uneven times it is chosen from the "
            "pattern of the sampling.",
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
            help="Mask the outliers of a series, fit any steps that are found, and give less weight to the noisier "
            "stretches.",
        ),
    ] = False,
    exact: terminal.Exact = False,
    estimator: terminal.EstimatorName = None,
    gapfill: terminal.FillerName = None,
    option: terminal.MethodOptions = None,
    signal: Annotated[
        str | None,
        typer.Option(
            metavar="acceleration|delta|sky",
            help="What to search a campaign for. The default, 'acceleration', is a plain sinusoid in the difference "
            "of the two test masses' accelerations, in m/s². The choice 'delta' is an oscillating Eötvös "
            "parameter δ, and 'sky' is an oscillating force whose direction is fixed on the sky.",
        ),
    ] = None,
    coherence: Annotated[
        float | None,
        typer.Option(
            metavar="PERIODS",
            help="The number of periods for which the signal in a campaign keeps its phase. Sessions that lie "
            "further apart are combined by power alone. The default is 1e6, as for dark matter in the Galaxy.",
        ),
    ] = None,
    unit: terminal.Unit = None,
    skip_bad: Annotated[
        bool,
        typer.Option(
            "--skip-bad",
            help="Leave out the sessions that cannot be used, and go on. By default such a session stops the command.",
        ),
    ] = False,
    workers: terminal.Workers = None,
    fresh: terminal.Fresh = False,
    seed: Annotated[
        int | None,
        typer.Option(
            min=0, help="The seed of the random numbers. The same seed gives the same result. The default is 0."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder in which to write scan.csv (the values at every frequency), scan.json (the peaks) and "
            "scan.png. For a campaign, the sessions' fits are cached there too. By default the peaks are only "
            "printed.",
        ),
    ] = None,
    plot: flags.Plot = None,
    as_json: terminal.AsJson = False,
    strict: terminal.Strict = False,
) -> None:
    """Search for sinusoids of unknown frequency.

    This command fits a cosine and a sine at every frequency by generalised least squares, allowing for coloured noise
    and gaps. It prints the strongest peaks, each with its amplitude and its false-alarm probability: the chance that
    noise alone would give so high a peak anywhere in the search. With --out it also saves a 95 % upper limit on the
    amplitude at every frequency. docs/scan.md explains the output.

    The input is either a series of your own, or a campaign, which is a set of the satellite's recordings (sessions). A
    campaign is first calibrated and cleaned as by `microscope run`. The flags from --y to --frequency, and --sigma and
    --clean, are only for a series. The flags from --signal to --fresh are only for a campaign.

    An answer that fails one of the pipeline's checks is marked NOT TRUSTED, with the reason. The exit status is 0 if
    the scan converged, even if it is not trusted (but see --strict). It is 1 if the scan failed or did not converge,
    and 2 if the input or a flag is not valid.
    """
    from microscope_core.io.files.atomic import require_writable
    from microscope_core.report.files import check_figure_path
    from microscope_core.series.methods import choose_methods
    from microscope_core.series.pipeline import Steps

    check_figure_path(plot)
    if out is not None:
        require_writable(out)
    options = terminal.parse_options(option)

    # The flags that suit only one kind of input. None stands for a flag that was not given.
    reading_flags: dict[str, Any] = {
        "y": y,
        "time": time,
        "fs": fs,
        "time_unit": time_unit,
        "time_format": time_format,
        "missing": missing,
        "delimiter": delimiter,
        "decimal": decimal,
        "select": select,
        "run": run,
    }
    model_flags: dict[str, Any] = {
        "regressor": regressor,
        "trend": trend,
        "step": step,
        "frequency": frequency,
        "sigma": sigma,
    }
    campaign_flags = {
        "signal": signal,
        "coherence": coherence,
        "unit": unit,
        "workers": workers,
        "skip_bad": skip_bad or None,
        "fresh": fresh or None,
    }

    has_reading_flags = bool(_drop_unset(reading_flags))
    campaigns = [one_path for one_path in path if _is_campaign(one_path, has_reading_flags)]
    source = campaigns[0] if campaigns else path[0]
    if campaigns and len(path) > 1:
        raise InputError(f"{source} is a campaign, which is scanned alone. Give only that, or only tables.")
    if campaigns:
        _refuse_flags(reading_flags | model_flags | {"clean": clean or None}, f"{source} is a campaign", "a table")
        method_flags = {
            "estimator": estimator,
            "gapfill": gapfill,
            "options": options or None,
            "exact": exact or None,
            "seed": seed,
            "noise": noise,
        }
        scan, description = _scan_campaign(source, lowest, highest, out, _drop_unset(campaign_flags | method_flags))
    else:
        if source.exists():  # a missing path may be a mistyped campaign, and the reader will say that it is missing
            _refuse_flags(campaign_flags, f"{source} is a table", "a campaign")
        fitter = choose_methods(estimator, gapfill, options, noise=noise)[0]
        steps = Steps(clean=clean, exact=exact)
        table_flags = flags.TableFlags(**reading_flags)
        scan, description = _scan_tables(path, table_flags, lowest, highest, fitter, steps, seed or 0, **model_flags)

    _print_and_save(scan, description, out, plot, as_json)
    if any(diagnostic.code == Code.NO_CONVERGENCE for diagnostic in scan.diagnostics):
        raise AnalysisError(
            f"{source}: the scan did not converge. Clean the series, or fit its strong signals as well."
        )
    if strict:
        terminal.require_trust(scan.trusted, source)


def _is_campaign(path: Path, has_reading_flags: bool) -> bool:
    """Return whether `path` names a campaign, and not a table.

    A folder or a .toml file is a campaign. So is a ZIP, unless the user gave a flag for reading a table, such as --y.
    """
    suffix = path.suffix.lower()
    return path.is_dir() or suffix == ".toml" or (suffix == ".zip" and not has_reading_flags)


def _drop_unset(flag_values: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that the user gave, which are those whose value is not None."""
    return {name: value for name, value in flag_values.items() if value is not None}


def _refuse_flags(flag_values: dict[str, Any], reason: str, meant_for: str) -> None:
    """Raise InputError, naming the first such flag, if the user gave any of `flag_values`.

    reason: what the input is, as in "data.csv is a table".
    meant_for: the kind of input that the flags suit, as in "a campaign".
    """
    given = list(_drop_unset(flag_values))
    if given:
        flag = "--" + given[0].replace("_", "-")
        raise InputError(f"{reason}, and {flag} is for {meant_for}. Leave it out.")


def _scan_tables(
    paths: list[Path],
    table_flags: flags.TableFlags,
    lowest: str | None,
    highest: str | None,
    fitter: "Fitter",
    steps: "Steps",
    seed: int,
    regressor: list[str] | None,
    trend: int | None,
    step: list[str] | None,
    frequency: list[str] | None,
    sigma: str | None,
) -> tuple["Scan", dict[str, Any]]:
    """Scan a series from the user's tables. Return the scan, and a description of the series, its times and units.

    fitter: the estimator that supplies the noise spectrum, with its gap filler if it needs one.
    steps: which stages of the fit to take, such as the cleaning. It is unrelated to `step`, the flag --step.
    The other arguments are the command's flags, as typed. An offset is fitted even without --trend.
    """
    from microscope_core.series.fit_and_fill import generator_of
    from microscope_core.series.regressors import (
        build_regressors,
        observations_from,
        parse_frequency,
        parse_frequency_below_nyquist,
    )
    from microscope_core.series.scan.sinusoids import scan_observations

    if frequency and (lowest or highest):
        raise InputError("Give either --frequency, or --lowest and --highest.")
    degree = trend or 0
    table, series = table_flags.read(paths, flags.count_regressors(regressor, None, degree, step))
    table.require_clock("a scan")
    terms = build_regressors(table, series.name, regressor or (), (), degree, step or ())

    times = table.timeline.times
    in_seconds = bool(times.scale)  # otherwise the times' unit is unknown
    frequencies = [parse_frequency_below_nyquist(text, table) for text in frequency] if frequency else None
    low = parse_frequency(lowest, "--lowest", in_seconds, times.seconds_in) if lowest else 0.0
    high = parse_frequency(highest, "--highest", in_seconds, times.seconds_in) if highest else float("inf")

    uncertainties = flags.read_uncertainties(table, sigma)
    observations = observations_from(table, series, terms, uncertainties)
    with terminal.prefix_errors(table.source), terminal.progress_bar() as progress:
        scan = scan_observations(observations, frequencies, fitter, steps, generator_of(seed), (low, high), progress)
    description = {
        "series": series.description,
        "times": table.timeline.describe(),
        "unit": f"[{series.name}]",
        "frequency_unit": "Hz" if in_seconds else "1/[time]",
    }
    return scan, description


def _scan_campaign(
    path: Path, lowest: str | None, highest: str | None, out: Path | None, settings: dict[str, Any]
) -> tuple["Scan", dict[str, Any]]:
    """Scan a campaign. Return the scan, and a description of the signal that was sought and of the units.

    lowest, highest: the ends of the frequency range, as typed.
    settings: the other flags that the user gave, as keyword arguments of `scan_campaign`. It is changed in place.
    """
    from microscope_core.campaign.scan.run import scan_campaign
    from microscope_core.series.regressors import parse_frequency

    if lowest:
        settings["lowest"] = parse_frequency(lowest, "--lowest", timed=True)
    if highest:
        settings["highest"] = parse_frequency(highest, "--highest", timed=True)
    workers = settings.pop("workers", None)
    with terminal.progress_bar() as progress:
        scan = scan_campaign(path, out=out, workers=workers, progress=progress, **settings)
    signal = settings.get("signal", "acceleration").strip().lower()
    unit = "" if signal == "delta" else "m/s²"  # delta, the Eötvös parameter, is dimensionless
    return scan, {"signal": signal, "unit": unit, "frequency_unit": "Hz"}


def _print_and_save(
    scan: "Scan", description: dict[str, Any], out: Path | None, plot: Path | None, as_json: bool
) -> None:
    """Print the scan as JSON or as a table of its peaks, and write the files that --plot and --out ask for."""
    from microscope_core.io.files.atomic import write_text
    from microscope_core.io.stored.scans import scan_document, write_scan_table
    from microscope_core.report.files import save_scan_figure

    unit = description["unit"]
    frequency_unit = description["frequency_unit"]
    json_text = json.dumps(scan_document(scan, description), indent=2)
    if as_json:
        typer.echo(json_text)
    else:
        _print_peaks(scan, frequency_unit)
    terminal.warn(note for note in scan.notes if note not in scan.doubts)
    if plot is not None:
        save_scan_figure(plot, scan, unit, frequency_unit)
    if out is not None:
        save_scan_figure(out / "scan.png", scan, unit, frequency_unit)
        write_scan_table(scan, out / "scan.csv")
        write_text(out / "scan.json", json_text + "\n")
        terminal.print_status(f"Wrote scan.csv, scan.json and scan.png to {out}.")


def _print_peaks(scan: "Scan", frequency_unit: str) -> None:
    """Print any reasons to distrust the scan, a table of its strongest peaks, and the range that was searched."""
    from microscope_core.data.scan import peak_table

    terminal.print_doubts(scan.doubts)
    header, rows = peak_table(scan, in_hertz=frequency_unit == "Hz")
    terminal.print_table(header, rows[:_MAX_PRINTED_PEAKS])
    frequency_range = f"{scan.frequencies.min():.4g} to {scan.frequencies.max():.4g} {frequency_unit}"
    summary = f"Searched {len(scan.frequencies)} frequencies, from {frequency_range}."
    if len(rows) > _MAX_PRINTED_PEAKS:
        summary += f" {len(rows) - _MAX_PRINTED_PEAKS} more peaks are in the JSON."
    typer.echo(summary)
