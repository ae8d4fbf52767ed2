"""`microscope publish`: write the tables, figures, macros and references of one or more results, for a paper."""

from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal

EXAMPLE = "microscope publish results/suep results/suref --out paper"


def command(
    results: Annotated[
        list[Path], typer.Argument(help="The folders of runs, to be set side by side; and any of their robustness.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or that of an earlier publication.")],
) -> None:
    """Write tables (CSV and LaTeX), figures (PDF), macros and references for a paper."""
    from microscope_core.report.publication.folder import publish

    publish(results, out)
    terminal.print_data((out / "README.txt").read_text(encoding="utf-8"))
    terminal.print_status(f"Wrote the publication to {out}.")
