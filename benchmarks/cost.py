"""Time and peak memory of each method on each case, and how they grow with the length."""

import tracemalloc
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import microscope_core as mc
from benchmarks import yardstick
from benchmarks.measure import fft_time, in_fresh_process, peak_gigabytes, print_header, print_row, timed

METHODS = ("mecm", "karma", "adam+inpainting", "adam+icon", "inpainting", "icon")
_FILLERS = ("inpainting", "icon")


def _work(method: str, case: Any, samples: int | None = None) -> Callable[[], object]:
    y, design = case.y[:samples], case.design[:samples]
    if method in _FILLERS:
        return lambda: mc.fill(y, 4.0, method)
    estimator, _, gapfill = method.partition("+")
    return lambda: mc.fit(y, design, 4.0, estimator, gapfill or None)


def _cost(method: str, name: str) -> tuple[float, float]:
    """FFT times, the median of three runs on a short case; and gigabytes, the case's own arrays included."""
    case = yardstick.make(name, 0)
    _work(method, case, 20_000)()  # imports
    seconds = np.median([timed(_work(method, case))[1] for _ in range(1 if name in yardstick.LONG else 3)])
    return float(seconds) / fft_time(len(case.y)), peak_gigabytes()


def run(names: Sequence[str]) -> None:
    print_header("Cost in FFT times (and peak GB)", ("case", "adam", *METHODS))
    for name in names:
        # Only exact methods are meant for the long cases, and complete data need no filler.
        wanted = METHODS[:2] if name in yardstick.LONG else ("adam", *METHODS[:2]) if name == "complete" else METHODS
        costs = {method: "{:.0f} ({:.2f})".format(*in_fresh_process(_cost, method, name)) for method in wanted}
        print_row([name, *(costs.get(method, "") for method in ("adam", *METHODS))])


def _allocated(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def _at_lengths(method: str, lengths: Sequence[int]) -> list[tuple[float, int]]:
    """Seconds, the best of five, and bytes at each length."""
    case = yardstick.make("flight-120", 0)
    if method == "adam":
        np.nan_to_num(case.y, copy=False)
    works = [_work(method, case, samples) for samples in lengths]
    # In turns, because the machine's speed drifts by more than the differences sought.
    seconds = np.min([[timed(work)[1] for work in works] for _ in range(5)], axis=0)
    return list(zip(seconds, map(_allocated, works), strict=True))


def scaling() -> None:
    short, prime = 285_000, 285_007
    columns = ("method", "time, 10× the samples", "memory, 10× the samples", f"time at the prime {prime:,} / {short:,}")
    print_header("Scaling", columns)
    for method in ("adam", "mecm", "karma", "inpainting"):
        base, long, odd = in_fresh_process(_at_lengths, method, (short, 10 * short, prime))
        print_row([method, f"{long[0] / base[0]:.1f}", f"{long[1] / base[1]:.1f}", f"{odd[0] / base[0]:.2f}"])
    print_row(["one FFT", f"{fft_time(10 * short) / fft_time(short):.1f}", "", ""])
