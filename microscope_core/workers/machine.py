"""How many workers this machine has room for, inside a container too."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUP_ROOT, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For version 2 and for version 1 of Linux's control groups: the limit, the use, and the cache that would give way.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    ("memory.high", "memory.current", ("inactive_file", "active_file")),  # past it, the group is slowed to a crawl
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
)
# The rest is left to the parent process and to other programs.
_USABLE_SHARE = 0.85


def workers_for(jobs: int, bytes_each: float = 0.0) -> int:
    """At least one, and no more than there are jobs, cores or memory for."""
    room = _USABLE_SHARE * free_memory() / bytes_each if bytes_each else math.inf
    return max(1, int(min(jobs, cores(), room)))


def cores() -> int:
    """Those that this process may use, which on a shared machine are fewer than it has."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Not every cluster binds a job to the cores that it was granted.
    if (granted := os.environ.get("SLURM_CPUS_PER_TASK", "").strip()).isdecimal() and int(granted):
        count = min(count, int(granted))
    for group in _control_groups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            count = min(count, max(1, round(int(words[0]) / int(words[1]))))
    return count


def free_memory() -> int:
    """In bytes."""
    free = int(psutil.virtual_memory().available)
    for group in _control_groups("memory"):
        statistics = _words(group / "memory.stat")
        counted = dict(zip(statistics[::2], statistics[1::2], strict=False))
        for limit, use, caches in _MEMORY_FILES:
            words = _words(group / limit) + _words(group / use)
            if len(words) == 2 and all(map(str.isdigit, words)):
                free = min(free, int(words[0]) - int(words[1]) + sum(int(counted.get(cache, 0)) for cache in caches))
    return max(free, 0)


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's own and all above it, since each may set a limit. A container sees its own as the root."""
    yield from (_CGROUP_ROOT, _CGROUP_ROOT / controller)
    for line in _words(_OWN_CGROUPS):
        controllers, _, place = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            inside = Path(place.lstrip("/"))
            yield from (_CGROUP_ROOT / (controller if controllers else "") / one for one in (inside, *inside.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="ascii", errors="replace").split()
    except OSError:
        return []
