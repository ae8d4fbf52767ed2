"""Select one series from a NetCDF or HDF5 variable that has further axes, such as stations, levels or cells.

This implements --select for `datasets.py`. Each item is `key=label`. The key names an axis, or a variable along that
axis. The label is one of that variable's values, as in `depth=0.5` or `name=Brest`, or a position from 1, as in
`level=#2`. If the selection does not leave exactly one series, the error message lists the choices.

The CF (Climate and Forecast) conventions also define ragged arrays, in which the samples of all the stations share one
axis. A second variable then gives either the number of samples of each station, or the station of each sample.

A file's `Contents` lists its numeric arrays as `variables`, and its arrays of strings as `texts`. Names include their
group, as in "raw/depth", and `base_name` removes the group.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Indices
from microscope_core.errors import InputError
from microscope_core.io.files.containers import contents_of, read_labels, read_variable
from microscope_core.io.files.contents import Contents, Cut, Variable, base_name

# The most labels of one variable that an error message lists. More would make the message hard to read.
_MAX_LABELS_SHOWN = 12
# The relative precision of a float32, about 2⁻²³. A label stored as one equals the typed decimal only this closely.
_SINGLE_PRECISION = 1.2e-7
# Matches a comma that starts another item: the "," of "station=3,depth=1", but not the decimal comma of "depth=0,5".
_ITEM_SEPARATOR = re.compile(r",(?=[^,=]+=)")
# Matches a position, and captures its number: "#2".
_POSITION = re.compile(r"#(\d{1,18})")
# Matches a label that can be typed in a shell without quotes: "Brest" or "-0.5", but not "Le Havre".
_SHELL_SAFE_LABEL = re.compile(r"[-+.0-9A-Za-z_]+")


@frozen(eq=False)
class Selection:
    """The positions that --select fixes along some axes.

    positions: the index, from 0, along each selected axis, by the axis's name.
    shape: the shape of the series' variable. An unnamed axis is identified only in variables of this shape.
    description: the selection in words, as in "station #2 (Brest)".
    rows: in a ragged array, the indices of the selected station's samples. Otherwise None.
    """

    positions: Mapping[str, int]
    shape: tuple[int, ...]
    description: str
    rows: Indices | None = None

    def index_for(self, variable: Variable) -> Cut:
        """Return the index that applies the selection to a variable: a position or a full slice for each axis."""
        axes = _axis_names(variable) if variable.shape == self.shape else variable.axes
        return tuple(self.positions.get(axis, slice(None)) for axis in axes)

    def remaining_shape(self, variable: Variable) -> list[int]:
        """Return the shape that a variable has after the selection, without its axes of length 1."""
        parts = zip(self.index_for(variable), variable.shape, strict=True)
        return [size for part, size in parts if isinstance(part, slice) and size != 1]


def select_series(path: Path, name: str, select: Sequence[str], time_axes: Collection[str]) -> Selection:
    """Return the selection that the values of --select make in the variable `name`.

    Raise InputError if an item does not fit exactly one position, or if more than one series is left.

    time_axes: the names of the file's time axes, which the error message does not suggest selecting on.
    """
    contents = contents_of(path)
    variable = contents.variables[name]
    file_sizes = {axis: size for array in _arrays(contents) for axis, size in zip(array.axes, array.shape, strict=True)}
    ragged_axes = _ragged_station_axes(contents, variable)
    series_sizes = dict(zip(_axis_names(variable), variable.shape, strict=True))
    series_sizes |= {axis: file_sizes[axis] for axis in ragged_axes}
    # The series' own axes come first. The file's other axes may be selected too, since a regressor may have them.
    sizes = series_sizes | {axis: size for axis, size in file_sizes.items() if axis and axis not in series_sizes}
    positions = _selected_positions(path, select, sizes, series_sizes)

    free_axes = [axis for axis, size in series_sizes.items() if size > 1 and axis not in positions]
    if len(free_axes) > 1:
        # Guess the axis along which the series runs, and suggest a selection on each of the others.
        series_axis = max(free_axes, key=lambda axis: (axis not in ragged_axes, axis in time_axes, sizes[axis]))
        other_axes = [axis for axis in free_axes if axis != series_axis]
        shape = ", ".join(f"{base_name(axis)} ({sizes[axis]:,})" for axis in free_axes)
        example = " ".join(f"--select {_example_item(path, axis)}" for axis in other_axes)
        choices = ". ".join(_describe_choices(path, axis, sizes[axis]) for axis in other_axes)
        raise InputError(
            f"{path}: {name} has the axes {shape}, so it is not one series. Choose one, as in {example}. {choices}."
        )
    description = ", ".join(_describe_position(path, axis, position) for axis, position in positions.items())
    station_axis = next((axis for axis in ragged_axes if axis in positions), None)
    rows = None if station_axis is None else _station_rows(path, ragged_axes[station_axis], positions[station_axis])
    return Selection(positions, variable.shape, description, rows)


def _axis_names(variable: Variable) -> list[str]:
    """Return the name of each of the variable's axes. An unnamed one is called by its number from 1, as "axis2"."""
    return [axis or f"axis{number}" for number, axis in enumerate(variable.axes, start=1)]


