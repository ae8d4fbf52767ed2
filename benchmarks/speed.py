"""The waits that users meet most often, in this tree and in the last release, in the same run.

The benchmarks `release` and `release-flight` do the same for one session's fit and for the whole mission.
"""

import subprocess
import sys
from pathlib import Path

from benchmarks.measure import print_header, print_row
from benchmarks.release import RELEASE, measured, release_and_current

_CASES_SCRIPT = Path(__file__).with_name("speed_cases.py")
_MICROSCOPE = (sys.executable, "-m", "microscope_core")


def _fit_cost(name: str, factor: int, folder: Path, environment: dict[str, str]) -> tuple[float, float]:
    """Return the seconds of one case's fit at `factor` times its length, and the gigabytes that it adds."""
    command = [sys.executable, "-P", str(_CASES_SCRIPT), name, str(factor)]
    seconds, gigabytes = subprocess.check_output(
        command, cwd=folder, env=environment, stderr=subprocess.DEVNULL
    ).split()
    return float(seconds), float(gigabytes)


def _demo_waits(folder: Path, out: str, environment: dict[str, str]) -> list[float]:
    """Return the seconds of a first run on the demo, of a second, and of a report without and with a page."""
    run = [*_MICROSCOPE, "run", "campaign", "--out", out]
    report = [*_MICROSCOPE, "report", out]
    waits = [measured(run, folder, environment)[0] for _ in range(2)]
    (folder / out / "report.html").unlink()
    return waits + [measured(report, folder, environment)[0] for _ in range(2)]


def run() -> None:
    """Print each wait over the release's, and how each fit's cost grows at ten times the length."""
    with release_and_current() as (scratch, (released, current)):
        columns = ("series", f"time over {RELEASE}", "over a calm series", "time at 10× the length", "GB added at 10×")
        print_header("Fits of short and of awkward series", columns)
        calm_seconds = 0.0
        for name in ("calm", "offset", "clipped", "anti-aliased"):
            then, _ = _fit_cost(name, 1, scratch, released)
            now, _ = _fit_cost(name, 1, scratch, current)
            longer, gigabytes = _fit_cost(name, 10, scratch, current)
            calm_seconds = calm_seconds or now
            print_row(
                [name, f"{now / then:.2f}", f"{now / calm_seconds:.1f}", f"{longer / now:.1f}", f"{gigabytes:.2f}"]
            )

        print_header("The demo's campaign", ("command", "seconds", f"over {RELEASE}"))
        measured([*_MICROSCOPE, "simulate", "demo", "--out", "campaign"], scratch, current)
        labels = ("run", "the same run again", "report, if there is no page", "report, if the page is up to date")
        waits = zip(labels, _demo_waits(scratch, "old", released), _demo_waits(scratch, "new", current), strict=True)
        for label, then, now in waits:
            print_row([label, f"{now:.1f}", f"{now / then:.2f}"])
