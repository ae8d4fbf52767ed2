"""Find the installed plugins, through Python's entry points and pluggy's hooks.

A package that offers plugins names one of its modules in the entry-point group "microscope". That module implements any
of five hooks, one for each kind of plugin, and each hook returns `Plugin` records. This module collects the records,
but does not build the objects that they name. A broken plugin is reported and left out, and never stops the others.
"""

import logging
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from typing import Literal

import pluggy
from attrs import evolve, frozen

from microscope_core import builtin, hookspecs
from microscope_core.errors import InputError
from microscope_core.hookspecs import PLUGIN_API, PROJECT, Plugin
from microscope_core.registry import installation
from microscope_core.registry.imports import record_imports

# The kinds of plugin: a gap filler, an estimator, a term of the measurement equation, a calibration, or a reader.
Kind = Literal["gapfill", "estimator", "systematic", "calibration", "reader"]
# The name of the hook that offers each kind.
HOOKS: Mapping[Kind, str] = {
    "gapfill": "microscope_gap_fillers",
    "estimator": "microscope_estimators",
    "systematic": "microscope_systematics",
    "calibration": "microscope_calibrations",
    "reader": "microscope_readers",
}
# The name under which pip knows this package.
CORE = "microscope-core"

log = logging.getLogger(__name__)


@frozen
class Entry:
    """A registered plugin, and where it comes from.

    kind: which of the five kinds it is.
    plugin: the record that its hook returned, with its name and its class.
    distribution: the name of the installed package that offers it.
    version: that package's version.
    is_outside: the package is a third party's, and is not released with the core.
    """

    kind: Kind
    plugin: Plugin
    distribution: str
    version: str
    is_outside: bool = False


@frozen
class Registry:
    """The outcome of a search for plugins.

    entries: every plugin that was accepted. No two of one kind have the same name.
    problems: a message for each plugin that failed to load or was refused.
    """

    entries: tuple[Entry, ...]
    problems: tuple[str, ...]

    def of_kind(self, kind: Kind) -> dict[str, Entry]:
        """Return the plugins of one kind, by name."""
        return {entry.plugin.name: entry for entry in self.entries if entry.kind == kind}


def kind_named(written: str) -> Kind:
    """Return the kind of plugin that the user wrote. Raise InputError if there is no such kind."""
    for kind in HOOKS:
        if kind == written:
            return kind
    raise InputError(f"The kind is {written!r}; choose from {', '.join(HOOKS)}.")


@cache
def installed_plugins() -> Registry:
    """Return the registry of the built-in and installed plugins. Only the first call searches, and logs problems."""
    registry = discover(installation.entry_points(PROJECT))
    for problem in registry.problems:
        log.warning(problem)
    return registry


def discover(entry_points: Iterable[metadata.EntryPoint]) -> Registry:
    """Import the modules that the entry points name, and return a registry of their plugins and the built-in ones."""
    offered = _plugins_offered_by(builtin, CORE, installation.version_of(CORE))
    problems = []
    record_imports()  # the cache of finished jobs needs to know that no plugin's module was imported before this moment
    for entry_point in sorted(entry_points, key=_precedence):
        distribution, version = _distribution_of(entry_point)
        try:
            entries = _plugins_offered_by(entry_point.load(), distribution, version)
            offered += [evolve(entry, is_outside=not _is_released_with_core(entry_point)) for entry in entries]
        except (Exception, SystemExit) as error:
            problems.append(
                f"The plugin {entry_point.name} of {distribution} failed to load and is left out "
                f"({type(error).__name__}: {error}). Mend or uninstall it."
            )
    accepted: dict[tuple[Kind, str], Entry] = {}
    for entry in offered:
        key = (entry.kind, entry.plugin.name)
        label = f"The {entry.kind} {entry.plugin.name} of {entry.distribution}"
        if entry.plugin.api > PLUGIN_API:
            problems.append(
                f"{label} needs plugin API {entry.plugin.api}, but this {CORE} has {PLUGIN_API}. Upgrade {CORE}."
            )
        elif key in accepted:
            problems.append(f"{label} is refused: {accepted[key].distribution} already has that name. Rename it.")
        else:
            accepted[key] = entry
    return Registry(tuple(accepted.values()), tuple(problems))


def _distribution_of(entry_point: metadata.EntryPoint) -> tuple[str, str]:
    """Return the name and the version of the package that declares an entry point, or else its module's name and ""."""
    if entry_point.dist:
        return entry_point.dist.name, entry_point.dist.version
    return entry_point.module, ""


def _precedence(entry_point: metadata.EntryPoint) -> tuple[bool, str, str]:
    """Return the key by which entry points are sorted. Of two plugins with the same name, the earlier one is accepted.

    The plugins that are released with the core come first, so that no other can take over their names. Ties are broken
    by the package's name and the entry point's.
    """
    distribution, _ = _distribution_of(entry_point)
    return not _is_released_with_core(entry_point), distribution, entry_point.name


def _is_released_with_core(entry_point: metadata.EntryPoint) -> bool:
    """Return whether an entry point's package is one of ours. Those require an exact version of the core."""
    requirements = (entry_point.dist.requires or []) if entry_point.dist else []
    return any(requirement.startswith(f"{CORE}==") for requirement in requirements)


def _plugins_offered_by(module: object, distribution: str, version: str) -> list[Entry]:
    """Call a module's hooks, and return an entry for each plugin that they offer. Raise if any hook is malformed."""
    # Each module gets its own manager. With a shared one, a call to a hook would stop at the first module's exception,
    # and would not say which module returned which plugins.
    manager = pluggy.PluginManager(PROJECT)
    manager.add_hookspecs(hookspecs)
    manager.register(module)
    if not manager.get_hookcallers(module):
        raise TypeError(f"it has no hook; mark a function such as {HOOKS['systematic']} with @microscope_core.hookimpl")
    entries = []
    for kind, hook_name in HOOKS.items():
        call_hook = getattr(manager.hook, hook_name)
        for plugins in call_hook():
            for plugin in plugins:
                if not (isinstance(plugin, Plugin) and isinstance(plugin.name, str) and isinstance(plugin.api, int)):
                    raise TypeError(f"{hook_name} must return Plugin(name, target) objects, not {plugin!r}")
                entries.append(Entry(kind, plugin, distribution, version))
    # An unknown hook is a misspelling, unless the module says that it was written for a later API.
    if all(entry.plugin.api <= PLUGIN_API for entry in entries):
        manager.check_pending()  # raises if the module has an unknown hook
    return entries
