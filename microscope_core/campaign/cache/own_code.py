"""The fingerprint of objects whose code may lie in no package, because a script or a notebook defines it.

`Fingerprinter` identifies code by the digest of its package's files, and refuses code that has none. A Monte Carlo
study must resume with such code too. So here it is hashed as it stands in memory: each function's bytecode, its
defaults, and the values of the variables that it takes from its surroundings. Everything else is hashed as before.
"""

import dis
import inspect
import logging
import sys
from functools import cached_property
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import attrs

from microscope_core.campaign.cache.code_digest import RunningCode, Uncacheable
from microscope_core.campaign.cache.fingerprint import Fingerprinter
from microscope_core.registry.methods import Method

# The attributes in which Python, attrs and dataclasses keep their records of a class. Its methods and the state of its
# instances already determine them.
_BOOKKEEPING = (
    *("__dict__", "__weakref__", "__module__", "__doc__", "__annotations__", "__firstlineno__", "__slotnames__"),
    *("__orig_bases__", "__parameters__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"),
    *("__attrs_attrs__", "__attrs_props__"),
)
# The starts of the file names of the methods that attrs and dataclasses write for a class.
_GENERATED_SOURCES = ("<attrs generated", "<string>")


def fingerprint_with_own_code(code: RunningCode, *things: object) -> str:
    """Return the SHA-256, in hexadecimal, of the objects and of all the code that defines them.

    Raise Uncacheable if a change in one of them could not be seen.
    """
    return _OwnCodeFingerprinter(code)(*things)


@attrs.frozen(eq=False)
class _OwnCodeFingerprinter(Fingerprinter):
    """A `Fingerprinter` that also reads code from memory. It serves one call.

    _visited: the functions and classes that were already read. They may refer to each other, and to themselves.
    """

    _visited: set[object] = attrs.field(init=False, factory=set)

    def _parts_of(self, thing: Any) -> Any:
        """Return an iterable of the objects that together determine `thing`."""
        if isinstance(thing, Method):
            return thing.name, thing.version, thing.instance
        if isinstance(thing, ModuleType):
            return thing.__name__, self.code.digest_of(thing.__name__)
        if isinstance(thing, logging.Logger):  # it holds locks and streams, and changes no result
            return ()
        if isinstance(thing, CodeType):  # without its line numbers, so that a new line elsewhere redoes nothing
            return thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames
        if isinstance(thing, MethodType):
            return thing.__func__, thing.__self__
        if isinstance(thing, staticmethod | classmethod):
            return (thing.__func__,)
        if isinstance(thing, property | cached_property):
            return (thing.fget if isinstance(thing, property) else thing.func,)
        if isinstance(thing, type):
            return self._code_of_class(thing)
        if isinstance(thing, FunctionType):
            return self._parts_of_function(thing)
        if callable(thing) and hasattr(thing, "__wrapped__"):  # a cached or compiled function
            return (thing.__wrapped__,)
        try:
            return super()._parts_of(thing)
        except Uncacheable:
            if hasattr(thing, "__dict__"):
                raise
            return self._parts_by_reduction(thing)

    def _code_of_class(self, cls: type) -> Any:
        """Return what determines the code of a class, and of the classes that it inherits from."""
        if not _is_in_memory_only(cls):
            return cls.__qualname__, super()._code_of_class(cls)
        if cls in self._visited:
            return (cls.__qualname__,)
        self._visited.add(cls)
        members = {name: member for name, member in vars(cls).items() if name not in _BOOKKEEPING}
        written = {name: member for name, member in members.items() if not _is_generated(member)}
        return cls.__qualname__, self._digest_of_file(cls), cls.__bases__, written

    def _parts_of_function(self, function: FunctionType) -> Any:
        """Return what determines a function: its package, or else its bytecode and the variables that it reads."""
        if not _is_in_memory_only(function):
            return function.__qualname__, self.code.digest_of(function.__module__)
        if function in self._visited:
            return (function.__qualname__,)
        self._visited.add(function)
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = (function.__defaults__, function.__kwdefaults__)
        # A file's digest already covers the global variables of its module.
        surroundings = self._digest_of_file(function) or self._globals_and_imports(function)
        return function.__code__, enclosed, defaults, surroundings

    def _globals_and_imports(self, function: FunctionType) -> Any:
        """Return the global variables that a function reads, and the digests of the packages that it imports."""
        names, packages = _names_used_by(function.__code__)
        variables = {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}
        return variables, [self.code.digest_of(package) for package in sorted(packages)]

    def _digest_of_file(self, definition: type | FunctionType) -> str:
        """Return the digest of the package in whose file a class or a function is defined, or "" if there is none."""
        return self.code.digest_of(definition.__module__) if _has_file(definition.__module__) else ""

    def _parts_by_reduction(self, thing: Any) -> Any:
        """Return the parts from which `copy` would rebuild an object of a compiled class, such as a generator."""
        try:
            reduced = thing.__reduce_ex__(4)
        except TypeError as error:
            raise Uncacheable.cannot_detect_change_in(f"an object of the class {type(thing).__name__}") from error
        if isinstance(reduced, str):  # the name of a function in a compiled library
            return reduced, type(thing)
        return reduced[:3], [list(items) for items in reduced[3:5] if items is not None]


def _has_file(module: str) -> bool:
    """Return whether a module can be imported by its name from a file, or is built into Python."""
    is_standard = module.partition(".")[0] in sys.stdlib_module_names
    return module != "__main__" and (is_standard or getattr(sys.modules.get(module), "__spec__", None) is not None)


def _is_in_memory_only(definition: type | FunctionType) -> bool:
    """Return whether no file determines a class or a function. One that is made inside a function varies too."""
    return "<locals>" in definition.__qualname__ or not _has_file(definition.__module__ or "__main__")


def _is_generated(member: object) -> bool:
    """Return whether a member of a class is a slot, or a method that attrs or dataclasses wrote."""
    if isinstance(member, FunctionType):
        source = inspect.unwrap(member).__code__.co_filename
        return member.__name__.startswith("__") and source.startswith(_GENERATED_SOURCES)
    return inspect.ismemberdescriptor(member) or inspect.isgetsetdescriptor(member)


def _names_used_by(code: CodeType) -> tuple[set[str], set[str]]:
    """Return the names of the global variables that some code reads, and of the modules that it imports."""
    names, modules = set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.add(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            modules.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # an inner function or a comprehension
            inner_names, inner_modules = _names_used_by(constant)
            names |= inner_names
            modules |= inner_modules
    return names, modules
