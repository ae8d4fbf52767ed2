"""Keep a lower bound on the time at which this process imported each package.

Python goes on running a module's old code after its file has changed. The cache of finished jobs identifies code by
hashing its files, so it must know that they have not changed since the import. Python does not record that time.

Instead, `sys.modules` is inspected now and then. A package that is new at one inspection was imported after the one
before, or, at the first inspection, after the process started. A file older than that time is the one that is running.
"""

import inspect
import sys
import time
from importlib.machinery import ModuleSpec

import psutil

# The resolution, in seconds, to which Linux rounds a process's start time down. Adding it gives a time that is not
# before the true start, and is still before any import of a package, since Python takes longer than this to start up.
_CLOCK_TICK = 0.01
# The import name of this package.
_CORE_PACKAGE = __name__.partition(".")[0]


def _process_start_time() -> float:
    """Return when this process started, in seconds since 1970."""
    start = float(psutil.Process().create_time())
    if sys.platform == "linux":
        # psutil adds the time since the boot to a boot time that it knows only to the second. Use the exact one.
        exact_boot_time = time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)
        start += exact_boot_time - float(psutil.boot_time()) + _CLOCK_TICK
    return start


# For each imported top-level package, by its name and its file: the last inspection at which it was not yet imported.
_earliest_import_times: dict[tuple[str, str | None], float] = {}
# When `sys.modules` was last inspected, in seconds since 1970.
_last_inspection = _process_start_time()


def record_imports() -> None:
    """Inspect `sys.modules`, and record that each new top-level package was imported after the last inspection.

    Call this just before importing a plugin. Any of its files that were saved until then are known to be up to date.
    """
    global _last_inspection
    now = time.time()
    for name, module in sys.modules.copy().items():
        if "." not in name:
            # A plain getattr would make a lazily loaded module load itself.
            spec = inspect.getattr_static(module, "__spec__", None)
            file = getattr(spec, "origin", None)
            _earliest_import_times.setdefault((name, file), _last_inspection)
    _last_inspection = now


def earliest_import_time(package: ModuleSpec) -> float | None:
    """Return a time, in seconds since 1970, before which this process had not imported the package.

    Return None if the package had still not been imported at the last call of `record_imports`. Reloading a package
    does not change its time, because the objects that its old code made are still in use.
    """
    return _earliest_import_times.get((package.name, package.origin))


record_imports()
# The core imports this module before any other of its own, so the core's import is happening now. That is a better
# bound than the start of the process: a notebook may have installed the core since then.
_earliest_import_times[_CORE_PACKAGE, sys.modules[_CORE_PACKAGE].__file__] = _last_inspection
