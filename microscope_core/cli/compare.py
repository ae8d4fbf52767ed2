"""`microscope compare`: run a study, print its summary, and write its report.

A study is a Monte Carlo comparison of methods. Each method fits the same data sets (draws), one for each scenario and
seed. `microscope_core.studies` does the work.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from microscope_core.cli import terminal
from microscope_core.errors import AnalysisError, InputError

EXAMPLE = "microscope compare --method mecm --method adam+inpainting --scenario crackles --seeds 30 --out study/"


def command(
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="The folder in which to write the study. The fits that are already saved there are reused.",
        ),
    ],
    study: Annotated[
        str | None,
        typer.Argument(
            help="A study file (.toml), or the name of a ready-made study. The study 'benchmark' ranks your --method "
            "against the pipeline's own methods and the published ones. The studies paper-bias, paper-table and "
            "paper-order repeat the simulations of the mission's paper (arXiv:2012.06484). Leave this out to "
            "describe the study by flags alone."
        ),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A method to compare: an estimator, such as mecm, or an estimator and a gap filler, such as "
            "adam+inpainting. Options follow a colon, with commas between them, as in "
            "adam+inpainting:rule=hard. Repeat the flag for each method. The default is all the installed "
            "methods, except those that are run only on request.",
        ),
    ] = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="The simulated data to fit. The names 'complete', 'crackles', 'telemetry', 'outage' and 'glitches' "
            "each give one series like the satellite's, and differ mainly in their gaps. The name 'random' "
            "gives series with many kinds of noise and gaps, and random:TRAIT fixes one trait, as in "
            "random:red. A scenario of `microscope simulate`, by name or as a file, gives a whole set of the "
            "satellite's recordings. The default is 'crackles', which has many short gaps. This flag may be "
            "repeated.",
        ),
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="The number of data sets to simulate for each scenario. The default is 30, unless a ready-made "
            "study sets its own.",
        ),
    ] = None,
    first_seed: Annotated[
        int | None,
        typer.Option(min=0, help="The seed of the first data set; the others follow consecutively. The default is 0."),
    ] = None,
    orbits: Annotated[
        float | None,
        typer.Option(
            help="The length of the five single-series scenarios, such as 'crackles', in orbits of 99 minutes. The "
            "default is 20."
        ),
    ] = None,
    campaign: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="Instead of simulating, run each method once on this campaign, a set of the satellite's recordings. "
            "Give its folder, ZIP file or campaign file (.toml).",
        ),
    ] = None,
    inject: Annotated[
        float | None,
        typer.Option(
            metavar="DELTA",
            help="With --campaign, run each method a second time with this Eötvös parameter δ added to the data, to "
            "see whether the method recovers it.",
        ),
    ] = None,
    unit: terminal.Unit = None,
    workers: Annotated[
        int | None,
        typer.Option(
            min=1, help="The number of processes to run in parallel on this machine. The default is one for each core."
        ),
    ] = None,
    scheduler: terminal.Scheduler = None,
    series: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="Fit a sinusoid in noise of your own, and give this flag once for each key that describes it. The "
            "noise is either spectrum (a model such as white=1+walk=0.5, or a file of the power spectral "
            "density) or background (the file of a real series, with column if it has several). The other keys "
            "are samples (4096 by default), fs (the sampling rate, 4 Hz), frequency (in Hz, 0.047 fs), "
            "amplitude (10 times its error without gaps), gap_fraction (0), gap_length (in samples, 1), gaps "
            "(random, or else periodic) and mask (a file with 1 for each valid sample and 0 for each missing "
            "one).",
        ),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE,…",
            help="Repeat the study for each of these values of a --series key or of a method's option, as in "
            "gap_fraction=0,0.1,0.3. If you repeat the flag, every combination is run.",
        ),
    ] = None,
) -> None:
    """Compare fitting methods by Monte Carlo simulation.

    Every method fits the same simulated data, and that is repeated for many seeds of the random numbers. The command
    prints each method's bias and scatter, whether its error bars are right, and the time that it takes. Choose the data
    with --scenario or --series, or use real data with --campaign. The flags override the settings of a study file.
    docs/studies.md explains the results.

    It writes report.html and the tables study.json, study.csv, study.tex and differences.csv to the --out folder. With
    --series or --sweep it also writes figures/. Each fit is saved as it finishes, so you can run the command again to
    resume the study, or to add seeds or methods.

    The exit status is 0 if the study finished and at least one fit succeeded. It is 1 if every fit failed or the study
    could not finish, and 2 if the input or a flag is not valid.
    """
    from microscope_core.notebook.study import compare
    from microscope_core.report.pages import write_study_report
    from microscope_core.studies.records import study_table

    flags = {
        "methods": method or None,
        "scenarios": scenario or None,
        "seeds": seeds,
        "first_seed": first_seed,
        "orbits": orbits,
        "campaign": campaign,
        "inject": inject,
        "unit": unit,
        "series": {key: _typed(text) for key, text in _split_pairs("--series", series)} or None,
        "sweep": {key: [*map(_typed, text.split(","))] for key, text in _split_pairs("--sweep", sweep)} or None,
    }
    # Only the flags that the user gave may override the study file.
    given: dict[str, Any] = {key: value for key, value in flags.items() if value is not None}
    with terminal.progress_bar() as progress:
        finished_study = compare(study, out=out, workers=workers, scheduler=scheduler, progress=progress, **given)
    terminal.print_table(*study_table(finished_study))
    terminal.warn(finished_study.failures)
    if finished_study.verdicts:
        terminal.print_table(["verdict"], [[verdict] for verdict in finished_study.verdicts], prose=True)
    page = write_study_report(finished_study, out)
    figures = ", figures/" if finished_study.definition.series or finished_study.definition.sweep else ""
    terminal.print_status(f"Wrote study.json, study.csv, study.tex, differences.csv{figures} and {page}.")
    if all(draw.error for draw in finished_study.draws):
        raise AnalysisError("Every draw failed; the warnings above say why.")


def _split_pairs(flag: str, given: list[str] | None) -> Iterator[tuple[str, str]]:
    """Yield the key and the text of each KEY=VALUE that was given for a flag."""
    for pair in given or ():
        key, equals, text = pair.partition("=")
        if not (equals and text.strip()):
            raise InputError(f"{flag} is {pair!r}; write it as KEY=VALUE, as in {flag} gap_fraction=0.2.")
        yield key.strip(), text


def _typed(text: str) -> int | float | str:
    """Return the number that a flag's value spells, or else the text itself."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text.strip()
