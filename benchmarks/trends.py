"""Trends, offsets and steps in red noise, against the exact answer; and what such fits cost."""

import json
import logging
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from typing import Any

import numpy as np
from scipy.signal import fftconvolve

import microscope_core as mc
from benchmarks import yardstick
from benchmarks.measure import print_header, print_row, timed
from microscope_core.cli import app
from microscope_core.data.arrays import Floats

DAYS = 1826
NOISES = ("white", "flicker+white", "walk+white", "walk+flicker+white", "ar1")
_GRAVIMETER = yardstick.FOLDER.parent / "data" / "series" / "gravimeter_2021_1min.txt"
_TIDES = (12.4206012, 12, 23.9344696, 25.8193417, 12.6583475)


def reference() -> Any:
    yardstick.outside("trends.py")
    yardstick.reference()
    import trends

    return trends


def _case(noise: str, samples: int, seed: int) -> Any:
    """`smooth` also gets a fast sine, at 0.1 cycles a sample."""
    case = reference().make(noise, samples, seed)
    if noise != "smooth":
        return case
    return reference().Case(case.y, np.c_[case.design, np.sin(0.2 * np.pi * np.arange(samples))], case.covariance)


def _draw(noise: str, samples: int, model: str | None, seed: int) -> tuple[Floats, Floats, list[bool]]:
    case = _case(noise, samples, seed)
    fit = mc.fit(case.y, case.design, 1.0, noise=model)
    return fit.values, fit.sigmas, [bool(fit.events), not fit.trusted]


def _step_error(seed: int) -> float:
    """In samples, of the nearest step that cleaning finds."""
    case, column = reference().make("flicker+white", DAYS, seed), 4
    step = 10 * reference().best_fit(case)[1][column] * case.design[:, column]
    events = mc.fit(case.y + step, case.design[:, :column], 1.0, clean=True).events
    return min(
        (abs(event.sample - int(np.argmax(step > 0))) for event in events if event.kind == "step"), default=np.inf
    )


def run(seeds: int, workers: int) -> None:
    reference()
    columns = ("noise", "samples", "model", "pull rms", "median σ / the best", "with events", "not to be trusted")
    print_header("Trends: offset, trend, cosine, sine, step (and a fast sine)", columns)
    rows: list[tuple[str, int, str | None]] = [(noise, DAYS, None) for noise in NOISES]
    rows += [("smooth", samples, None) for samples in (300, DAYS, 2048)]
    rows += [(noise, DAYS, noise) for noise in NOISES[1:]]
    with ProcessPoolExecutor(workers, initializer=logging.disable) as pool:
        for noise, samples, model in rows:
            draws = pool.map(partial(_draw, noise, samples, model), range(seeds), chunksize=10)
            values, sigmas, flags = map(np.array, zip(*draws, strict=True))
            pulls = np.sqrt(np.mean((values / sigmas) ** 2, axis=0))
            ratios = np.median(sigmas, axis=0) / reference().best_fit(_case(noise, samples, 0))[1]
            figures = (" ".join(f"{figure:.2f}" for figure in row) for row in (pulls, ratios))
            print_row([noise, samples, model or "learnt", *figures, *flags.sum(axis=0)])
        errors = np.array(list(pool.map(_step_error, range(seeds))))
    print(f"\nA step of 10σ in flicker+white is dated within 10 samples in {np.sum(errors <= 10)} of {seeds} seeds.")


def gravimeter() -> Any:
    tides = [flag for hours in _TIDES for flag in ("--frequency", f"1/{hours}h")]
    with redirect_stdout(printed := StringIO()), redirect_stderr(StringIO()):
        app(
            ["fit", str(_GRAVIMETER), "--y", "7", "--time", "1-6", "--trend", "2", *tides, "--json"],
            standalone_mode=False,
        )
    return json.loads(printed.getvalue())


def cost() -> None:
    print_header("Cost over that of mecm on crackles, best of three", ("fit", "ratio"))
    rng, days = np.random.default_rng(0), np.arange(14_610.0)
    flicker = fftconvolve(rng.standard_normal(len(days)), np.cumprod(np.r_[1, (days[1:] - 0.5) / days[1:]]))
    y = np.where(rng.random(len(days)) < 0.1, np.nan, flicker[: len(days)] + rng.normal(0, 2, len(days)))
    design = np.c_[days**0, days, np.cos(2 * np.pi * days / 365.25), np.sin(2 * np.pi * days / 365.25)]
    crackles = yardstick.make("crackles", 0)
    works: dict[str, Callable[[], object]] = {
        "": partial(mc.fit, crackles.y, crackles.design, 4.0, "mecm"),
    }
    if _GRAVIMETER.exists():
        works["The gravimeter, from its file"] = gravimeter
    for model in ("flicker+white", "powerlaw+white", "walk+flicker+white", "ar1+white", None):
        works[f"40 years of days, {model or 'learnt'}"] = partial(mc.fit, y, design, 1.0, noise=model)
    seconds = np.min([[timed(work)[1] for work in works.values()] for _ in range(3)], axis=0)
    for name, taken in list(zip(works, seconds, strict=True))[1:]:
        print_row([name, f"{taken / seconds[0]:.2f}"])
