"""Record the exact outputs of some forty varied fits, fills, scans, runs and studies, as JSON on standard output.

`benchmarks/same_outputs.py` runs this script under two versions of the project, so it uses the public interface only.
An array is recorded as a checksum of its bytes. A diagnostic is recorded by its code and severity, without its message.
"""

import contextlib
import hashlib
import io
import json
import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

import microscope_core as mc

Floats = NDArray[np.floating]
Case = Callable[[], object]

# These hold sentences for people, paths, versions or timings. None of them is an output that must stay the same.
_NOT_COMPARED = {
    "message",
    "notes",
    "doubts",
    "finding",
    "method",
    "reason",
    "label",
    "source",
    "plugins",
    "versions",
    "seconds",
}
_SAMPLES = 4000
_FREQUENCY = 0.05


def describe(thing: Any) -> Any:
    """Return `thing` as plain JSON data in which every bit of every number shows."""
    if isinstance(thing, np.ndarray):
        return f"{thing.shape} {hashlib.sha256(np.ascontiguousarray(thing).tobytes()).hexdigest()[:16]}"
    if attrs.has(type(thing)):
        thing = attrs.asdict(thing, recurse=False)
    if isinstance(thing, Mapping):
        compared = (key for key in thing if key not in _NOT_COMPARED and not str(key).startswith("_"))
        return {str(key): describe(thing[key]) for key in compared}
    if isinstance(thing, list | tuple):
        return [describe(item) for item in thing]
    return repr(thing.item() if isinstance(thing, np.generic) else thing)


def draw_series(seed: int, *, rough: bool = False) -> tuple[Floats, Floats]:
    """Return a line and a trend in a random walk plus white noise, with gaps, and their design. `rough` adds events."""
    rng = np.random.default_rng(seed)
    time = np.arange(_SAMPLES) / 4.0
    phase = 2 * np.pi * _FREQUENCY * time
    design = np.column_stack([np.cos(phase), np.sin(phase), np.ones(_SAMPLES), time / time[-1]])
    noise = rng.standard_normal(_SAMPLES) + np.cumsum(rng.normal(0, 0.03, _SAMPLES))
    if rough:
        noise[2500:3200] *= 3
        noise[rng.integers(0, _SAMPLES, 6)] += 25
        noise[1200:] += 6
    y = design @ [0.5, -0.2, 3.0, 1.0] + noise
    for start in rng.integers(0, _SAMPLES, 25):
        y[start : start + rng.integers(1, 20)] = np.nan
    return y, design


def series_cases() -> Iterator[tuple[str, Case]]:
    """Yield the fits, fills and scans of arrays."""
    rng = np.random.default_rng(7)
    sigma = rng.uniform(0.5, 2, _SAMPLES)
    runs = np.arange(_SAMPLES) // 1000
    uneven = np.sort(rng.choice(_SAMPLES, 300, replace=False))
    times = uneven / 4.0 + rng.uniform(-0.1, 0.1, len(uneven))

    def fit(seed: int, *, rough: bool = False, **arguments: Any) -> Case:
        return lambda: mc.fit(*draw_series(seed, rough=rough), **arguments)

    def scan(seed: int, *, rough: bool = False, **arguments: Any) -> Case:
        return lambda: mc.scan(draw_series(seed, rough=rough)[0], None, **arguments)

    def fill(seed: int, **arguments: Any) -> Case:
        return lambda: mc.fill(draw_series(seed)[0], **arguments)

    def fit_uneven(seed: int, **arguments: Any) -> Case:
        y, design = draw_series(seed, rough=True)
        return lambda: mc.fit(y[uneven], design[uneven], times=times, **arguments)

    yield "fit mecm", fit(1)
    yield "fit mecm, exact", fit(2, exact=True)
    yield "fit mecm, no refit", fit(3, refit=False)
    yield "fit karma", fit(4, estimator="karma")
    yield "fit karma, Kalman filter", fit(5, estimator="karma", options={"solver": "kalman"})
    yield "fit adam and inpainting", fit(6, estimator="adam", gapfill="inpainting")
    yield "fit ols", fit(7, estimator="ols")
    yield "fit, events noted", fit(8, rough=True)
    yield "fit, cleaned", fit(9, rough=True, clean=True)
    yield "fit, stated errors", fit(10, sigma=sigma)
    yield "fit, stated errors, cleaned", fit(11, rough=True, sigma=sigma, clean=True)
    yield "fit, walk and white noise", fit(12, noise="walk+white")
    yield "fit, power-law noise", fit(13, noise="powerlaw+white")
    yield "fit, given spectrum", fit(14, noise=lambda f: 0.5 + 2e-4 / f**2)
    yield "fit, runs", fit(15, runs=runs)
    yield "fit, runs, cleaned", fit(16, rough=True, runs=runs, clean=True)
    yield "fit, uneven times", fit_uneven(17)
    yield "fit, uneven times, cleaned", fit_uneven(18, noise="ar1+white", clean=True)
    for method in ("mecm", "karma", "inpainting", "linear"):
        yield f"fill {method}", fill(19, method=method)
    yield "fill, a draw", fill(20, options={"draw": True})
    yield "fill, runs", fill(21, runs=runs)
    yield "scan", scan(22)
    yield "scan, given frequencies", scan(23, frequencies=[0.01, _FREQUENCY, 1.3])
    yield "scan, cleaned", scan(24, rough=True, clean=True)
    yield "scan, runs", scan(25, runs=runs)
    yield "scan, uneven times", lambda: mc.scan(draw_series(26)[0][uneven], None, times=times)


