"""Turns the arguments of `fit`, `fill` and `scan` into `Observations`: a series and its regressors on one timeline.

The input may be arrays, or objects of pandas or xarray. It is validated, missing-value markers such as −9999 become
NaN, and the rows are placed on a `Timeline`. That is a grid of points in order of time, in which an absent row is a
gap. A timeline may also have uneven times, or consist of runs: stretches of data that each have their own grid.

A "notice" is a sentence that tells the user how the input was read or changed.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats, Indices, check_size
from microscope_core.data.missing_markers import Markers, without_markers
from microscope_core.data.problem import Problem, Series
from microscope_core.errors import InputError
from microscope_core.numerics.interpolation import interpolate_gaps
from microscope_core.series import labelled
from microscope_core.series.quantities import in_hertz
from microscope_core.times.repeats import without_repeated_rows
from microscope_core.times.runs import Labels, build_timeline, parse_run_labels, split_into_runs
from microscope_core.times.time_axis import Times
from microscope_core.times.timeline import Timeline, even_timeline, timeline_without_times

# The argument `missing`: the values that mark a gap, None for the conventional markers, or False for no markers.
Missing = float | Sequence[float] | Literal[False] | None
# The argument `runs`: each sample's run label, None to detect runs from the times, or False for no runs.
GivenRuns = ArrayLike | Literal[False] | None

# The sampling rate, in Hz, of arrays that come with neither a rate nor times. It is that of the MICROSCOPE satellite.
_DEFAULT_RATE = 4.0
# The largest |y| must be below this, so that squares and their inverses stay inside double precision.
_MAX_MAGNITUDE = 1e100
# The largest |y| must also be above this, or be zero, for the same reason.
_MIN_MAGNITUDE = 1e-100


@frozen(eq=False)
class Observations:
    """A series and its k regressors at the n points of a timeline.

    y: shape (n,), the series, with NaN in its gaps.
    design: shape (n, k), the regressors, with NaN in their gaps.
    names: the regressors' names, or None if they have none.
    timeline: the points' times, and their runs if there are several.
    notices: what was done to read the input.
    sigma: shape (n,), each sample's measurement uncertainty as the user gave it, or None.
    """

    y: Floats
    design: Floats
    names: tuple[str, ...] | None
    timeline: Timeline
    notices: tuple[str, ...] = ()
    sigma: Floats | None = None

    @property
    def interpolated_sigma(self) -> Floats | None:
        """Return `sigma`, linearly interpolated wherever it is missing or not positive."""
        return None if self.sigma is None else interpolate_gaps(self.sigma, self.sigma > 0)

    def describe_sample(self, sample: int) -> str:
        """Return where a sample is, for messages: its time, or its number if there are no times, and its run."""
        timeline = self.timeline
        run = next((run for run in timeline.runs if sample < run.points.stop), None)
        first_sample = run.points.start if run else 0
        where = (
            timeline.times.format_for_messages([sample])[0] if timeline.has_times else f"sample {sample - first_sample}"
        )
        return f"{where} of run {run.name}" if run else where

    def series(self) -> Series:
        """Return y with its mask and rate. Raise InputError if it is all missing, or of an extreme magnitude."""
        valid = np.isfinite(self.y)
        if not valid.any():
            raise InputError("Every sample of y is missing. Check the column and how its gaps are marked.")
        largest = max(self.y.max(where=valid, initial=0), -self.y.min(where=valid, initial=0))
        if largest and not _MIN_MAGNITUDE < largest < _MAX_MAGNITUDE:
            raise InputError(f"y reaches {largest:.3g}. Rescale it; if such a value marks a gap, write NaN instead.")
        return Series(self.y, valid, self.timeline.fs)

    def problem(self) -> tuple[Problem, tuple[str, ...]]:
        """Return the regression of y on the design, and all the notices.

        A sample counts as a gap if it lacks y or any regressor, or if `sigma` is given and is not positive there.
        """
        series = self.series()
        times = self.timeline.times.values if self.timeline.spacing == "uneven" else None
        problem = Problem(series.values, self.design, series.valid, series.fs, times=times)
        if self.names is not None:
            problem = evolve(problem, names=self.names)
        problem, notices = _mask_missing_regressors(problem)
        if self.sigma is not None:
            problem, sigma_notices = _mask_missing_uncertainties(problem, self.sigma)
            notices += sigma_notices
        return evolve(problem, errors=self.interpolated_sigma), (*self.notices, *notices)


def observations_of(
    y: ArrayLike,
    design: ArrayLike | None,
    fs: float | None,
    times: ArrayLike | None,
    missing: Missing,
    names: Sequence[str] | None = None,
    sigma: ArrayLike | None = None,
    runs: GivenRuns = None,
) -> Observations:
    """Return the `Observations` for these arguments of `microscope_core.fit`. Raise InputError if any is malformed.

    A `design` of None gives a design matrix with no columns.
    """
    fs = in_hertz(fs, "fs")
    if fs is not None and not (isinstance(fs, int | float | np.number) and 0 < fs < math.inf):
        raise InputError(f"fs is {fs!r}; give the sampling rate in Hz, a positive number.")
    rows = labelled.pair_rows(y, design)
    values = _to_floats(rows.y, "y")
    if values.ndim != 1 or len(values) == 0:
        raise InputError(f"y has shape {values.shape}; give one series, of shape (n,).")
    count = len(values)
    columns = np.empty((count, 0)) if design is None else _read_design(rows.design, count)
    if names is not None and len(names) != columns.shape[1]:
        raise InputError(f"There are {len(names)} names for {columns.shape[1]} columns; give one for each.")
    names = rows.names if names is None else tuple(names)

    markers = _read_markers(missing)
    values, y_notices = without_markers(values, markers, "y")
    columns, design_notices = _columns_without_markers(columns, markers, names)
    uncertainties, sigma_notices = (None, ()) if sigma is None else _read_uncertainties(y, sigma, markers, count)

    run_labels = _read_run_labels(y, runs, count)
    given_times = _read_times(count, rows.times(fs) if times is None else times, rows.index)
    repeated_rows = np.empty(0, np.intp)
    if given_times is not None:

        def content(row: int) -> tuple[object, ...]:
            return values[row].tobytes(), columns[row].tobytes(), run_labels and run_labels[row]

        given_times, repeated_rows = without_repeated_rows(given_times, content, _describe_row)
    source = "The index" if times is None else "times"
    timeline = _build_timeline(count, fs, given_times, rows.index, run_labels, source)
    rows_are_the_grid = timeline.grid.size == count and np.all(timeline.rows == timeline.grid.indices)
    if len(repeated_rows) or not rows_are_the_grid:
        check_size(timeline.grid.size, "design", columns.shape[1])
        y_notices += _undated_row_notices(values, timeline, repeated_rows)
        # Put the rows in order of time, with NaN at the points of the grid that have no row.
        values = timeline.place_on_grid(values)
        columns = timeline.place_on_grid(columns)
        if uncertainties is not None:
            uncertainties = timeline.place_on_grid(uncertainties)
    notices = (*rows.notices, *timeline.times.notices, *y_notices, *design_notices, *sigma_notices)
    return Observations(values, columns, names, timeline, notices, uncertainties)


def _read_uncertainties(y: Any, sigma: Any, markers: Markers, count: int) -> tuple[Floats, tuple[str, ...]]:
    """Return `sigma` aligned with y, shape (count,) with NaN where it is missing, and the notices on its markers."""
    errors = _to_floats(labelled.pair_rows(y, sigma).design, "sigma")
    if errors.size not in (1, count):
        raise InputError(f"sigma has shape {errors.shape}; give one error for each of the {count} samples.")
    errors = np.where(np.isfinite(errors), errors, np.nan)
    errors = np.broadcast_to(errors.ravel(), count)
    return without_markers(errors, markers.for_regressors(), "sigma")


def _read_run_labels(y: Any, runs: Any, count: int) -> Labels:
    """Return each row's run label as text, aligned with y. None and False are passed on."""
    if runs is None or runs is False:
        return runs
    if hasattr(runs, "reindex"):  # an object of pandas or xarray
        runs = labelled.pair_rows(y, runs).design
    labels: Any = np.ma.asarray(runs, object)
    if labels.shape != (count,):
        raise InputError(f"runs has shape {labels.shape}; give one label for each of the {count} samples, or False.")
    return parse_run_labels(labels.tolist(), lambda row: f"runs, position {row},")


