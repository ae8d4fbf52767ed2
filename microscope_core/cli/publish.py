"""`microscope publish`: write the tables, figures, macros and references of one or more results, for a paper."""

from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal

EXAMPLE = "microscope publish results/suep results/suref --out paper"


def command(
    results: Annotated[
        list[Path],
        typer.Argument(
            help="The --out folder of each run to include. You may add the --out folders of `microscope robustness` "
            "for those runs."
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="The folder to write to. It must be new or empty, or hold an earlier publication, whose files are "
            "then replaced.",
        ),
    ],
) -> None:
    """Write the tables and figures for a paper.

    This command takes one or more results of `microscope run`, and fits nothing. It writes tables (as CSV and LaTeX),
    figures (as PDF), LaTeX macros for the main numbers, and the references to cite. The file overview.tex shows them
    all, and README.txt, which is also printed, summarises each result.

    Several results are set side by side, and are never combined. A result that is blind, or that is not trusted because
    it failed one of the pipeline's checks, is marked so in the files. docs/paper.md lists the files.
    """
    from microscope_core.report.publication.folder import publish

    publish(results, out)
    terminal.print_data((out / "README.txt").read_text(encoding="utf-8"))
    terminal.print_status(f"Wrote the publication to {out}.")
