"""The four hooks. They only register; the objects that they name do the work."""

from collections.abc import Callable, Iterable

import pluggy
from attrs import field, frozen

PROJECT = "microscope"
PLUGIN_API = 1

hookimpl = pluggy.HookimplMarker(PROJECT)
hookspec = pluggy.HookspecMarker(PROJECT)


@frozen
class Plugin:
    """A method offered under `name`.

    target: its class, or "module:Class" to put off the import until first use.
    api: the version of the plugin API that it needs.

    A package offers its plugins from a hook, which `hookimpl` marks. Its entry point in the group `microscope` names
    the module that holds the hook.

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
    """Offer classes that meet `GapFiller`."""


@hookspec
def microscope_estimators() -> Iterable[Plugin] | None:
    """Offer classes that meet `Estimator`."""


@hookspec
def microscope_systematics() -> Iterable[Plugin] | None:
    """Offer classes that meet `SystematicsModel`."""


@hookspec
def microscope_calibrations() -> Iterable[Plugin] | None:
    """Offer classes that meet `Calibration`."""
