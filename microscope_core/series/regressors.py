"""The design matrix that `microscope fit` builds from a table and its flags."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats, check_size
from microscope_core.errors import InputError
from microscope_core.io.tables.joined import JoinedTables
from microscope_core.io.tables.sampling import Column, SampledTable
from microscope_core.series.observations import Observations
from microscope_core.times.time_axis import SECONDS_IN

Sampled = SampledTable | JoinedTables

_HIGHEST_DEGREE = 30


@frozen(eq=False)
class Regressor:
    """`unit` is that of its parameter, with [name] standing for the unit of a column."""

    name: str
    unit: str
    values: Floats
    kind: Literal["column", "cos", "sin", "trend", "step"]
    column: Column | None = None


def regressors(
    sampled: Sampled,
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
    timeline = sampled.timeline
    if frequencies or steps or trend:
        sampled.require_clock("a frequency, a trend or a step")
    check_size(timeline.grid.size, "The design", len(columns) + 2 * len(frequencies) + len(powers) + len(steps))
    times = timeline.times.values
    elapsed = times - times[0]
    found = [
        Regressor(column.name, f"[{y}]/[{column.name}]", column.values, "column", column)
        for column in map(sampled.column, columns)
    ]
    for written in frequencies:
        phase = 2 * np.pi * frequency_of(written, sampled) * elapsed
        found.append(Regressor(f"cos_{written}", f"[{y}]", np.cos(phase), "cos"))
        found.append(Regressor(f"sin_{written}", f"[{y}]", np.sin(phase), "sin"))
    for power in powers:
        per = "" if power == 0 else f"/{timeline.time_unit}" + (f"^{power}" if power > 1 else "")
        found.append(Regressor(f"trend_{power}", f"[{y}]{per}", elapsed**power, "trend"))
    for written in steps:
        after = times > timeline.times.moment(written)
        found.append(Regressor(f"step_{written}", f"[{y}]", after.astype(float), "step"))
    names = [regressor.name for regressor in found]
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{', '.join(sorted(twice))} is given twice, and duplicates cannot be told apart. Remove one.")
    return found


def observations_from(
    sampled: Sampled, series: Column, terms: Sequence[Regressor], sigma: Column | None = None
) -> Observations:
    design = np.array([term.values for term in terms]).T.reshape(len(series.values), len(terms))
    columns = [series, *(term.column for term in terms if term.column), *([sigma] if sigma else [])]
    notices = (*sampled.timeline.times.notices, *(notice for column in columns for notice in column.notices))
    return Observations(
        series.values,
        design,
        tuple(term.name for term in terms),
        sampled.timeline,
        notices,
        sigma.values if sigma else None,
    )


def written_frequency(written: str, flag: str, timed: bool, seconds_in: Mapping[str, float] = SECONDS_IN) -> float:
    """F, or 1/PERIOD with an optional unit, as in 1/365.25d. timed: the times have a unit too."""
    period = re.fullmatch(rf"\s*1\s*/(.+?)\s*({'|'.join(SECONDS_IN)})?\s*", written)
    if period and period[2] and not timed:
        raise InputError(f"{flag} {written} has a unit, but the times have none. Give --time-unit or --fs.")
    try:
        frequency = 1 / (float(period[1]) * seconds_in.get(period[2], 1.0)) if period else float(written)
    except (ValueError, ZeroDivisionError):
        frequency = math.nan
    if not (0 < frequency < math.inf or (frequency == 0 and flag == "--lowest")):
        raise InputError(f"{flag} is {written!r}; give a positive number, or a period such as 1/365.25d.")
    return frequency


def frequency_of(written: str, sampled: Sampled) -> float:
    times = sampled.timeline.times
    frequency = written_frequency(written, "--frequency", times.scale is not None, times.seconds_in)
    if frequency >= sampled.timeline.highest_frequency * (1 - 1e-9):
        unit = "Hz" if times.scale else "cycles per time unit"
        raise InputError(
            f"--frequency {written} is at or above the Nyquist frequency of {sampled.source}, "
            f"{sampled.timeline.fs / 2:.6g} {unit}, and would be aliased. Check its unit; a period is written 1/12.42h."
        )
    return frequency
