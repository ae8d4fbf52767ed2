"""Each published method beside ours: its excess scatter, its own error bar and its cost, for δ_x.

The methods are called as `compare` calls them, with none of the pipeline's later checks. So σ is the method's own.
"""

import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks import yardstick
from benchmarks.measure import fft_time, print_header, print_row
from microscope_core.data.accuracy import Accuracy
from microscope_core.data.problem import Problem
from microscope_core.errors import AnalysisError
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import one_thread
from microscope_core.studies.methods import resolve_method

# Each of our methods, followed by the one that was published. The published fillers take the paper's route, and fill
# the data.
_METHODS = (
    "mecm",
    "mecm2016",
    "karma",
    "karma2015",
    "adam+inpainting",
    "adam+inpainting2015:fill=data",
    "adam+icon",
    "adam+icon2016:fill=data",
    "taper",
)
# The long cases are there for ICON's published figure, so they get only these methods.
_LONG_METHODS = ("adam+icon", "adam+icon2016:fill=data")


def _methods_for(case: str) -> Sequence[str]:
    """Return the methods that are measured on this case."""
    return _LONG_METHODS if case in yardstick.LONG else _METHODS


def _draw(case_name: str, seed: int) -> list[tuple[float, float, float, float, bool]]:
    """Return a row for each method: (value − best value)/best σ, σ/best σ, σ, the cost in FFTs, and any doubt.

    A method that refuses the data gets NaN.
    """
    cases = yardstick.reference()
    case = yardstick.make(case_name, seed)
    with one_thread():
        best_values, best_sigmas = cases.best_fit(case)
    rows = []
    for method in _methods_for(case_name):
        problem = Problem(
            case.y, case.design, case.valid, cases.FS, accuracy=Accuracy.of(case.design.shape, exact=False)
        )
        began = time.process_time()
        try:
            fit = fit_problem(problem, resolve_method(method).fitter, np.random.default_rng(seed))
        except AnalysisError:
            rows.append((np.nan, np.nan, np.nan, np.nan, True))
            continue
        cost = (time.process_time() - began) / fft_time(len(case.y))
        shift = (fit.values[0] - best_values[0]) / best_sigmas[0]
        rows.append((shift, fit.sigmas[0] / best_sigmas[0], fit.sigmas[0], cost, not fit.trusted))
    return rows


def run(case_names: Sequence[str], first_seed: int, seeds: int, workers: int) -> None:
    """Print the table. A case of 120 orbits gets a third of the `seeds`."""
    columns = ("case", "method", "excess", "own σ ratio", "own σ", "FFT times", "doubted", "refused")
    print_header("Published methods", columns)
    with ProcessPoolExecutor(workers) as pool:
        for name in case_names:
            count = max(seeds // 3, 1) if name in yardstick.LONG else seeds
            draws = np.array([*pool.map(partial(_draw, name), range(first_seed, first_seed + count))])
            for method, of_method in zip(_methods_for(name), draws.transpose(1, 2, 0), strict=True):
                shifts, ratios, sigmas, costs, doubted = of_method
                figures = [
                    f"{np.sqrt(np.nanmean(shifts**2)):.2f}",
                    f"{np.nanmean(ratios):.2f}",
                    f"{np.nanmean(sigmas):.2e}",
                    f"{np.nanmedian(costs):.0f}",
                ]
                print_row([name, method, *figures, f"{doubted.sum():.0f} of {count}", np.isnan(shifts).sum()])
