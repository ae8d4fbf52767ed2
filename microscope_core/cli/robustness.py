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
    results: Annotated[Path, typer.Argument(help="The folder of a run, or its result.json.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for robustness.csv and the forest plot.")],
    key: Annotated[Path | None, typer.Option(metavar="KEYFILE", help="The key file, if the result is blind.")] = None,
    variant: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE,…", help="A variation of your own: keys of a campaign file, or options."),
    ] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Make only these usual variations: method, mask, drift, cleaning, combination, leave-one-out, split "
            "or none.",
        ),
    ] = None,
    workers: terminal.Workers = None,
    scheduler: terminal.Scheduler = None,
) -> None:
    """Repeat an analysis with other methods, masks and sessions, and compare each shift of δ with its scatter."""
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
