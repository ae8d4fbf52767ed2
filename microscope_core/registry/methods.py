"""From a name, or a user's own object, to a method that is ready to call."""

import inspect
import pkgutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

from attrs import frozen

from microscope_core.errors import InputError, MicroscopeError, PluginError
from microscope_core.registry.discovery import Entry, Kind, installed
from microscope_core.registry.imports import note_imports

T = TypeVar("T", covariant=True)

MEMBERS: Mapping[Kind, tuple[str, ...]] = {
    "gapfill": ("fill",),
    "estimator": ("fit", "handles_gaps"),
    "systematic": ("role", "parameters", "channels", "value", "partials"),
    "calibration": ("parameters", "manoeuvre", "recognises", "plan"),
}
# Only to tell a user where a name that is not installed comes from.
_SHIPPED_IN = {
    "mecm": "gapfill_mecm",
    "karma": "gapfill_karma",
    "inpainting": "gapfill_inpainting",
    "icon": "gapfill_inpainting",
    "annual": "new_physics",
}


@frozen
class Method(Generic[T]):
    """A plugin's object with the name that results and errors give it."""

    kind: Kind
    name: str
    instance: T
    distribution: str = ""
    version: str = ""

    @property
    def summary(self) -> str:
        return inspect.cleandoc(type(self.instance).__doc__ or "").split("\n")[0]

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Report whatever goes wrong inside under the plugin's name."""
        try:
            yield
        except (MicroscopeError, MemoryError):
            raise
        except Exception as error:
            raise self.fault(f"raised {type(error).__name__}: {error}") from error

    def fault(self, what: str) -> PluginError:
        origin = f" of {self.distribution}" if self.distribution else ""
        return PluginError(f"The {self.kind} {self.name}{origin} {what}. This is a fault of that plugin.")


def resolve(kind: Kind, wanted: object) -> Method[Any]:
    """The method registered under a name, or a wrapper round the user's own object."""
    if isinstance(wanted, Method):
        return wanted
    if isinstance(wanted, str):
        entries = installed().of_kind(kind)
        wanted = wanted if wanted in entries else wanted.strip().lower()
        if wanted not in entries:
            raise InputError(_unknown(kind, wanted, entries))
        return load(entries[wanted])
    if isinstance(wanted, type):
        raise InputError(f"{wanted.__name__} is a class; pass an instance, {wanted.__name__}().")
    if lacking := _lacking(kind, wanted):
        raise InputError(f"{type(wanted).__name__} cannot serve as {kind}: it lacks {lacking}. See docs/plugins.md.")
    return Method(kind, str(getattr(wanted, "name", type(wanted).__name__)), wanted)


def load(entry: Entry) -> Method[Any]:
    """Import a registered plugin and build it with its default options."""
    target = entry.plugin.target
    unbuilt = Method(entry.kind, entry.plugin.name, None, entry.distribution, entry.version)
    if isinstance(target, str) and target.partition(":")[0] not in sys.modules:
        note_imports()
    with unbuilt.guarded():
        instance = (pkgutil.resolve_name(target) if isinstance(target, str) else target)()
    if lacking := _lacking(entry.kind, instance):
        raise unbuilt.fault(f"lacks {lacking}")
    return Method(entry.kind, entry.plugin.name, instance, entry.distribution, entry.version)


def load_all(kind: Kind) -> tuple[list[Method[Any]], list[str]]:
    """Every plugin of a kind that loads, and a sentence on each that does not."""
    methods, problems = [], []
    for entry in installed().of_kind(kind).values():
        try:
            methods.append(load(entry))
        except MicroscopeError as error:
            problems.append(str(error))
    return methods, problems


def _lacking(kind: Kind, instance: object) -> str:
    return ", ".join(member for member in MEMBERS[kind] if inspect.getattr_static(instance, member, None) is None)


def _unknown(kind: Kind, name: str, entries: Mapping[str, Entry]) -> str:
    message = f"No {kind} is named {name!r}. Known: {', '.join(sorted(entries)) or 'none'}."
    others = [entry.kind for entry in installed().entries if entry.plugin.name == name]
    if others:
        return f"{message} {name} is a {others[0]}."
    if name in _SHIPPED_IN:
        return f"{message} To get {name}, run `pip install ./plugins/{_SHIPPED_IN[name]}` in the project's folder."
    return " ".join([message, *(problem for problem in installed().problems if f" {name} " in problem)])
