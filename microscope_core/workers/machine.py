"""Choose the number of worker processes from the cores and the memory that this process may use.

These can be far less than the machine has. Containers and batch systems set their limits through Linux's control groups
(cgroups), which are folders of small text files. Both versions of that interface are read. On other systems the files
do not exist, and impose no limit.
"""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

# Where Linux mounts the control groups.
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# The list of this process's control groups. Each line reads "number:controllers:path".
_OWN_CGROUPS = Path("/proc/self/cgroup")
# Each row names the file with a group's memory limit, the file with its present use, and the keys in memory.stat of the
# page cache. That cache counts as used, but the kernel gives it up on demand. All the values are in bytes.
_MEMORY_FILES = (
    # Version 2: the hard limit.
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    # Version 2: the limit past which the group is severely throttled.
    ("memory.high", "memory.current", ("inactive_file", "active_file")),
    # Version 1.
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
)
# The fraction of the free memory that the workers may take. The rest is a margin for the parent and other programs.
_USABLE_MEMORY_FRACTION = 0.85
# On Windows, `ProcessPoolExecutor` refuses more workers than this, as its documentation says.
_MAX_WINDOWS_WORKERS = 61


def workers_for(jobs: int, bytes_each: float = 0.0) -> int:
    """Return how many workers to start: at least one, and no more than there are jobs, cores or memory for.

    bytes_each: the peak memory of one worker. Zero means that memory sets no limit.
    """
    memory_limit = _USABLE_MEMORY_FRACTION * free_memory() / bytes_each if bytes_each else math.inf
    return max(1, int(min(jobs, usable_cores(), memory_limit)))


def usable_cores() -> int:
    """Return the number of cores that this process may use, under its CPU affinity, Slurm's grant and any CPU quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Not every Slurm cluster sets a job's affinity to the cores that it was granted.
    count = min(count, _granted_by_slurm() or count)
    for group in _control_groups("cpu"):
        quota = _cpu_quota(group)
        if quota is not None:
            count = min(count, max(1, round(quota)))
    return allowed_pool_size(count)


def allowed_pool_size(workers: int) -> int:
    """Return how many of so many workers a process pool can have on this system."""
    return min(workers, _MAX_WINDOWS_WORKERS) if sys.platform == "win32" else workers


def _granted_by_slurm() -> int:
    """Return the cores that Slurm has granted to this process, or 0 outside a job.

    Slurm sets SLURM_CPUS_PER_TASK only if the job was given -c. With -n alone, a batch script may use all the job's
    cores on its node, and the tasks that `srun` starts share them.
    """

    def number_in(variable: str) -> int:
        """Return the first number of a variable, which may list one for each node, as in "4(x2),3"."""
        match = re.match(r"\s*(\d+)", os.environ.get(variable, ""))
        return int(match[1]) if match else 0

    on_node = number_in("SLURM_CPUS_ON_NODE")
    share = max(on_node // (number_in("SLURM_STEP_TASKS_PER_NODE") or 1), 1) if on_node else 0
    return number_in("SLURM_CPUS_PER_TASK") or share


def _cpu_quota(group: Path) -> float | None:
    """Return the CPU time that a control group may use, as a number of cores, or None if the group sets no limit."""
    words = _read_words(group / "cpu.max")  # version 2 has the quota and its period in one file
    if not words:
        words = _read_words(group / "cpu.cfs_quota_us") + _read_words(group / "cpu.cfs_period_us")
    # Without a limit, the quota reads "max" or "-1".
    if len(words) != 2 or not all(word.isdigit() and int(word) > 0 for word in words):
        return None
    quota, period = map(int, words)
    return quota / period


def free_memory() -> int:
    """Return the bytes of memory that are available to this process, under the limits of all its control groups."""
    free = int(psutil.virtual_memory().available)
    for group in _control_groups("memory"):
        keys_and_values = _read_words(group / "memory.stat")
        statistics = dict(zip(keys_and_values[::2], keys_and_values[1::2], strict=False))
        for limit_file, usage_file, page_cache_keys in _MEMORY_FILES:
            words = _read_words(group / limit_file) + _read_words(group / usage_file)
            if len(words) == 2 and all(word.isdigit() for word in words):
                limit, usage = map(int, words)
                page_cache = sum(int(statistics.get(key, 0)) for key in page_cache_keys)
                free = min(free, limit - usage + page_cache)
    return max(free, 0)


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of all its ancestors, since each of them may set a limit.

    controller: "cpu" or "memory". Some of the folders may not exist, and some may be yielded twice.
    """
    # A container sees its own group as the root. Version 2 has a single root, and version 1 has one per controller.
    yield _CGROUP_ROOT
    yield _CGROUP_ROOT / controller
    for line in _read_words(_OWN_CGROUPS):
        without_number = line.partition(":")[2]
        controllers, _, path = without_number.partition(":")
        if not controllers:  # version 2
            root = _CGROUP_ROOT
        elif controller in controllers.split(","):  # version 1
            root = _CGROUP_ROOT / controller
        else:
            continue
        own_group = Path(path.lstrip("/"))
        for group in (own_group, *own_group.parents):
            yield root / group


def _read_words(path: Path) -> list[str]:
    """Return a file's text split at white space, or an empty list if the file cannot be read."""
    try:
        return path.read_text(encoding="ascii", errors="replace").split()
    except OSError:
        return []
