"""`microscope scan`."""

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

_FREQUENCY = "in Hz, or per unit of plain times; or as 1/12.42h"
_SHOWN = 20


def command(
    path: Annotated[list[Path], typer.Argument(help="Tables, as for fit; or a campaign's folder, ZIP or .toml file.")],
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
    regressor: Annotated[list[str] | None, typer.Option(metavar="COL", help="A column to fit as well.")] = None,
    trend: Annotated[
        int | None, typer.Option(metavar="DEGREE", min=0, help="A polynomial to fit as well; by default an offset.")
    ] = None,
    step: Annotated[list[str] | None, typer.Option(metavar="TIME", help="A jump just after this time.")] = None,
    frequency: Annotated[
        list[str] | None, typer.Option(metavar="F", help=f"Search a table at these only: {_FREQUENCY}.")
    ] = None,
    lowest: Annotated[str | None, typer.Option(metavar="F", help=f"Where to start: {_FREQUENCY}.")] = None,
    highest: Annotated[
        str | None, typer.Option(metavar="F", help="Where to stop; for a campaign, 0.02 Hz by default.")
    ] = None,
    noise: terminal.Noise = None,
    sigma: Annotated[str | None, typer.Option(metavar="COL", help="A column of stated errors.")] = None,
    clean: Annotated[
        bool, typer.Option("--clean", help="Mask a table's outliers, fit its steps, and weight its changing noise.")
    ] = False,
    exact: terminal.Exact = False,
    estimator: terminal.EstimatorName = None,
    gapfill: terminal.FillerName = None,
    option: terminal.MethodOptions = None,
    signal: Annotated[
        str | None, typer.Option(metavar="acceleration|delta|sky", help="What to search a campaign for.")
    ] = None,
    coherence: Annotated[
        float | None, typer.Option(metavar="PERIODS", help="How long that signal keeps its phase; 1e6 by default.")
    ] = None,
    unit: terminal.Unit = None,
    skip_bad: Annotated[bool, typer.Option("--skip-bad", help="Go on without the sessions that are bad.")] = False,
    workers: terminal.Workers = None,
    fresh: terminal.Fresh = False,
    seed: Annotated[int | None, typer.Option(min=0, help="Seed of every random draw; 0 by default.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for scan.csv, scan.json and scan.png.")
    ] = None,
    plot: flags.Plot = None,
    as_json: terminal.AsJson = False,
    strict: terminal.Strict = False,
) -> None:
    """Search a series or a campaign for a sinusoid at every frequency, in coloured noise with gaps."""
    from microscope_core.io.files.atomic import require_writable
    from microscope_core.report.files import check_figure_path
    from microscope_core.series.methods import choose
    from microscope_core.series.pipeline import Steps

    check_figure_path(plot)
    if out is not None:
        require_writable(out)
    reading = {"y": y, "time": time, "fs": fs, "time_unit": time_unit, "time_format": time_format, "missing": missing}
    reading |= {"delimiter": delimiter, "decimal": decimal, "select": select, "run": run}
    terms = {"regressor": regressor, "trend": trend, "step": step, "frequency": frequency, "sigma": sigma}
    options = terminal.parse_options(option)
    choices = {"signal": signal, "coherence": coherence, "unit": unit, "workers": workers}
    choices |= {"skip_bad": skip_bad or None, "fresh": fresh or None}
    campaigns = [
        one for one in path if one.is_dir() or one.suffix.lower() in (".toml", *[".zip"] * (not _given(reading)))
    ]
    first = (*campaigns, *path)[0]
    if campaigns and len(path) > 1:
        raise InputError(f"{first} is a campaign, which is scanned alone. Give only that, or only tables.")
    if campaigns:
        _refuse(_given(reading | terms | {"clean": clean or None}), f"{first} is a campaign", "a table")
        methods = {"estimator": estimator, "gapfill": gapfill, "options": options or None, "exact": exact or None}
        scan, about = _of_campaign(
            first, (lowest, highest), out, _given(choices | methods | {"seed": seed, "noise": noise})
        )
    else:
        _refuse(_given(choices) if first.exists() else {}, f"{first} is a table", "a campaign")
        how = choose(estimator, gapfill, options, noise=noise)[0], Steps(clean=clean, exact=exact)
        scan, about = _of_table(path, flags.TableFlags(**reading), (lowest, highest), how, seed or 0, **terms)  # type: ignore[arg-type]
    _report(scan, about, out, plot, as_json)
    if any(one.code == Code.NO_CONVERGENCE for one in scan.diagnostics):
        raise AnalysisError(f"{first}: the scan did not converge. Clean the series, or fit its strong signals as well.")
    terminal.require_trust(scan.trusted or not strict, first)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _refuse(options: dict[str, Any], what: str, other: str) -> None:
    if options:
        raise InputError(f"{what}, and --{next(iter(options)).replace('_', '-')} is for {other}. Leave it out.")


