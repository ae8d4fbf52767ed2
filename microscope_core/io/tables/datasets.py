"""The series in an HDF5 or NetCDF file, and the times that the file states for them."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import check_size
from microscope_core.errors import InputError
from microscope_core.io.files.containers import contents_of, read_variable
from microscope_core.io.files.contents import Attribute, Contents, group_of, short
from microscope_core.io.tables.choosing import choose
from microscope_core.io.tables.table import Datasets, Table
from microscope_core.times.cf_calendars import GREGORIAN
from microscope_core.times.cf_times import TIME_NAME, calendar_of, cf_times, counts_from_a_date, time_units, units_of
from microscope_core.times.time_axis import Times, from_numbers

# As GWOSC, GWpy, PyCBC, ObsPy and others name them; compared in lower case, without underscores or spaces.
_STEPS = ("xspacing", "dx", "dt", "deltat", "delta", "sampleinterval", "samplinginterval", "samplingperiod", "timestep")
_RATES = ("fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency", "sampleratehz", "rate")
_STEP_UNITS = ("xunits", "xunit", "timeunits", "timeunit")
# The attributes by which CF names the variables that only describe another.
_DESCRIBING = ("coordinates", "bounds", "climatology")


def read_datasets(path: Path, wanted: str | None, select: Sequence[str] = ()) -> Table:
    """The dataset that is `wanted`, or the file's only long one, and then all others of its length."""
    contents = contents_of(path)
    name = _named(path, contents, wanted, selecting=bool(select))
    variable, timed = contents.variables[name], _time_axes(contents)
    check_size(max(variable.shape, default=1), f"{path}, {name}")
    choice = choose(path, name, select, timed)
    lengths = {other: [*choice.free_axes(found).values()] for other, found in contents.variables.items()}
    if not any(lengths[name]):
        shape = variable.shape
        raise InputError(f"{path}: {name} has shape {shape}, which leaves no series. Check --y and --select.")
    names = [name, *(other for other in lengths if other != name and lengths[other] == lengths[name])]
    forms = ([one, *contents.variables[one].links] for one in names)
    aliases = tuple("\n".join(f"{form}\n/{form}\n{short(form)}" for form in own) for own in forms)
    cuts = tuple(choice.cut(contents.variables[one]) for one in names)
    length = lengths[name][0] if choice.rows is None else len(choice.rows)
    return Table(path, aliases, Datasets(tuple(names), length, cuts, choice.rows, choice.described))


def stated_times(table: Table, column: int | None = None) -> Times | None:
    """From that column's units; or else from the first dataset's time axis, or its rate. None if there are none."""
    assert isinstance(table.content, Datasets)
    contents, names = contents_of(table.path), table.content.names
    if (name := _time_variable(contents, names) if column is None else names[column]) is None:
        return _from_rate(table.path, contents, names[0], table.content.length)
    values = table.numbers(names.index(name))
    if (times := cf_times(values, contents.variables[name].attributes, name)) or column is not None:
        return times
    times = from_numbers(values, None, lambda _: f"{table.path}, {name}")
    return evolve(times, how=f"{name}, as {times.how}")


def stated_calendar(table: Table, column: int) -> str:
    assert isinstance(table.content, Datasets)
    return calendar_of(contents_of(table.path).variables[table.content.names[column]].attributes) or GREGORIAN


def _named(path: Path, contents: Contents, wanted: str | None, *, selecting: bool) -> str:
    arrays = {name: found for name, found in contents.variables.items() if math.prod(found.shape) > 1}
    if wanted is None:
        chosen = _measured(contents, list(arrays), selecting=selecting)
    elif found := contents.find(wanted):
        chosen = [found]
    else:
        bare = wanted.strip().lower()
        chosen = [n for n, one in contents.variables.items() if bare in (short(f).lower() for f in (n, *one.links))]
    if len(chosen) != 1:
        fault = "say which series to use with --y" if wanted is None else f"it has no single dataset named {wanted!r}"
        raise InputError(f"{path}: {fault}. Its numeric series: {', '.join(arrays) or 'none'}.{contents.why_unread()}")
    return chosen[0]


