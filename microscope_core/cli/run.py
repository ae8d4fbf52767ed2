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
        Path,
        typer.Argument(
            help="A folder or ZIP file of sessions; a campaign file (.toml), which names the sessions and the "
            "settings; or the result.json of an earlier run, to repeat that run."
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="The folder in which to write result.json, report.html and the cache. An earlier result there is "
            "replaced.",
        ),
    ],
    estimator: terminal.EstimatorName = None,
    gapfill: terminal.FillerName = None,
    fill: terminal.FillRoute = None,
    option: terminal.MethodOptions = None,
    noise: terminal.Noise = None,
    exact: terminal.Exact = False,
    unit: terminal.Unit = None,
    joint: Annotated[
        bool,
        typer.Option(
            "--joint",
            help="Solve for all the parameters at once, from all the sessions. By default the calibrations are "
            "solved in turn, and that is repeated until their values settle.",
        ),
    ] = False,
    propagate: Annotated[
        str | None,
        typer.Option(
            metavar="none|analytic|monte-carlo",
            help="How to include the calibrations' errors in δ's error. The default, 'analytic', propagates them "
            "linearly, 'monte-carlo' does so by random draws, and 'none' leaves them out.",
        ),
    ] = None,
    combine: Annotated[
        str | None,
        typer.Option(
            metavar="frequency|time",
            help="How the sessions are combined. The default, 'frequency', uses the estimator's own fit of each. The "
            "choice 'time' uses generalised least squares in the time domain, with the estimator's noise "
            "spectrum.",
        ),
    ] = None,
    per_session: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PARAMETER",
            help="Give this parameter, such as offcentring_x, a separate value in each EP session, or in each "
            "segment if the sessions are cut into segments. This flag may be repeated.",
        ),
    ] = None,
    signal: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Fit this further signal together with δ. It is the name of an installed term of the model, which "
            "`microscope plugins` lists under the kind 'systematic'. This flag may be repeated.",
        ),
    ] = None,
    without: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Leave out this term of the model, or this calibration. `microscope plugins` lists their names. "
            "This flag may be repeated.",
        ),
    ] = None,
    drift: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The model of the slow drift of the sensors' bias. The default, 'polynomial', is a cubic in time, "
            "whose degree you can change with --option polynomial.degree=N. The choice 'temperature' is linear "
            "in the measured temperatures.",
        ),
    ] = None,
    no_calibration: Annotated[
        bool,
        typer.Option(
            "--no-calibration",
            help="Do not estimate the instrument's parameters. They keep their prior values, which are zero unless a "
            "campaign file gives others. Use this to see what the calibration changes.",
        ),
    ] = False,
    no_mask: Annotated[
        bool,
        typer.Option(
            "--no-mask",
            help="Do not search for glitches or other disturbances, and so leave them in the data. Samples that the "
            "files flag, or that a campaign file masks by hand, are still left out. Use this to see what the "
            "masking changes.",
        ),
    ] = False,
    clipping_only: Annotated[
        bool,
        typer.Option(
            "--clipping-only",
            help="Clean the data only by masking outliers (σ-clipping), as the mission's paper does. By default the "
            "command also searches for steps, faint glitches, spectral lines and changes of the noise level.",
        ),
    ] = False,
    inject: Annotated[
        float | None,
        typer.Option(
            metavar="DELTA",
            help="Add a fake violation with this δ, such as 3e-14, to the raw data. The analysis is run with and "
            "without it, and reports how much of it was recovered. The δ on the last line includes the fake "
            "one.",
        ),
    ] = None,
    blind: Annotated[
        Path | None,
        typer.Option(
            metavar="KEYFILE",
            help="Analyse blind: add a hidden offset to δ in the raw data, so that the value of δ cannot steer your "
            "choices. The offset comes from this key file, which is made if it does not exist. Keep it, because "
            "`microscope unblind` needs it.",
        ),
    ] = None,
    key: Annotated[
        Path | None,
        typer.Option(
            metavar="KEYFILE",
            help="The key file of a blind result. It is needed only to repeat that result from its result.json.",
        ),
    ] = None,
    skip_bad: Annotated[
        bool,
        typer.Option(
            "--skip-bad",
            help="Leave out the sessions that cannot be used, record why, and go on. By default such a session stops "
            "the command.",
        ),
    ] = False,
    export: Annotated[
        bool,
        typer.Option(
            "--export",
            help="Also write each session's calibrated data as HDF5 files, in products/ under the --out folder.",
        ),
    ] = False,
    seed: Annotated[
        int | None,
        typer.Option(
            min=0, help="The seed of the random numbers. The same seed gives the same result. The default is 0."
        ),
    ] = None,
    workers: terminal.Workers = None,
    scheduler: terminal.Scheduler = None,
    fresh: terminal.Fresh = False,
    strict: terminal.Strict = False,
) -> None:
    """Calibrate the instrument and measure the Eötvös parameter.

    The Eötvös parameter δ is the relative difference of the two test masses' free-fall accelerations. The input is a
    campaign: a set of sessions, each of which is one uninterrupted recording. Some sessions calibrate the instrument,
    and the EP sessions test the equivalence principle by measuring δ. The command masks the glitches, fits the
    sessions, and prints the instrument's parameters, followed by δ with its statistical and systematic errors.

    It writes result.json and report.html to the --out folder. It also caches each session's fit there, in kept/, so
    that running it again is quick. The flags override the settings of a campaign file or of a repeated result, and the
    defaults below apply where those say nothing. docs/campaign.md explains the settings.

    An answer that fails one of the pipeline's checks is marked NOT TRUSTED, with the reason. The exit status is 0 if a
    result was written, even one that is not trusted (but see --strict). It is 1 if the analysis failed, and 2 if the
    input or a flag is not valid.
    """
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
