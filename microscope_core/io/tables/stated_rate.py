"""Finds the time between samples that a NetCDF or HDF5 file states in an attribute, or in a variable of one number.

`datasets.py` uses this for a series that has no time variable. The search goes through the attributes of the series'
dataset, of the groups that hold it and of the file. Last come the variables of a single number, in the dataset's group
or at the file's root.
"""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from microscope_core.io.files.containers import read_variable
from microscope_core.io.files.contents import Attribute, Contents, base_name, group_of
from microscope_core.times.cf_calendars import GREGORIAN
from microscope_core.times.cf_times import seconds_per_unit, time_units, units_of
from microscope_core.times.time_axis import Times

# The attributes that give the time between samples, as GWOSC, GWpy, PyCBC, ObsPy and others name them. These names, and
# those of the next constants, are in the form that `_normalise_key` returns.
_STEP_KEYS = (
    *("xspacing", "dx", "dt", "deltat", "delta"),
    *("sampleinterval", "samplinginterval", "samplingperiod", "timestep"),
)
# The attributes that give the sampling rate.
_RATE_KEYS = ("fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency", "sampleratehz", "rate")
# These give the step along the x axis, which is time for one series but a distance on a model's grid.
_X_STEP_KEYS = ("xspacing", "dx")
# Their counterparts along further axes, which show that the file holds such a grid.
_GRID_KEYS = ("dy", "dz", "yspacing")
# The attributes that give the unit of any step along the x axis, and of any step in time.
_X_UNIT_KEYS = ("xunits", "xunit")
_TIME_UNIT_KEYS = ("timeunits", "timeunit")
# The hertz in each unit of frequency, in lower case. A rate of "mHz" is told from "MHz" by its case.
_HERTZ_IN = {"hz": 1.0, "hertz": 1.0, "sps": 1.0, "khz": 1e3, "ghz": 1e9}
# Matches a rate in samples for each unit of time, and captures that unit: "1/min", "samples per day", "s-1".
_PER_UNIT = re.compile(r"(?:1|samples?)?\s*(?:/|per\s)\s*(\w+)|(\w+?)\s*(?:\^|\*\*)?-1", re.IGNORECASE)
# Matches a number with its unit, as text: "10 minutes", "2.5kHz".
_NUMBER_WITH_UNIT = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?)\s*(\D.*)", re.IGNORECASE)


def times_from_rate(path: Path, contents: Contents, name: str, length: int) -> Times | None:
    """Return `length` times in seconds from 0, at the step or the rate stated for the dataset `name`, or else None."""
    variable = contents.variables[name]
    sources = (variable.attributes, *variable.group_attributes, contents.attributes, _scalars(path, contents, name))
    for attributes in sources:
        for spelling, value, unit, step in _stated_steps(attributes, are_its_own=attributes is variable.attributes):
            how = f"seconds, by the file's {spelling} of {value:.9g} {unit}".strip()
            notice = f"The file describes a model's grid, so {spelling} may be the model's step, and not the output's."
            is_of_model = _normalise_key(spelling) == "dt" and any(_normalise_key(k) in _GRID_KEYS for k in attributes)
            return Times(step * np.arange(length), 1.0, how=how, notices=(notice,) if is_of_model else ())
    return None


def _scalars(path: Path, contents: Contents, name: str) -> dict[str, Attribute]:
    """Return the variables of one number that may give the step of the dataset `name`, as if they were attributes."""
    groups = {"", *map(group_of, (name, *contents.variables[name].links))}
    scalars: dict[str, Attribute] = {}
    for other, variable in contents.variables.items():
        key = base_name(other)
        is_relevant = _normalise_key(key) in (*_STEP_KEYS, *_RATE_KEYS, *_GRID_KEYS)
        if math.prod(variable.shape) == 1 and group_of(other) in groups and is_relevant:
            scalars[key] = float(read_variable(path, other).item())
            scalars[f"{key}_units"] = units_of(variable.attributes)
    return scalars


def _stated_steps(attributes: Mapping[str, Attribute], *, are_its_own: bool) -> Iterator[tuple[str, float, str, float]]:
    """Yield the name, the value, the unit and the step in seconds of each attribute that gives a step in time.

    are_its_own: the attributes are those of the series' dataset, and not of a group or of the file.
    """
    spellings = {_normalise_key(spelling): spelling for spelling in attributes}
    values = {key: attributes[spelling] for key, spelling in spellings.items()}
    for key in (*_STEP_KEYS, *_RATE_KEYS):
        value = values.get(key)
        shared_keys: tuple[str, ...] = () if key in _RATE_KEYS else (*_X_UNIT_KEYS, *_TIME_UNIT_KEYS)
        if key == "dx" and not are_its_own:
            shared_keys = _X_UNIT_KEYS
        unit = next((str(values[one]) for one in (f"{key}units", f"{key}unit", *shared_keys) if values.get(one)), "")
        if isinstance(value, str) and (match := _NUMBER_WITH_UNIT.fullmatch(value)):
            value, unit = float(match[1]), match[2]
        is_on_grid = key in _X_STEP_KEYS and any(one in values for one in _GRID_KEYS)
        may_be_distance = is_on_grid or (key == "dx" and not are_its_own)
        if not (isinstance(value, float) and 0 < value < math.inf) or (may_be_distance and not unit):
            continue
        # The unit of a rate is converted to the time that its reciprocal stands for.
        seconds = _seconds_of_rate_unit(unit or "Hz") if key in _RATE_KEYS else _seconds_in(unit or "s")
        if seconds is not None:
            yield spellings[key], value, unit, seconds / value if key in _RATE_KEYS else seconds * value


def _seconds_in(unit: str) -> float | None:
    """Return the length of a unit of time in seconds, or None if it is not one."""
    parsed = time_units(unit)
    return None if parsed is None else seconds_per_unit(parsed, GREGORIAN)


def _seconds_of_rate_unit(unit: str) -> float | None:
    """Return the seconds between samples at a rate of one such unit, or None if it is not a unit of frequency."""
    if unit.lower() == "mhz":
        return 1e3 if unit.startswith("m") else 1e-6
    if unit.lower() in _HERTZ_IN:
        return 1 / _HERTZ_IN[unit.lower()]
    match = _PER_UNIT.fullmatch(unit)
    return _seconds_in(match[1] or match[2]) if match else None


def _normalise_key(key: str) -> str:
    """Return an attribute's name in lower case and without underscores or spaces, as "samplerate" for "Sample_Rate"."""
    return key.replace("_", "").replace(" ", "").lower()
