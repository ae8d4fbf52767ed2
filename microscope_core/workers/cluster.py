"""Jobs on a Dask cluster. Dask waits for ever and in silence, so the cluster is watched while they run."""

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
from microscope_core.workers.parcel import Parcel, unpack_and_run
from microscope_core.workers.software import require_software, require_version, software

# All in seconds. The wait for a worker lets Dask restart one many times over; a batch queue may need longer.
WORKER_WAIT, WAIT_VARIABLE = 60.0, "MICROSCOPE_WORKER_WAIT"
CONNECT_TIMEOUT = 10
# Generous, as a scheduler is silent while it takes in large jobs, and a first question imports the package.
ANSWER_TIMEOUT = 120
WATCH_INTERVAL = 1.0

log = logging.getLogger(__name__)


class Cluster:
    def __init__(self, client: Any, address: str, wait: float) -> None:
        self._client, self._address, self._wait = client, address, wait
        self._software = software()
        self._vetted: set[str] = set()
        self._stalled_since: float | None = None

    def map(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        from cloudpickle import dumps

        if not jobs:
            return
        self._stalled_since = None
        self._watch()
        # Sent even if there is no worker yet: an adaptive cluster starts them only when it has jobs.
        pending = {self._submit(Parcel(function, job, dumps).packed()): index for index, job in enumerate(jobs)}
        while pending:
            done = futures.wait(pending, WATCH_INTERVAL, futures.FIRST_COMPLETED).done
            # Before the results, so that those of a worker which has just joined are not taken on trust.
            self._watch()
            for future in done:
                self._stalled_since = None
                yield pending.pop(future), self._result(future)

    def _submit(self, packed: bytes) -> futures.Future[Any]:
        with self._talking():
            # Bound into the callable, a job is left whole: Dask searches plain arguments for keys of its own.
            remote = self._client.submit(partial(unpack_and_run, packed), pure=False)

        # Fetched in the background, since fetching blocks if the worker that holds the result dies.
        async def fetch() -> Any:
            return await self._client.gather(remote, asynchronous=True)

        return asyncio.run_coroutine_threadsafe(fetch(), self._client.loop.asyncio_loop)

    def _result(self, future: futures.Future[Any]) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise AnalysisError(
                "Several Dask workers died while running the same job, most often for lack of memory. "
                "Their logs give the cause."
            ) from None
        except futures.CancelledError:
            self._watch()
            raise AnalysisError(
                f"The Dask scheduler at {self._address} dropped the jobs, as it does on a restart. Run again."
            ) from None

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """Name a lost scheduler. What the client raises then depends on how far it has got with closing."""
        try:
            yield
        except (Exception, asyncio.CancelledError) as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise self._lost() from None
            raise

    def _lost(self) -> AnalysisError:
        return AnalysisError(f"The Dask scheduler at {self._address} stopped answering. Restart it, and run again.")

    def _ask(self, question: Callable[..., Any], *args: Any, **options: Any) -> Any:
        return self._client.sync(question, *args, callback_timeout=ANSWER_TIMEOUT, **options)

    def _watch(self) -> None:
        if self._client.status != "running":
            raise self._lost()
        with self._talking():
            self._vet_scheduler()
            workers = set(self._ask(self._client.nthreads))
            self._vet_workers(workers - self._vetted)
            # A worker that is short of memory pauses, but finishes the job that it has.
            working = workers and (
                self._ask(self._client.scheduler.ncores_running) or self._ask(self._client.call_stack)
            )
        if working:
            self._stalled_since = None
        else:
            self._wait_for_workers(paused=bool(workers))

    def _wait_for_workers(self, paused: bool) -> None:
        if paused:
            state, mend = "has only paused workers, which are short of memory", "Raise their --memory-limit"
        else:
            state = "has lost its last worker" if self._vetted - {self._address} else "has no worker"
            mend = f"Start one with `dask worker {self._address}`"
        if self._stalled_since is None:
            self._stalled_since = time.monotonic()
            log.warning("The Dask cluster %s; waiting up to %g s.", state, self._wait)
        elif time.monotonic() - self._stalled_since >= self._wait:
            raise AnalysisError(
                f"The Dask cluster at {self._address} {state}. "
                f"{mend}, or set {WAIT_VARIABLE} to wait over {self._wait:g} s."
            )

    def _vet_scheduler(self) -> None:
        """It loads each task, so it needs the package too."""
        if self._address in self._vetted:
            return

        def answer(*call: Any) -> Any:
            try:
                return self._ask(self._client.run_on_scheduler, *call)
            except (ImportError, AttributeError) as error:
                return error

        who = f"The Dask scheduler at {self._address}"
        require_version(who, answer(metadata.version, CORE))
        require_software(who, answer(software), self._software)
        self._vetted.add(self._address)

    def _vet_workers(self, workers: set[str]) -> None:
        def answers(*call: Any) -> dict[str, Any]:
            found = self._ask(self._client.run, *call, workers=sorted(workers), on_error="return") if workers else {}
            # A worker that does not answer has died, and the scheduler is about to drop it.
            return {worker: answer for worker, answer in found.items() if not isinstance(answer, OSError)}

        # The first question needs only the standard library.
        for worker, answer in answers(metadata.version, CORE).items():
            require_version(f"The Dask worker at {worker}", answer)
        for worker, answer in answers(software).items():
            require_software(f"The Dask worker at {worker}", answer, self._software)
            self._vetted.add(worker)


@contextmanager
def connected(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: run `pip install '.[cluster]'` in the project's folder.") from error
    wait = _worker_wait()
    with _dask_silenced():
        try:
            client = Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)  # type: ignore[no-untyped-call]
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from error
        try:
            yield Cluster(client, address, wait)
        finally:
            # A scheduler that has gone cannot be bid farewell, and that must not hide the results or the cause.
            with suppress(OSError):
                client.close(timeout=CONNECT_TIMEOUT)  # type: ignore[no-untyped-call]


def _worker_wait() -> float:
    written = os.environ.get(WAIT_VARIABLE, WORKER_WAIT)
    try:
        wait = float(written)
    except ValueError:
        wait = math.nan
    if not wait >= 0:
        raise InputError(f"{WAIT_VARIABLE} is {written!r}; give a number of seconds, or inf.")
    return wait


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """Dask logs a lost connection as tracebacks, and other versions as a table. Both are told here in one line."""
    from distributed.versions import VersionMismatchWarning

    # Dask gives each of these a handler of its own.
    loggers = map(logging.getLogger, ("distributed", "distributed.client"))
    before = [(logger, logger.handlers, logger.propagate) for logger in loggers]
    for logger, _, _ in before:
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)
            yield
    finally:
        for logger, handlers, propagate in before:
            logger.handlers, logger.propagate = handlers, propagate
