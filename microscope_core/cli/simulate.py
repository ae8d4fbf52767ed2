"""`microscope simulate`: write simulated recordings of the satellite (sessions) in the mission's file format.

The parameter values that went into the simulation are written beside them, in truth.json.
"""

from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal

EXAMPLE = "microscope simulate demo --out campaign/ --seed 1"


def command(
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The folder in which to write the sessions and truth.json. It must be new or empty."
        ),
    ],
    scenario: Annotated[
        str,
        typer.Argument(
            help="The name of a ready-made scenario (demo, paper, worst-case, flight or rough), or a scenario file "
            "(.toml) of your own. docs/simulation.md describes both."
        ),
    ] = "demo",
    seed: terminal.Seed = 0,
) -> None:
    """Write simulated data in the mission's file format.

    This command simulates a campaign, which is a set of the satellite's recordings (sessions). A scenario says what to
    simulate: the sessions, the instrument's defects, the noise and the other disturbances.

    It writes the sessions to the --out folder, ready for `microscope run`, and the true values of the parameters to
    truth.json beside them. The scenario 'flight' is as large as the mission, and takes 6 GB.
    """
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
