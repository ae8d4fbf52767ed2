"""A run's result on the terminal."""

import typer

from microscope_core.cli import terminal
from microscope_core.data.result import Result, parameter_table
from microscope_core.report import wording


def print_result(result: Result) -> None:
    """All but the last lines, which `print_delta` gives."""
    terminal.print_doubts(alert.message for alert in result.warnings if alert.doubt)
    header, rows = parameter_table(result)
    shown = [place for place, name in enumerate(header) if name != "syst"]  # the last line has it, and room is short
    terminal.print_table([header[place] for place in shown], [[row[place] for place in shown] for row in rows])
    if any(session.science for session in result.sessions):
        terminal.print_table(*wording.segment_table(result))
    if result.systematics:
        terminal.print_table(*wording.systematics_table(result), prose=True)
    if result.conventions:
        terminal.print_table(*wording.convention_table(result), prose=True)
    for line in wording.summary(result):
        terminal.print_paragraph(line)
    terminal.warn(alert.message for alert in result.warnings)


def print_delta(result: Result) -> None:
    typer.echo(terminal.printable(wording.trust(result)))
    typer.echo(terminal.printable(wording.headline(result)))
