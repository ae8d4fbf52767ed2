"""The file format of one entry in the cache of finished jobs.

An entry has two lines of JSON. The first is a header with the format's version and a checksum. The second is the job's
result, an attrs object, with its arrays written as lists. The file's name is the job's cache key.
"""

import hashlib
import json
from pathlib import Path
from typing import Any, TypeVar

import cattrs
import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.io.files.atomic import write_text

T = TypeVar("T")

# The version of this file format. An entry with any other version is ignored, and its job is run again.
FORMAT = 1

# Converts attrs objects to and from what JSON can hold.
_converter = cattrs.Converter(detailed_validation=False)
_converter.register_unstructure_hook_func(lambda kind: kind in (Floats, np.ndarray), np.ndarray.tolist)
_converter.register_structure_hook_func(lambda kind: kind == Floats, lambda values, _: np.array(values, float))
# JSON already tells an integer from a string, so a field that may be either needs no conversion.
_converter.register_structure_hook_func(lambda kind: kind == int | str, lambda value, _: value)


def write_entry(path: Path, content: T) -> T:
    """Write `content` to `path`, and return it as `read_entry` will give it back.

    The caller goes on with the returned copy, so that it gets the same digits as a later analysis that reads the entry.
    """
    body = json.dumps(_converter.unstructure(content), default=_to_python_scalar)
    write_text(path, f"{_header(path, body)}\n{body}\n")
    return _converter.structure(json.loads(body), type(content))


def read_entry(path: Path, cls: type[T]) -> T | None:
    """Return the object of class `cls` in the entry, or None if the file is absent, damaged or of another format."""
    try:
        header, body = path.read_text(encoding="utf-8").splitlines()
        if header != _header(path, body):
            return None
        return _converter.structure(json.loads(body), cls)
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def _header(path: Path, body: str) -> str:
    """Return the first line of the entry whose second line is `body`.

    The checksum covers the file's name too, so that an entry which was copied over another counts as damaged.
    """
    checksum = hashlib.sha256(f"{path.name}{body}".encode()).hexdigest()
    return json.dumps({"format": FORMAT, "sha256": checksum})


def _to_python_scalar(value: np.generic) -> Any:
    """Return a NumPy scalar as the plain Python number or bool that `json` can write."""
    return value.item()
