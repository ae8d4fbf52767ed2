"""A user's series and its regressors on their timeline, from arrays, pandas or xarray."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

from microscope_core.data.arrays import Floats, check_size
from microscope_core.data.missing_markers import Markers, without_markers
from microscope_core.data.problem import Problem, Series
from microscope_core.errors import InputError
from microscope_core.numerics.interpolation import bridged
from microscope_core.series import labelled
from microscope_core.times.runs import Labels, any_timeline, labels_of, split
from microscope_core.times.time_axis import Times
from microscope_core.times.timeline import Timeline, in_turn, timeline_of

Missing = float | Sequence[float] | Literal[False] | None
GivenRuns = ArrayLike | Literal[False] | None

# MICROSCOPE's, for arrays that come with neither a rate nor times.
_DEFAULT_RATE = 4.0
# Squares and their inverses must stay inside double precision.
_MAGNITUDES = (1e-100, 1e100)


@frozen(eq=False)
class Observations:
    """y, shape (n,), and design, shape (n, k), with NaN in their gaps. `notices` say what was done to read them.

    sigma: each sample's stated error, if there are any.
    """

    y: Floats
    design: Floats
    names: tuple[str, ...] | None
    timeline: Timeline
    notices: tuple[str, ...] = ()
    sigma: Floats | None = None

    @property
    def stated(self) -> Floats | None:
        """`sigma`, with a value in every gap too."""
        return None if self.sigma is None else bridged(self.sigma, self.sigma > 0)

    def place(self, sample: int) -> str:
        """Where a sample is, in the user's own terms."""
        timeline = self.timeline
        if run := next((run for run in timeline.runs if sample < run.points.stop), None):
            within = timeline.times.written([sample])[0] if timeline.timed else f"sample {sample - run.points.start}"
            return f"{within} of run {run.name}"
        return timeline.times.written([sample])[0] if timeline.timed else f"sample {sample}"

    def series(self) -> Series:
        valid = np.isfinite(self.y)
        if not valid.any():
            raise InputError("Every sample of y is missing. Check the column and how its gaps are marked.")
        largest = max(self.y.max(where=valid, initial=0), -self.y.min(where=valid, initial=0))
        if largest and not _MAGNITUDES[0] < largest < _MAGNITUDES[1]:
            raise InputError(f"y reaches {largest:.3g}. Rescale it; if such a value marks a gap, write NaN instead.")
        return Series(self.y, valid, self.timeline.fs)

    def problem(self) -> tuple[Problem, tuple[str, ...]]:
        """The regression, and all the notices."""
        series = self.series()
        times = self.timeline.times.values if self.timeline.spacing == "uneven" else None
        problem = Problem(series.values, self.design, series.valid, series.fs, times=times)
        problem = problem if self.names is None else evolve(problem, names=self.names)
        problem, notices = _without_missing_regressors(problem)
        if self.sigma is not None and (lacking := np.count_nonzero(problem.valid & ~(self.sigma > 0))):
            if lacking == np.count_nonzero(problem.valid):
                raise InputError("No sample of y has a positive stated error. Check that it is the right column.")
            problem = evolve(problem, valid=problem.valid & (self.sigma > 0))
            notices += (f"{lacking} samples count as gaps because their stated error is missing, zero or negative.",)
        return evolve(problem, errors=self.stated), (*self.notices, *notices)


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
    if fs is not None and not (isinstance(fs, int | float | np.number) and 0 < fs < math.inf):
        raise InputError(f"fs is {fs!r}; give the sampling rate in Hz, a positive number.")
    rows = labelled.rows_of(y, design)
    values = _numbers(rows.y, "y")
    if values.ndim != 1 or len(values) == 0:
        raise InputError(f"y has shape {values.shape}; give one series, of shape (n,).")
    columns = np.empty((len(values), 0)) if design is None else _design(rows.design, len(values))
    if names is not None and len(names) != columns.shape[1]:
        raise InputError(f"There are {len(names)} names for {columns.shape[1]} columns; give one for each.")
    names = rows.names if names is None else tuple(names)
    markers = _markers(missing)
    values, notices = without_markers(values, markers, "y")
    columns, more = _columns_without_markers(columns, markers, names)
    stated, of_sigma = (None, ()) if sigma is None else _stated_errors(y, sigma, markers, len(values))
    labels = _labels(y, runs, len(values))
    timeline = _timeline(len(values), fs, rows.times(fs) if times is None else times, rows.index, labels)
    if timeline.grid.size != len(values) or np.any(timeline.rows != timeline.grid.places):
        check_size(timeline.grid.size, "design", columns.shape[1])
        notices += _left_out(values, timeline)
        values, columns = timeline.spread(values), timeline.spread(columns)
        stated = None if stated is None else timeline.spread(stated)
    notices = (*rows.notices, *timeline.times.notices, *notices, *more, *of_sigma)
    return Observations(values, columns, names, timeline, notices, stated)


def _stated_errors(y: Any, sigma: Any, markers: Markers, count: int) -> tuple[Floats, tuple[str, ...]]:
    errors = _numbers(labelled.rows_of(y, sigma).design, "sigma")
    if errors.size not in (1, count):
        raise InputError(f"sigma has shape {errors.shape}; give one error for each of the {count} samples.")
    errors = np.broadcast_to(np.where(np.isfinite(errors), errors, np.nan).ravel(), count)
    return without_markers(errors, markers.for_regressors(), "sigma")


