"""Discovery through pluggy. One broken plugin never stops the others."""

import logging
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from typing import Literal

import pluggy
from attrs import frozen

from microscope_core import builtin, hookspecs
from microscope_core.errors import InputError
from microscope_core.hookspecs import PLUGIN_API, PROJECT, Plugin
from microscope_core.registry.imports import note_imports

Kind = Literal["gapfill", "estimator", "systematic", "calibration"]
HOOKS: Mapping[Kind, str] = {
    "gapfill": "microscope_gap_fillers",
    "estimator": "microscope_estimators",
    "systematic": "microscope_systematics",
    "calibration": "microscope_calibrations",
}
CORE = "microscope-core"

log = logging.getLogger(__name__)


@frozen
class Entry:
    """A registered plugin and where it comes from."""

    kind: Kind
    plugin: Plugin
    distribution: str
    version: str


@frozen
class Registry:
    """Every usable plugin, and a sentence on each that was refused."""

    entries: tuple[Entry, ...]
    problems: tuple[str, ...]

    def of_kind(self, kind: Kind) -> dict[str, Entry]:
        return {entry.plugin.name: entry for entry in self.entries if entry.kind == kind}


def kind_named(written: str) -> Kind:
    for kind in HOOKS:
        if kind == written:
            return kind
    raise InputError(f"The kind is {written!r}; choose from {', '.join(HOOKS)}.")


@cache
def installed() -> Registry:
    """The built-ins and all that the entry-point group offers; problems are logged once."""
    registry = discover(metadata.entry_points(group=PROJECT))
    for problem in registry.problems:
        log.warning(problem)
    return registry


def discover(points: Iterable[metadata.EntryPoint]) -> Registry:
    offered = _offers(builtin, CORE, metadata.version(CORE))
    problems = []
    note_imports()
    for point in sorted(points, key=_precedence):
        distribution, version = _origin(point)
        try:
            offered += _offers(point.load(), distribution, version)
        except (Exception, SystemExit) as error:
            problems.append(
                f"The plugin {point.name} of {distribution} failed to load and is left out "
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


def _origin(point: metadata.EntryPoint) -> tuple[str, str]:
    return (point.dist.name, point.dist.version) if point.dist else (point.module, "")


def _precedence(point: metadata.EntryPoint) -> tuple[bool, str, str]:
    """The plugins released with the core come first, so that no other can take over their names."""
    pins_core = any(need.startswith(f"{CORE}==") for need in (point.dist.requires or ())) if point.dist else False
    return not pins_core, _origin(point)[0], point.name


def _offers(module: object, distribution: str, version: str) -> list[Entry]:
    # A manager for each module: pluggy's hook calls stop at the first exception, and do not say who returned what.
    manager = pluggy.PluginManager(PROJECT)
    manager.add_hookspecs(hookspecs)
    manager.register(module)
    entries = []
    for kind, hook in HOOKS.items():
        for plugins in getattr(manager.hook, hook)():
            for plugin in plugins:
                if not (isinstance(plugin, Plugin) and isinstance(plugin.name, str) and isinstance(plugin.api, int)):
                    raise TypeError(f"{hook} must return Plugin(name, target) objects, not {plugin!r}")
                entries.append(Entry(kind, plugin, distribution, version))
    # An unknown hook is a misspelling, unless the module says that it was written for a later API.
    if all(entry.plugin.api <= PLUGIN_API for entry in entries):
        manager.check_pending()
    return entries
