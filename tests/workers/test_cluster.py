"""Dask clusters that fail, started here on the loopback address. Each cause is one line, with no traceback."""

import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import pytest

import microscope_core as mc
from microscope_core.workers.mapping import open_mapper

pytestmark = pytest.mark.slow

PATIENCE = 120  # seconds; only a test that fails waits so long
STUDY = ("compare", "--method", "ols", "--scenario", "complete", "--orbits", "0.5", "--out", "study")


class Dask:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self, *command, env=(), **options):
        env = {**os.environ, **dict(env)}
        self.processes.append(subprocess.Popen([sys.executable, *command], cwd=self.folder, env=env, **options))
        return self.processes[-1]

    def _node(self, *args, python=(), env=()):
        loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        return self.start(*python, "-m", "dask", *args, *loopback, "--scheduler-file", "scheduler.json", env=env)

    def scheduler(self, **how):
        process, file = self._node("scheduler", "--port", "0", **how), self.folder / "scheduler.json"
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        return process

    def worker(self, *args, **how):
        return self._node("worker", "--no-nanny", "--nthreads", "1", *args, **how)

    def study(self, seeds=2, wait=PATIENCE):
        command = ("-m", "microscope_core", *STUDY, "--seeds", str(seeds), "--scheduler", self.address)
        return self.start(*command, env={"MICROSCOPE_WORKER_WAIT": str(wait)}, stderr=subprocess.PIPE, text=True)

    def await_workers(self, count):
        from distributed import Client

        with Client(self.address) as client:
            wait_for(lambda: len(client.nthreads()) == count)

    def long_study(self):
        """Returns once the first of its many draws is kept."""
        self.await_workers(1)
        process = self.study(seeds=500, wait=1)
        wait_for(lambda: any(self.folder.glob("study/**/*.json")))
        return process


@pytest.fixture
def dask(tmp_path):
    started = Dask(tmp_path)
    yield started
    for process in started.processes:
        process.kill()
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def error_of(process, status):
    told = process.communicate(timeout=PATIENCE)[1]
    *notices, error = told.splitlines()
    assert all(line.startswith("Notice: ") for line in notices), told
    assert process.returncode == status, told
    return error


def without_the_package(folder):
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if "microscope" not in path.name:
            (folder / path.name).symlink_to(path)
    return {"python": ["-S"], "env": {"PYTHONPATH": str(folder)}}


def with_another_version(folder, name="microscope-core"):
    info = folder / f"{name.replace('-', '_')}-0.0.1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 0.0.1\n")
    (info / "entry_points.txt").write_text("[microscope]\nkarma = microscope_gapfill_karma\n" * ("karma" in name))
    return {"env": {"PYTHONPATH": str(folder)}}


def with_another_plugin(folder):
    return with_another_version(folder, "microscope-gapfill-karma")


def with_another_commit(folder):
    package = shutil.copytree(Path(mc.__file__).parent, folder / "microscope_core")
    (package / "newer.py").write_text("NEWER = True\n")
    return {"env": {"PYTHONPATH": str(folder)}}


def test_a_cluster_without_workers_is_reported_with_the_command_to_start_one(dask):
    dask.scheduler()
    assert f"has no worker. Start one with `dask worker {dask.address}`" in error_of(dask.study(wait=1), 1)


def test_a_late_worker_is_waited_for_and_another_numpy_is_a_notice(dask, tmp_path_factory):
    dask.scheduler()
    study = dask.study()
    assert study.stderr.readline() == f"Notice: The Dask cluster has no worker; waiting up to {PATIENCE} s.\n"
    dask.worker(**with_another_version(tmp_path_factory.mktemp("site"), "numpy"))
    assert study.stderr.readline().startswith("Notice: The Dask cluster has numpy 0.0.1 (here ")
    assert study.wait(PATIENCE) == 0


@pytest.mark.parametrize(
    ("prepare", "cause"),
    [
        (without_the_package, "lacks microscope-core"),
        (with_another_version, "has microscope-core 0.0.1"),
        (with_another_plugin, "has microscope-gapfill-karma 0.0.1"),
        (with_another_commit, "from another commit"),
    ],
)
def test_a_worker_with_other_software_is_refused_before_any_result_is_stored(dask, tmp_path_factory, prepare, cause):
    dask.scheduler()
    dask.worker(**prepare(tmp_path_factory.mktemp("site")))
    # A worker that joins later may take a job, and die of it, before it can be asked for its versions.
    dask.await_workers(1)
    error = error_of(dask.study(), 2)
    assert error.startswith("Error: The Dask worker at tcp://127.0.0.1:")
    assert cause in error
    assert not list(dask.folder.glob("study/**/*.json"))


def test_a_scheduler_without_the_package_is_refused(dask, tmp_path_factory):
    dask.scheduler(**without_the_package(tmp_path_factory.mktemp("site")))
    assert f"The Dask scheduler at {dask.address} lacks microscope-core" in error_of(dask.study(), 2)


def test_a_cluster_whose_workers_are_all_paused_is_reported(dask):
    dask.scheduler()
    dask.worker("--memory-limit", "10MB")
    dask.await_workers(1)
    assert "has only paused workers" in error_of(dask.study(seeds=500, wait=1), 1)


def test_the_death_of_the_last_worker_is_reported(dask):
    dask.scheduler()
    worker = dask.worker()
    study = dask.long_study()
    worker.kill()
    assert "has lost its last worker" in error_of(study, 1)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_the_death_of_the_scheduler_is_reported(dask, number):
    scheduler = dask.scheduler()
    dask.worker()
    study = dask.long_study()
    scheduler.send_signal(number)
    assert f"The Dask scheduler at {dask.address} stopped answering" in error_of(study, 1)


def test_jobs_survive_one_workers_death_but_not_the_last_workers_or_the_schedulers(dask, monkeypatch):
    monkeypatch.setenv("MICROSCOPE_WORKER_WAIT", "1")
    scheduler, first, second = dask.scheduler(), dask.worker(), dask.worker()
    dask.await_workers(2)
    with open_mapper(None, dask.address) as map_:
        assert dict(map_(abs, [-1, -2])) == {0: 1, 1: 2}
        first.kill()
        assert dict(map_(abs, [-3, -4])) == {0: 3, 1: 4}
        second.kill()
        with pytest.raises(mc.AnalysisError, match="lost its last worker"):
            list(map_(abs, [-5]))
        scheduler.kill()
        with pytest.raises(mc.AnalysisError, match="stopped answering"):
            list(map_(abs, [-6]))


def test_a_frozen_scheduler_is_reported_after_the_timeout(dask, monkeypatch):
    scheduler, _ = dask.scheduler(), dask.worker()
    with pytest.raises(mc.AnalysisError, match="stopped answering"), open_mapper(None, dask.address) as map_:
        list(map_(abs, [-1]))
        monkeypatch.setattr("microscope_core.workers.cluster.ANSWER_TIMEOUT", 1)
        scheduler.send_signal(signal.SIGSTOP)
        list(map_(abs, [-1]))


def test_a_job_that_kills_its_workers_is_reported(dask):
    dask.scheduler(env={"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"})
    dask.worker()
    with (
        pytest.raises(mc.AnalysisError, match="died while running the same job"),
        open_mapper(None, dask.address) as map_,
    ):
        list(map_(os._exit, [1]))


def test_a_worker_wait_that_is_not_a_number_is_refused(dask):
    dask.scheduler()
    assert "MICROSCOPE_WORKER_WAIT is 'long'" in error_of(dask.study(wait="long"), 2)
