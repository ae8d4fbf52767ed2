"""This tree beside the last release, in the same run. It needs the project's git history."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import psutil

import microscope_core as mc
from benchmarks import yardstick
from benchmarks.measure import print_header, print_row
from benchmarks.same_outputs import PROJECT, environment_for, extract_revision
from microscope_core.series.methods import one_thread

RELEASE = "de5ac9e"
_SEEDS = 10
_KINDS = ("gapfill", "estimator", "systematic", "calibration")
_STUDY = "compare --method mecm --orbits 0.5 --seeds 2 --out study"
_WRITTEN = (
    "simulate scenario.toml --out campaign",
    "run campaign.toml --out old --export",
    _STUDY,
    *(f"plugins new old_{kind} --kind {kind} --out {kind}" for kind in _KINDS),
)
_USED = (
    "demo --out demo",
    "report old",
    "limits old",
    "report study",
    _STUDY,
    "run campaign.toml --out new --gapfill old_gapfill",
    *(f"plugins check old_{kind}" for kind in _KINDS),
)
_TIMED_FIT = """
import json, sys, time, numpy as np, microscope_core as mc
y, *design = np.load(sys.argv[1])
design, seconds = np.column_stack(design), []
for _ in range(3):
    began = time.process_time()
    fit = mc.fit(y, design, 4.0, "mecm")
    seconds.append(time.process_time() - began)
print(json.dumps([min(seconds), fit.values[0], fit.sigmas[0]]))
"""


@contextmanager
def release_and_current() -> Iterator[tuple[Path, list[dict[str, str]]]]:
    """A scratch folder, and the environments in which Python finds the release and this tree."""
    with TemporaryDirectory() as scratch:
        (released := Path(scratch, "released")).mkdir()
        try:
            extract_revision(RELEASE, released)
        except (OSError, subprocess.CalledProcessError) as error:
            raise yardstick.NotAtHand("it needs the project's git history") from error
        yield Path(scratch), [environment_for(released), environment_for(PROJECT)]


def run(names: Sequence[str]) -> None:
    print_header(f"mecm beside {RELEASE}, {_SEEDS} seeds", ("case", "time over the release's", "excess", "σ ratio"))
    with release_and_current() as (scratch, environments):
        for name in names:
            rows = []
            for seed in range(_SEEDS):
                case = yardstick.make(name, seed)
                np.save(scratch / "case.npy", np.vstack([case.y, case.design.T]))
                command = [sys.executable, "-c", _TIMED_FIT, "case.npy"]
                old, new = (json.loads(subprocess.check_output(command, cwd=scratch, env=e)) for e in environments)
                with one_thread():
                    (best, *_), (bound, *_) = yardstick.reference().best_fit(case)
                rows.append((old[0], new[0], ((new[1] - best) / bound) ** 2, new[2] / bound))
            then, now, squares, ratio = np.mean(rows, axis=0)
            print_row([name, f"{now / then:.2f}", f"{squares**0.5:.2f}", f"{ratio:.3f}"])


def measured(command: Sequence[str], folder: Path, environment: dict[str, str]) -> tuple[float, float]:
    """Seconds, and the most gigabytes that all its processes held at once."""
    began, most = time.perf_counter(), 0
    process = psutil.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            most = max(most, sum(one.memory_info().rss for one in (process, *process.children(recursive=True))))
        time.sleep(0.05)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed.")
    return time.perf_counter() - began, most / 1e9


def files() -> None:
    """What the release wrote must open and work, and the demo must stay quick."""
    print_header(f"Made with {RELEASE}, and used now", ("command", "seconds"))
    with release_and_current() as (scratch, (released, current)):
        (scratch / "campaign.toml").write_text('format = 1\nfolder = "campaign"\nestimator = "karma"\n')
        (scratch / "scenario.toml").write_text('preset = "demo"\nsessions = [{purpose = "ep", orbits = 1}]\n')
        for words in _WRITTEN:
            measured([sys.executable, "-m", "microscope_core", *words.split()], scratch, released)
        for kind in _KINDS:
            measured([sys.executable, *f"-m pip install --no-deps -t site ./{kind}".split()], scratch, current)
        current["PYTHONPATH"] += os.pathsep + str(scratch / "site")
        for words in _USED:
            seconds, _ = measured([sys.executable, "-m", "microscope_core", *words.split()], scratch, current)
            print_row([words, f"{seconds:.0f}"])
        (path,) = scratch.glob("old/products/*.h5")
        with h5py.File(path) as stored:
            y = np.where(stored["mask"][:] == 1, stored["calibrated"][:], np.nan)
            fit, then = mc.fit(y, stored["design"][:]), mc.load_result(scratch / "old").parameters["delta_x"]
        print(f"\nFitted now, the product's δ moves by {(fit.values[0] - then.value) / then.sigma:+.2f}σ.")


def flight() -> None:
    """This needs 7 GB of scratch space."""
    print_header("`microscope run` on the `flight` preset", ("run", "seconds", "over the release's", "peak GB", "δ"))
    with release_and_current() as (scratch, (released, current)):
        command = [sys.executable, "-m", "microscope_core"]
        measured([*command, "simulate", "flight", "--out", "flight"], scratch, current)
        release_seconds: dict[str, float] = {}
        documents = []
        for (out, environment), label in product((("old", released), ("new", current)), ("first", "again")):
            seconds, gigabytes = measured([*command, "run", "flight", "--out", out], scratch, environment)
            delta = mc.load_result(scratch / out).parameters["delta_x"]
            ratio = seconds / release_seconds.setdefault(label, seconds)
            row = [f"{seconds:.0f}", f"{ratio:.2f}", f"{gigabytes:.1f}", f"{delta.value:.2e} ± {delta.sigma:.2e}"]
            print_row([f"{out}, {label}", *row])
            documents.append((scratch / out / "result.json").read_bytes())
        print(f"\nThe last two results are {'identical' if documents[-1] == documents[-2] else 'DIFFERENT'}.")
