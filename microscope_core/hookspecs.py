"""The five pluggy hooks through which a package offers its plugins, one hook for each kind.

A hook only registers names. The classes that it names do the work, and `interfaces.py` states their contracts.
"""

from collections.abc import Callable, Iterable

import pluggy
from attrs import field, frozen

# The name of the entry-point group in which plugins are sought. It is also the project's name for pluggy.
PROJECT = "microscope"
# The version of the plugin API that this release provides. A plugin that needs a later one is refused.
PLUGIN_API = 1

# The decorator with which a plugin marks its implementation of a hook.
hookimpl = pluggy.HookimplMarker(PROJECT)
# The decorator that declares a hook, below.
hookspec = pluggy.HookspecMarker(PROJECT)


@frozen
class Plugin:
    """The record by which a package offers one method, such as a gap filler or an estimator.

    name: the name by which users choose the method.
    target: the method's class, or the text "module:Class", which puts off the import until the method is first used.
    api: the version of the plugin API that the method needs.

    A package returns these records from a hook function, which it marks with `hookimpl`. Its entry point in the group
    `microscope` names the module that holds the hook.

    >>> import microscope_core as mc
    >>> @mc.hookimpl
    ... def microscope_gap_fillers():
    ...     return [mc.Plugin("spline", "my_package.method:Spline", api=1)]
    >>> [plugin.name for plugin in microscope_gap_fillers()]
    ['spline']
    """

    name: str
    target: str | Callable[..., object]
    api: int = field(default=1, kw_only=True)


@hookspec
def microscope_gap_fillers() -> Iterable[Plugin] | None:
    """Return the package's gap fillers, whose classes meet the contract `GapFiller`."""


@hookspec
def microscope_estimators() -> Iterable[Plugin] | None:
    """Return the package's estimators, whose classes meet the contract `Estimator`."""


@hookspec
def microscope_systematics() -> Iterable[Plugin] | None:
    """Return the package's terms of the measurement equation, whose classes meet the contract `SystematicsModel`."""


@hookspec
def microscope_calibrations() -> Iterable[Plugin] | None:
    """Return the package's calibrations, whose classes meet the contract `Calibration`."""


@hookspec
def microscope_readers() -> Iterable[Plugin] | None:
    """Return the package's readers of sessions, whose classes meet the contract `Reader`."""
