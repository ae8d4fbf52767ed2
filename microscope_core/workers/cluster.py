"""Run jobs on a Dask cluster, and turn the cluster's failures into errors that name their cause.

Left to itself, Dask waits for ever, and in silence, if the cluster cannot run a job. So while jobs are pending, the
cluster is polled about once a second, to check that:

1. the scheduler still answers;
2. the scheduler and each worker have the same software as this machine (each is asked once);
3. some worker can take a job. If none can for too long, the analysis ends with an error.

Dask is an optional dependency, so it is imported only inside the functions that need it.
"""

import asyncio
import logging
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import partial
from importlib import metadata
from typing import Any

from microscope_core.errors import AnalysisError, InputError
from microscope_core.registry.discovery import CORE
from microscope_core.workers.serialisation import SerialisedCall, unpack_and_run
from microscope_core.workers.software import describe_software, require_same_core_version, require_same_software

# The seconds to wait, by default, while no worker can take a job. In that time Dask could restart one many times over.
WORKER_WAIT = 60.0
# The environment variable that overrides `WORKER_WAIT`. Workers that come from a batch queue may need longer.
WAIT_VARIABLE = "MICROSCOPE_WORKER_WAIT"
# The seconds allowed for opening or closing the connection. A wrong address takes this long to be reported.
CONNECT_TIMEOUT = 10
# The seconds allowed for the answer to a query. This is generous, because a scheduler does not answer while it takes in
# large jobs, and because the first query makes each machine import this package.
ANSWER_TIMEOUT = 120
# The most seconds between two checks of the cluster. Fewer would notice a failure sooner, but send more queries.
POLL_INTERVAL = 1.0

log = logging.getLogger(__name__)


