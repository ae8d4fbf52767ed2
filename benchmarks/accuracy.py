"""Each method against the best possible fit of the same data, for δ_x."""

from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import microscope_core as mc
from benchmarks import yardstick
from benchmarks.measure import print_header, print_row
from microscope_core.series.methods import one_thread


def methods_for(case: str) -> tuple[str, ...]:
    if case == "complete":
        return "mecm", "karma", "adam"
    return ("mecm", "karma", "adam+inpainting", "adam+icon") if case in ("crackles", "flight") else ("mecm", "karma")


def _draw(name: str, seed: int) -> list[tuple[float, float, bool]]:
    """The error, σ and any doubt of the best fit, then of each method."""
    cases, case = yardstick.reference(), yardstick.make(name, seed)
    with one_thread():
        values, sigmas = cases.best_fit(case)
    found = [(values[0] - cases.TRUTH[0], sigmas[0], False)]
    for method in methods_for(name):
        estimator, _, gapfill = method.partition("+")
        fit = mc.fit(case.y, case.design, cases.FS, estimator, gapfill or None)
        found.append((fit.values[0] - cases.TRUTH[0], fit.sigmas[0], not fit.trusted))
    return found


def run(names: Sequence[str], seeds: int, workers: int) -> None:
    columns = ("case", "seeds", "method", "excess", "σ ratio", "scatter/bound", "the best fit's", "pull rms", "doubted")
    print_header("Accuracy", columns)
    with ProcessPoolExecutor(workers) as pool:
        for name in names:
            count = max(seeds // 6, 1) if name in yardstick.LONG else seeds
            (best, bound, _), *others = np.array([*pool.map(partial(_draw, name), range(count))]).transpose(1, 2, 0)
            for method, (errors, sigmas, doubted) in zip(methods_for(name), others, strict=True):
                rms = np.sqrt(
                    np.mean(np.square([(errors - best) / bound, errors / bound, best / bound, errors / sigmas]), 1)
                )
                figures = (rms[0], np.mean(sigmas / bound), *rms[1:])
                print_row([name, count, method, *(f"{figure:.2f}" for figure in figures), int(doubted.sum())])
