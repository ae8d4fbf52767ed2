"""Finds the rows of a series that were written twice: those that repeat an earlier row's time and all its values."""

from collections.abc import Callable, Hashable

import numpy as np
from attrs import evolve

from microscope_core.data.arrays import Indices
from microscope_core.times.time_axis import Times


def without_repeated_rows(
    times: Times, content: Callable[[int], Hashable], row: Callable[[int], str]
) -> tuple[Times, Indices]:
    """Return the times with NaN in each row that repeats an earlier one, and those rows' indices.

    A row with no time is left out of a timeline. The times get a notice if there is such a row.

    content: returns all that a row holds, given its index. It is called only for rows that share their time.
    row: names a row in messages, given its index.
    """
    if np.all(np.diff(times.values) > 0):
        return times, np.empty(0, np.intp)
    order = np.argsort(times.values, kind="stable")
    is_tied = np.diff(times.values[order]) == 0
    seen = set()
    repeats = []
    for index in np.union1d(order[:-1][is_tied], order[1:][is_tied]).tolist():
        key = (times.values[index], content(index))
        if key in seen:
            repeats.append(index)
        seen.add(key)
    if repeats:
        values = times.values.copy()
        values[repeats] = np.nan
        notice = (
            f"Rows that repeat an earlier row were left out: {len(repeats)}, of which the first is {row(repeats[0])}."
        )
        times = evolve(times, values=values, notices=(*times.notices, notice))
    return times, np.array(repeats, np.intp)