def _read_times(count: int, times: Any, index: Any) -> Times | None:
    """Return the times of `count` rows: from `times` if given, else from the pandas `index` if that holds times."""
    if times is None:
        holds_times = index is not None and not labelled.counts_from_zero(index) and labelled.holds_times(index)
        return labelled.times_of(index) if holds_times else None
    given = labelled.times_of(times)
    if given.values.shape != (count,):
        raise InputError(f"times has shape {given.values.shape}; give one time for each of the {count} samples.")
    return given


def _build_timeline(
    count: int, fs: float | None, times: Times | None, index: Any, run_labels: Labels, source: str
) -> Timeline:
    """Return the timeline of `count` rows: from `times` if there are any, else from the pandas `index` and `fs`.

    source: names the times in error messages.
    """
    if times is not None:
        return _with_given_rate(build_timeline(times, source, _describe_row, run_labels), fs)
    if index is None or labelled.counts_from_zero(index):
        consecutive = timeline_without_times(count, fs or _DEFAULT_RATE)
        return split_into_runs(consecutive, "y", _describe_row, run_labels)
    numbered = _timeline_from_row_numbers(labelled.row_numbers(index), count, fs or _DEFAULT_RATE)
    return split_into_runs(numbered, "y", _describe_row, run_labels)


def _describe_row(row: int) -> str:
    """Return the words by which an error message points to a row."""
    return f"position {row}"


