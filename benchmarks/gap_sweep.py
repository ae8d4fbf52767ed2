"""The error of every shipped and published method against the gap fraction, and what a study costs beside its fits."""

import tempfile
import time
from typing import Any

import microscope_core as mc
from benchmarks import yardstick
from benchmarks.measure import print_header, print_row
from microscope_core.studies.benchmark import RIVALS
from microscope_core.studies.records import Row

_FRACTIONS = (0, 0.02, 0.1, 0.25, 0.5)
# The GRACE-FO day holds 21 segments of this length, so this many seeds do not overlap.
_SAMPLES, _SEEDS = 2048, 20
_GRACE = yardstick.FOLDER.parent / "data" / "series" / "grace_fo_20200702.npy"
# In both, the signal lies where the spectrum is far under its peak, and each gap is 8 samples long.
_SERIES: dict[str, dict[str, Any]] = {
    "design": {"spectrum": "design", "fs": 4.0, "frequency": 0.047},
    "GRACE-FO": {"background": _GRACE, "fs": 0.5, "frequency": 0.11},
}


def _rms_error(row: Row) -> float | None:
    """Return the rms of the estimates about the truth, or None if fewer than two fits succeeded."""
    if row.bias is None or row.scatter is None:
        return None
    return float((row.bias.value**2 + row.scatter.value**2 * (1 - 1 / row.draws)) ** 0.5)


def _cell(row: Row, unit: float) -> str:
    """Return a method's rms error over `unit`, its pull rms in brackets, and how many of its fits failed."""
    error = _rms_error(row)
    figures = "–" if error is None or row.pull_rms is None else f"{error / unit:.3g} ({row.pull_rms.value:.1f})"
    return f"{figures}, {row.failed} failed" if row.failed else figures


def run(workers: int) -> None:
    """Print a table for each noise. The unit is the bound without gaps, or for real noise mecm's error without gaps."""
    for name, series in _SERIES.items():
        if "background" in series:
            yardstick.outside("cases.py")  # raises if the outside data are not at hand
        keys = series | {"samples": _SAMPLES, "gap_length": 8}
        study = mc.compare(
            methods=RIVALS, series=keys, sweep={"gap_fraction": _FRACTIONS}, seeds=_SEEDS, workers=workers
        )
        unit = study.rows[0].bound or _rms_error(study.rows[0]) or 1.0
        print_header(f"Gap fraction, {name} noise", ("method", *(f"{fraction:.0%}" for fraction in _FRACTIONS)))
        for method in study.definition.methods:
            print_row([method, *(_cell(row, unit) for row in study.rows if row.method == method)])
        bounds = [row.bound for row in study.rows if row.method == RIVALS[0] and row.bound]
        if bounds:
            print_row(["bound", *(f"{bound / unit:.3g}" for bound in bounds)])
        print(*study.failures, sep="\n")


def overhead() -> None:
    """Print the time that a study of 4,096 samples takes beside its fits, as a fraction of their time."""
    print_header("A study's overhead", ("output", "fits (s)", "overhead"))
    keys: dict[str, Any] = {
        "methods": ["mecm", "karma", "adam+inpainting"],
        "series": {"spectrum": "design", "samples": 4096, "gap_length": 8},
        "sweep": {"gap_fraction": [0.02, 0.2]},
        "workers": 1,
    }
    mc.compare(**keys, seeds=1)  # imports the plugins
    with tempfile.TemporaryDirectory() as folder:
        for label, out in (("none", None), ("cache, tables and figures", folder)):
            began = time.perf_counter()
            study = mc.compare(**keys, out=out)
            total, fits = time.perf_counter() - began, sum(draw.seconds for draw in study.draws)
            print_row([label, f"{fits:.0f}", f"{total / fits - 1:.0%}"])
