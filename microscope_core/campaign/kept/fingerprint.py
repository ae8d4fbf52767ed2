"""A digest of everything that a job depends on: its data, its settings and its methods' code."""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Set
from enum import Enum
from functools import partial
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any

import attrs
import numpy as np

from microscope_core.registry.methods import Method

_PLAIN = (type(None), bool, int, float, complex, str, bytes, PurePath, Enum, np.generic, np.dtype, range)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(kind) for kind in ("purelib", "platlib"))
_DEEPEST = 30
# Beside a lone module lie other people's files, and beside a package's code may lie its tables, but not these.
_NOT_CODE = (".pyc", ".nbi", ".nbc", ".log")


class Unknowable(Exception):
    """What the named thing would compute cannot be told from outside."""


@attrs.define(eq=False)
class Fingerprinter:
    """It reads each package's files once, so one serves for one run."""

    _code: dict[str, str] = attrs.field(init=False, factory=dict)

    def __call__(self, *things: object) -> str:
        digest = hashlib.sha256()
        for part in self._parts((self._code_of(__name__), things), 0):
            digest.update(memoryview(part).nbytes.to_bytes(8, "little"))
            digest.update(part)
        return digest.hexdigest()

    def _parts(self, thing: Any, depth: int) -> Iterator[Any]:
        if depth > _DEEPEST:
            raise Unknowable(f"an object of the class {type(thing).__name__}")
        yield type(thing).__qualname__.encode()
        if isinstance(thing, _PLAIN):
            yield ascii(thing).encode()
        elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            yield f"{thing.dtype} {thing.shape}".encode()
            yield np.ascontiguousarray(thing).reshape(-1).view(np.uint8)
        else:
            for part in self._contents(thing):
                yield from self._parts(part, depth + 1)
            yield b"end"

    def _contents(self, thing: Any) -> Any:
        if isinstance(thing, Mapping):
            return thing.items()
        if isinstance(thing, Set):
            return sorted(map(self, thing))
        if isinstance(thing, list | tuple):
            return thing
        if isinstance(thing, partial):
            return thing.func, thing.args, thing.keywords
        if isinstance(thing, Method) and not thing.distribution:  # it may lean on anything in a notebook
            raise Unknowable(f"your own {thing.kind} {thing.name}")
        if isinstance(thing, FunctionType):
            enclosed = [cell.cell_contents for cell in thing.__closure__ or ()]
            place = thing.__qualname__, thing.__code__.co_firstlineno
            return self._code_of(thing.__module__), place, enclosed, thing.__defaults__
        if attrs.has(type(thing)):
            state = attrs.asdict(thing, recurse=False)
        elif hasattr(thing, "__dict__") and not isinstance(thing, type | ModuleType):
            state = vars(thing)
        else:
            raise Unknowable(f"an object of the class {type(thing).__name__}")
        return [self._code_of(cls.__module__) for cls in type(thing).__mro__], state

    def _code_of(self, module: str) -> str:
        """Of its whole package, and of each package that this has imported: a library's by its version."""
        top = module.partition(".")[0]
        if top not in self._code:
            if top == "__main__":
                raise Unknowable("a method that the script itself defines")
            self._code[top] = "" if top in sys.stdlib_module_names else _code_digest(top)
        return self._code[top]


def _code_digest(top: str) -> str:
    own = __name__.partition(".")[0]
    # The core loads its modules as it goes, so what it has imported differs from run to run.
    packages = {own, "numpy", "scipy"} if top == own else _reachable(top, {own})
    digest = hashlib.sha256()
    for name in sorted(packages):
        if name != top and _is_library(name):
            digest.update(f"{name} {getattr(sys.modules[name], '__version__', '')}".encode())
            continue
        for path in _files_of(sys.modules[name]):
            digest.update(path.name.encode(errors="replace") + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


def _reachable(top: str, passed: set[str]) -> set[str]:
    found = {top}
    modules = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] == top]
    for value in (value for module in modules for value in list(vars(module).values())):
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        name = home.partition(".")[0] if isinstance(home, str) else top
        if name in sys.modules and name not in {*found, *passed, *sys.stdlib_module_names}:
            found |= {name} if _is_library(name) else _reachable(name, passed | found)
    return found


def _is_library(name: str) -> bool:
    return str(getattr(sys.modules[name], "__file__", None) or "").startswith(_LIBRARY_FOLDERS)


def _files_of(module: ModuleType) -> list[Path]:
    folders = [Path(folder) for folder in getattr(module, "__path__", ())]
    files = [path for folder in folders for path in folder.rglob("[!.]*") if path.suffix not in _NOT_CODE]
    if not (files := sorted(filter(Path.is_file, files or [Path(getattr(module, "__file__", None) or "")]))):
        raise Unknowable(f"the module {module.__name__}, which has no file")
    return files
