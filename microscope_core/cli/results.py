"""Printing the result of `microscope run` or `microscope demo` on the terminal.

The output has two parts, so that the headline, the measured Eötvös parameter δ, can stay last on the screen, below
the message that names the files written. The sentences and tables come from `report.wording`.
"""

import typer

from microscope_core.cli import terminal
from microscope_core.data.result import Result, parameter_table
from microscope_core.report import wording


def print_result(result: Result) -> None:
    """Print any reasons to distrust the result, then its tables, its summary and its warnings."""
    terminal.print_doubts(alert.message for alert in result.warnings if alert.doubt)
    header, rows = parameter_table(result)
    # Leave out the column of systematic errors: the table is wide already, and the headline gives δ's.
    columns = [index for index, name in enumerate(header) if name != "syst"]
    narrow_header = [header[index] for index in columns]
    narrow_rows = [[row[index] for index in columns] for row in rows]
    terminal.print_table(narrow_header, narrow_rows)
    if any(session.science for session in result.sessions):
        terminal.print_table(*wording.segment_table(result))
    if result.corrections:
        terminal.print_table(*wording.correction_table(result))
    if result.systematics:
        terminal.print_table(*wording.systematics_table(result), prose=True)
    if result.conventions:
        terminal.print_table(*wording.convention_table(result), prose=True)
    for line in wording.summary_lines(result):
        terminal.print_paragraph(line)
    terminal.warn(alert.message for alert in result.warnings)


def print_headline(result: Result) -> None:
    """Print the last lines: whether the result is trusted, any signals that were fitted, and δ with its errors."""
    typer.echo(terminal.printable(wording.trust_sentence(result)))
    for line in wording.signal_lines(result):
        typer.echo(terminal.printable(line))
    typer.echo(terminal.printable(wording.headline(result)))
