"""The simulator and the whole pipeline at the mission's size. This needs 7 GB of scratch space."""

from pathlib import Path
from tempfile import TemporaryDirectory

import microscope_core as mc
from benchmarks.measure import fft_time, in_fresh_process, peak_gigabytes, print_header, print_row, timed

_LONGEST_SESSION = 2_854_085


def _figures(seconds: float) -> list[str]:
    return [f"{seconds:.0f}", f"{seconds / fft_time(_LONGEST_SESSION):,.0f}", f"{peak_gigabytes():.2f}"]


def _simulate(folder: Path, one_session: bool) -> list[str]:
    sessions = [{"purpose": "ep", "orbits": 120}]
    simulation = mc.simulate("flight", sessions=sessions) if one_session else mc.simulate("flight")
    return _figures(timed(lambda: simulation.write(folder))[1])


def _analyse(folder: Path) -> tuple[list[str], str]:
    result, seconds = timed(lambda: mc.run(folder, out=folder.parent / "result"))
    delta = result.parameters["delta_x"]
    return _figures(seconds), f"δ = {delta.value:.2e} ± {delta.sigma:.2e}; converged: {result.converged}"


def run() -> None:
    print_header("At the mission's size", ("job", "seconds", "FFT times of 120 orbits", "peak GB"))
    with TemporaryDirectory() as scratch:
        one, whole = Path(scratch, "one"), Path(scratch, "whole")
        print_row(["simulate and write 120 orbits", *in_fresh_process(_simulate, one, True)])
        in_fresh_process(_simulate, whole, False)
        figures, found = in_fresh_process(_analyse, whole)
        print_row(["analyse `flight`, one process", *figures])
        print(f"\n{found}")
