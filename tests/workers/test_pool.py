"""Local workers that fail: each cause is named, and nothing else is printed."""

import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
from multiprocessing.connection import wait

import pytest

import microscope_core as mc
from microscope_core.workers.mapping import open_mapper

HEAD = """
import sys
import microscope_core as mc
from microscope_core.workers.mapping import open_mapper
from microscope_core.workers import pool

pool.START_METHOD = "spawn"  # as on macOS and Windows

def work(function=abs):
    try:
        with open_mapper(2, None) as map_:
            print(sorted(map_(function, [-1, -2])))
    except mc.MicroscopeError as error:
        sys.exit(f"{type(error).__name__}: {error}")
"""


def script(folder, body):
    (folder / "script.py").write_text(HEAD + textwrap.dedent(body))
    return subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("number", "cause"), [(signal.SIGKILL, "killed .SIGKILL"), (signal.SIGTERM, "stopped from outside")]
)
def test_a_worker_killed_while_idle_is_reported_with_its_signal(number, cause):
    others = set(multiprocessing.active_children())
    with pytest.raises(mc.AnalysisError, match=cause), open_mapper(2, None) as map_:
        assert dict(map_(abs, [-1])) == {0: 1}
        victim, survivor = set(multiprocessing.active_children()) - others
        os.kill(victim.pid, number)
        # The pool ends the survivor once it knows, so the next job is refused when it is submitted.
        assert wait([survivor.sentinel], timeout=60)
        list(map_(abs, [-1]))


@pytest.mark.parametrize(
    ("function", "job", "cause"),
    [
        (signal.raise_signal, signal.SIGKILL, "lack of memory"),
        (signal.raise_signal, signal.SIGUSR1, r"abruptly \(signal"),
        (os._exit, 3, r"abruptly \(exit status 3"),
    ],
)
def test_a_worker_that_dies_in_a_job_is_reported_with_its_cause(function, job, cause):
    with pytest.raises(mc.AnalysisError, match=cause), open_mapper(2, None) as map_:
        list(map_(function, [job]))


def test_a_job_that_cannot_be_pickled_is_an_input_error():
    with pytest.raises(mc.InputError, match=r"cannot be sent.*lambda"), open_mapper(2, None) as map_:
        list(map_(lambda job: job, range(20)))


@pytest.mark.slow
def test_a_guarded_script_runs_in_spawned_workers(tmp_path):
    done = script(tmp_path, "if __name__ == '__main__': work()")
    assert (done.stdout, done.stderr) == ("[(0, 1), (1, 2)]\n", "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("work()", "InputError: The script has no main guard"),
        (
            """
            if __name__ == "__main__":
                def hidden(job): ...
                work(hidden)
            """,
            "InputError: A worker cannot load its job (Can't get attribute 'hidden'",
        ),
    ],
    ids=["no guard", "a method that only the parent has"],
)
def test_a_spawned_worker_gives_its_cause_in_one_line(tmp_path, body, cause):
    (line,) = script(tmp_path, body).stderr.splitlines()
    assert line.startswith(cause)


@pytest.mark.slow
def test_a_script_that_fails_when_a_worker_imports_it_is_told_to_add_a_main_guard(tmp_path):
    last = script(tmp_path, "open('made', 'x').close(); work()").stderr.splitlines()[-1]
    assert "failed while it imported the script" in last
    assert "__main__" in last


@pytest.mark.slow
def test_an_answer_that_cannot_be_unpickled_is_reported_in_one_line(tmp_path):
    body = """
        class Odd(Exception):
            def __init__(self, first, second):
                super().__init__(first)

        def fail(job):
            raise Odd(1, 2)

        if __name__ == "__main__":
            work(fail)
    """
    (line,) = script(tmp_path, body).stderr.splitlines()
    assert "answer could not be read (TypeError: Odd" in line
