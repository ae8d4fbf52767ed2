"""Reading and writing TOML and JSON files, and converting their content to and from attrs classes.

A document is the content of such a file as nested dicts and lists, and a table is one of those dicts. In the words of
the cattrs library, which does the conversion, to structure is to build an attrs object from a document, and to
unstructure is the reverse. Settings, simulation scenarios, studies and results all pass through here.

People type many of these files, so the conversion differs from cattrs's default. It is tolerant of spelling: keys may
be in any letter case, with hyphens or spaces for underscores. It is strict about meaning: an unknown key or a value of
the wrong type is an error that says where it is. The hooks at the end of this file do that.
"""

import difflib
import json
import tomllib
import typing
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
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

# The version of the stored formats, which each file holds under the key `format`.
FORMAT = 1
# How messages describe each scalar type.
_SCALAR_DESCRIPTIONS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


def read_toml(path: Path) -> dict[str, Any]:
    """Return the document in a TOML file, with its top-level keys in lower case with underscores.

    The `format` key is checked and removed. A file without one has format 1.
    """
    try:
        # Text that was pasted from a web page may hold no-break spaces, which TOML does not take for spaces.
        text = read_text(path).replace("\u00a0", " ")
        document = _normalise_keys(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Numbers take a decimal point; text takes straight quotes, "
            "single ones if it has backslashes."
        ) from error
    check_format(document.pop("format", FORMAT), path)
    return document


def read_json(path: Path, cls: type[T], upgrade: Callable[[dict[str, Any]], dict[str, Any]] = dict) -> T:
    """Return the object of the attrs class `cls` that a JSON file of ours holds.

    upgrade: adapts the document before it is converted. For example, it adds a key that an earlier release did not
        write, if the key's absence there does not mean today's default.
    """
    try:
        document = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Restore it, or run the analysis again.") from error
    version = document.pop("format", None) if isinstance(document, dict) else None
    check_format(version, path)
    return structure(upgrade(document), cls, path)


def write_json(path: Path, content: object) -> None:
    """Write an attrs object to a JSON file atomically, with the format version. Top-level Nones are left out."""
    present = {key: value for key, value in unstructure(content).items() if value is not None}
    document = {"format": FORMAT, **present}
    members = (f" {json.dumps(key)}: {_format_member(value)}" for key, value in document.items())
    write_text(path, "{\n" + ",\n".join(members) + "\n}\n")


def _format_member(value: object) -> str:
    """Return the JSON text of a top-level value, with one line for each of its entries.

    That is readable, whereas full indentation would give a line to every number of a curve.
    """
    if isinstance(value, dict) and value:
        entries = (f"  {json.dumps(key)}: {json.dumps(item, allow_nan=False)}" for key, item in value.items())
        return "{\n" + ",\n".join(entries) + "\n }"
    if isinstance(value, list | tuple) and value:
        entries = (f"  {json.dumps(item, allow_nan=False)}" for item in value)
        return "[\n" + ",\n".join(entries) + "\n ]"
    return json.dumps(value, allow_nan=False)


def check_format(version: object, path: Path) -> None:
    """Raise InputError unless `version`, from the file `path`, is the format that this release reads."""
    if version is None:
        raise InputError(f"{path} has no format version, so microscope did not write it. Check the path.")
    if version != FORMAT or isinstance(version, bool):
        raise InputError(f"{path} has format {version!r}; this release reads format {FORMAT}. Upgrade microscope-core.")


def structure(document: object, cls: type[T], source: object) -> T:
    """Return an object of the class `cls`, built from a document.

    An unknown key or a value of the wrong type raises InputError. Its message starts with `source`, such as a path.
    """
    try:
        return _converter.structure(document, cls)
    except (cattrs.BaseValidationError, InputError) as error:
        sentences = []
        for fault in cattrs.transform_error(error, format_exception=_describe_error):
            # cattrs ends each message with its location, as in " @ $.mask.after".
            text, _, location = fault.rpartition(" @ $")
            sentences.append(f"{text} (at {location.lstrip('.')})" if location else text)
        raise InputError(f"{source}: " + " ".join(sentences)) from error


def unstructure(content: object) -> dict[str, Any]:
    """Return an attrs object as a document, without the fields that are marked as not stored."""
    document: dict[str, Any] = _converter.unstructure(content)
    return document


