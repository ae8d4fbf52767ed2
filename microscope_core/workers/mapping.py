"""Running independent jobs here, in local processes, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from microscope_core.errors import InputError
from microscope_core.workers.cluster import connected
from microscope_core.workers.machine import cores
from microscope_core.workers.pool import local_pool

# Yields (index of the job, its result), as they finish.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]


@contextmanager
def mapper(workers: int | None, scheduler: str | None) -> Iterator[Mapper]:
    """`workers` local processes, or one for each core if None; or the Dask scheduler at that address."""
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}; give 1 or more.")
    if scheduler is not None:
        with connected(scheduler) as cluster:
            yield cluster.map
    elif workers == 1:
        yield here
    else:
        with local_pool(workers or cores()) as pool:
            yield pool.map


def here(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """The Mapper that runs each job in turn, in this process."""
    return enumerate(map(function, jobs))
