"""The series in an HDF5 or NetCDF file, and the times that the file states for them."""

import math
import re
from pathlib import Path

import numpy as np
from attrs import evolve

from microscope_core.errors import InputError
from microscope_core.io.files.containers import Attribute, Contents, contents_of, read_variable, time_units
from microscope_core.io.tables.calendars import MEAN_MONTH, month_starts
from microscope_core.io.tables.table import Datasets, Table
from microscope_core.io.tables.times import SECONDS_IN, Times, from_numbers
from microscope_core.io.tables.written_dates import moment_of, seconds_since_1970

# As GWOSC, GWpy, PyCBC, ObsPy and others name them; compared in lower case, without underscores or spaces.
_STEPS = ("xspacing", "dx", "dt", "deltat", "delta", "sampleinterval", "samplinginterval", "samplingperiod", "timestep")
_RATES = ("fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency", "sampleratehz", "rate")
_STEP_UNITS = ("xunits", "xunit", "timeunits", "timeunit")
_TIME_NAME = re.compile(r"(.*/)?(t|times?|timestamps?|valid_time)", re.IGNORECASE)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def read_datasets(path: Path, wanted: str | None) -> Table:
    """The dataset that is `wanted`, or the file's only long one, and then all others of its length."""
    contents = contents_of(path)
    lengths = {name: math.prod(found.shape) for name, found in contents.variables.items()}
    series = [name for name, found in contents.variables.items() if lengths[name] == max(found.shape, default=0) > 1]
    if wanted is None:
        measured = [name for name in series if not _is_axis(name, contents)]
        chosen = [name for name in measured if lengths[name] == max(map(lengths.__getitem__, measured))]
    else:
        short = [name for name in contents.variables if name.rpartition("/")[2].lower() == wanted.strip().lower()]
        chosen = [found] if (found := contents.find(wanted)) else short
    if len(chosen) != 1:
        fault = "say which series to use with --y" if wanted is None else f"it has no single dataset named {wanted!r}"
        raise InputError(f"{path}: {fault}. Its numeric series: {', '.join(series) or 'none'}.")
    if chosen[0] not in series:
        shape = contents.variables[chosen[0]].shape
        raise InputError(f"{path}: {chosen[0]} has shape {shape}, so it is not one series. Save the one that you want.")
    names = [chosen[0], *(name for name in series if name != chosen[0] and lengths[name] == lengths[chosen[0]])]
    aliases = tuple(f"{name}\n/{name}\n{name.rpartition('/')[2]}" for name in names)
    return Table(path, aliases, Datasets(tuple(names), lengths[chosen[0]]))


def stated_times(table: Table, column: int | None = None) -> Times | None:
    """From that column's units; or else from the first dataset's time axis, or its rate. None if there are none."""
    assert isinstance(table.content, Datasets)
    contents, names = contents_of(table.path), table.content.names
    if column is not None:
        return _from_axis(table.path, contents, names[column])
    labels = [name for name in contents.variables[names[0]].dimensions if name in names[1:]]
    labels += sorted(
        (name for name in names[1:] if _TIME_NAME.fullmatch(name)),
        key=lambda name: name.rpartition("/")[0] != names[0].rpartition("/")[0],
    )
    if labels and (times := _from_axis(table.path, contents, labels[0])):
        return times
    if not labels:
        return _from_rate(table.path, contents, names[0], table.content.length)
    times = from_numbers(read_variable(table.path, labels[0]).ravel(), None, lambda _: f"{table.path}, {labels[0]}")
    return evolve(times, how=f"{labels[0]}, as {times.how}")


def _is_axis(name: str, contents: Contents) -> bool:
    return bool(_TIME_NAME.fullmatch(name)) or any(name in found.dimensions for found in contents.variables.values())


def _from_axis(path: Path, contents: Contents, name: str) -> Times | None:
    attributes = contents.variables[name].attributes
    units = str(attributes.get("units", attributes.get("unit", "")))
    by_calendar = re.fullmatch(r"(month|year)s?(?: since (.*))?", units.strip(), re.IGNORECASE)
    if by_calendar:
        scale, epoch = MEAN_MONTH if by_calendar[1].lower() == "month" else SECONDS_IN["yr"], by_calendar[2]
    elif found := time_units(units):
        scale, epoch = found
    else:
        return None
    values, how = read_variable(path, name).ravel(), f"{name}, in {units}"
    start = _epoch(epoch) if str(attributes.get("calendar", "standard")).lower() in _REAL_CALENDARS else None
    if start is None:
        return Times(values * scale, scale, how=how)
    if scale == MEAN_MONTH and np.isfinite(values).all():
        months = np.datetime64(int(start), "s").astype("datetime64[M]").astype(float) + values
        lengths = month_starts(np.floor(months) + 1) - month_starts(np.floor(months))
        return Times(month_starts(np.floor(months)) + months % 1 * lengths, 1.0, True, how)
    return Times(start + values * scale, 1.0, True, how)


def _epoch(written: str | None) -> float | None:
    """None for none, and for one before the Gregorian calendar: the steps are still right."""
    padded = re.sub(r"(?<=:)(\d)(?!\d)", r"0\1", written or "")
    try:
        moment = moment_of(re.sub(r" (?=[-+]\d)", "", padded))[0]
    except ValueError:
        return None
    return seconds_since_1970(moment) if moment.year > 1582 else None


def _from_rate(path: Path, contents: Contents, name: str, length: int) -> Times | None:
    group = name.rpartition("/")[0]
    scalars: dict[str, Attribute] = {
        other.rpartition("/")[2]: float(read_variable(path, other).item())
        for other, found in contents.variables.items()
        if math.prod(found.shape) == 1 and other.rpartition("/")[0] in (group, "")
    }
    for stated in (contents.variables[name].attributes, contents.groups.get(group, {}), contents.attributes, scalars):
        plain = {re.sub("[_ ]", "", key).lower(): (key, value) for key, value in stated.items()}
        unit = next((plain[key][1] for key in _STEP_UNITS if key in plain), "s")
        for key, value in (plain[key] for key in (*_STEPS, *_RATES) if key in plain):
            if isinstance(value, float) and 0 < value < math.inf and (found := time_units(unit)):
                step = value * found[0] if re.sub("[_ ]", "", key).lower() in _STEPS else 1 / value
                return Times(step * np.arange(length), 1.0, how=f"seconds, by the file's {key} of {value:.9g}")
    return None
