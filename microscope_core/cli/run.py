"""`microscope run`: analyse a campaign, a set of the satellite's recordings, for the Eötvös parameter δ.

δ measures a violation of the equivalence principle (EP). This module only turns the flags into settings.
`cli.analysis` finds the campaign, runs the analysis and writes the results.
"""

from pathlib import Path
from typing import Annotated, Any

import typer

from microscope_core.cli import terminal

EXAMPLE = "microscope run campaign/ --out results/ --estimator adam --gapfill inpainting"


def command(
    path: Annotated[
        Path, typer.Argument(help="A folder or ZIP of sessions, a campaign .toml file, or a result.json to repeat.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for result.json and report.html.")],
    estimator: terminal.EstimatorName = None,
    gapfill: terminal.FillerName = None,
    fill: terminal.FillRoute = None,
    option: terminal.MethodOptions = None,
    noise: terminal.Noise = None,
    exact: terminal.Exact = False,
    unit: terminal.Unit = None,
    joint: Annotated[bool, typer.Option("--joint", help="Fit all sessions and parameters at once.")] = False,
    propagate: Annotated[
        str | None,
        typer.Option(metavar="none|analytic|monte-carlo", help="Calibration errors in δ; analytic by default."),
    ] = None,
    combine: Annotated[
        str | None, typer.Option(metavar="frequency|time", help="The domain in which sessions are combined.")
    ] = None,
    per_session: Annotated[
        list[str] | None, typer.Option(metavar="PARAMETER", help="Let it differ between the EP sessions.")
    ] = None,
    signal: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A further term to estimate beside δ.")
    ] = None,
    without: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="An installed term or calibration to leave out.")
    ] = None,
    drift: Annotated[str | None, typer.Option(metavar="NAME", help="polynomial (the default) or temperature.")] = None,
    no_calibration: Annotated[
        bool, typer.Option("--no-calibration", help="Keep the instrument at its priors (a negative control).")
    ] = False,
    no_mask: Annotated[bool, typer.Option("--no-mask", help="Leave the glitches in (a negative control).")] = False,
    clipping_only: Annotated[
        bool, typer.Option("--clipping-only", help="The paper's clipping, with no search for leaps and the like.")
    ] = False,
    inject: Annotated[
        float | None, typer.Option(metavar="DELTA", help="Add a fake violation to the raw data, and see it come back.")
    ] = None,
    blind: Annotated[
        Path | None, typer.Option(metavar="KEYFILE", help="Add a hidden δ to the data. The file is made on first use.")
    ] = None,
    key: Annotated[Path | None, typer.Option(metavar="KEYFILE", help="The key of a blind result to repeat.")] = None,
    skip_bad: Annotated[
        bool, typer.Option("--skip-bad", help="Go on without the sessions that cannot be used, and record why.")
    ] = False,
    export: Annotated[bool, typer.Option("--export", help="Write each session's calibrated data to HDF5.")] = False,
    seed: Annotated[int | None, typer.Option(min=0, help="Seed of every random draw; 0 by default.")] = None,
    workers: terminal.Workers = None,
    scheduler: terminal.Scheduler = None,
    fresh: terminal.Fresh = False,
    strict: terminal.Strict = False,
) -> None:
    """Calibrate the instrument and estimate the Eötvös parameter. Flags override a campaign file."""
    from microscope_core.campaign.context import Context
    from microscope_core.campaign.opening import given_methods
    from microscope_core.campaign.run import choose_key_file
    from microscope_core.cli.analysis import analyse_and_report, load_campaign

    # The keys are settings. None stands for a flag that was not given, and leaves the campaign file's value in force.
    flags = {
        "options": terminal.parse_options(option),
        "skip_bad": skip_bad or None,
        "fill": fill,
        "noise": noise,
        "exact": exact or None,
        "joint": joint or None,
        "propagate": propagate,
        "combine": combine,
        "per_session": per_session or None,
        "without": without or None,
        "calibrate": False if no_calibration else None,
        "mask": {"enabled": False} if no_mask else None,
        "clean": {"enabled": False} if clipping_only else None,
        "inject": inject,
        "seed": seed,
    }
    given: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    methods = given_methods(estimator, gapfill, drift, signal or None, ())
    context = Context(out=out, fresh=fresh, workers=workers, scheduler=scheduler)
    with load_campaign(path, unit) as (campaign, truth):
        key_file = choose_key_file(campaign, blind, key)
        trusted = analyse_and_report(campaign, truth, out, context, given, methods, export=export, key_file=key_file)
    if strict:
        terminal.require_trust(trusted, path)
