"""The methods that a study compares."""

import hashlib
import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Protocol

from attrs import evolve, field, frozen

from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.registry.discovery import installed
from microscope_core.registry.methods import load_all
from microscope_core.registry.options import options_of
from microscope_core.series.methods import Fitter, choose


class Preprocessing(Protocol):
    def __call__(self, session: Session, fitter: Fitter) -> Session: ...


@frozen(eq=False)
class ComparedMethod:
    """A method under a `label`. The rest applies to campaigns only.

    settings: as in a campaign file. preprocess: what to do to each session first. passes: also record each pass.
    """

    label: str
    fitter: Fitter
    settings: Mapping[str, Any] = field(factory=dict)
    preprocess: Preprocessing | None = None
    passes: bool = False

    @property
    def identity(self) -> str:
        """Changes with the method's options, version or source file, so that stale draws are not reused."""
        parts: list[object] = [self.label, self.settings]
        for method in self.fitter.methods:
            parts += [method.name, method.version, options_of(method) or getattr(method.instance, "__dict__", None)]
            cls = type(method.instance)
            try:
                parts.append(inspect.getsource(inspect.getmodule(cls) or cls))
            except (OSError, TypeError):  # defined in a notebook
                for function in filter(inspect.isfunction, vars(cls).values()):
                    with suppress(OSError):
                        parts.append(inspect.getsource(function))
        return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()


def compared_method(wanted: object) -> ComparedMethod:
    """From "estimator+filler:key=value,…", a filler's name (run before adam), an object, or a pair of these."""
    options: dict[str, str] = {}
    if isinstance(wanted, str):
        names, _, written = wanted.partition(":")
        for item in filter(None, written.split(",")):
            key, equals, value = item.partition("=")
            if not equals:
                raise InputError(f"In the method {wanted!r}, write each option as KEY=VALUE.")
            options[key.strip()] = value
        parts: list[object] = [name.strip() for name in names.split("+", 1)]
    else:
        parts = list(wanted) if isinstance(wanted, tuple | list) else [wanted]
    if len(parts) == 1:
        parts = ["adam", parts[0]] if _only_fills(parts[0]) else [parts[0], None]
    fitter = choose(parts[0], parts[1], options)[0]
    return ComparedMethod(fitter.label + "".join(f" {key}={value}" for key, value in options.items()), fitter)


def every_method() -> list[ComparedMethod]:
    """Each estimator that takes gaps itself, and each of the others after each filler."""
    fillers = load_all("gapfill")[0]
    pairs = [
        (estimator, filler)
        for estimator in load_all("estimator")[0]
        for filler in ([None] if estimator.instance.handles_gaps else fillers)
    ]
    return [*map(compared_method, pairs)]


def distinct(methods: list[ComparedMethod]) -> list[ComparedMethod]:
    """Number the labels that repeat, as two objects of one class do."""
    labels = [one.label for one in methods]
    return [
        evolve(one, label=f"{one.label} ({labels[: index + 1].count(one.label)})")
        if labels.count(one.label) > 1
        else one
        for index, one in enumerate(methods)
    ]


def _only_fills(wanted: object) -> bool:
    if isinstance(wanted, str):
        return wanted in installed().of_kind("gapfill") and wanted not in installed().of_kind("estimator")
    return hasattr(wanted, "fill") and not hasattr(wanted, "fit")