def _with_given_rate(timeline: Timeline, fs: float | None) -> Timeline:
    """Return the timeline at the user's rate `fs`, with a notice if its times imply another rate.

    The user's rate prevails because it may be in another unit, such as samples per day. It is ignored if the times lie
    on no single grid.
    """
    if fs is None or math.isclose(fs, timeline.fs, rel_tol=1e-3):
        return timeline
    if not timeline.on_one_grid:
        notice = "The times lie on no one grid, so fs is not used. Frequencies are in the inverse of their unit."
        return evolve(timeline, times=evolve(timeline.times, notices=(*timeline.times.notices, notice)))
    notice = f"The times give a rate of {timeline.fs:.6g}, but fs is {fs:g}. Frequencies are in the unit of fs."
    times = evolve(timeline.times, notices=(*timeline.times.notices, notice))
    return evolve(timeline, grid=evolve(timeline.grid, step=1 / fs), times=times)


def _timeline_from_row_numbers(numbers: Times | None, count: int, fs: float) -> Timeline:
    """Return a timeline at `fs` in which skipped row `numbers` are gaps. Without numbers, the rows are consecutive."""
    if numbers is None or count < 2:
        return timeline_without_times(count, fs)
    timeline = even_timeline(numbers, "The index", _describe_row)
    absent = timeline.grid.size - count
    notice = f"The index skips {absent} rows, which count as gaps. If they are none, use reset_index(drop=True)."
    times = evolve(timeline.times, notices=(notice,) if absent else ())
    return evolve(timeline, grid=evolve(timeline.grid, step=1 / fs), times=times)


