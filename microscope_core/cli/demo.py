"""`microscope demo`: simulate a small set of the satellite's recordings in a temporary folder, and analyse them.

The analysis and its output are those of `microscope run`. Only the result and its report remain afterwards.
"""

from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal

EXAMPLE = "microscope demo --out out/demo"


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for result.json and report.html.")] = Path(
        "out/demo"
    ),
    seed: terminal.Seed = 0,
) -> None:
    """Simulate a small campaign with glitches, gaps and heating, analyse it, and compare with the truth."""
    from microscope_core.campaign.context import Context
    from microscope_core.cli.analysis import analyse_and_report, simulate_campaign
    from microscope_core.data.source import SimulatedSource
    from microscope_core.io.files.atomic import require_writable
    from microscope_core.io.stored.documents import unstructure
    from microscope_core.simulation.presets import demo_changes, load_scenario

    require_writable(out)
    # The campaign is deleted afterwards, so no fit is worth caching.
    context = Context(out=None, fresh=False, workers=None, scheduler=None)
    scenario = load_scenario("demo", demo_changes())
    simulated = SimulatedSource(scenario=unstructure(scenario), seed=seed)
    with simulate_campaign(simulated) as (campaign, truth):
        analyse_and_report(campaign, truth, out, context, changes={"seed": seed}, methods={})
