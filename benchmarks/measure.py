"""Time and memory, each measured in a process of its own. Time is in FFT times, so that it carries between machines."""

import multiprocessing
import time
import timeit
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import fft

T = TypeVar("T")


def fft_time(samples: int) -> float:
    """One single-threaded real FFT at the next fast length, best of nine, in seconds."""
    values = np.random.default_rng(0).standard_normal(fft.next_fast_len(samples, real=True))
    return min(timeit.repeat(lambda: fft.rfft(values, workers=1), number=1, repeat=9))


def timed(work: Callable[[], T]) -> tuple[T, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def peak_gigabytes() -> float:
    """The most memory that this process has held, on Linux. `getrusage` would count its parent's too."""
    kibibytes = Path("/proc/self/status").read_text(encoding="utf-8").partition("VmHWM:")[2].split()[0]
    return int(kibibytes) * 1024 / 1e9


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def print_header(title: str, names: Sequence[str]) -> None:
    print(f"\n## {title}\n")
    print_row(names)
    print_row(["---"] * len(names))


def print_row(cells: Sequence[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
