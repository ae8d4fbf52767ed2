"""Structural hashing of Python objects, which gives each job its key in the cache of finished jobs.

An object is walked recursively, and the type and value of each of its parts are fed to SHA-256. For a function, or an
instance of a class, the digest of the package that defines it is fed in too. So a key changes whenever the job's data,
its settings or its code do. Anything that cannot be hashed reliably raises `Uncacheable`, and its job is not cached.
"""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Set
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import FunctionType, ModuleType
from typing import Any

import attrs
import numpy as np

from microscope_core.campaign.cache.code_digest import RunningCode, Uncacheable
from microscope_core.registry.methods import Method

# The types whose repr states their whole value, and is hashed in their place.
_HASHED_BY_REPR = (type(None), bool, int, float, complex, str, bytes, Enum, np.generic, np.dtype, range)
# The deepest nesting of objects that is followed. The limit ends the walk through an object that refers to itself.
_MAX_DEPTH = 200


@attrs.frozen(eq=False)
class Fingerprinter:
    """A callable that hashes objects together with the code that defines them.

    code: supplies the digests of packages. It reads each package only once, so each run of the analysis needs a new
        Fingerprinter.
    describe_path: returns the text that is hashed in place of a path.
    """

    code: RunningCode = attrs.field(factory=RunningCode)
    describe_path: Callable[[PurePath], str] = str

    def __call__(self, *things: object) -> str:
        """Return the SHA-256, in hexadecimal, of the objects and of the pipeline's own code."""
        own_code = self.code.digest_of(__name__)
        digest = hashlib.sha256()

        def write(chunk: Any) -> None:
            """Hash a chunk after its length, so that two different sequences of chunks never give the same bytes."""
            digest.update(memoryview(chunk).nbytes.to_bytes(8, "little"))
            digest.update(chunk)

        self._serialise((own_code, things), write, depth=0)
        return digest.hexdigest()

    def _serialise(self, thing: Any, write: Callable[[Any], None], depth: int) -> None:
        """Pass to `write` the chunks of bytes that describe an object: its type's name, and then its value or parts.

        depth: how many other objects it is nested in.
        """
        if depth > _MAX_DEPTH:
            raise Uncacheable.cannot_detect_change_in(f"an object of the class {type(thing).__name__}")
        write(type(thing).__qualname__.encode())
        if isinstance(thing, PurePath):
            write(ascii(self.describe_path(thing)).encode())
        elif isinstance(thing, _HASHED_BY_REPR):
            write(ascii(thing).encode())
        elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            write(f"{thing.dtype} {thing.shape}".encode())
            write(np.ascontiguousarray(thing).reshape(-1).view(np.uint8))
        else:
            for part in self._parts_of(thing):
                self._serialise(part, write, depth + 1)
            write(b"end")

    def _parts_of(self, thing: Any) -> Any:
        """Return an iterable of the objects that together determine a container, a function or an instance."""
        if isinstance(thing, Mapping):
            return thing.items()
        if isinstance(thing, Set):
            # A set's order differs between processes, so its members are replaced by their sorted fingerprints.
            return sorted(self(member) for member in thing)
        if isinstance(thing, list | tuple):
            return thing
        if isinstance(thing, partial):
            return thing.func, thing.args, thing.keywords
        if isinstance(thing, Method) and not thing.distribution:
            # The user passed an object in place of an installed plugin. It may depend on any variable of a notebook.
            raise Uncacheable.cannot_detect_change_in(f"your own {thing.kind} {thing.name}")
        if isinstance(thing, FunctionType):
            closure_values = [cell.cell_contents for cell in thing.__closure__ or ()]
            name_and_line = (thing.__qualname__, thing.__code__.co_firstlineno)
            return self.code.digest_of(thing.__module__), name_and_line, closure_values, thing.__defaults__
        if attrs.has(type(thing)):
            # Whatever else it holds is taken for a cache of values that follow from its fields.
            return self._code_of_class(type(thing)), attrs.asdict(thing, recurse=False)
        if not (hasattr(thing, "__dict__") or hasattr(thing, "__slots__")) or isinstance(thing, type | ModuleType):
            raise Uncacheable.cannot_detect_change_in(f"an object of the class {type(thing).__name__}")
        return self._code_of_class(type(thing)), _slots_of(thing), getattr(thing, "__dict__", {})

    def _code_of_class(self, cls: type) -> Any:
        """Return what determines the code of a class, and of the classes that it inherits from."""
        return [self.code.digest_of(ancestor.__module__) for ancestor in cls.__mro__]


def _slots_of(instance: object) -> dict[str, object]:
    """Return the attributes that an instance keeps in `__slots__`, by name."""
    members = {name: member for cls in type(instance).__mro__ for name, member in vars(cls).items()}
    names = [name for name, member in members.items() if inspect.ismemberdescriptor(member)]
    return {name: getattr(instance, name) for name in names if hasattr(instance, name)}
