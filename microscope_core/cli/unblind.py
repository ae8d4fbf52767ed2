"""`microscope unblind`: remove the hidden offset from the result of a blind run, and write the open result."""

from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal

EXAMPLE = "microscope unblind blind_results --key secret.key --out results"


def command(
    results: Annotated[
        Path, typer.Argument(help="The --out folder of `microscope run --blind`, or the result.json in it.")
    ],
    key: Annotated[Path, typer.Option(metavar="KEYFILE", help="The key file that was given to `run --blind`.")],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="The folder in which to write the unblinded result and its report. It must differ from the blind "
            "result's folder.",
        ),
    ],
) -> None:
    """Remove the hidden offset from a blind result.

    `microscope run --blind` adds a hidden offset to the Eötvös parameter δ. Once every choice of the analysis is fixed,
    use this command to subtract that offset and print the measured δ. Nothing is fitted again.

    It writes a new result.json and report.html to the --out folder. They record the date of the unblinding, the offset
    and the settings. The blind result stays as it is. A key that does not belong to the result is refused, with exit
    status 2.
    """
    from microscope_core.campaign.blinding import unblind
    from microscope_core.cli.results import print_headline, print_result
    from microscope_core.io.stored.result_folder import REPORT
    from microscope_core.io.stored.results import RESULT
    from microscope_core.report.pages import write_run_report

    result = unblind(results, key, out=out)
    print_result(result)
    write_run_report(result, out, workers=None)
    terminal.print_status(f"Wrote {out / RESULT} and {out / REPORT}.")
    print_headline(result)
