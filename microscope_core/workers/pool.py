"""Run jobs in a pool of local processes, and explain why if the pool breaks.

This wraps `concurrent.futures.ProcessPoolExecutor`. When one of its workers dies, the executor only says that the pool
is broken, and in a few cases it hangs. This module avoids the hangs, and works out the cause from the workers' exit
codes: a lack of memory, a signal, a result that cannot be unpickled, or a script without a main guard.

The main guard is the line `if __name__ == "__main__":`. A worker that is spawned (started as a new interpreter) imports
the user's script. Without the guard, it would run the whole analysis again and try to start workers of its own.
"""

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
from microscope_core.workers.machine import allowed_pool_size
from microscope_core.workers.serialisation import SerialisedCall, unpack_and_run

# A forked worker inherits the classes that a notebook has defined, and a spawned one does not. Only Linux forks safely.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
# The name of every worker process, by which a process can tell that it is one.
WORKER_NAME = "microscope-worker"
# The exit code by which a worker reports a missing main guard. It is EX_CONFIG of sysexits.h, which Python never uses.
_EXIT_NO_MAIN_GUARD = 78
# The exit code of a process that was ended by SIGKILL, which the kernel sends when memory runs out. It is written as a
# number because Windows has no `signal.SIGKILL`. POSIX fixes that signal's number at 9.
_EXIT_KILLED = -9
# After this many seconds without a result, check that the pool still works. It only sets how soon a hang is noticed.
_PROBE_INTERVAL = 5.0
# The remedy for both of the errors that a missing main guard can cause.
_MAIN_GUARD_ADVICE = 'Put the script\'s work under `if __name__ == "__main__":`, or use workers=1.'


class _RecordingContext:
    """A multiprocessing context that records the processes it creates, since the executor hides their exit codes.

    processes: every worker process that has been created, whether or not it is running.
    """

    def __init__(self) -> None:
        self._context: Any = multiprocessing.get_context(START_METHOD)
        self.processes: list[BaseProcess] = []

    def Process(self, *args: Any, **options: Any) -> BaseProcess:
        """Create a worker process, record it, and return it. The executor calls this method by this name."""
        process: BaseProcess = self._context.Process(*args, name=WORKER_NAME, **options)
        self.processes.append(process)
        return process

    def __getattr__(self, name: str) -> Any:
        """Return any other attribute from the real context."""
        return getattr(self._context, name)


