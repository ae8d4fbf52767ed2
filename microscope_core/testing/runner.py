"""Which checks apply to a plugin, and how one is run."""

from collections.abc import Callable, Mapping
from typing import Any

from attrs import field, frozen

from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.registry.discovery import HOOKS, Kind, installed, kind_named
from microscope_core.registry.methods import MEMBERS, Method, resolve
from microscope_core.registry.options import configure
from microscope_core.series.methods import one_thread
from microscope_core.testing import calibrations, fitting, terms

CheckFunction = Callable[[Method[Any]], None]

CHECKS: Mapping[Kind, tuple[CheckFunction, ...]] = {
    "gapfill": fitting.FILLER_CHECKS,
    "estimator": fitting.ESTIMATOR_CHECKS,
    "systematic": terms.CHECKS,
    "calibration": calibrations.CHECKS,
}


@frozen
class Check:
    """One named check of one plugin. Calling it raises AssertionError, with the cause, if the plugin fails it.

    A plugin may declare `known_failures = {name of the check: reason}`; such a failure is not raised.

    >>> from microscope_core.testing import checks
    >>> class Forgetful:
    ...     def fill(self, series, rng):
    ...         return rng.standard_normal(len(series.values))
    >>> (check,) = [check for check in checks(Forgetful()) if check.name == "observed_unchanged"]
    >>> str(check), check.verdict()[0]
    ('gapfill-Forgetful-observed_unchanged', 'FAILED')
    """

    _method: Method[Any]
    _function: CheckFunction = field(repr=False)

    @property
    def name(self) -> str:
        return self._function.__name__

    @property
    def kind(self) -> str:
        return self._method.kind

    def __str__(self) -> str:
        return f"{self.kind}-{self._method.name}-{self.name}"

    def __call__(self) -> None:
        result, detail = self.verdict()
        if result == "FAILED":
            raise AssertionError(f"{self}: {detail}")

    def verdict(self) -> tuple[str, str]:
        """passed, FAILED or known failure; and why."""
        try:
            with one_thread():
                self._function(self._method)
        except Exception as error:
            if reason := getattr(self._method.instance, "known_failures", {}).get(self.name):
                return "known failure", str(reason)
            return "FAILED", str(error) if isinstance(error, AssertionError) else f"{type(error).__name__}: {error}"
        return "passed", ""


def checks(plugin: object, kind: str | None = None, *, options: Mapping[str, Option] | None = None) -> list[Check]:
    """The checks of a plugin's name or object; for each kind that it has, unless `kind` names one.

    kind: gapfill, estimator, systematic or calibration. `options` sets the plugin's fields.

    >>> from microscope_core.testing import checks
    >>> {check.verdict()[0] for check in checks("linear")}
    {'passed'}
    """
    if kind is not None:
        kinds = [kind_named(kind)]
    elif isinstance(plugin, str):
        kinds = [known for known in HOOKS if plugin in installed().of_kind(known)]
    else:
        kinds = [known for known in HOOKS if all(hasattr(plugin, member) for member in MEMBERS[known])]
    if not kinds:
        known = ", ".join(sorted({entry.plugin.name for entry in installed().entries}))
        raise InputError(f"{plugin!r} is no installed plugin and meets none of the four contracts. Installed: {known}.")
    methods = configure([resolve(one, plugin) for one in kinds], options or {})
    return [
        Check(method, function)
        for method in methods
        for function in CHECKS[method.kind]
        if method.kind != "estimator" or method.instance.handles_gaps or function not in fitting.NEED_GAPS
    ]
