"""Choosing the conformance checks that apply to a plugin, and running them.

A plugin is a gap filler, an estimator, a systematic (a term of the measurement equation), a calibration or a reader.
Each kind has a contract, and the modules `fitting`, `terms`, `calibrations` and `readers` hold their checks.
"""

from collections.abc import Callable, Mapping
from typing import Any

from attrs import field, frozen

from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.registry.discovery import HOOKS, Kind, installed_plugins, kind_named
from microscope_core.registry.methods import REQUIRED_ATTRIBUTES, Method, resolve
from microscope_core.registry.options import configure
from microscope_core.series.methods import one_thread
from microscope_core.testing import calibrations, fitting, readers, terms

# A check takes a loaded plugin, and raises an exception if the plugin fails.
CheckFunction = Callable[[Method[Any]], None]

# The checks of each kind of plugin.
CHECKS: Mapping[Kind, tuple[CheckFunction, ...]] = {
    "gapfill": fitting.FILLER_CHECKS,
    "estimator": fitting.ESTIMATOR_CHECKS,
    "systematic": terms.CHECKS,
    "calibration": calibrations.CHECKS,
    "reader": readers.CHECKS,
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

    # The plugin under test, with its options set.
    _method: Method[Any]
    # The function that performs the check.
    _function: CheckFunction = field(repr=False)

    @property
    def name(self) -> str:
        """Return the check's name, such as "coverage"."""
        return self._function.__name__

    @property
    def kind(self) -> str:
        """Return the plugin's kind: gapfill, estimator, systematic, calibration or reader."""
        return self._method.kind

    def __str__(self) -> str:
        return f"{self.kind}-{self._method.name}-{self.name}"

    def __call__(self) -> None:
        """Run the check, and raise AssertionError if it fails, unless the plugin declares that failure."""
        outcome, detail = self.verdict()
        if outcome == "FAILED":
            raise AssertionError(f"{self}: {detail}")

    def verdict(self) -> tuple[str, str]:
        """Run the check, and return its outcome and the reason for it.

        The outcome is "passed", "FAILED" or "known failure". The reason is empty if the check passed. Any exception
        from the plugin counts as a failure, and is not raised.
        """
        try:
            with one_thread():
                self._function(self._method)
        except Exception as error:
            known_failures = getattr(self._method.instance, "known_failures", {})
            reason = known_failures.get(self.name)
            if reason:
                return "known failure", str(reason)
            if isinstance(error, AssertionError):
                return "FAILED", str(error)
            return "FAILED", f"{type(error).__name__}: {error}"
        return "passed", ""


def checks(plugin: object, kind: str | None = None, *, options: Mapping[str, Option] | None = None) -> list[Check]:
    """Return the checks that apply to a plugin, without running them.

    plugin: an installed plugin's name, or an object that meets one of the contracts.
    kind: gapfill, estimator, systematic, calibration or reader. By default, each kind that it has is checked.
    options: values for the plugin's fields, by name.

    >>> from microscope_core.testing import checks
    >>> {check.verdict()[0] for check in checks("linear")}
    {'passed'}
    """
    if kind is not None:
        kinds = [kind_named(kind)]
    elif isinstance(plugin, str):
        kinds = [candidate for candidate in HOOKS if plugin in installed_plugins().of_kind(candidate)]
    else:
        kinds = [
            candidate
            for candidate in HOOKS
            if all(hasattr(plugin, member) for member in REQUIRED_ATTRIBUTES[candidate])
        ]
    if not kinds:
        names = ", ".join(sorted({entry.plugin.name for entry in installed_plugins().entries}))
        raise InputError(f"{plugin!r} is no installed plugin and meets none of the five contracts. Installed: {names}.")
    methods = configure([resolve(one_kind, plugin) for one_kind in kinds], options or {})
    return [Check(method, function) for method in methods for function in _applicable_checks(method)]


def _applicable_checks(method: Method[Any]) -> list[CheckFunction]:
    """Return the checks of the method's kind, less those about gaps for an estimator that takes only complete data."""
    if method.kind == "estimator" and not method.instance.handles_gaps:
        return [function for function in CHECKS[method.kind] if function not in fitting.GAP_CHECKS]
    return list(CHECKS[method.kind])
