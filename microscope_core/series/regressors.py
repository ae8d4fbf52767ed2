"""The design matrix that `microscope fit` builds from a table and its flags."""

import math
import re
from collections.abc import Sequence

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats, check_size
from microscope_core.errors import InputError
from microscope_core.io.tables.sampling import SampledTable
from microscope_core.io.tables.times import SECONDS_IN

_HIGHEST_DEGREE = 30


@frozen(eq=False)
class Regressor:
    """`unit` is that of its parameter, with [name] standing for the unit of a column."""

    name: str
    unit: str
    values: Floats


def regressors(
    sampled: SampledTable,
    y: str,
    columns: Sequence[str],
    frequencies: Sequence[str],
    trend: int | None,
    steps: Sequence[str],
) -> list[Regressor]:
    """Exactly the terms asked for. Time counts from the first sample."""
    if trend is not None and trend > _HIGHEST_DEGREE:
        raise InputError(f"--trend is {trend}; give a degree from 0 to {_HIGHEST_DEGREE}.")
    powers = range(0 if trend is None else trend + 1)
    if not (count := len(columns) + 2 * len(frequencies) + len(powers) + len(steps)):
        raise InputError("There is nothing to fit. Give --regressor, --frequency, --trend or --step.")
    check_size(sampled.grid.size, "The design", count)
    table, times = sampled.table, sampled.times.values
    elapsed = times - times[0]
    found = [
        Regressor(table.name(index), f"[{y}]/[{table.name(index)}]", sampled.column(index))
        for index in map(table.find, columns)
    ]
    for written in frequencies:
        phase = 2 * np.pi * _frequency(written, sampled) * elapsed
        found += [Regressor(f"{wave.__name__}_{written}", f"[{y}]", wave(phase)) for wave in (np.cos, np.sin)]
    for power in powers:
        per = "" if power == 0 else f"/{sampled.time_unit}" + (f"^{power}" if power > 1 else "")
        found.append(Regressor(f"trend_{power}", f"[{y}]{per}", elapsed**power))
    for written in steps:
        found.append(Regressor(f"step_{written}", f"[{y}]", (times > sampled.times.moment(written)).astype(float)))
    names = [regressor.name for regressor in found]
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{', '.join(sorted(twice))} is given twice, and duplicates cannot be told apart. Remove one.")
    return found


def _frequency(written: str, sampled: SampledTable) -> float:
    """F, or 1/PERIOD with an optional unit, as in 1/365.25d."""
    period = re.fullmatch(rf"\s*1\s*/(.+?)\s*({'|'.join(SECONDS_IN)})?\s*", written)
    if period and period[2] and sampled.times.scale is None:
        raise InputError(f"--frequency {written} has a unit, but the times have none. Give --time-unit or --fs.")
    try:
        frequency = 1 / (float(period[1]) * SECONDS_IN.get(period[2], 1.0)) if period else float(written)
    except (ValueError, ZeroDivisionError):
        frequency = math.nan
    if not 0 < frequency < math.inf:
        raise InputError(f"--frequency is {written!r}; give a positive number, or a period such as 1/365.25d.")
    if frequency >= sampled.fs / 2 * (1 - 1e-9):
        unit = "Hz" if sampled.times.scale else "cycles per time unit"
        raise InputError(
            f"--frequency {written} is at or above the Nyquist frequency of {sampled.table.path}, "
            f"{sampled.fs / 2:.6g} {unit}, and would be aliased. Check its unit; a period is written 1/12.42h."
        )
    return frequency
