from types import SimpleNamespace

import pytest

from microscope_core.workers import machine

GB = 10**9


@pytest.fixture
def container(tmp_path, monkeypatch):
    """A machine of 16 cores and 64 GB, with the control groups that a test writes."""
    for variable in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "SLURM_STEP_TASKS_PER_NODE"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "workers"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000", "memory.max": "max", "memory.current": GB}, 16),
        ({"cpu.max": "300000 100000"}, 3),
        ({"cpu.max": "20000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": 400000, "cpu/cpu.cfs_period_us": 100000}, 4),
        ({"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 16),
        ({"memory.max": 8 * GB, "memory.current": GB}, 1),
        ({"memory.max": 8 * GB, "memory.current": 7 * GB, "memory.stat": f"anon 5\ninactive_file {7 * GB}"}, 2),
        ({"memory/memory.limit_in_bytes": 12 * GB, "memory/memory.usage_in_bytes": 0}, 3),
        ({"own": "0::/jobs/mine", "jobs/memory.max": 12 * GB, "jobs/memory.current": 0}, 3),
        ({"own": "3:cpu,cpuacct:/job", "cpu/job/cpu.cfs_quota_us": 5, "cpu/job/cpu.cfs_period_us": 1}, 5),
        ({"memory.max": "max", "memory.high": 12 * GB, "memory.current": 0}, 3),
        ({"memory.max": 8 * GB, "memory.high": "max", "memory.current": 0}, 2),
        ({"memory.max": GB, "memory.current": 2 * GB}, 1),
    ],
)
def test_the_number_of_workers_obeys_a_containers_cpu_and_memory_limits(container, files, workers):
    container(files)
    assert machine.workers_for(100, 3 * GB) == workers


def test_there_is_at_least_one_worker_and_otherwise_no_more_than_jobs(container):
    assert [machine.workers_for(jobs) for jobs in (0, 1, 5)] == [1, 1, 5]


@pytest.mark.parametrize(("granted", "workers"), [("4", 4), ("64", 16), ("", 16), ("0", 16), ("many", 16)])
def test_the_number_of_workers_obeys_a_valid_grant_from_slurm(container, monkeypatch, granted, workers):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", granted)
    assert machine.workers_for(100) == workers


@pytest.mark.parametrize(("tasks_here", "workers"), [(None, 6), ("1", 6), ("3(x2),1", 2), ("6", 1)])
def test_a_slurm_job_that_was_given_tasks_uses_its_cores_on_this_node(container, monkeypatch, tasks_here, workers):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "6")
    if tasks_here:
        monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", tasks_here)
    assert machine.workers_for(100) == workers


def test_a_pool_on_windows_has_at_most_61_workers(container, monkeypatch):
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(128), raising=False)
    assert machine.usable_cores() == 128
    monkeypatch.setattr("sys.platform", "win32")
    assert machine.usable_cores() == machine.allowed_pool_size(100) == 61