def _of_table(
    paths: list[Path],
    reading: flags.TableFlags,
    ends: tuple[str | None, str | None],
    how: tuple["Fitter", "Steps"],
    seed: int,
    regressor: list[str] | None,
    trend: int | None,
    step: list[str] | None,
    frequency: list[str] | None,
    sigma: str | None,
) -> tuple["Scan", dict[str, Any]]:
    from microscope_core.series.fit_and_fill import generator_of
    from microscope_core.series.regressors import frequency_of, observations_from, regressors, written_frequency
    from microscope_core.series.scan.sinusoids import scan_observations

    if frequency and any(ends):
        raise InputError("Give either --frequency, or --lowest and --highest.")
    sampled, series = reading.read(paths, flags.term_count(regressor, None, trend or 0, step))
    sampled.require_clock("a scan")
    terms, dated = regressors(sampled, series.name, regressor or (), (), trend or 0, step or ()), sampled.timeline.times
    wanted = [frequency_of(written, sampled) for written in frequency] if frequency else None
    low, high = (
        written_frequency(written, flag, bool(dated.scale), dated.seconds_in) if written else usual
        for written, flag, usual in zip(ends, ("--lowest", "--highest"), (0.0, float("inf")), strict=True)
    )
    if stated := sampled.column(sigma) if sigma is not None else None:
        terminal.tell(f"Stated errors: {stated.described}.")
    observations = observations_from(sampled, series, terms, stated)
    with terminal.naming(sampled.source), terminal.progress_bar() as progress:
        scan = scan_observations(observations, wanted, *how, generator_of(seed), (low, high), progress)
    units = {"unit": f"[{series.name}]", "frequency_unit": "Hz" if dated.scale else "1/[time]"}
    return scan, {"series": series.described, "times": sampled.timeline.described(), **units}


def _of_campaign(
    path: Path, ends: tuple[str | None, str | None], out: Path | None, choices: dict[str, Any]
) -> tuple["Scan", dict[str, Any]]:
    from microscope_core.campaign.scan.run import scan_campaign
    from microscope_core.series.regressors import written_frequency

    for key, written in zip(("lowest", "highest"), ends, strict=True):
        if written:
            choices[key] = written_frequency(written, f"--{key}", timed=True)
    with terminal.progress_bar() as progress:
        scan = scan_campaign(path, out=out, workers=choices.pop("workers", None), progress=progress, **choices)
    signal = choices.get("signal", "acceleration").strip().lower()
    return scan, {"signal": signal, "unit": "" if signal == "delta" else "m/s²", "frequency_unit": "Hz"}


def _report(scan: "Scan", about: dict[str, Any], out: Path | None, plot: Path | None, as_json: bool) -> None:
    from microscope_core.data.scan import peak_table
    from microscope_core.io.files.atomic import write_text
    from microscope_core.io.stored.scans import scan_document, write_scan_table
    from microscope_core.report.files import save_scan_figure

    document, in_hertz = json.dumps(scan_document(scan, about), indent=2), about["frequency_unit"] == "Hz"
    if as_json:
        typer.echo(document)
    else:
        terminal.print_doubts(scan.doubts)
        header, rows = peak_table(scan, in_hertz)
        terminal.print_table(header, rows[:_SHOWN])
        more = f" {len(rows) - _SHOWN} more peaks are in the JSON." * (len(rows) > _SHOWN)
        ends = f"{scan.frequencies.min():.4g} to {scan.frequencies.max():.4g} {about['frequency_unit']}"
        typer.echo(f"Searched {len(scan.frequencies)} frequencies, from {ends}.{more}")
    terminal.warn(note for note in scan.notes if note not in scan.doubts)
    for figure in filter(None, (plot, out and out / "scan.png")):
        save_scan_figure(figure, scan, about["unit"], about["frequency_unit"])
    if out is not None:
        write_scan_table(scan, out / "scan.csv")
        write_text(out / "scan.json", document + "\n")
        terminal.tell(f"Wrote scan.csv, scan.json and scan.png to {out}.")
