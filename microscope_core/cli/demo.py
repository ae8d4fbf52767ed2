"""`microscope demo`."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from microscope_core.cli import terminal
from microscope_core.cli.run import analyse

EXAMPLE = "microscope demo --out out/demo"
# In K: a temperature that follows g_x, and the probes' noise. The preset is without them, as stored scenarios expect.
_WARM = {"thermal_line": 3e-5, "probe_noise": 5e-5}


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for result.json and report.html.")] = Path(
        "out/demo"
    ),
    seed: terminal.Seed = 0,
) -> None:
    """Simulate a small campaign with glitches, gaps and heating, analyse it, and compare with the truth."""
    from microscope_core.io.files.atomic import require_writable
    from microscope_core.simulation.campaign import simulate

    require_writable(out)
    with TemporaryDirectory() as scratch:
        with terminal.progress_bar() as progress:
            simulate("demo", seed, troubles=_WARM).write(scratch, progress)
        analyse(Path(scratch), out, None, keep=False, seed=seed)