def _measured(contents: Contents, names: Sequence[str], *, selecting: bool) -> list[str]:
    """The likeliest: along a time axis, then with other axes only if there is a selection, then the longest."""
    variables, timed = contents.variables, _time_axes(contents)
    labels = {label for found in variables.values() for label in found.dimensions}
    described = {
        word for one in variables.values() for key in _DESCRIBING for word in str(one.attributes.get(key, "")).split()
    }

    def likelihood(name: str) -> tuple[bool, bool, bool, int]:
        found = variables[name]
        is_series = math.prod(found.shape) == max(found.shape)
        lies_apart = all(found.axes) and not timed & set(found.axes)
        return short(name) not in described, not lies_apart, is_series != selecting, max(found.shape)

    ranks = {name: likelihood(name) for name in names if name not in labels and not _is_time(contents, name)}
    best = max(ranks.values(), default=None)
    return [name for name, rank in ranks.items() if rank == best]


def _is_time(contents: Contents, name: str) -> bool:
    """By its name or its role. Units alone do not tell: the date of each day's maximum has them too."""
    found = contents.variables[name]
    by_role = found.attributes.get("standard_name") == "time" or found.attributes.get("axis") == "T"
    if by_role or any(map(TIME_NAME.fullmatch, (name, *found.links))):
        return True
    listed = (word for one in contents.variables.values() for word in str(one.attributes.get("coordinates")).split())
    return counts_from_a_date(found.attributes) and (name in found.dimensions or short(name) in listed)


def _time_axes(contents: Contents) -> set[str]:
    named = {axis for found in contents.variables.values() for axis in found.axes if TIME_NAME.fullmatch(axis)}
    times = (found for name, found in contents.variables.items() if found.axes and _is_time(contents, name))
    return (named | {found.axes[-1] for found in times}) - {""}


def _time_variable(contents: Contents, names: Sequence[str]) -> str | None:
    """Of the datasets as long as the first, the one that dates it."""
    series = contents.variables[names[0]]
    groups = {group_of(name) for name in (names[0], *series.links)}

    def likelihood(name: str) -> tuple[bool, ...]:
        found = contents.variables[name]
        is_coordinate, is_time = name in series.dimensions, _is_time(contents, name)
        along = not (all(found.axes) and all(series.axes)) or bool(set(found.axes) & set(series.axes))
        in_time_units = time_units(units_of(found.attributes)) is not None
        only_dated = along and all(found.axes) and counts_from_a_date(found.attributes)
        return (
            is_coordinate or is_time or only_dated,
            is_coordinate and (is_time or in_time_units),
            along and is_time,
            only_dated,
            is_coordinate,
            any(group_of(own) in groups for own in (name, *found.links)),
            bool(TIME_NAME.fullmatch(name)),
        )

    best = max(names[1:], key=likelihood, default=None)
    return best if best and likelihood(best)[0] else None


def _from_rate(path: Path, contents: Contents, name: str, length: int) -> Times | None:
    variable = contents.variables[name]
    groups = {"", *map(group_of, (name, *variable.links))}
    scalars: dict[str, Attribute] = {
        short(other): float(read_variable(path, other).item())
        for other, found in contents.variables.items()
        if math.prod(found.shape) == 1 and group_of(other) in groups and _folded(short(other)) in (*_STEPS, *_RATES)
    }
    for stated in (variable.attributes, *variable.around, contents.attributes, scalars):
        plain = {_folded(key): (key, value) for key, value in stated.items()}
        unit = time_units(next((plain[key][1] for key in _STEP_UNITS if key in plain), "s"))
        for key, value in (plain[key] for key in (*_STEPS, *_RATES) if key in plain):
            if isinstance(value, float) and 0 < value < math.inf and unit and unit.seconds:
                step = value * unit.seconds if _folded(key) in _STEPS else 1 / value
                return Times(step * np.arange(length), 1.0, how=f"seconds, by the file's {key} of {value:.9g}")
    return None


def _folded(key: str) -> str:
    return re.sub("[_ ]", "", key).lower()
