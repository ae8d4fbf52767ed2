"""Running independent jobs here, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from typing import Any

from microscope_core.errors import AnalysisError, InputError

# Yields (index of the job, its result), as they finish.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]


def cores() -> int:
    """Those that this process may use, which on a shared machine are fewer than it has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def mapper(workers: int | None, scheduler: str | None) -> Iterator[Mapper]:
    """`workers` local processes, or one for each core if None; or the Dask scheduler at that address."""
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}; give 1 or more.")
    if scheduler is not None:
        with _dask_client(scheduler) as client:
            yield partial(_on_cluster, client)
    elif workers == 1:
        yield here
    else:
        # Forked workers know the methods that a notebook defined; spawned ones would not.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        pool = futures.ProcessPoolExecutor(workers or cores(), context, initializer=_follow_parent)
        try:
            yield partial(_in_pool, pool)
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            raise
        pool.shutdown()


def here(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """The Mapper that runs each job in turn, in this process."""
    return enumerate(map(function, jobs))


def _follow_parent() -> None:
    """End at once on Ctrl-C, and when the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _in_pool(pool: futures.Executor, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    pending = {pool.submit(function, job): index for index, job in enumerate(jobs)}
    try:
        for future in futures.as_completed(pending):
            yield pending[future], future.result()
    except futures.BrokenExecutor as error:
        raise AnalysisError("A worker process died, most often for lack of memory. Use fewer --workers.") from error


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: run `pip install '.[cluster]'` in the project's folder.") from error
    try:
        return Client(address, timeout="10s", set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from error


def _on_cluster(client: Any, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    from distributed import KilledWorker, as_completed

    # Bound into the callable, a job is left whole: Dask searches plain arguments for keys of its own.
    pending = {client.submit(partial(function, job), pure=False): index for index, job in enumerate(jobs)}
    try:
        for future in as_completed(pending, loop=client.loop):  # type: ignore[no-untyped-call]
            yield pending[future], future.result()
    except KilledWorker as error:
        raise AnalysisError("One job killed several Dask workers, most often for lack of memory.") from error
