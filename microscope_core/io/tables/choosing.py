"""One series out of a variable that has stations, levels or cells."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Indices
from microscope_core.errors import InputError
from microscope_core.io.files.containers import contents_of, read_labels, read_variable
from microscope_core.io.files.contents import Contents, Cut, Variable, short

_SHOWN = 12
# A label in single precision equals the decimal that was meant only to this share.
_SINGLE_PRECISION = 1.2e-7


@frozen(eq=False)
class Choice:
    """A position along some of the axes.

    shape: that of the series' variable. An axis with no name is the same only in variables of this shape.
    rows: where stations share one axis, the samples of the chosen one.
    """

    positions: Mapping[str, int]
    shape: tuple[int, ...]
    described: str
    rows: Indices | None = None

    def cut(self, variable: Variable) -> Cut:
        axes = axes_of(variable) if variable.shape == self.shape else variable.axes
        return tuple(self.positions.get(axis, slice(None)) for axis in axes)

    def free_axes(self, variable: Variable) -> dict[int, int]:
        """The length of each axis that still has more than one position."""
        parts = enumerate(zip(self.cut(variable), variable.shape, strict=True))
        return {number: size for number, (part, size) in parts if isinstance(part, slice) and size != 1}


def axes_of(variable: Variable) -> list[str]:
    return [axis or f"axis{number}" for number, axis in enumerate(variable.axes, start=1)]


def choose(path: Path, name: str, written: Sequence[str], timed: Collection[str]) -> Choice:
    """From the values of --select. It refuses a choice that leaves more than one series, and lists what is left."""
    contents = contents_of(path)
    variable = contents.variables[name]
    arrays = (*contents.variables.values(), *contents.texts.values())
    sizes = {axis: size for one in arrays for axis, size in zip(one.axes, one.shape, strict=True)}
    ragged = _ragged(contents, variable)
    own = dict(zip(axes_of(variable), variable.shape, strict=True)) | {axis: sizes[axis] for axis in ragged}
    sizes = own | {axis: size for axis, size in sizes.items() if axis and axis not in own}
    matches: dict[str, Indices] = {}
    for key, label in _pairs(written):
        axis, labels = _axis_named(path, key, sizes, own)
        found = _positions(path, axis, sizes[axis], labels, key, label)
        matches[axis] = np.intersect1d(matches.get(axis, found), found)
    for axis, found in matches.items():
        if len(found) != 1:
            raise InputError(
                f"{path}: --select fits {len(found)} positions of {short(axis)}, and must fit one. "
                f"{_choices(path, axis, sizes[axis])}."
            )
    positions = {axis: int(found[0]) for axis, found in matches.items()}
    left = [axis for axis, size in own.items() if size > 1 and axis not in positions]
    if len(left) > 1:
        along = max(left, key=lambda axis: (axis not in ragged, axis in timed, own[axis]))
        others = [axis for axis in left if axis != along]
        raise InputError(
            f"{path}: {name} has the axes {', '.join(f'{short(axis)} ({own[axis]:,})' for axis in left)}, so it is not "
            f"one series. Choose one, as in {' '.join(f'--select {_example(path, axis)}' for axis in others)}. "
            f"{'. '.join(_choices(path, axis, own[axis]) for axis in others)}."
        )
    described = ", ".join(_position_in_words(path, axis, position) for axis, position in positions.items())
    rows = next((_rows(path, ragged[axis], positions[axis]) for axis in ragged if axis in positions), None)
    return Choice(positions, variable.shape, described, rows)


def _pairs(written: Sequence[str]) -> list[tuple[str, str]]:
    pairs = []
    for item in (item for whole in written for item in re.split(r",(?=[^,=]+=)", whole)):
        key, equals, label = (part.strip() for part in item.partition("="))
        if not (key and equals and label):
            raise InputError(f"--select is {item!r}; give an axis and a label or a position: station=120, level=#2.")
        pairs.append((key, label))
    return pairs


def _axis_named(path: Path, key: str, sizes: Mapping[str, int], own: Mapping[str, int]) -> tuple[str, list[str]]:
    """The axis that `key` names or labels, and the variables in which to look for a label."""
    for form in (str, str.lower):
        for axis in sizes:
            labels = _labelling(contents_of(path), axis)
            if form(key) in (form(axis), form(short(axis))):
                return axis, _identifying(contents_of(path), axis)
            if named := [name for name in labels if form(key) in (form(name), form(short(name)))]:
                return axis, named[:1]
    raise InputError(f"{path} has no axis {key!r} to select on. The series has: {', '.join(map(short, own))}.")


def _labelling(contents: Contents, axis: str) -> list[str]:
    return [name for name, found in {**contents.variables, **contents.texts}.items() if found.axes == (axis,)]


def _identifying(contents: Contents, axis: str) -> list[str]:
    """The variables that name its positions: its coordinate, what CF marks as an identifier, and texts."""
    everything = {**contents.variables, **contents.texts}

    def rank(name: str) -> int:
        kinds = [short(name) == short(axis), "cf_role" in everything[name].attributes, name in contents.texts]
        return kinds.index(True) if any(kinds) else -1

    return sorted((name for name in _labelling(contents, axis) if rank(name) >= 0), key=rank)


def _positions(path: Path, axis: str, size: int, labels: Sequence[str], key: str, label: str) -> Indices:
    if (counted := re.fullmatch(r"#(\d{1,18})", label)) and 1 <= int(counted[1]) <= size:
        return np.array([int(counted[1]) - 1])
    for name in labels:
        if len(found := _matching(path, name, label)):
            return found
    raise InputError(f"{path} has no {key} {label!r}.{_nearest(path, labels, label)} {_choices(path, axis, size)}.")


def _matching(path: Path, name: str, label: str) -> Indices:
    if name in contents_of(path).texts:
        texts = read_labels(path, name)
        exact = np.flatnonzero([text == label for text in texts])
        return exact if len(exact) else np.flatnonzero([text.casefold() == label.casefold() for text in texts])
    values, number = read_variable(path, name), _number(label)
    if np.any(values == number) or not np.any(values % 1 > 0):
        return np.flatnonzero(values == number)
    return np.flatnonzero(np.abs(values - number) <= _SINGLE_PRECISION * abs(number))


def _number(label: str) -> float:
    try:
        return float(label.replace("−", "-").replace(",", "."))
    except ValueError:
        return np.nan


def _nearest(path: Path, labels: Sequence[str], label: str) -> str:
    if not labels or labels[0] not in contents_of(path).variables:
        return ""
    values = read_variable(path, labels[0])
    distances = np.abs(values - _number(label))
    return f" The nearest is {_shown(values[np.nanargmin(distances)])}." if np.isfinite(distances).any() else ""


def _labels(path: Path, name: str, part: slice) -> list[str]:
    if name in contents_of(path).texts:
        return read_labels(path, name, (part,))
    return [_shown(value) for value in read_variable(path, name, (part,)).tolist()]


def _shown(value: float) -> str:
    return f"{value:.0f}" if value % 1 == 0 else f"{value:.8g}"


def _choices(path: Path, axis: str, size: int) -> str:
    contents, listed = contents_of(path), []
    for name in _identifying(contents, axis) or _labelling(contents, axis)[:3]:
        labels = _labels(path, name, slice(min(size, _SHOWN)))
        if size > _SHOWN:
            labels[-2:] = ["…", *_labels(path, name, slice(size - 1, size))]
        listed.append(f"{short(name)} is one of {', '.join(labels)}; ")
    return f"The choices: {''.join(listed)}by position, {short(axis)} is #1 to #{size}"


def _example(path: Path, axis: str) -> str:
    labels = [_labels(path, name, slice(1))[0] for name in _identifying(contents_of(path), axis)]
    return f"{short(axis)}={next((label for label in labels if re.fullmatch(r'[-+.0-9A-Za-z_]+', label)), '#1')}"


def _position_in_words(path: Path, axis: str, position: int) -> str:
    labels = [_labels(path, name, slice(position, position + 1))[0] for name in _identifying(contents_of(path), axis)]
    return f"{short(axis)} #{position + 1}" + (f" ({', '.join(labels)})" if labels else "")


def _ragged(contents: Contents, variable: Variable) -> dict[str, str]:
    """In CF's ragged arrays, all stations share one axis. Their own axis, and the variable that tells them apart."""
    for name, found in contents.variables.items() if len(variable.axes) == 1 else ():
        if len(found.axes) == 1 and found.attributes.get("sample_dimension") == short(variable.axes[0]):
            return {found.axes[0]: name}
        if found.axes == variable.axes and (stations := found.attributes.get("instance_dimension")):
            arrays = (*contents.variables.values(), *contents.texts.values())
            return {axis: name for one in arrays for axis in one.axes if short(axis) == stations}
    return {}


def _rows(path: Path, name: str, station: int) -> Indices:
    values = read_variable(path, name)
    if "instance_dimension" in contents_of(path).variables[name].attributes:
        return np.flatnonzero(values == station)
    counts = np.nan_to_num(values[: station + 1])
    contents = contents_of(path)
    shared = contents.variables[name].attributes["sample_dimension"]
    room = next(one.shape[0] for one in contents.variables.values() if tuple(map(short, one.axes)) == (shared,))
    if counts.min() < 0 or counts.sum() > room:
        raise InputError(f"{path}: {name} counts more samples than there are. Export the file again.")
    return np.arange(int(counts[:-1].sum()), int(counts.sum()))
