"""Converts times and frequencies that carry their own unit, as astropy's do, to plain seconds and hertz.

No such library is imported. An object is recognised by its attributes: astropy's `Quantity` and table columns have a
`unit`, pint's quantities have `units`, and astropy's `Time` and `TimeDelta` have a Julian date in two parts.
"""

from typing import Any

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError


def seconds_of(times: Any) -> Floats | None:
    """Return times that carry a unit in seconds, or None if they carry none. Dates count from the first known one."""
    if hasattr(times, "jd1") and hasattr(times, "jd2"):
        # The parts are subtracted separately, which keeps their precision, and the times stay on their own scale. Only
        # UTC must be left, since its days differ in length.
        steady = times.tai if times.scale == "utc" else times
        days, fractions = (_plain(part) for part in (steady.jd1, steady.jd2))
        first = np.argmax(np.isfinite(days + fractions))
        return np.asarray(86_400.0 * ((days - days.flat[first]) + (fractions - fractions.flat[first])))
    if isinstance(times, list | tuple) and times and hasattr(times[0], "jd1"):
        return seconds_of(type(times[0])(times))
    return _in_unit(times, "s", "times")


def in_hertz(frequencies: Any, name: str) -> Any:
    """Return a rate or some frequencies in Hz if they carry a unit, and otherwise unchanged. `name` is for messages."""
    converted = _in_unit(frequencies, "Hz", name)
    return frequencies if converted is None else converted[()]


def _in_unit(values: Any, unit: str, name: str) -> Floats | None:
    """Return values that carry a unit as plain numbers in `unit`, or None if they carry none."""
    if isinstance(values, list | tuple):
        has_units = bool(values) and _unit_of(values[0]) is not None
        return np.array([_in_unit(value, unit, name) for value in values], float) if has_units else None
    own_unit = _unit_of(values)
    if own_unit is None:
        return None
    try:
        converted = values.to(unit)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"The unit of {name} is {own_unit}, which cannot be converted to {unit}.") from error
    numbers = _plain(converted.magnitude if hasattr(converted, "magnitude") else converted.value)
    # A table's masked column loses its mask in the conversion.
    return np.where(getattr(values, "mask", False), np.nan, numbers)


def _unit_of(values: Any) -> str | None:
    """Return the name of the unit that an object carries, or None if it has none or is a pure number."""
    if not callable(getattr(type(values), "to", None)):  # pandas' dates have a `unit` too, which is their resolution
        return None
    unit = getattr(values, "unit", None) or getattr(values, "units", None)
    return None if unit is None or str(unit) in ("", "dimensionless") else str(unit)


def _plain(values: Any) -> Floats:
    """Return an array of floats, with NaN where `values` are masked."""
    return np.where(getattr(values, "mask", False), np.nan, np.asarray(values, float))