class Pool:
    """A pool of `size` worker processes. Use `local_pool` to open and close one.

    executor: the standard library's pool, which runs the jobs.
    """

    def __init__(self, size: int) -> None:
        self._context = _RecordingContext()
        self._has_started = False  # whether any worker has come far enough to finish a job
        self.executor = futures.ProcessPoolExecutor(
            allowed_pool_size(size), cast(BaseContext, self._context), initializer=_exit_with_parent
        )

    def map(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Yield (i, function(jobs[i])) as the jobs finish. If a worker dies, raise an error that names the cause."""
        pending: dict[futures.Future[Any], int] = {}
        try:
            if jobs and not self._has_started:
                # A trivial job goes first, to tell a worker that cannot start from one that a job has killed.
                self.executor.submit(os.getpid).result()
                self._has_started = True
            for index, job in enumerate(jobs):
                future = self.executor.submit(unpack_and_run, SerialisedCall(function, job))
                pending[future] = index
            while pending:
                done = futures.wait(pending, _PROBE_INTERVAL, futures.FIRST_COMPLETED).done
                if not done:
                    # A job that was submitted just as the pool broke never ends. Submitting another to a broken pool
                    # raises BrokenExecutor, which ends the wait.
                    self.executor.submit(os.getpid)
                for future in done:
                    yield pending[future], future.result()
                    del pending[future]
        except futures.BrokenExecutor as error:
            raise self._diagnose_failure(error, pending) from None

    def abort(self) -> None:
        """End the workers at once, and shut the executor down without waiting.

        An orderly shutdown could wait for ever for a job that was submitted but could not be pickled.
        """
        self._terminate_workers()
        self.executor.shutdown(wait=False)

    def _terminate_workers(self) -> None:
        """Send SIGTERM to every worker that was started."""
        for process in self._context.processes:
            if process.pid is not None:
                process.terminate()

    def _diagnose_failure(self, error: BaseException, pending: Iterable[futures.Future[Any]]) -> MicroscopeError:
        """Shut a broken pool down, and return the error that tells the user why it broke.

        error: the BrokenExecutor that was caught.
        pending: the jobs whose results have not been yielded.
        """
        # The executor overlooks a worker that was starting as the pool broke, and its shutdown would wait for that one.
        self._terminate_workers()
        self.executor.shutdown()
        unpickling_error = _find_unpickling_error(error, pending)
        exit_code = self._exit_code_of_failed_worker()
        if exit_code == _EXIT_NO_MAIN_GUARD:
            return InputError(
                f"The script has no main guard, so each worker process would run it again. {_MAIN_GUARD_ADVICE}"
            )
        if exit_code > 0 and not self._has_started:
            return InputError(
                f"A worker process failed while it imported the script, before any job. {_MAIN_GUARD_ADVICE}"
            )
        if unpickling_error is not None:
            # Its text is a traceback in quotes, whose last line names the original exception.
            reason = str(unpickling_error).strip("'\n").splitlines()[-1]
            return AnalysisError(f"A worker's answer could not be read ({reason}). Use --workers 1 to see it.")
        if exit_code == _EXIT_KILLED:
            return AnalysisError(
                "A worker process was killed (SIGKILL), by someone or for lack of memory. "
                "Run again, with fewer --workers if memory is short."
            )
        if exit_code == -signal.SIGTERM:
            return AnalysisError("A worker process was stopped from outside (SIGTERM). Run again.")
        how = f"signal {-exit_code}, {signal.strsignal(-exit_code)}" if exit_code < 0 else f"exit status {exit_code}"
        return AnalysisError(f"A worker process ended abruptly ({how}). Use --workers 1 to see where.")

    def _exit_code_of_failed_worker(self) -> int:
        """Return the exit code of the worker that broke the pool. A code of −N means that signal N ended it."""
        # Once one worker has died, the others are ended with SIGTERM. So any other code belongs to the cause.
        for process in self._context.processes:
            if process.exitcode is not None and process.exitcode != -signal.SIGTERM:
                return process.exitcode
        return -signal.SIGTERM


def _find_unpickling_error(error: BaseException, pending: Iterable[futures.Future[Any]]) -> BaseException | None:
    """Return the exception that the executor met in reading a worker's result, or None if the pool broke otherwise.

    The executor attaches that exception, as `__cause__`, only to the jobs that were pending when the pool broke. If
    `error` came from submitting a later job, it has no cause, so the pending jobs are searched first.
    """
    for future in pending:
        if future.done() and not future.cancelled():
            job_error = future.exception()
            if isinstance(job_error, futures.BrokenExecutor) and job_error.__cause__:
                return job_error.__cause__
    return error.__cause__


@contextmanager
def local_pool(size: int) -> Iterator[Pool]:
    """Provide a pool of `size` workers for a `with` block. If the block raises, the workers are ended at once."""
    # A spawned worker takes its name, then imports the script, and only then learns of its parent. So a process with a
    # worker's name and no parent has come here while importing a script that lacks the main guard.
    if multiprocessing.current_process().name == WORKER_NAME and multiprocessing.parent_process() is None:
        sys.exit(_EXIT_NO_MAIN_GUARD)
    pool = Pool(size)
    try:
        yield pool
    except BaseException:
        pool.abort()
        raise
    pool.executor.shutdown()


def _exit_with_parent() -> None:
    """Set up a new worker so that it exits at once on Ctrl-C, and also when its parent process is killed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def wait_for_parent_and_exit() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=wait_for_parent_and_exit, daemon=True).start()
