"""A method's options: the fields of its attrs class."""

import math
import typing
from collections.abc import Mapping, Sequence
from types import NoneType, UnionType
from typing import Any, Literal

import attrs

from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.registry.methods import Method

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def options_of(method: Method[Any]) -> dict[str, Any]:
    """The method's options with their present values."""
    cls = type(method.instance)
    fields = attrs.fields(cls) if attrs.has(cls) else ()
    return {field.alias: getattr(method.instance, field.name) for field in fields if field.init}


def configure(methods: Sequence[Method[Any]], options: Mapping[str, Option]) -> list[Method[Any]]:
    """Apply each `key` to every method that has it, and each `name.key` to the method of that name."""
    changes: list[dict[str, Option]] = [{} for _ in methods]
    for written, value in options.items():
        owner, _, key = written.replace("-", "_").rpartition(".")
        takers = [
            change
            for change, method in zip(changes, methods, strict=True)
            if owner in ("", method.name.replace("-", "_")) and key in options_of(method)
        ]
        if not takers:
            known = [f"{m.name}.{key} (now {now})" for m in methods for key, now in options_of(m).items()]
            raise InputError(f"No method in use has the option {written!r}. Options: {', '.join(known) or 'none'}.")
        for change in takers:
            change[key] = value
    return [_changed(method, change) for method, change in zip(methods, changes, strict=True)]


def _changed(method: Method[Any], change: Mapping[str, Option]) -> Method[Any]:
    if not change:
        return method
    with method.guarded():
        types = typing.get_type_hints(type(method.instance))
    instance = method.instance
    for key, value in change.items():
        try:
            instance = attrs.evolve(instance, **{key: _converted(value, types.get(key, type(options_of(method)[key])))})
        except (TypeError, ValueError) as error:
            reason = error.args[0] if error.args else type(error).__name__
            raise InputError(f"{method.name} cannot take {key}={value}: {reason}.") from error
    return attrs.evolve(method, instance=instance)


def _converted(value: Option | None, kind: Any) -> Any:
    text, origin, choices = str(value).strip(), typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, UnionType):
        if NoneType in choices and text.lower() == "none":
            return None
        return _converted(value, next(choice for choice in choices if choice is not NoneType))
    if origin is Literal or kind is bool:
        allowed = _BOOLEANS if kind is bool else {str(choice).lower(): choice for choice in choices}
        if text.lower() not in allowed:
            raise ValueError(f"choose from {', '.join(allowed)}")
        return allowed[text.lower()]
    if kind in (int, float):
        try:
            number = kind(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise ValueError("give a whole number" if kind is int else "give a finite number")
        return number
    return value
