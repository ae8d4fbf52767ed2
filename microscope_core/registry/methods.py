"""Turn a plugin's name, or an object that the user passes in its place, into a `Method` that is ready to call.

"Method" here means a method of analysis, of one of five kinds: a gap filler, an estimator, a term of the measurement
equation ("systematic"), a calibration, or a reader. `interfaces.py` states the contract of each kind.
"""

import inspect
import pkgutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

from attrs import frozen

from microscope_core.errors import Declined, InputError, MicroscopeError, PluginError
from microscope_core.registry.discovery import Entry, Kind, installed_plugins
from microscope_core.registry.imports import record_imports

T = TypeVar("T", covariant=True)

# The attributes that an object must have to serve as each kind of method.
REQUIRED_ATTRIBUTES: Mapping[Kind, tuple[str, ...]] = {
    "gapfill": ("fill",),
    "estimator": ("fit", "handles_gaps"),
    "systematic": ("role", "parameters", "channels", "value", "partials"),
    "calibration": ("parameters", "manoeuvre", "recognises", "plan"),
    "reader": ("recognises", "sessions", "load"),
}
# The folder under plugins/ that provides each of these methods. It is used only to tell a user how to install one.
_PLUGIN_FOLDERS = {
    "mecm": "gapfill_mecm",
    "mecm2016": "gapfill_mecm",
    "karma": "gapfill_karma",
    "karma2015": "gapfill_karma",
    "inpainting": "gapfill_inpainting",
    "icon": "gapfill_inpainting",
    "inpainting2015": "gapfill_inpainting",
    "icon2016": "gapfill_inpainting",
    "annual": "new_physics",
}


@frozen
class Method(Generic[T]):
    """A plugin's object, with the name and the origin by which results and error messages refer to it.

    kind: which of the five contracts it meets.
    name: its registered name. For a user's own object, this is its attribute `name`, or else the name of its class.
    instance: the object that does the work.
    distribution: the installed package that offers it. This is empty for a user's own object.
    version: that package's version, likewise.
    is_outside: the package is a third party's, and is not released with the core.
    """

    kind: Kind
    name: str
    instance: T
    distribution: str = ""
    version: str = ""
    is_outside: bool = False

    @property
    def summary(self) -> str:
        """The first line of the docstring of the object's class."""
        docstring = inspect.cleandoc(type(self.instance).__doc__ or "")
        return docstring.split("\n")[0]

    def declares(self, trait: str) -> bool:
        """Return whether the object sets `trait`, an optional attribute of its contract such as "takes_times"."""
        return bool(getattr(self.instance, trait, False))

    def require_acceptance(self, given: object) -> None:
        """Raise Declined if the object has a method `declines`, and that gives a reason against `given`."""
        with self.reporting_faults():
            reason = self.instance.declines(given) if hasattr(self.instance, "declines") else None
        if reason:
            raise Declined(f"The {self.kind} {self.name} cannot take these data. {reason}")

    @contextmanager
    def reporting_faults(self) -> Iterator[None]:
        """Turn an unexpected exception in the `with` block into a PluginError that names this plugin.

        The pipeline's own errors, which a plugin may raise on purpose, and MemoryError pass through unchanged.
        """
        try:
            yield
        except (MicroscopeError, MemoryError):
            raise
        except Exception as error:
            raise self.fault(f"raised {type(error).__name__}: {error}") from error

    def fault(self, what: str) -> PluginError:
        """Return an error that blames this plugin. `what` says what it did, such as "returned a negative variance"."""
        origin = f" of {self.distribution}" if self.distribution else ""
        return PluginError(f"The {self.kind} {self.name}{origin} {what}. This is a fault of that plugin.")


def resolve(kind: Kind, wanted: object) -> Method[Any]:
    """Return the Method for `wanted`, which is a plugin's name, the user's own object, or already a Method.

    Raise InputError if no plugin of this kind has the name, or if the object lacks an attribute that the kind requires.
    """
    if isinstance(wanted, Method):
        return wanted
    if isinstance(wanted, str):
        entries = installed_plugins().of_kind(kind)
        name = wanted if wanted in entries else wanted.strip().lower()
        if name not in entries:
            raise InputError(_unknown_name_message(kind, name, entries))
        return load(entries[name])
    if isinstance(wanted, type):
        raise InputError(f"{wanted.__name__} is a class; pass an instance, {wanted.__name__}().")
    class_name = type(wanted).__name__
    missing = _missing_attributes(kind, wanted)
    if missing:
        raise InputError(f"{class_name} cannot serve as {kind}: it lacks {', '.join(missing)}. See docs/plugins.md.")
    return Method(kind, str(getattr(wanted, "name", class_name)), wanted)


def load(entry: Entry) -> Method[Any]:
    """Import a registered plugin, build it with its default options, and return it. Raise PluginError if that fails."""
    target = entry.plugin.target  # a class, or the text "module:Class"
    # This stands in for the method until its object exists, so that a failure is reported under the plugin's name.
    placeholder = Method(entry.kind, entry.plugin.name, None, entry.distribution, entry.version)
    if isinstance(target, str) and target.partition(":")[0] not in sys.modules:
        record_imports()  # the cache of finished jobs needs to know that the module was not imported before this moment
    with placeholder.reporting_faults():
        constructor = pkgutil.resolve_name(target) if isinstance(target, str) else target
        instance = constructor()
    missing = _missing_attributes(entry.kind, instance)
    if missing:
        raise placeholder.fault(f"lacks {', '.join(missing)}")
    return Method(entry.kind, entry.plugin.name, instance, entry.distribution, entry.version, entry.is_outside)


def load_all(kind: Kind) -> tuple[list[Method[Any]], list[str]]:
    """Load every plugin of one kind. Return the methods that loaded, and an error message for each that did not."""
    methods = []
    problems = []
    for entry in installed_plugins().of_kind(kind).values():
        try:
            methods.append(load(entry))
        except MicroscopeError as error:
            problems.append(str(error))
    return methods, problems


def _missing_attributes(kind: Kind, instance: object) -> list[str]:
    """Return the attributes that the kind requires, but that the object lacks or has as None. No property is called."""
    return [name for name in REQUIRED_ATTRIBUTES[kind] if inspect.getattr_static(instance, name, None) is None]


def _unknown_name_message(kind: Kind, name: str, entries: Mapping[str, Entry]) -> str:
    """Return the error message for a name that is not among `entries`, the plugins of this kind.

    The message lists the known names. It also says if the name is of another kind, is not installed, or failed to load.
    """
    message = f"No {kind} is named {name!r}. Known: {', '.join(sorted(entries)) or 'none'}."
    other_kinds = [entry.kind for entry in installed_plugins().entries if entry.plugin.name == name]
    if other_kinds:
        return f"{message} {name} is a {other_kinds[0]}."
    if name in _PLUGIN_FOLDERS:
        return f"{message} To get {name}, run `pip install ./plugins/{_PLUGIN_FOLDERS[name]}` in the project's folder."
    related_problems = [problem for problem in installed_plugins().problems if f" {name} " in problem]
    return " ".join([message, *related_problems])
