"""When each package was imported. Python goes on running a module's old code after its file has changed."""

import inspect
import sys
import time
from importlib.machinery import ModuleSpec

import psutil

# Linux counts a process's start in hundredths of a second, rounded down. Python takes longer to reach any package.
_TICK = 0.01


def _process_start() -> float:
    started = float(psutil.Process().create_time())
    if sys.platform == "linux":  # psutil counts from the boot, which it knows only to the second
        started += time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) - float(psutil.boot_time()) + _TICK
    return started


# By a package's name and file: the last look at which it had not been imported.
_imported_after: dict[tuple[str, str | None], float] = {}
_last_look = _process_start()
_CORE = __name__.partition(".")[0]


def note_imports() -> None:
    """Call it just before importing a plugin, so that a file saved until now is known to be the one imported."""
    global _last_look
    now = time.time()
    for name, module in sys.modules.copy().items():
        if "." not in name:
            # Not getattr, which would wake a lazy module.
            spec = inspect.getattr_static(module, "__spec__", None)
            _imported_after.setdefault((name, getattr(spec, "origin", None)), _last_look)
    _last_look = now


def imported_after(package: ModuleSpec) -> float | None:
    """A time (s since 1970) before which this process had not imported it; None if it had not at the last look.

    A reload does not move it: whatever the old module made lives on.
    """
    return _imported_after.get((package.name, package.origin))


note_imports()
# The core imports this module before any other, so it may have been installed after the process began.
_imported_after[_CORE, sys.modules[_CORE].__file__] = _last_look
