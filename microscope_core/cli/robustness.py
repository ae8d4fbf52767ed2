"""`microscope robustness`: repeat a run's analysis under variations, and print how far each one moves δ."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from microscope_core.cli import terminal
from microscope_core.errors import InputError

EXAMPLE = (
    "microscope robustness results --out robustness\n"
    "  microscope robustness results --out robustness --group leave-one-out --variant polynomial.degree=6"
)

# Matches a comma that separates two changes. One inside a list is not followed by a key and an equals sign.
_SEPARATOR = re.compile(r",(?=\s*[\w.-]+\s*=)(?![^{\[]*[}\]])")


def command(
    results: Annotated[Path, typer.Argument(help="The --out folder of `microscope run`, or the result.json in it.")],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The folder in which to write the table, the plot and the cache of the new fits."
        ),
    ],
    key: Annotated[
        Path | None,
        typer.Option(
            metavar="KEYFILE",
            help="The key file that was given to `run --blind`. It is needed if the result is blind, and the "
            "variants then stay blind.",
        ),
    ] = None,
    variant: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE,…",
            help="Add a variant of your own. Give the keys of a campaign file, or the options of a method, that it "
            "changes, with commas between them, as in estimator=karma,mask.after=30. This flag may be repeated.",
        ),
    ] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Make only this group of the standard variants; the default is all of them. The groups are method "
            "(other estimators and gap fillers), mask (other thresholds and windows for outliers), drift (other "
            "degrees of the drift's polynomial), cleaning (masking of outliers only), combination (a joint fit "
            "in place of calibrations in turn, or the reverse), leave-one-out (without each session or segment "
            "in turn) and split (by spin rate, and into earlier and later halves). Give 'none' to make only "
            "your own variants. This flag may be repeated.",
        ),
    ] = None,
    workers: terminal.Workers = None,
    scheduler: terminal.Scheduler = None,
) -> None:
    """Test whether δ depends on the choices of the analysis.

    This command takes a result of `microscope run`, whose data must still be available, and repeats the analysis with
    other methods, masks and selections of sessions. For each variant it prints the shift of the Eötvös parameter δ from
    the main result, beside the rms shift that noise alone would give. Many of the variants cost a whole run each, so
    use --group to save time.

    It writes the table (robustness.csv and .json) and a plot of it (robustness.pdf and .png) to the --out folder. It
    also puts a copy of robustness.json beside the result, where `unblind` and `publish` look for it. A variant that
    fails, or whose shift is too large, is marked in the table and does not change the exit status. docs/paper.md
    explains the table.
    """
    from microscope_core.data.markup import marks_of
    from microscope_core.data.robustness import robustness_remarks, robustness_table
    from microscope_core.notebook.robustness import robustness

    variants = {text.strip(): _parse_changes(text) for text in variant or ()}
    with terminal.progress_bar() as progress:
        table = robustness(
            results,
            out,
            key=key,
            variants=variants,
            groups=group or None,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    for mark in marks_of(blind=table.blind, trusted=table.trusted):
        terminal.print_paragraph(f"The main result is {mark}.")
    terminal.print_table(*robustness_table(table))
    for remark in robustness_remarks(table):
        terminal.print_paragraph(remark)
    terminal.print_status(f"Wrote robustness.csv, .json, .pdf and .png to {out}.")


def _parse_changes(text: str) -> dict[str, Any]:
    """Return the changes that one --variant asks for. A value is read as TOML, and otherwise is plain text."""
    changes = {}
    for item in _SEPARATOR.split(text):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise InputError(f"--variant is {text!r}. Write KEY=VALUE, such as mask.after=30, with commas between.")
        try:
            changes[key] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            changes[key] = {"true": True, "false": False}.get(value.lower(), value)
    return changes
