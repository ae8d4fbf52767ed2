"""Builds the design matrix of `microscope fit` and `microscope scan` from a table and the command's flags.

A regressor is one column of the design matrix: a column of the table, a cosine or a sine, a power of time, or a step.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats, check_size
from microscope_core.errors import InputError
from microscope_core.io.tables.joined_tables import JoinedTables
from microscope_core.io.tables.sampling import Column, SampledTable
from microscope_core.series.observations import Observations
from microscope_core.times.time_axis import SECONDS_IN

# One file's table, or several files' tables, with the rows placed on a timeline.
SampledInput = SampledTable | JoinedTables

# The highest degree that --trend accepts. High powers of time are nearly collinear, and can overflow.
_MAX_TREND_DEGREE = 30


@frozen(eq=False)
class Regressor:
    """One column of the design matrix.

    name: the name of its fitted coefficient, such as "cos_0.05" or "trend_1".
    unit: the unit of that coefficient, in which [name] stands for the unit of the table's column of that name.
    values: one value for each point of the timeline.
    kind: which sort of term it is.
    column: the table's column that it was read from, if its kind is "column".
    """

    name: str
    unit: str
    values: Floats
    kind: Literal["column", "cos", "sin", "trend", "step"]
    column: Column | None = None


def build_regressors(
    sampled: SampledInput,
    y: str,
    columns: Sequence[str],
    frequencies: Sequence[str],
    trend: int | None,
    steps: Sequence[str],
) -> list[Regressor]:
    """Return exactly the regressors asked for, in the order of the arguments. Time counts from the first sample.

    y: the name of the fitted column, which is used in the units.
    columns: the table's columns to use as regressors.
    frequencies: as the user wrote them. Each gives a cosine and then a sine.
    trend: the degree of a polynomial in time, or None for no polynomial and so no offset.
    steps: times as the user wrote them. Each gives a regressor that jumps from 0 to 1 just after that time.
    """
    if trend is not None and trend > _MAX_TREND_DEGREE:
        raise InputError(f"--trend is {trend}; give a degree from 0 to {_MAX_TREND_DEGREE}.")
    powers = range(0 if trend is None else trend + 1)
    timeline = sampled.timeline
    if frequencies or steps or trend:
        sampled.require_clock("a frequency, a trend or a step")
    check_size(timeline.grid.size, "The design", len(columns) + 2 * len(frequencies) + len(powers) + len(steps))
    times = timeline.times.values
    elapsed = times - times[0]
    terms = [
        Regressor(column.name, f"[{y}]/[{column.name}]", column.values, "column", column)
        for column in map(sampled.column, columns)
    ]
    for text in frequencies:
        phase = 2 * np.pi * parse_frequency_below_nyquist(text, sampled) * elapsed
        terms.append(Regressor(f"cos_{text}", f"[{y}]", np.cos(phase), "cos"))
        terms.append(Regressor(f"sin_{text}", f"[{y}]", np.sin(phase), "sin"))
    for power in powers:
        unit = f"[{y}]"
        if power > 0:
            unit += f"/{timeline.time_unit}"
        if power > 1:
            unit += f"^{power}"
        terms.append(Regressor(f"trend_{power}", unit, elapsed**power, "trend"))
    for text in steps:
        after = times > timeline.times.parse_time(text)
        terms.append(Regressor(f"step_{text}", f"[{y}]", after.astype(float), "step"))
    names = [term.name for term in terms]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(f"{', '.join(repeated)} is given twice, and duplicates cannot be told apart. Remove one.")
    return terms


def observations_from(
    sampled: SampledInput, series: Column, terms: Sequence[Regressor], sigma: Column | None = None
) -> Observations:
    """Return the series and its design matrix as `Observations`, with every notice from reading the times and columns.

    sigma: the column of the samples' measurement uncertainties, if there is one.
    """
    # The reshape gives the right number of rows even if there are no terms.
    design = np.array([term.values for term in terms]).T.reshape(len(series.values), len(terms))
    used_columns = [series, *(term.column for term in terms if term.column)]
    if sigma:
        used_columns.append(sigma)
    notices = list(sampled.timeline.times.notices)
    for column in used_columns:
        notices.extend(column.notices)
    return Observations(
        series.values,
        design,
        tuple(term.name for term in terms),
        sampled.timeline,
        tuple(notices),
        sigma.values if sigma else None,
    )


def parse_frequency(written: str, flag: str, timed: bool, seconds_in: Mapping[str, float] = SECONDS_IN) -> float:
    """Return the frequency that the user wrote as a number, or as 1/PERIOD with an optional unit, as in 1/365.25d.

    With a unit, the result is in Hz. It must be positive, except that --lowest may be zero.

    flag: the command's flag that the text came from, for error messages.
    timed: the series' times have a known unit. If they have none, the period may have none either.
    seconds_in: the length in seconds of each unit of time.
    """
    match = re.fullmatch(rf"\s*1\s*/(.+?)\s*({'|'.join(SECONDS_IN)})?\s*", written)
    if match and match[2] and not timed:
        raise InputError(f"{flag} {written} has a unit, but the times have none. Give --time-unit or --fs.")
    try:
        if match:
            period, unit = match.groups()
            frequency = 1 / (float(period) * seconds_in.get(unit, 1.0))
        else:
            frequency = float(written)
    except (ValueError, ZeroDivisionError):
        frequency = math.nan
    if not (0 < frequency < math.inf or (frequency == 0 and flag == "--lowest")):
        raise InputError(f"{flag} is {written!r}; give a positive number, or a period such as 1/365.25d.")
    return frequency


def parse_frequency_below_nyquist(written: str, sampled: SampledInput) -> float:
    """Return the value of one --frequency flag. Raise InputError if the table cannot tell it from its aliases."""
    times = sampled.timeline.times
    frequency = parse_frequency(written, "--frequency", times.scale is not None, times.seconds_in)
    is_too_fast = frequency >= sampled.timeline.highest_frequency * (1 - 1e-9)  # the margin allows for rounding
    if is_too_fast and not sampled.timeline.resolves_aliases:
        unit = "Hz" if times.scale else "cycles per time unit"
        raise InputError(
            f"--frequency {written} is at or above the Nyquist frequency of {sampled.source}, "
            f"{sampled.timeline.fs / 2:.6g} {unit}, and would be aliased. Check its unit; a period is written 1/12.42h."
        )
    return frequency
