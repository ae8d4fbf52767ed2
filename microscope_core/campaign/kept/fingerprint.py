"""A digest of everything that a job depends on: its data, its settings and its methods' code."""

import hashlib
from collections.abc import Iterator, Mapping, Set
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import FunctionType, ModuleType
from typing import Any

import attrs
import numpy as np

from microscope_core.campaign.kept.code import RunningCode, Unknowable
from microscope_core.registry.methods import Method

_PLAIN = (type(None), bool, int, float, complex, str, bytes, PurePath, Enum, np.generic, np.dtype, range)
_DEEPEST = 30


@attrs.frozen(eq=False)
class Fingerprinter:
    """One serves for one run, as its `code` does."""

    code: RunningCode = attrs.field(factory=RunningCode)

    def __call__(self, *things: object) -> str:
        digest = hashlib.sha256()
        for part in self._parts((self.code.digest_of(__name__), things), 0):
            digest.update(memoryview(part).nbytes.to_bytes(8, "little"))
            digest.update(part)
        return digest.hexdigest()

    def _parts(self, thing: Any, depth: int) -> Iterator[Any]:
        if depth > _DEEPEST:
            raise Unknowable.change_in(f"an object of the class {type(thing).__name__}")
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
            raise Unknowable.change_in(f"your own {thing.kind} {thing.name}")
        if isinstance(thing, FunctionType):
            enclosed = [cell.cell_contents for cell in thing.__closure__ or ()]
            place = thing.__qualname__, thing.__code__.co_firstlineno
            return self.code.digest_of(thing.__module__), place, enclosed, thing.__defaults__
        if attrs.has(type(thing)):
            state = attrs.asdict(thing, recurse=False)
        elif hasattr(thing, "__dict__") and not isinstance(thing, type | ModuleType):
            state = vars(thing)
        else:
            raise Unknowable.change_in(f"an object of the class {type(thing).__name__}")
        return [self.code.digest_of(cls.__module__) for cls in type(thing).__mro__], state
