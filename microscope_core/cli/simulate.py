"""`microscope simulate`: write simulated recordings of the satellite (sessions) in the mission's file format.

The parameter values that went into the simulation are written beside them, in truth.json.
"""

from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal

EXAMPLE = "microscope simulate demo --out campaign/ --seed 1"


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    scenario: Annotated[
        str, typer.Argument(help="A preset (demo, paper, worst-case, flight, rough) or a scenario .toml file.")
    ] = "demo",
    seed: terminal.Seed = 0,
) -> None:
    """Write a simulated campaign in the mission's format, with its truth."""
    from microscope_core.simulation.campaign import CAMPAIGN_FILE, simulate

    simulation = simulate(scenario, seed)
    with terminal.progress_bar() as progress:
        simulation.write(out, progress)
    terminal.print_status(f"Wrote {len(simulation)} sessions and truth.json to {out}.")
    if (out / "SUREF").is_dir():
        terminal.print_status(
            f"Each instrument is a campaign of its own: run {out / 'SUEP'}, and then {out / 'SUREF'}."
        )
    if (out / CAMPAIGN_FILE).is_file():
        terminal.print_status(f"To analyse them with their further channels, run {out / CAMPAIGN_FILE}.")