class Cluster:
    """A connection to a Dask cluster, on which jobs can be run. Use `connect_to_cluster` to open and close one.

    client: the `distributed.Client`.
    address: the scheduler's address.
    worker_wait: the seconds to wait while no worker can take a job.
    """

    def __init__(self, client: Any, address: str, worker_wait: float) -> None:
        self._client = client
        self._address = address
        self._worker_wait = worker_wait
        self._local_software = describe_software()
        # The addresses of the scheduler and the workers whose software has been found to match this machine's.
        self._verified: set[str] = set()
        # The time, on the monotonic clock, since which no worker could take a job. It is None while one can.
        self._stalled_since: float | None = None

    def map(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Yield (i, function(jobs[i])) as the jobs finish. If the cluster fails, raise an error that says why."""
        from cloudpickle import dumps

        if not jobs:
            return
        self._stalled_since = None
        self._check_cluster()
        # The jobs are sent even if there is no worker yet: an adaptive cluster starts workers only when it has jobs.
        pending = {
            self._submit(SerialisedCall(function, job, dumps).serialise()): index for index, job in enumerate(jobs)
        }
        while pending:
            done = futures.wait(pending, POLL_INTERVAL, futures.FIRST_COMPLETED).done
            # The check comes before the results, since they may be from a new worker whose software is not verified.
            self._check_cluster()
            for future in done:
                self._stalled_since = None
                yield pending.pop(future), self._result_of(future)

    def _submit(self, serialised_call: bytes) -> futures.Future[Any]:
        """Send one job to the scheduler, and return a future that is done once the result is on this machine."""
        with self._reporting_lost_scheduler():
            # The job is bound into the callable, because Dask would search a plain argument for its own task keys.
            dask_future = self._client.submit(partial(unpack_and_run, serialised_call), pure=False)

        # The result is fetched in the background, since fetching blocks if the worker that holds the result dies.
        async def fetch() -> Any:
            return await self._client.gather(dask_future, asynchronous=True)

        return asyncio.run_coroutine_threadsafe(fetch(), self._client.loop.asyncio_loop)

    def _result_of(self, future: futures.Future[Any]) -> Any:
        """Return a finished job's result. Raise AnalysisError if the job killed its workers, or was cancelled."""
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise AnalysisError(
                "Several Dask workers died while running the same job, most often for lack of memory. "
                "Their logs give the cause."
            ) from None
        except futures.CancelledError:
            self._check_cluster()  # a lost scheduler cancels the jobs too, and has its own message
            raise AnalysisError(
                f"The Dask scheduler at {self._address} dropped the jobs, as it does on a restart. Run again."
            ) from None

    @contextmanager
    def _reporting_lost_scheduler(self) -> Iterator[None]:
        """Replace an exception in the `with` block by a clear error, if its cause is that the scheduler has gone.

        The type of exception that Dask's client raises then depends on how far it has got with closing itself.
        """
        try:
            yield
        except (Exception, asyncio.CancelledError) as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise self._lost_scheduler_error() from None
            raise

    def _lost_scheduler_error(self) -> AnalysisError:
        """Return the error that says that the scheduler no longer answers."""
        return AnalysisError(f"The Dask scheduler at {self._address} stopped answering. Restart it, and run again.")

    def _query(self, client_method: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """Call a method of Dask's client and return its answer, waiting no longer than `ANSWER_TIMEOUT`."""
        return self._client.sync(client_method, *args, callback_timeout=ANSWER_TIMEOUT, **options)

    def _check_cluster(self) -> None:
        """Raise an error if the scheduler has gone, if any software differs, or if the cluster has stalled too long."""
        if self._client.status != "running":
            raise self._lost_scheduler_error()
        with self._reporting_lost_scheduler():
            self._verify_scheduler()
            workers = set(self._query(self._client.nthreads))  # the answer's keys are the workers' addresses
            self._verify_workers(workers - self._verified)
            can_progress = bool(workers) and self._has_active_worker()
        if can_progress:
            self._stalled_since = None
        else:
            self._report_stall(all_paused=bool(workers))

    def _has_active_worker(self) -> bool:
        """Return whether any worker accepts jobs, or is still running one.

        A worker that is short of memory pauses, and accepts no new job, but it finishes the one that it has.
        """
        return bool(self._query(self._client.scheduler.ncores_running) or self._query(self._client.call_stack))

    def _report_stall(self, all_paused: bool) -> None:
        """Log a warning when a stall begins, and raise AnalysisError once the stall has lasted for the allowed time.

        all_paused: the cluster has workers, but all of them are paused. Otherwise it has none.
        """
        if all_paused:
            state = "has only paused workers, which are short of memory"
            remedy = "Raise their --memory-limit"
        else:
            had_workers = bool(self._verified - {self._address})
            state = "has lost its last worker" if had_workers else "has no worker"
            remedy = f"Start one with `dask worker {self._address}`"
        if self._stalled_since is None:
            self._stalled_since = time.monotonic()
            log.warning("The Dask cluster %s; waiting up to %g s.", state, self._worker_wait)
        elif time.monotonic() - self._stalled_since >= self._worker_wait:
            raise AnalysisError(
                f"The Dask cluster at {self._address} {state}. "
                f"{remedy}, or set {WAIT_VARIABLE} to wait over {self._worker_wait:g} s."
            )

    def _verify_scheduler(self) -> None:
        """Raise InputError if the scheduler's software differs. It needs this package to unpickle each task."""
        if self._address in self._verified:
            return

        def call_on_scheduler(*function_and_arguments: Any) -> Any:
            """Return the call's result, or the exception that it raised for lack of the code."""
            try:
                return self._query(self._client.run_on_scheduler, *function_and_arguments)
            except (ImportError, AttributeError) as error:
                return error

        node = f"The Dask scheduler at {self._address}"
        require_same_core_version(node, call_on_scheduler(metadata.version, CORE))
        require_same_software(node, call_on_scheduler(describe_software), self._local_software)
        self._verified.add(self._address)

    def _verify_workers(self, workers: set[str]) -> None:
        """Raise InputError if any of the workers at these addresses has other software than this machine."""
        if not workers:
            return

        def call_on_workers(*function_and_arguments: Any) -> dict[str, Any]:
            """Return, by each worker's address, the call's result or the exception that it raised."""
            answers = self._query(self._client.run, *function_and_arguments, workers=sorted(workers), on_error="return")
            # A worker that does not answer has died, and the scheduler is about to drop it.
            return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}

        # The version is asked for first, since a worker can answer that even if it lacks this package.
        for worker, answer in call_on_workers(metadata.version, CORE).items():
            require_same_core_version(f"The Dask worker at {worker}", answer)
        for worker, answer in call_on_workers(describe_software).items():
            require_same_software(f"The Dask worker at {worker}", answer, self._local_software)
            self._verified.add(worker)


@contextmanager
def connect_to_cluster(address: str) -> Iterator[Cluster]:
    """Provide the cluster whose scheduler is at `address` for a `with` block, and disconnect afterwards."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: run `pip install '.[cluster]'` in the project's folder.") from error
    worker_wait = _read_worker_wait()
    with _silence_dask():
        try:
            client = Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)  # type: ignore[no-untyped-call]
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from error
        try:
            yield Cluster(client, address, worker_wait)
        finally:
            # Closing fails if the scheduler has gone. That failure must not hide the results, or an earlier error.
            with suppress(OSError):
                client.close(timeout=CONNECT_TIMEOUT)  # type: ignore[no-untyped-call]


def _read_worker_wait() -> float:
    """Return the seconds to wait for a worker: the environment variable's value if it is set, or else the default."""
    setting = os.environ.get(WAIT_VARIABLE, WORKER_WAIT)
    try:
        seconds = float(setting)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:  # NaN is refused too
        raise InputError(f"{WAIT_VARIABLE} is {setting!r}; give a number of seconds, or inf.")
    return seconds


@contextmanager
def _silence_dask() -> Iterator[None]:
    """Suppress Dask's own log, and its warning about mismatched versions, within a `with` block.

    Dask logs a lost connection as tracebacks, and mismatched versions as a table. This module reports each in one line.
    """
    from distributed.versions import VersionMismatchWarning

    # Dask gives each of these loggers a handler of its own, so silencing the parent would not be enough.
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client")]
    saved_states = [(logger, logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers = [logging.NullHandler()]
        logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)
            yield
    finally:
        for logger, handlers, propagate in saved_states:
            logger.handlers = handlers
            logger.propagate = propagate