def _undated_row_notices(values: Floats, timeline: Timeline, repeated_rows: Indices) -> tuple[str, ...]:
    """Return a notice if some finite `values` are in rows that have no time, and otherwise an empty tuple."""
    lost = np.count_nonzero(np.isfinite(values)) - np.count_nonzero(
        np.isfinite(values[np.r_[timeline.rows, repeated_rows]])
    )
    return (f"{lost} values of y have no time, and were left out.",) if lost else ()


def _read_markers(missing: Missing) -> Markers:
    """Return the missing-value markers that the argument `missing` asks for."""
    if missing is None or missing is False:
        return Markers(conventional=missing is None)
    try:
        return Markers(tuple(np.ravel(np.asarray(missing, float)).tolist()))
    except (TypeError, ValueError):
        raise InputError(f"missing is {missing!r}; give a number, a list of numbers, or False.") from None


def _columns_without_markers(
    columns: Floats, markers: Markers, names: Sequence[str] | None
) -> tuple[Floats, tuple[str, ...]]:
    """Return the design matrix with NaN for its markers, and the notices. It is copied only if it holds a marker."""
    notices: tuple[str, ...] = ()
    result = columns
    for index, column in enumerate(columns.T):
        name = names[index] if names else f"column {index}"
        values, column_notices = without_markers(column, markers.for_regressors(), name)
        if values is column:  # it holds no marker
            continue
        if result is columns:
            result = columns.copy()
        result[:, index] = values
        notices += column_notices
    return result, notices


def _read_design(design: Any, count: int) -> Floats:
    """Return `design` as floats of shape (count, k). A one-dimensional array becomes a single column."""
    columns = _to_floats(design, "design")
    if columns.ndim == 1:
        columns = columns[:, None]
    if columns.ndim != 2 or len(columns) != count or columns.shape[1] == 0:
        raise InputError(f"design has shape {columns.shape}; give ({count}, k), one column a regressor.")
    return columns


def _to_floats(values: Any, name: str) -> Floats:
    """Return `values` as an array of floats, with NaN where they are masked. `name` is for error messages."""
    try:
        array = np.asanyarray(labelled.to_plain_array(values))
        if array.dtype.kind in "cmM":  # complex numbers, durations or dates
            raise TypeError(f"it holds {array.dtype}")
        if array.ndim:
            check_size(len(array), name, array.size // max(len(array), 1))
        return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers ({error}). Use NaN for what is missing.") from error


def _mask_missing_regressors(problem: Problem) -> tuple[Problem, tuple[str, ...]]:
    """Return the problem with the rows that lack a regressor masked, and a notice if that loses any sample.

    The regressors are linearly interpolated in those rows, because the solvers need a design that is finite everywhere.
    """
    known = np.isfinite(problem.design)
    if known.all():
        return problem, ()
    valid = problem.valid & known.all(axis=1)
    lacking = ", ".join(
        name for name, is_known in zip(problem.names, known.T, strict=True) if not is_known[problem.valid].all()
    )
    if not valid.any():
        raise InputError(f"No row has both y and every regressor: values are missing in {lacking}. Remove or fill it.")
    design = np.array(
        [interpolate_gaps(column, is_known) for column, is_known in zip(problem.design.T, known.T, strict=True)]
    ).T
    lost = np.count_nonzero(problem.valid) - np.count_nonzero(valid)
    notices = (f"{lost} samples count as gaps because {lacking} has no value there.",) if lost else ()
    return evolve(problem, design=design, valid=valid), notices


def _mask_missing_uncertainties(problem: Problem, sigma: Floats) -> tuple[Problem, tuple[str, ...]]:
    """Return the problem with the samples that lack a positive `sigma` masked, and a notice if there are any."""
    lost = np.count_nonzero(problem.valid & ~(sigma > 0))
    if not lost:
        return problem, ()
    if lost == np.count_nonzero(problem.valid):
        raise InputError("No sample of y has a positive stated error. Check that it is the right column.")
    notice = f"{lost} samples count as gaps because their stated error is missing, zero or negative."
    return evolve(problem, valid=problem.valid & (sigma > 0)), (notice,)
