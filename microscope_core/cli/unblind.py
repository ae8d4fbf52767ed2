"""`microscope unblind`: remove the hidden offset from the result of a blind run, and write the open result."""

from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal

EXAMPLE = "microscope unblind blind_results --key secret.key --out results"


def command(
    results: Annotated[Path, typer.Argument(help="The folder of a blind run, or its result.json.")],
    key: Annotated[Path, typer.Option(metavar="KEYFILE", help="The key file that the run was blinded with.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Another folder, for the open result and its report.")],
) -> None:
    """Remove the hidden offset from a blind result, and record when that was done and with which settings."""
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
