"""One kept result in a file: a line with the format and a checksum, then a line of JSON."""

import hashlib
import json
from pathlib import Path
from typing import Any, TypeVar

import cattrs
import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.io.files.atomic import write_text

T = TypeVar("T")

FORMAT = 1

_converter = cattrs.Converter(detailed_validation=False)
_converter.register_unstructure_hook_func(lambda kind: kind in (Floats, np.ndarray), np.ndarray.tolist)
_converter.register_structure_hook_func(lambda kind: kind == Floats, lambda values, _: np.array(values, float))
_converter.register_structure_hook_func(lambda kind: kind == int | str, lambda value, _: value)


def write_entry(path: Path, content: T) -> T:
    """Returns the content as it will be read, so that a run which reuses it has the same digits."""
    text = json.dumps(_converter.unstructure(content), default=_number)
    write_text(path, f"{_heading(path, text)}\n{text}\n")
    return _converter.structure(json.loads(text), type(content))


def read_entry(path: Path, cls: type[T]) -> T | None:
    """None if it is absent, damaged or of another format."""
    try:
        heading, text = path.read_text(encoding="utf-8").splitlines()
        return _converter.structure(json.loads(text), cls) if heading == _heading(path, text) else None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def _heading(path: Path, text: str) -> str:
    """The name is the job's key, and is summed too: an entry copied over another is damage."""
    return json.dumps({"format": FORMAT, "sha256": hashlib.sha256(f"{path.name}{text}".encode()).hexdigest()})


def _number(value: np.generic) -> Any:
    return value.item()
