"""Read and set the options of methods, which are the plugins in use, such as an estimator and a gap filler.

A plugin is a frozen attrs class, and its options are the fields of that class. The user sets them with
`--option key=value`, in a campaign file, or from Python. Each value is converted to its field's annotated type, and is
then checked by the field's own validators.
"""

import math
import typing
from collections.abc import Mapping, Sequence
from types import NoneType, UnionType
from typing import Any, Literal

import attrs

from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.registry.methods import Method

# The accepted spellings of a boolean option, in lower case.
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def options_of(method: Method[Any]) -> dict[str, Any]:
    """Return the present value of each of the method's options, by name. Only an attrs class has options."""
    cls = type(method.instance)
    fields = attrs.fields(cls) if attrs.has(cls) else ()
    return {field.alias: getattr(method.instance, field.name) for field in fields if field.init}


def configure(methods: Sequence[Method[Any]], options: Mapping[str, Option]) -> list[Method[Any]]:
    """Return the methods, in the same order, with the options set. Raise InputError for an option that none has.

    An option written as "key" goes to every method that has that option, and "name.key" only to the method of that
    name. Hyphens and underscores are interchangeable.
    """
    changes_by_method: list[dict[str, Option]] = [{} for _ in methods]
    for full_key, value in options.items():
        method_name, _, key = full_key.replace("-", "_").rpartition(".")
        is_used = False
        for method, changes in zip(methods, changes_by_method, strict=True):
            is_addressed = not method_name or method_name == method.name.replace("-", "_")
            if is_addressed and key in options_of(method):
                changes[key] = value
                is_used = True
        if not is_used:
            raise InputError(f"No method in use has the option {full_key!r}. Options: {_describe_options(methods)}.")
    return [_with_options(method, changes) for method, changes in zip(methods, changes_by_method, strict=True)]


def _describe_options(methods: Sequence[Method[Any]]) -> str:
    """Return a list of all the methods' options and their present values, as text for an error message."""
    descriptions = []
    for method in methods:
        descriptions += [f"{method.name}.{key} (now {value})" for key, value in options_of(method).items()]
    return ", ".join(descriptions) or "none"


def _with_options(method: Method[Any], changes: Mapping[str, Option]) -> Method[Any]:
    """Return a copy of the method with these options changed. Raise InputError for a value that it cannot take."""
    if not changes:
        return method
    with method.reporting_faults():  # evaluating the annotations runs the plugin's code, which may be faulty
        annotations = typing.get_type_hints(type(method.instance))
    instance = method.instance
    for key, value in changes.items():
        try:
            # A field without an annotation has the type of its present value.
            option_type = annotations.get(key, type(options_of(method)[key]))
            instance = attrs.evolve(instance, **{key: _convert(value, option_type)})
        except (TypeError, ValueError) as error:
            reason = error.args[0] if error.args else type(error).__name__
            raise InputError(f"{method.name} cannot take {key}={value}: {reason}.") from error
    return attrs.evolve(method, instance=instance)


def _convert(value: Option | None, option_type: Any) -> Any:
    """Return a value, which may be text, converted to an option's type. Raise ValueError, with advice, if that fails.

    The types bool, int, float and Literal are converted, and any other is passed through. A union is treated as its
    first type other than None, but takes "none" if it includes None.
    """
    text = str(value).strip()
    origin = typing.get_origin(option_type)
    alternatives = typing.get_args(option_type)  # the types of a union, or the values of a Literal
    if origin in (typing.Union, UnionType):
        if NoneType in alternatives and text.lower() == "none":
            return None
        first_type = next(alternative for alternative in alternatives if alternative is not NoneType)
        return _convert(value, first_type)
    if origin is Literal or option_type is bool:
        choices = _BOOLEANS if option_type is bool else {str(choice).lower(): choice for choice in alternatives}
        if text.lower() not in choices:
            raise ValueError(f"choose from {', '.join(choices)}")
        return choices[text.lower()]
    if option_type in (int, float):
        try:
            number = option_type(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise ValueError("give a whole number" if option_type is int else "give a finite number")
        return number
    return value