def merge_documents(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `document` with `changes` applied. Tables are merged key by key; other values are replaced.

    A key of `changes` matches a key of the document in any of its accepted spellings.
    """
    result = dict(document)
    for changed_key, value in changes.items():
        key = next((key for key in document if normalise_key(key) == normalise_key(changed_key)), changed_key)
        if isinstance(value, Mapping) and isinstance(document.get(key), Mapping):
            result[key] = merge_documents(document[key], value)
        else:
            result[key] = value
    return result


def normalise_key(key: object) -> str:
    """Return a key in lower case, with underscores for its hyphens and spaces: "Max-Passes" gives "max_passes"."""
    return "_".join(str(key).lower().replace("-", " ").split())


def _normalise_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return a table with its own keys normalised. Raises InputError if two of them become the same."""
    normalised = {normalise_key(key): value for key, value in table.items()}
    if len(normalised) < len(table):
        raise InputError(f"A key is given twice, in different spellings, among {', '.join(table)}. Keep one.")
    return normalised


def _describe_error(error: BaseException, target_type: type | None) -> str:
    """Return the message for one error of a conversion: our own if we raised it, and otherwise that of cattrs."""
    return str(error) if isinstance(error, InputError) else f"{format_exception(error, target_type)}."


def _fields_not_stored(cls: Any) -> dict[str, Any]:
    """Return the cattrs overrides that leave a class's bookkeeping fields out of its documents."""
    return {field.name: override(omit=True) for field in attrs.fields(cls) if field.metadata.get(NOT_STORED)}


def _make_unstructure_hook(cls: Any, converter: cattrs.Converter) -> Callable[[Any], Any]:
    """Return the function that turns an object of the attrs class `cls` into a table."""
    return make_dict_unstructure_fn(cls, converter, **_fields_not_stored(cls))


def _make_class_hook(cls: Any, converter: cattrs.Converter) -> Callable[[Any, Any], Any]:
    """Return the function that builds an object of the attrs class `cls` from a table, and refuses unknown keys."""
    omitted = _fields_not_stored(cls)
    build = make_dict_structure_fn(cls, converter, **omitted)
    known_keys = [field.name for field in attrs.fields(cls) if field.name not in omitted]

    def hook(value: Any, _: Any) -> Any:
        if isinstance(value, cls):
            return value
        # If a class's first field is `name`, the text "x" is short for the table {name = "x"}. So it is for `path`.
        if isinstance(value, str | PurePath) and known_keys[0] in ("name", "path"):
            value = {known_keys[0]: value}
        if not isinstance(value, Mapping):
            raise InputError(f"Found {value!r} where a table with the keys {', '.join(known_keys)} belongs.")
        table = _normalise_keys(value)
        unknown_keys = table.keys() - set(known_keys)
        if unknown_keys:
            key = next(iter(unknown_keys))
            similar = difflib.get_close_matches(key, known_keys, 1)
            advice = f"Did you mean {similar[0]}?" if similar else f"The keys are {', '.join(known_keys)}."
            raise InputError(f"Unknown key {key!r}. {advice}")
        return build(table, cls)

    return hook


def _structure_scalar(value: Any, target_type: Any) -> Any:
    """Return `value` as a bool, int, float or str. Only an int may become a float, and only a date or a path text.

    By default, cattrs would read the text "false" as true, and 2.5 as the whole number 2.
    """
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if type(value) is target_type or (target_type is float and is_number):
        return target_type(value)
    if target_type is str and hasattr(value, "isoformat"):  # TOML parses a date without quotes as a date object.
        return value.isoformat()
    if target_type is str and isinstance(value, PurePath):
        return str(value)
    raise InputError(f"Found {value!r} where {_SCALAR_DESCRIPTIONS[target_type]} belongs.")


def _structure_literal(value: Any, target_type: Any) -> Any:
    """Return the choice of a `Literal` type that `value` spells, in any letter case."""
    choices = typing.get_args(target_type)
    for choice in choices:
        if str(value).strip().lower() == choice.lower():
            return choice
    raise InputError(f"Found {value!r}; choose from {', '.join(choices)}.")


def _structure_option(value: Any, _: Any) -> Any:
    """Return the value of a plugin's option, which must be a scalar. TOML makes a table of an unquoted dotted key."""
    if not isinstance(value, bool | int | float | str):
        raise InputError(f'Found {value!r} where one value belongs. Put a dotted key in quotes: "mecm.draw".')
    return value


def _structure_int_or_text(value: Any, _: Any) -> Any:
    """Return `value` unchanged if it is a whole number or a text, and raise InputError otherwise."""
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise InputError(f"Found {value!r} where a whole number or a text in quotes belongs.")
    return value


def _structure_number_or_text(value: Any, _: Any) -> Any:
    """Return `value` as a text if it is one, and otherwise as a float."""
    return value if isinstance(value, str) else _structure_scalar(value, float)


def _make_tuple_hook(target_type: Any, converter: cattrs.Converter) -> Callable[[Any, Any], Any]:
    """Return the function that builds a `tuple[X, ...]` from a list, or from a single item."""

    def hook(value: Any, _: Any) -> Any:
        # By default, cattrs would split a single text into its letters.
        items = value if isinstance(value, list | tuple) else [value]
        list_type: Any = GenericAlias(list, typing.get_args(target_type)[:1])
        return tuple(converter.structure(items, list_type))

    return hook


def _is_literal(target_type: Any) -> bool:
    """Return whether a type is a `Literal[...]`."""
    return getattr(target_type, "__origin__", None) is typing.Literal


def _is_variable_length_tuple(target_type: Any) -> bool:
    """Return whether a type has the form `tuple[X, ...]`."""
    return typing.get_args(target_type)[1:] == (...,)


def _make_converter() -> cattrs.Converter:
    """Return a cattrs converter that has all of this module's hooks."""
    converter = cattrs.Converter()
    for scalar_type in _SCALAR_DESCRIPTIONS:
        converter.register_structure_hook(scalar_type, _structure_scalar)
    converter.register_structure_hook_func(lambda target_type: target_type == Option, _structure_option)
    converter.register_structure_hook_func(lambda target_type: target_type == int | str, _structure_int_or_text)
    converter.register_structure_hook_func(lambda target_type: target_type == float | str, _structure_number_or_text)
    converter.register_structure_hook_func(_is_literal, _structure_literal)
    converter.register_structure_hook_factory(_is_variable_length_tuple, _make_tuple_hook)
    converter.register_structure_hook_factory(attrs.has, _make_class_hook)
    converter.register_unstructure_hook_factory(attrs.has, _make_unstructure_hook)
    return converter


_converter = _make_converter()
