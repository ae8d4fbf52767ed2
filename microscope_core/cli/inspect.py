"""`microscope inspect`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal
from microscope_core.errors import InputError

EXAMPLE = "microscope inspect campaign/"


def command(
    path: Annotated[Path, typer.Argument(help="A folder of sessions, or a campaign .toml file.")],
    unit: terminal.Unit = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Show a campaign's sessions: their purposes, measured frequencies, gaps and missing channels."""
    from microscope_core.io.documents import FORMAT, unstructure
    from microscope_core.pipeline.survey import survey

    with terminal.progress_bar() as progress:
        sessions = survey(path, unit, progress)
    if as_json:
        typer.echo(json.dumps({"format": FORMAT, "sessions": [*map(unstructure, sessions)]}, indent=2))
    else:
        header = ("session", "purposes", "orbits", "frequencies (mHz)", "gaps", "missing", "channels absent")
        rows = [
            (
                session.name,
                ", ".join(session.purposes) or "none",
                f"{session.orbits:.2f}",
                ", ".join(f"{label} {1e3 * frequency:.5f}" for label, frequency in session.frequencies.items()),
                str(session.gaps),
                f"{session.missing:.2%}",
                ", ".join(session.absent),
            )
            for session in sessions
        ]
        terminal.print_table(header, rows)
    if problems := [problem for session in sessions for problem in session.problems]:
        raise InputError("\n".join(problems))