def _arrays(contents: Contents) -> list[Variable]:
    """Return all the file's arrays: those of numbers, and then those of strings."""
    return [*contents.variables.values(), *contents.texts.values()]


def _selected_positions(
    path: Path, select: Sequence[str], sizes: Mapping[str, int], series_axes: Collection[str]
) -> dict[str, int]:
    """Return the one index along each axis that fits all the items of --select on that axis, or raise InputError.

    sizes: the length of each axis that may be selected on.
    series_axes: the series' own axes, for the error message.
    """
    matches: dict[str, Indices] = {}
    for key, label in _parse_items(select):
        axis, label_variables = _find_axis(path, key, sizes, series_axes)
        positions = _find_label(path, axis, sizes[axis], label_variables, key, label)
        matches[axis] = np.intersect1d(matches.get(axis, positions), positions)
    for axis, positions in matches.items():
        if len(positions) != 1:
            raise InputError(
                f"{path}: --select fits {len(positions)} positions of {base_name(axis)}, and must fit one. "
                f"{_describe_choices(path, axis, sizes[axis])}."
            )
    return {axis: int(positions[0]) for axis, positions in matches.items()}


def _parse_items(select: Sequence[str]) -> list[tuple[str, str]]:
    """Return the (key, label) of each item in the values of --select. One value may hold several, between commas."""
    pairs = []
    for value in select:
        for item in _ITEM_SEPARATOR.split(value):
            key, equals, label = (part.strip() for part in item.partition("="))
            if not (key and equals and label):
                raise InputError(
                    f"--select is {item!r}; give an axis and a label or a position: station=120, level=#2."
                )
            pairs.append((key, label))
    return pairs


def _find_axis(path: Path, key: str, axes: Collection[str], series_axes: Collection[str]) -> tuple[str, list[str]]:
    """Return the one of `axes` that an item's key refers to, and the variables in which to look for the item's label.

    The key names the axis itself or a variable along it. If it names neither, the error message lists `series_axes`.
    """
    contents = contents_of(path)
    # An exact name takes precedence over one in another letter case.
    for normalise in (str, str.lower):
        for axis in axes:
            if normalise(key) in (normalise(axis), normalise(base_name(axis))):
                return axis, _identifiers_of(contents, axis)
            for name in _variables_along(contents, axis):
                if normalise(key) in (normalise(name), normalise(base_name(name))):
                    return axis, [name]
    raise InputError(
        f"{path} has no axis {key!r} to select on. The series has: {', '.join(map(base_name, series_axes))}."
    )


def _variables_along(contents: Contents, axis: str) -> list[str]:
    """Return the names of the arrays, of numbers or of strings, whose only axis is `axis`."""
    arrays = {**contents.variables, **contents.texts}
    return [name for name, array in arrays.items() if array.axes == (axis,)]


def _identifiers_of(contents: Contents, axis: str) -> list[str]:
    """Return the names of the variables that identify the positions along an axis, the most authoritative first.

    They are the coordinate variable, which has the axis's name; those that CF's attribute `cf_role` marks as
    identifiers; and arrays of strings.
    """
    arrays = {**contents.variables, **contents.texts}
    names = _variables_along(contents, axis)
    coordinates = [name for name in names if base_name(name) == base_name(axis)]
    marked = [name for name in names if "cf_role" in arrays[name].attributes]
    strings = [name for name in names if name in contents.texts]
    return list(dict.fromkeys([*coordinates, *marked, *strings]))


def _find_label(path: Path, axis: str, size: int, label_variables: Sequence[str], key: str, label: str) -> Indices:
    """Return the indices along an axis of length `size` that fit the item `key=label`, or raise InputError.

    A label such as "#2" is a position. Any other is sought in each of `label_variables` in turn, until one has it.
    """
    position = _POSITION.fullmatch(label)
    if position and 1 <= int(position[1]) <= size:
        return np.array([int(position[1]) - 1])
    for name in label_variables:
        indices = _matching_indices(path, name, label)
        if len(indices):
            return indices
    hint = _nearest_label_hint(path, label_variables, label)
    raise InputError(f"{path} has no {key} {label!r}.{hint} {_describe_choices(path, axis, size)}.")


def _matching_indices(path: Path, name: str, label: str) -> Indices:
    """Return the indices at which the variable `name` equals the label.

    If there is no exact match, strings may differ in letter case, and numbers by the rounding of single precision. A
    variable of whole numbers must match exactly.
    """
    if name in contents_of(path).texts:
        texts = read_labels(path, name)
        exact = np.flatnonzero([text == label for text in texts])
        return exact if len(exact) else np.flatnonzero([text.casefold() == label.casefold() for text in texts])
    values = read_variable(path, name)
    number = _label_as_number(label)
    if np.any(values == number) or not np.any(values % 1 > 0):
        return np.flatnonzero(values == number)
    return np.flatnonzero(np.abs(values - number) <= _SINGLE_PRECISION * abs(number))


