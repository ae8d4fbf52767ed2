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
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the study; finished draws there are kept.")],
    study: Annotated[
        str | None,
        typer.Argument(
            help="A study .toml file; benchmark, which judges a --method beside the shipped and published ones; or a "
            "preset: paper-bias, paper-table, paper-order."
        ),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="ESTIMATOR or ESTIMATOR+FILLER, then :KEY=VALUE,… for options; all by default."
        ),
    ] = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A case (complete, crackles, telemetry, outage, glitches), random or random:TRAIT, a simulator "
            "preset, or a scenario file.",
        ),
    ] = None,
    seeds: Annotated[int | None, typer.Option(min=1, help="How many draws of each scenario; 30 by default.")] = None,
    first_seed: Annotated[int | None, typer.Option(min=0, help="0 by default.")] = None,
    orbits: Annotated[float | None, typer.Option(help="The length of the cases; 20 by default.")] = None,
    campaign: Annotated[
        str | None, typer.Option(metavar="PATH", help="Run every method on this real campaign.")
    ] = None,
    inject: Annotated[float | None, typer.Option(metavar="DELTA", help="Add this δ to the campaign as well.")] = None,
    unit: terminal.Unit = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes; one for each core by default.")] = None,
    scheduler: terminal.Scheduler = None,
    series: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="A key of a sinusoid in your own noise: spectrum or background, samples, fs, frequency, amplitude, "
            "gap_fraction, gap_length, gaps, mask, column.",
        ),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE,…", help="The values of a key of the series, or of an option of a method."),
    ] = None,
) -> None:
    """Compare methods on the same data: bias, scatter, error bars and time. Flags override a study file."""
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
