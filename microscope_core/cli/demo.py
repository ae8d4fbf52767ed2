"""`microscope demo`: simulate a small set of the satellite's recordings in a temporary folder, and analyse them.

The analysis and its output are those of `microscope run`. Only the result and its report remain afterwards.
"""

from pathlib import Path
from typing import Annotated

import typer

from microscope_core.cli import terminal

EXAMPLE = "microscope demo --out out/demo"


def command(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder in which to write result.json and report.html.")
    ] = Path("out/demo"),
    seed: terminal.Seed = 0,
) -> None:
    """Try the pipeline on simulated data.

    This command needs no input. It simulates a small campaign, which is a set of the satellite's recordings, with
    glitches, gaps and temperature changes. It then analyses the campaign as `microscope run` would, and prints each
    estimate beside its true value. The last line gives the Eötvös parameter δ, the relative difference of the two test
    masses' free-fall accelerations, which the simulation sets to 1e-14.

    It writes result.json and report.html to the --out folder. Open the report in a browser to see each step of the
    analysis. The simulated data are deleted afterwards; `microscope simulate` writes data that you can keep.
    """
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
