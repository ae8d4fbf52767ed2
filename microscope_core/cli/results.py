"""A run's result on the terminal."""

import typer

from microscope_core.cli import terminal
from microscope_core.data.result import Result, parameter_table
from microscope_core.report import wording


def print_result(result: Result) -> None:
    terminal.print_doubts(alert.message for alert in result.warnings if alert.doubt)
    terminal.print_table(*parameter_table(result))
    if any(session.science for session in result.sessions):
        terminal.print_table(*wording.segment_table(result))
    if result.systematics:
        terminal.print_table(*wording.systematics_table(result))
    for line in (*wording.summary(result), wording.headline(result)):
        typer.echo(terminal.printable(line))
    terminal.warn(alert.message for alert in result.warnings)
