"""TOML and JSON documents, to and from attrs classes, with their format versions."""

import difflib
import json
import tomllib
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from types import GenericAlias
from typing import Any, TypeVar

import attrs
import cattrs
from cattrs.gen import make_dict_structure_fn, make_dict_unstructure_fn, override
from cattrs.v import format_exception

from microscope_core.data.diagnostics import NOT_STORED
from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.io.files.atomic import write_text
from microscope_core.io.files.text import read_text

T = TypeVar("T")

FORMAT = 1
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


def read_toml(path: Path) -> dict[str, Any]:
    """A typed document, its top-level keys folded to lower case. Without a `format` key it has format 1."""
    try:
        document = _folded(tomllib.loads(read_text(path).replace("\u00a0", " ")))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Numbers take a decimal point; text takes straight quotes, "
            "single ones if it has backslashes."
        ) from error
    check_format(document.pop("format", FORMAT), path)
    return document


def read_json(path: Path, cls: type[T], upgrade: Callable[[dict[str, Any]], dict[str, Any]] = dict) -> T:
    """upgrade: gives an earlier release's document the keys whose absence does not mean today's default."""
    try:
        document = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Restore it, or run the analysis again.") from error
    check_format(document.pop("format", None) if isinstance(document, dict) else None, path)
    return structure(upgrade(document), cls, path)


def write_json(path: Path, content: object) -> None:
    """Write an attrs object, under the format version, atomically."""
    document = {key: value for key, value in unstructure(content).items() if value is not None}
    members = (f" {json.dumps(key)}: {_compact(value)}" for key, value in {"format": FORMAT, **document}.items())
    write_text(path, "{\n" + ",\n".join(members) + "\n}\n")


def _compact(value: object) -> str:
    """One line for each entry of a top-level member: readable, without a line for every number of a curve."""
    if isinstance(value, dict) and value:
        entries = (f"  {json.dumps(key)}: {json.dumps(item, allow_nan=False)}" for key, item in value.items())
        return "{\n" + ",\n".join(entries) + "\n }"
    if isinstance(value, list | tuple) and value:
        return "[\n" + ",\n".join(f"  {json.dumps(item, allow_nan=False)}" for item in value) + "\n ]"
    return json.dumps(value, allow_nan=False)


def check_format(version: object, path: Path) -> None:
    if version is None:
        raise InputError(f"{path} has no format version, so microscope did not write it. Check the path.")
    if version != FORMAT or isinstance(version, bool):
        raise InputError(f"{path} has format {version!r}; this release reads format {FORMAT}. Upgrade microscope-core.")


def structure(document: object, cls: type[T], source: object) -> T:
    """Build `cls`; an unknown key or a value of the wrong kind is an error that names `source`."""
    try:
        return _converter.structure(document, cls)
    except (cattrs.BaseValidationError, InputError) as error:
        faults = cattrs.transform_error(error, format_exception=_described)
        parts = (fault.rpartition(" @ $") for fault in faults)
        located = (f"{text} (at {place.lstrip('.')})" if place else text for text, _, place in parts)
        raise InputError(f"{source}: " + " ".join(located)) from error


def unstructure(content: object) -> dict[str, Any]:
    document: dict[str, Any] = _converter.unstructure(content)
    return document


def merged(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The document with `changes`; a table is changed key by key, anything else is replaced."""
    result = dict(document)
    for written, value in changes.items():
        key = next((key for key in document if _key(key) == _key(written)), written)
        both = isinstance(value, Mapping) and isinstance(document.get(key), Mapping)
        result[key] = merged(document[key], value) if both else value
    return result


def _key(written: object) -> str:
    return "_".join(str(written).lower().replace("-", " ").split())


def _described(error: BaseException, kind: type | None) -> str:
    return str(error) if isinstance(error, InputError) else f"{format_exception(error, kind)}."


def _folded(table: Mapping[str, Any]) -> dict[str, Any]:
    folded = {_key(key): value for key, value in table.items()}
    if len(folded) < len(table):
        raise InputError(f"A key is given twice, in different spellings, among {', '.join(table)}. Keep one.")
    return folded


def _fields_not_stored(cls: Any) -> dict[str, Any]:
    """Return the cattrs overrides that leave a class's bookkeeping fields out of its documents."""
    return {field.name: override(omit=True) for field in attrs.fields(cls) if field.metadata.get(NOT_STORED)}


def _unstructure_hook(cls: Any, converter: cattrs.Converter) -> Callable[[Any], Any]:
    return make_dict_unstructure_fn(cls, converter, **_fields_not_stored(cls))


def _class_hook(cls: Any, converter: cattrs.Converter) -> Callable[[Any, Any], Any]:
    omitted = _fields_not_stored(cls)
    build = make_dict_structure_fn(cls, converter, **omitted)
    known = [field.name for field in attrs.fields(cls) if field.name not in omitted]

    def hook(value: Any, _: Any) -> Any:
        if isinstance(value, cls):
            return value
        if isinstance(value, str) and known[0] == "name":  # a table may be shortened to its name
            value = {"name": value}
        if not isinstance(value, Mapping):
            raise InputError(f"Found {value!r} where a table with the keys {', '.join(known)} belongs.")
        folded = _folded(value)
        for key in folded.keys() - set(known):
            near = difflib.get_close_matches(key, known, 1)
            mend = f"Did you mean {near[0]}?" if near else f"The keys are {', '.join(known)}."
            raise InputError(f"Unknown key {key!r}. {mend}")
        return build(folded, cls)

    return hook


def _plain(value: Any, kind: Any) -> Any:
    """cattrs would read the text "false" as true, and 2.5 as the whole number 2."""
    if type(value) is kind or (kind is float and isinstance(value, int | float) and not isinstance(value, bool)):
        return kind(value)
    if kind is str and hasattr(value, "isoformat"):  # TOML has dates of its own
        return value.isoformat()
    raise InputError(f"Found {value!r} where {_KINDS[kind]} belongs.")


def _choice(value: Any, kind: Any) -> Any:
    for choice in typing.get_args(kind):
        if str(value).strip().lower() == choice.lower():
            return choice
    raise InputError(f"Found {value!r}; choose from {', '.join(typing.get_args(kind))}.")


def _option(value: Any, _: Any) -> Any:
    if not isinstance(value, bool | int | float | str):
        raise InputError(f'Found {value!r} where one value belongs. Put a dotted key in quotes: "mecm.draw".')
    return value


def _number_or_name(value: Any, _: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise InputError(f"Found {value!r} where a whole number or a text in quotes belongs.")
    return value


def _sequence_hook(kind: Any, converter: cattrs.Converter) -> Callable[[Any, Any], Any]:
    def hook(value: Any, _: Any) -> Any:
        # One item stands for a list of one; cattrs would take a text letter by letter.
        items = value if isinstance(value, list | tuple) else [value]
        as_list: Any = GenericAlias(list, typing.get_args(kind)[:1])
        return tuple(converter.structure(items, as_list))

    return hook


_converter = cattrs.Converter()
for _kind in _KINDS:
    _converter.register_structure_hook(_kind, _plain)
_converter.register_structure_hook_func(lambda kind: kind == Option, _option)
_converter.register_structure_hook_func(lambda kind: kind == int | str, _number_or_name)
_converter.register_structure_hook_func(lambda kind: getattr(kind, "__origin__", None) is typing.Literal, _choice)
_converter.register_structure_hook_factory(lambda kind: typing.get_args(kind)[1:] == (...,), _sequence_hook)
_converter.register_structure_hook_factory(attrs.has, _class_hook)
_converter.register_unstructure_hook_factory(attrs.has, _unstructure_hook)
