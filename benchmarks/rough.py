"""δ from rough data: the outside campaigns against their calm twins, and many sessions of our own simulator."""

import json
import subprocess
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from attrs import evolve

import microscope_core as mc
from benchmarks import yardstick
from benchmarks.measure import print_header, print_row

TROUBLES = ("leaps", "faint", "lines", "restless", "ageing", "thermal")
_PAPERS_ROUTE = {"estimator": "adam", "gapfill": "inpainting"}
_CALM = {"leaps": 0, "faint_glitches": 0, "lines": 0, "louder": 1, "thermal_line": 0}


def outside(seed: int, trouble: str | None, **settings: Any) -> tuple[mc.Result, float, float]:
    """The result, the true δ, and the least factor by which σ must grow."""
    with TemporaryDirectory() as folder:
        flags = ["--seed", str(seed), *(["--trouble", trouble] if trouble else [])]
        subprocess.run([sys.executable, "-B", yardstick.outside("rough.py"), folder, *flags], check=True)
        put = json.loads(Path(folder, "troubles.json").read_text()).values()
        least = [one["restless"]["best_sigma_over_calm"] for one in put if "restless" in one] or [1.0]
        truth = json.loads(Path(folder, "truth.json").read_text())["delta_x"]
        return mc.run(folder, **settings), truth, float(np.mean(np.power(least, -2.0)) ** -0.5)


def _against_twin(job: tuple[int, Sequence[str], dict[str, Any]]) -> list[list[object]]:
    seed, troubles, settings = job
    calm, rows = outside(seed, None, **settings)[0].parameters["delta_x"], []
    for trouble in troubles:
        result, _, least = outside(seed, trouble, **settings)
        delta = result.parameters["delta_x"]
        sensitivity = result.parameters["thermal_sensitivity_1"]
        figures = (
            f"{(delta.value - calm.value) / calm.sigma:+.2f}",
            f"{delta.sigma / calm.sigma / least:.3f}",
            f"{(sensitivity.value - 4.3e-9) / sensitivity.sigma:+.1f}",
        )
        rows.append([trouble, "+".join(settings.values()) or "mecm", seed, *figures])
    return rows


def twins(seeds: int, workers: int) -> None:
    yardstick.outside("rough.py")
    print_header(
        "Against the calm twin", ("trouble", "method", "seed", "shift (calm σ)", "σ / the best", "sensitivity's pull")
    )
    jobs = [(0, TROUBLES[:2], _PAPERS_ROUTE), *((seed, TROUBLES, {}) for seed in range(seeds))]
    with ProcessPoolExecutor(workers) as pool:
        for row in (row for rows in pool.map(_against_twin, jobs) for row in rows):
            print_row(row)


def _everything(seed: int) -> list[object]:
    calm, (result, truth, _) = outside(seed, None)[0].parameters["delta_x"], outside(seed, "all")
    delta = result.parameters["delta_x"]
    total = np.hypot(delta.sigma, delta.systematic or 0.0)
    return [
        seed,
        f"{(delta.value - truth) / total:+.2f}",
        f"{total / calm.sigma:.2f}",
        f"{(calm.systematic or 0.0) / calm.sigma:.2f}",
    ]


def budget(seeds: int, workers: int) -> None:
    yardstick.outside("rough.py")
    print_header("With every trouble", ("seed", "pull, by the total σ", "total / calm σ", "calm: systematic / σ"))
    with ProcessPoolExecutor(workers) as pool:
        for row in pool.map(_everything, range(seeds)):
            print_row(row)


def own_session(seed: int, *, rough: bool, added: float = 0.0, **settings: Any) -> tuple[mc.Result, float]:
    """One EP session of the preset `rough`, with the instrument known; and the true δ."""
    simulation = mc.simulate(
        "rough", seed, sessions=[{"purpose": "ep", "orbits": 12}], troubles={"thermal_line": 0} if rough else _CALM
    )
    (session,), truth = simulation, mc.simulate("rough", ageing={"a_d11": 0, "k2d": 0}).truth
    session = evolve(
        session,
        channels={
            **session.channels,
            "half_difference": session["half_difference"] + added * session["gravity"][0] / 2,
        },
    )
    priors = {name: {"value": value} for name, value in truth.items() if not name.startswith("delta")}
    return mc.run([session], priors=priors, **settings), truth["delta_x"]


def _calm(seed: int) -> tuple[float, float, bool, bool]:
    cleaned, clipped = (own_session(seed, rough=False, clean={"enabled": on})[0] for on in (True, False))
    new, old = cleaned.parameters["delta_x"], clipped.parameters["delta_x"]
    leapt = any(event.kind == "leap" for event in cleaned.sessions[0].events)
    return (
        (new.value - old.value) / old.sigma,
        new.sigma / old.sigma,
        leapt,
        not all(test.passed for test in cleaned.null_tests),
    )


def _rough(seed: int) -> float:
    result, truth = own_session(seed, rough=True)
    return (result.parameters["delta_x"].value - truth) / result.parameters["delta_x"].sigma


def _recovered(job: tuple[int, bool]) -> float:
    before = own_session(job[0], rough=job[1])[0].parameters["delta_x"]
    after = own_session(job[0], rough=job[1], added=100 * before.sigma)[0].parameters["delta_x"]
    return (after.value - before.value) / before.sigma - 100


def _rms(values: Iterable[float]) -> str:
    return f"{np.sqrt(np.mean(np.square(list(values)))):.2f}"


def sessions(count: int, workers: int) -> None:
    print_header(f"On {count} sessions of our own", ("figure", "value"))
    with ProcessPoolExecutor(workers) as pool:
        shifts, ratios, leapt, failed = np.array([*pool.map(_calm, range(count))]).T
        print_row(["calm: shift from the clipping alone, rms in σ", _rms(shifts)])
        print_row(
            ["calm: σ over that of the clipping alone, mean and largest", f"{ratios.mean():.3f}, {ratios.max():.3f}"]
        )
        print_row(["calm: sessions with a false leap", int(leapt.sum())])
        print_row(["calm: sessions that fail any null test", int(failed.sum())])
        for rough in (False, True):
            errors = np.abs([*pool.map(_recovered, [(seed, rough) for seed in range(4)])])
            print_row(
                [f"{'rough' if rough else 'calm'}: largest error on an added 100σ, of four", f"{errors.max():.2f}"]
            )
        pulls = [*pool.map(_rough, range(count))]
        print_row(["rough: pull rms, and the largest", f"{_rms(pulls)}, {np.abs(pulls).max():.2f}"])
