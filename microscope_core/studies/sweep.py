"""The grid of a Monte Carlo study. Each cell is one kind of data, with one value for each swept key.

A swept key is a key of the user's `series`, or an option of a method. A method that lacks the option is the same in
every cell along that axis, and its draws are made only once.
"""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from attrs import asdict, evolve, fields, frozen

from microscope_core.data.noise import NoiseEstimate
from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.io.stored.documents import normalise_key
from microscope_core.registry.options import options_of
from microscope_core.series.methods import choose_methods
from microscope_core.studies.methods import ComparedMethod
from microscope_core.studies.trials import Dataset
from microscope_core.studies.user_series import SeriesRecipe, read_series

# The keys of a study's `series`.
SERIES_KEYS = tuple(field.name for field in fields(SeriesRecipe))
# A stored study has this before the name of a Python object that it cannot hold.
OBJECT_MARK = "Python object: "
# A grid with more cells than this is taken for a slip.
_MAX_CELLS = 10_000


@frozen(eq=False)
class Cell:
    """One point of the grid.

    dataset: the source of its data.
    values: the value of each swept key, as the study's table shows it. It is empty if nothing is swept.
    methods: the methods, with any swept options set.
    """

    dataset: Dataset
    values: Mapping[str, Option]
    methods: Sequence[ComparedMethod]


def plain_values(given: Any) -> Any:
    """Return `given` with NumPy's scalars as Python's, so that they are checked and stored as typed ones are."""
    if isinstance(given, Mapping):
        return {key: plain_values(value) for key, value in given.items()}
    return given.item() if isinstance(given, np.generic) else given


def read_sweep(given: Any) -> dict[str, list[Any]]:
    """Return the values of each swept key as a list. They may be given as any sequence, or as one value."""
    if not isinstance(given, Mapping):
        raise InputError(f"sweep is {given!r}; give a table of keys and their values, as in gap_fraction = [0.1, 0.2].")
    sweep = {}
    for key, values in given.items():
        is_sequence = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        listed = [plain_values(value) for value in (values if is_sequence else [values])]
        if not listed:
            raise InputError(f"The sweep of {key} has no values. Give some, or leave it out.")
        sweep[spelled_key(key)] = listed
    return sweep


def spelled_key(key: object) -> str:
    """Return a key of the series in its standard spelling. Any other key, which is an option's, is left as it is."""
    standard = normalise_key(key)
    return standard if standard in SERIES_KEYS else str(key).strip()


def storable(value: Any) -> Any:
    """Return a value of `series` or of `sweep` as JSON can hold it. A function or an array gives only its name."""
    if isinstance(value, NoiseEstimate):
        value = asdict(value)["values"]
    if isinstance(value, Mapping):
        return {str(key): storable(item) for key, item in value.items()}
    if isinstance(value, PurePath):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return OBJECT_MARK + getattr(value, "__name__", type(value).__name__)


def build_cells(
    datasets: Sequence[Dataset],
    series: Mapping[str, Any] | None,
    sweep: Mapping[str, Sequence[Any]],
    methods: Sequence[ComparedMethod],
) -> list[Cell]:
    """Return every cell of the grid. Raise InputError if a key is unknown, or if any cell has a bad value.

    datasets: the study's scenarios, apart from the user's own series.
    series: the keys of that series, or None if the study has none.
    """
    series_keys = [key for key in sweep if key in SERIES_KEYS] if series is not None else []
    option_keys = [key for key in sweep if key not in series_keys]
    for key in option_keys:
        _require_option(key, methods, has_series=series is not None)
    axes = {key: _labelled(values) for key, values in sweep.items()}
    size = int(np.prod([float(len(axis)) for axis in axes.values()]))
    if size > _MAX_CELLS:
        raise InputError(f"The sweep has {size:,} cells, and the limit is {_MAX_CELLS:,}. Give fewer values.")

    sources: list[tuple[Dataset, dict[str, Option]]] = [(dataset, {}) for dataset in datasets]
    if series is not None:
        sources += [(read_series({**series, **values}), labels) for values, labels in _points(axes, series_keys)]
    variants = [
        ([with_options(one, values) for one in methods], labels) for values, labels in _points(axes, option_keys)
    ]
    cells = []
    for (dataset, data_labels), (varied, option_labels) in itertools.product(sources, variants):
        labels = data_labels | option_labels
        cells.append(Cell(dataset, {key: labels[key] for key in sweep if key in labels}, varied))
    return cells


def _labelled(values: Sequence[Any]) -> dict[Option, Any]:
    """Return the different values of one key, each under the label that the study's table shows."""
    labelled: dict[Option, Any] = {}
    for number, value in enumerate(values, start=1):
        stored = storable(value)
        if isinstance(stored, str) and stored.startswith(OBJECT_MARK):
            labelled[f"{stored.removeprefix(OBJECT_MARK)} {number}"] = value
        else:
            labelled[stored if isinstance(stored, bool | int | float | str) else json.dumps(stored)] = value
    return labelled


def _points(
    axes: Mapping[str, Mapping[Option, Any]], keys: Sequence[str]
) -> list[tuple[dict[str, Any], dict[str, Option]]]:
    """Return the values and the labels, by key, at each point of the grid that these keys span."""
    points = [dict(zip(keys, labels, strict=True)) for labels in itertools.product(*(axes[key] for key in keys))]
    return [({key: axes[key][label] for key, label in point.items()}, point) for point in points]


def _has_option(method: ComparedMethod, key: str) -> bool:
    """Return whether a swept key is an option of the method. "name.key" addresses only the plugin of that name."""
    if key == "fill":
        return method.fitter.filler is not None
    name, _, option = key.replace("-", "_").rpartition(".")
    return any(option in options_of(one) and name in ("", one.name.replace("-", "_")) for one in method.fitter.methods)


def _require_option(key: str, methods: Sequence[ComparedMethod], *, has_series: bool) -> None:
    """Raise InputError unless some method has this option."""
    if any(_has_option(method, key) for method in methods):
        return
    if key in SERIES_KEYS:
        raise InputError(f"The sweep's key {key} belongs to a series of your own. Give the study a series too.")
    options = {option for method in methods for plugin in method.fitter.methods for option in options_of(plugin)}
    known = [*(SERIES_KEYS if has_series else ()), *sorted(options)]
    raise InputError(
        f"Unknown key {key!r} in the sweep: it is neither a key of the series nor an option of a method. "
        f"The keys are {', '.join(known) or 'none'}."
    )


def with_options(method: ComparedMethod, values: Mapping[str, Any]) -> ComparedMethod:
    """Return the method with those of the swept options set that it has."""
    options = {key: value for key, value in values.items() if _has_option(method, key)}
    if not options:
        return method
    fill = options.pop("fill", method.fitter.fill)
    fitter, _ = choose_methods(method.fitter.estimator, method.fitter.filler, options, fill=fill)
    return evolve(method, fitter=fitter)
