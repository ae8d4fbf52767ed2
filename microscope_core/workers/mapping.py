"""One interface for running independent jobs: in this process, in local worker processes, or on a Dask cluster.

A campaign's fits and a Monte Carlo study's draws are all run through a `Mapper`, and need not know which kind it is.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from microscope_core.errors import InputError
from microscope_core.workers.cluster import connect_to_cluster
from microscope_core.workers.machine import usable_cores
from microscope_core.workers.pool import local_pool

# A parallel map. Called with (function, jobs), it yields (i, function(jobs[i])) in the order in which the jobs finish.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]


@contextmanager
def open_mapper(workers: int | None, scheduler: str | None) -> Iterator[Mapper]:
    """Provide a Mapper for a `with` block, and release its processes or its connection afterwards.

    workers: the number of local processes. 1 runs the jobs in this process, and None starts one for each core.
    scheduler: the address of a Dask scheduler. If it is given, the jobs run on that cluster instead.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}; give 1 or more.")
    if scheduler is not None:
        with connect_to_cluster(scheduler) as cluster:
            yield cluster.map
    elif workers == 1:
        yield map_in_this_process
    else:
        with local_pool(workers or usable_cores()) as pool:
            yield pool.map


def map_in_this_process(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """Run the jobs one after another, and yield the index and the result of each. This is the simplest Mapper."""
    return enumerate(map(function, jobs))
