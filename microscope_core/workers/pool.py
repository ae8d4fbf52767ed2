"""Jobs in local processes."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from multiprocessing.context import BaseContext
from multiprocessing.process import BaseProcess
from typing import Any, cast

from microscope_core.errors import AnalysisError, InputError, MicroscopeError
from microscope_core.workers.parcel import Parcel, unpack_and_run

# Forked workers know the methods that a notebook defined; spawned ones do not. Only Linux forks safely.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
WORKER_NAME = "microscope-worker"
# How a worker tells that the script has no main guard: EX_CONFIG of sysexits.h, which Python itself never uses.
UNGUARDED = 78
# POSIX fixes SIGKILL at 9; Windows has no such name. It is what the kernel sends when memory runs out.
KILLED = -9
_PATIENCE = 5.0  # s
GUARD = 'Put the script\'s work under `if __name__ == "__main__":`, or use workers=1.'


class _RecordingContext:
    """A multiprocessing context that keeps its processes, whose exit codes the executor does not tell."""

    def __init__(self) -> None:
        self._context: Any = multiprocessing.get_context(START_METHOD)
        self.processes: list[BaseProcess] = []

    def Process(self, *args: Any, **options: Any) -> BaseProcess:
        self.processes.append(self._context.Process(*args, name=WORKER_NAME, **options))
        return self.processes[-1]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


class Pool:
    def __init__(self, size: int) -> None:
        self._context = _RecordingContext()
        self._started = False
        self.executor = futures.ProcessPoolExecutor(size, cast(BaseContext, self._context), initializer=_follow_parent)

    def map(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        pending: dict[futures.Future[Any], int] = {}
        try:
            if jobs and not self._started:
                # An empty job first tells a worker that cannot start from one that a job killed.
                self.executor.submit(os.getpid).result()
                self._started = True
            for index, job in enumerate(jobs):
                pending[self.executor.submit(unpack_and_run, Parcel(function, job))] = index
            while pending:
                done, _ = futures.wait(pending, _PATIENCE, futures.FIRST_COMPLETED)
                if not done:  # a job that was sent just as the pool broke never ends, but this one would be refused
                    self.executor.submit(os.getpid)
                for future in done:
                    yield pending[future], future.result()
                    del pending[future]
        except futures.BrokenExecutor as error:
            raise self._cause(error, pending) from None

    def abandon(self) -> None:
        """Asked merely to shut down after a job could not be sent, the executor may wait for that job for ever."""
        self._terminate()
        self.executor.shutdown(wait=False)

    def _terminate(self) -> None:
        for process in self._context.processes:
            if process.pid is not None:
                process.terminate()

    def _cause(self, error: BaseException, pending: Iterable[futures.Future[Any]]) -> MicroscopeError:
        self._terminate()  # the executor misses a worker that was starting as it broke, and would wait for it
        self.executor.shutdown()
        # A job that is refused is not told why the pool broke, but those before it are.
        errors = (future.exception() for future in pending if future.done() and not future.cancelled())
        error = next((one for one in errors if isinstance(one, futures.BrokenExecutor) and one.__cause__), error)
        codes = [process.exitcode for process in self._context.processes if process.exitcode is not None]
        # Once one worker has died, the executor ends the others with SIGTERM.
        code = next((code for code in codes if code != -signal.SIGTERM), -signal.SIGTERM)
        if code == UNGUARDED:
            return InputError(f"The script has no main guard, so each worker process would run it again. {GUARD}")
        if code > 0 and not self._started:
            return InputError(f"A worker process failed while it imported the script, before any job. {GUARD}")
        if error.__cause__ is not None:
            reason = str(error.__cause__).strip("'\n").splitlines()[-1]
            return AnalysisError(f"A worker's answer could not be read ({reason}). Use --workers 1 to see it.")
        if code == KILLED:
            return AnalysisError(
                "A worker process was killed (SIGKILL), by someone or for lack of memory. "
                "Run again, with fewer --workers if memory is short."
            )
        if code == -signal.SIGTERM:
            return AnalysisError("A worker process was stopped from outside (SIGTERM). Run again.")
        how = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"
        return AnalysisError(f"A worker process ended abruptly ({how}). Use --workers 1 to see where.")


@contextmanager
def local_pool(size: int) -> Iterator[Pool]:
    # A spawned worker takes its name, then imports the script, and only then learns of its parent.
    if multiprocessing.current_process().name == WORKER_NAME and multiprocessing.parent_process() is None:
        sys.exit(UNGUARDED)
    pool = Pool(size)
    try:
        yield pool
    except BaseException:
        pool.abandon()
        raise
    pool.executor.shutdown()


def _follow_parent() -> None:
    """End at once on Ctrl-C, and when the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
