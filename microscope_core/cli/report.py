"""`microscope report`: write report.html again from the saved output of `run` or `compare`, with no new fit."""

from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal
from microscope_core.errors import InputError

EXAMPLE = "microscope report out/demo"


def command(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR",
            help="The --out folder of the earlier command, or the result.json or study.json in it. A result that you "
            "have renamed to NAME.json gets its report as NAME.html.",
        ),
    ],
) -> None:
    """Write the HTML report of a saved result again.

    This command reads the saved output of `microscope run`, `demo` or `compare`, and writes report.html in the same
    folder. It fits nothing, and does not need the original data. The report of a run is left as it is if it is already
    up to date.
    """
    from microscope_core.io.stored.result_folder import REPORT
    from microscope_core.io.stored.results import RESULT, load_result
    from microscope_core.report.reuse import write_or_reuse_report
    from microscope_core.studies.store import STUDY, load_study

    if folder.name in (RESULT, STUDY):  # the user named the JSON file, and not its folder
        folder = folder.parent
    if folder.is_file():  # a renamed result gets a page of its own name, since report.html may be another's
        from microscope_core.report.pages import write_run_report

        page = write_run_report(load_result(folder), folder.parent, None, f"{folder.stem}.html")
    elif (folder / RESULT).is_file():
        write_or_reuse_report(load_result(folder), folder, folder, workers=None, fresh=False)
        page = folder / REPORT
    elif (folder / STUDY).is_file():
        from microscope_core.report.pages import write_study_report

        page = write_study_report(load_study(folder), folder)
    else:
        raise InputError(f"{folder} holds neither {RESULT} nor {STUDY}. Give the --out folder of a run or a study.")
    terminal.print_status(f"Wrote {page}.")