def _labels(y: Any, runs: Any, count: int) -> Labels:
    if runs is None or runs is False:
        return runs
    labels: Any = np.ma.asarray(labelled.rows_of(y, runs).design if hasattr(runs, "reindex") else runs, object)
    if labels.shape != (count,):
        raise InputError(f"runs has shape {labels.shape}; give one label for each of the {count} samples, or False.")
    return labels_of(labels.tolist(), lambda row: f"runs, position {row},")


def _timeline(count: int, fs: float | None, times: Any, index: Any, labels: Labels) -> Timeline:
    if times is not None:
        given = labelled.times_of(times)
        if given.values.shape != (count,):
            raise InputError(f"times has shape {given.values.shape}; give one time for each of the {count} samples.")
        return _at_rate(any_timeline(given, "times", _position, labels), fs)
    if index is None or labelled.counts_from_zero(index):
        return split(in_turn(count, fs or _DEFAULT_RATE), "y", _position, labels)
    if labelled.holds_times(index):
        return _at_rate(any_timeline(labelled.times_of(index), "The index", _position, labels), fs)
    return split(_by_row_numbers(labelled.row_numbers(index), count, fs or _DEFAULT_RATE), "y", _position, labels)


def _position(row: int) -> str:
    return f"position {row}"


def _at_rate(timeline: Timeline, fs: float | None) -> Timeline:
    """A rate that the user gives is kept: it may be in another unit, such as samples a day."""
    if fs is None or math.isclose(fs, timeline.fs, rel_tol=1e-3):
        return timeline
    if not timeline.on_one_grid:
        notice = "The times lie on no one grid, so fs is not used. Frequencies are in the inverse of their unit."
        return evolve(timeline, times=evolve(timeline.times, notices=(*timeline.times.notices, notice)))
    notice = f"The times give a rate of {timeline.fs:.6g}, but fs is {fs:g}. Frequencies are in the unit of fs."
    times = evolve(timeline.times, notices=(*timeline.times.notices, notice))
    return evolve(timeline, grid=evolve(timeline.grid, step=1 / fs), times=times)


def _by_row_numbers(numbers: Times | None, count: int, fs: float) -> Timeline:
    """An index of rising whole numbers still shows where rows were dropped."""
    if numbers is None or count < 2:
        return in_turn(count, fs)
    timeline = timeline_of(numbers, "The index", _position)
    absent = timeline.grid.size - count
    notice = f"The index skips {absent} rows, which count as gaps. If they are none, use reset_index(drop=True)."
    times = evolve(timeline.times, notices=(notice,) if absent else ())
    return evolve(timeline, grid=evolve(timeline.grid, step=1 / fs), times=times)


def _left_out(values: Floats, timeline: Timeline) -> tuple[str, ...]:
    lost = np.count_nonzero(np.isfinite(values)) - np.count_nonzero(np.isfinite(values[timeline.rows]))
    return (f"{lost} values of y have no time, and were left out.",) if lost else ()


def _markers(missing: Missing) -> Markers:
    if missing is None or missing is False:
        return Markers(conventional=missing is None)
    try:
        return Markers(tuple(np.ravel(np.asarray(missing, float)).tolist()))
    except (TypeError, ValueError):
        raise InputError(f"missing is {missing!r}; give a number, a list of numbers, or False.") from None


def _columns_without_markers(
    columns: Floats, markers: Markers, names: Sequence[str] | None
) -> tuple[Floats, tuple[str, ...]]:
    notices: tuple[str, ...] = ()
    mended = columns
    for index, column in enumerate(columns.T):
        values, found = without_markers(column, markers.for_regressors(), names[index] if names else f"column {index}")
        if values is not column:
            mended = columns.copy() if mended is columns else mended
            mended[:, index], notices = values, notices + found
    return mended, notices


def _design(design: Any, count: int) -> Floats:
    columns = _numbers(design, "design")
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or len(columns) != count or columns.shape[1] == 0:
        raise InputError(f"design has shape {columns.shape}; give ({count}, k), one column a regressor.")
    return columns


def _numbers(values: Any, name: str) -> Floats:
    try:
        array = np.asanyarray(labelled.plain(values))
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        if array.ndim:
            check_size(len(array), name, array.size // max(len(array), 1))
        return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers ({error}). Use NaN for what is missing.") from error


def _without_missing_regressors(problem: Problem) -> tuple[Problem, tuple[str, ...]]:
    known = np.isfinite(problem.design)
    if known.all():
        return problem, ()
    valid = problem.valid & known.all(axis=1)
    lacking = ", ".join(
        name for name, column in zip(problem.names, known.T, strict=True) if not column[problem.valid].all()
    )
    if not valid.any():
        raise InputError(f"No row has both y and every regressor: values are missing in {lacking}. Remove or fill it.")
    design = np.array([bridged(column, good) for column, good in zip(problem.design.T, known.T, strict=True)]).T
    lost = np.count_nonzero(problem.valid) - np.count_nonzero(valid)
    notes = (f"{lost} samples count as gaps because {lacking} has no value there.",) if lost else ()
    return evolve(problem, design=design, valid=valid), notes