def fit_dated_table(folder: Path) -> object:
    """Return the JSON of `microscope fit` on a table with written dates, decimal commas and a missing-value marker."""
    from microscope_core.cli import app

    dates = np.datetime64("2020-01-01") + np.arange(900)
    values = np.nan_to_num(draw_series(27)[0][: len(dates)], nan=-9999)
    rows = (f"{date};{value:.3f}".replace(".", ",") for date, value in zip(dates, values, strict=True))
    (table := folder / "table.csv").write_text("date;level\n" + "\n".join(rows) + "\n")
    with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        app(
            ["fit", str(table), "--y", "level", "--time", "date", "--frequency", "1/20d", "--json"],
            standalone_mode=False,
        )
    return {key: value for key, value in json.loads(printed.getvalue()).items() if key not in ("series", "times")}


def campaign_cases(folder: Path) -> Iterator[tuple[str, Case]]:
    """Yield the simulations, runs, campaign scans and studies."""

    def simulate(preset: str, *purposes: str, orbits: float = 1.0, **changes: Any) -> mc.Simulation:
        return mc.simulate(preset, 1, sessions=[{"purpose": name, "orbits": orbits} for name in purposes], **changes)

    def run(simulation: mc.Simulation, **settings: Any) -> Case:
        priors = {name: {"value": value} for name, value in simulation.truth.items() if not name.startswith("delta")}
        return lambda: mc.run(simulation.sessions, priors=priors, **settings)

    def run_from_files() -> object:
        simulate("demo", "a_d11", "offcentring_y", "a_c12", "thermal", "ep").write(folder / "campaign")
        return mc.run(folder / "campaign")

    def study(**definition: Any) -> Case:
        return lambda: mc.compare(methods=["mecm", "adam+linear"], seeds=2, workers=1, **definition).draws

    small = simulate("demo", "a_d11", "ep", "ep", attitude=True)
    troubles = {"leaps": 0.5, "faint_glitches": 20, "lines": 3e-12, "louder": 3}
    yield "simulate", lambda: simulate("flight", "ep", orbits=0.5).sessions
    yield "run, from files", run_from_files
    yield "run, the paper's methods", run(small, estimator="adam", gapfill="inpainting")
    yield "run, joint", run(small, joint=True, combine="time", estimator="karma")
    yield "run, Monte Carlo and injection", run(small, propagate="monte-carlo", draws=8, inject=3e-14)
    yield "run, rough", run(simulate("rough", "ep", orbits=5, troubles=troubles))
    yield "scan a campaign", lambda: mc.scan_campaign(small.sessions[1:], "delta", highest=0.01)
    yield "scan the sky", lambda: mc.scan_campaign(small.sessions[1:], "sky", highest=0.005)
    yield "compare on a case", study(scenarios=["crackles"], orbits=0.5)
    yield "fit a table", lambda: fit_dated_table(folder)


def main() -> None:
    """Print the record of every case whose name contains one of the arguments, or of all cases."""
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as scratch:
        cases = [*series_cases(), *campaign_cases(Path(scratch))]
        wanted = [(name, case) for name, case in cases if any(word in name for word in sys.argv[1:] or [""])]
        print(json.dumps({name: describe(case()) for name, case in wanted}))


if __name__ == "__main__":
    main()
