"""A digest of everything that a job depends on: its data, its settings and its methods' code."""

import hashlib
import importlib.util
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Set
from enum import Enum
from functools import partial
from importlib import metadata
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any

import attrs
import numpy as np

from microscope_core.registry.methods import Method

_PLAIN = (type(None), bool, int, float, complex, str, bytes, PurePath, Enum, np.generic, np.dtype, range)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(kind) for kind in ("purelib", "platlib"))
_DEEPEST = 30
_IMPORT = re.compile(r"^[ \t]*(?:from[ \t]+(\w+)[\w.]*[ \t]+import\b|import[ \t]+(\w[\w., ]*))", re.MULTILINE)
# A package's tables count as its code does, but not what running it leaves behind.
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
        """Of its whole package, and of each package that this imports: a library's by its version."""
        top = module.partition(".")[0]
        if top not in self._code:
            if top == "__main__":
                raise Unknowable("a method that the script itself defines")
            self._code[top] = "" if top in sys.stdlib_module_names else _code_digest(top)
        return self._code[top]


def _code_digest(top: str) -> str:
    digest, waiting, seen = hashlib.sha256(), [top], {top, *sys.stdlib_module_names}
    while waiting:
        name = waiting.pop()
        if not (files := _files_of(name, whole=name == top)):
            if name == top:
                raise Unknowable(f"the module {name}, which has no file")
            digest.update(f"{name} {_version_of(name)}".encode())
        for path in files:
            content = path.read_bytes()
            digest.update(path.name.encode(errors="replace") + hashlib.sha256(content).digest())
            imported = set(_IMPORT.findall(content.decode(errors="replace"))) if path.suffix == ".py" else set()
            names = {
                one.split()[0].partition(".")[0] for pair in imported for one in "".join(pair).split(",") if one.strip()
            }
            waiting += sorted(names - seen)
            seen |= names
    return digest.hexdigest()


def _files_of(name: str, *, whole: bool) -> list[Path]:
    """Nothing is imported. An installed library has none, unless it is wanted `whole`."""
    try:
        found = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return []
    places = [*(found.submodule_search_locations or [found.origin or ""])] if found else []
    if not whole and any(place.startswith(_LIBRARY_FOLDERS) for place in places):
        return []
    files = [path for place in map(Path, filter(None, places)) for path in (place, *place.rglob("[!.]*"))]
    return sorted(path for path in files if path.suffix not in _NOT_CODE and path.is_file())


def _version_of(name: str) -> str:
    try:
        return metadata.version(name)
    except (metadata.PackageNotFoundError, ValueError):
        return ""