def _label_as_number(label: str) -> float:
    """Return the label's value, or NaN if it is not a number. It may have a decimal comma or a Unicode minus."""
    try:
        return float(label.replace("−", "-").replace(",", "."))
    except ValueError:
        return np.nan


def _nearest_label_hint(path: Path, label_variables: Sequence[str], label: str) -> str:
    """Return " The nearest is 120." or the like if the label and the first of the variables are numeric, else ""."""
    if not label_variables or label_variables[0] not in contents_of(path).variables:
        return ""
    values = read_variable(path, label_variables[0])
    distances = np.abs(values - _label_as_number(label))
    if not np.isfinite(distances).any():
        return ""
    return f" The nearest is {_format_number(values[np.nanargmin(distances)])}."


def _labels_as_text(path: Path, name: str, part: slice) -> list[str]:
    """Return a slice of the one-dimensional variable `name` as text, whether it holds strings or numbers."""
    if name in contents_of(path).texts:
        return read_labels(path, name, (part,))
    return [_format_number(value) for value in read_variable(path, name, (part,)).tolist()]


def _format_number(value: float) -> str:
    """Return a numeric label as text: in full if it is whole, and otherwise to eight digits."""
    return f"{value:.0f}" if value % 1 == 0 else f"{value:.8g}"


def _describe_choices(path: Path, axis: str, size: int) -> str:
    """Return a sentence, without its full stop, that lists the labels and positions of an axis of length `size`."""
    contents = contents_of(path)
    clauses = []
    for name in _identifiers_of(contents, axis) or _variables_along(contents, axis)[:3]:
        labels = _labels_as_text(path, name, slice(min(size, _MAX_LABELS_SHOWN)))
        if size > _MAX_LABELS_SHOWN:
            labels[-2:] = ["…", *_labels_as_text(path, name, slice(size - 1, size))]
        clauses.append(f"{base_name(name)} is one of {', '.join(labels)}; ")
    return f"The choices: {''.join(clauses)}by position, {base_name(axis)} is #1 to #{size}"


def _labels_at(path: Path, axis: str, position: int) -> list[str]:
    """Return the label that each of the axis's identifiers has at one index."""
    part = slice(position, position + 1)
    return [_labels_as_text(path, name, part)[0] for name in _identifiers_of(contents_of(path), axis)]


def _example_item(path: Path, axis: str) -> str:
    """Return an item of --select that picks the axis's first position, such as "station=Brest" or "level=#1"."""
    label = next(filter(_SHELL_SAFE_LABEL.fullmatch, _labels_at(path, axis, 0)), "#1")
    return f"{base_name(axis)}={label}"


def _describe_position(path: Path, axis: str, position: int) -> str:
    """Return an index along an axis in words, with its labels, as in "station #2 (120, Le Havre)"."""
    description = f"{base_name(axis)} #{position + 1}"
    labels = _labels_at(path, axis, position)
    return f"{description} ({', '.join(labels)})" if labels else description


def _ragged_station_axes(contents: Contents, variable: Variable) -> dict[str, str]:
    """Return {the stations' axis: the variable that assigns samples to stations} for a ragged array, and else {}."""
    if len(variable.axes) != 1:
        return {}
    sample_axis = base_name(variable.axes[0])
    for name, other in contents.variables.items():
        # CF's contiguous form: `other` lies along the stations' axis, and counts each station's samples.
        if len(other.axes) == 1 and other.attributes.get("sample_dimension") == sample_axis:
            return {other.axes[0]: name}
        # CF's indexed form: `other` lies along the samples' axis, and gives each sample's station.
        station_axis = other.attributes.get("instance_dimension")
        if other.axes == variable.axes and station_axis:
            return {axis: name for array in _arrays(contents) for axis in array.axes if base_name(axis) == station_axis}
    return {}


def _station_rows(path: Path, name: str, station: int) -> Indices:
    """Return the indices of one station's samples in a ragged array. The variable `name` assigns them to stations."""
    values = read_variable(path, name)
    contents = contents_of(path)
    attributes = contents.variables[name].attributes
    if "instance_dimension" in attributes:
        return np.flatnonzero(values == station)
    # The stations' samples follow one another, and `values` holds the number that each has.
    counts = np.nan_to_num(values[: station + 1])
    sample_axes = (attributes["sample_dimension"],)
    samples = next(array for array in contents.variables.values() if tuple(map(base_name, array.axes)) == sample_axes)
    if counts.min() < 0 or counts.sum() > samples.shape[0]:
        raise InputError(f"{path}: {name} counts more samples than there are. Export the file again.")
    return np.arange(int(counts[:-1].sum()), int(counts.sum()))
