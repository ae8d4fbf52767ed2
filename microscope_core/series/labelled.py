"""The objects of pandas and xarray. Neither is imported: whoever passes one has loaded it already."""

import sys
from datetime import date
from typing import Any

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import MAX_SAMPLES, Floats
from microscope_core.errors import InputError
from microscope_core.times.cf_times import TIME_NAME, cf_times, counts_from_a_date
from microscope_core.times.numeric_dates import unpacked
from microscope_core.times.time_axis import Times, dated, from_numbers
from microscope_core.times.timeline import timeline_of
from microscope_core.times.written_dates import Stamps, read_written
from microscope_core.times.zones import UnclearTime

# Seconds since 1970 are good to 0.2 µs, so a series with a shorter step than this counts from its own start.
_FINEST_DATED_STEP = 1e-4
# Whole numbers past the limit on samples are no row numbers. As Unix seconds they start in 1973, and this is 2286.
_LAST_UNIX_SECOND = 10**10
_UNIX_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


@frozen(eq=False)
class Rows:
    """y and design with their rows paired, and the index and the columns' names, if they have any.

    coordinates: those of xarray that may date the rows, where the index does not.
    """

    y: Any
    design: Any
    index: Any = None
    names: tuple[str, ...] | None = None
    notices: tuple[str, ...] = ()
    coordinates: tuple[Any, ...] = ()

    def times(self, fs: float | None) -> Times | None:
        """Those of a time coordinate, or of an index of Unix times."""
        if not self.coordinates:
            return None if self.index is None else _unix_times(self.index, fs)
        first, *others = self.coordinates
        if any(not np.array_equal(first, other) for other in others):
            names = " and ".join(str(coordinate.name) for coordinate in self.coordinates)
            raise InputError(f"The coordinates {names} could each date the samples. Pass one as times=.")
        if first.dtype.kind not in "iuf":
            return times_of(first.to_numpy())
        stated = cf_times(first.to_numpy().astype(float), first.attrs, str(first.name))
        return stated or _unix_times(first.to_index(), fs) or times_of(first.to_numpy())


def _is(value: Any, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, kind) for kind in kinds))


def rows_of(y: Any, design: Any) -> Rows:
    along, coordinates = None, ()
    if _is(y, "xarray", "DataArray") and (y := y.squeeze()).ndim == 1:
        along, coordinates = y.dims[0], _time_coordinates(y, y.dims[0])
        y = y.to_series()
        dated_design = _is(design, "pandas", "Series", "DataFrame") and design.index.dtype.kind == "M"
        if dated_design and coordinates and coordinates[0].dtype.kind == "M" and len(design) != len(y):
            y = y.set_axis(coordinates[0].to_numpy())
    if (
        not coordinates
        and _is(design, "xarray", "DataArray", "Dataset")
        and not _is(y, "pandas", "Series", "DataFrame")
    ):
        fitting = (axis for axis, size in design.sizes.items() if size == np.size(y))
        coordinates = tuple(found for axis in fitting for found in _time_coordinates(design, axis))
    return evolve(_paired(y, design, along), coordinates=coordinates)


def _time_coordinates(array: Any, along: Any) -> tuple[Any, ...]:
    """The likeliest of those that lie along an axis, unless the axis has times for its own labels."""
    lying_along = [found for found in array.coords.values() if found.dims == (along,) and found.size]

    def holds_dates(found: Any) -> bool:
        if found.dtype.kind == "O":
            return isinstance(first := found.to_numpy()[0], date) or hasattr(first, "calendar")
        return found.dtype.kind == "M" or counts_from_a_date(found.attrs)

    def likelihood(found: Any) -> tuple[bool, bool, bool]:
        by_role = found.attrs.get("standard_name") == "time" or found.attrs.get("axis") == "T"
        named = found.name != along and bool(by_role or TIME_NAME.fullmatch(str(found.name)))
        return holds_dates(found), named, found.dtype.kind == "m"

    for own in (found for found in lying_along if found.name == along):
        counts = own.dtype.kind in "iuf" and np.array_equal(own, np.arange(own.size))
        if own.dtype.kind in "iu" and holds_dates(own):
            return (own,)
        if holds_dates(own) or (own.dtype.kind in "mf" and not counts):
            return ()
    best = max(map(likelihood, lying_along), default=())
    return tuple(found for found in lying_along if any(best) and likelihood(found) == best)


def _paired(y: Any, design: Any, along: Any) -> Rows:
    if _is(y, "pandas", "DataFrame") and y.shape[1] == 1:
        y = y.iloc[:, 0]
    design = _from_xarray(design, along)
    names = None
    if _is(design, "pandas", "DataFrame"):
        names = None if counts_from_zero(design.columns) else tuple(map(str, design.columns))
    elif _is(design, "pandas", "Series") and design.name is not None:
        names = (str(design.name),)
    indexed = [item for item in (y, design) if _is(item, "pandas", "Series", "DataFrame")]
    if len(indexed) == 2 and not y.index.equals(design.index):
        return evolve(_aligned(y, design), names=names)
    return Rows(y, design, indexed[0].index if indexed and len(indexed[0]) == np.size(y) else None, names)


def _from_xarray(design: Any, along: Any) -> Any:
    if _is(design, "xarray", "Dataset"):
        return design.squeeze().to_dataframe()[list(design.data_vars)]
    if _is(design, "xarray", "DataArray") and design.ndim in (1, 2):
        design = design.transpose(along, ...) if along in design.dims else design
        return design.to_series() if design.ndim == 1 else design.to_pandas()
    return design


def _aligned(y: Any, design: Any) -> Rows:
    """The design on y's index. A row that it lacks is a gap."""
    indexes = (y.index, design.index)
    same_labels = len(y) == len(design) and bool(y.index.isin(design.index).all())
    if len(y) == len(design) and not same_labels and any(map(counts_from_zero, indexes)):
        own = next(index for index in indexes if not counts_from_zero(index))
        if own.dtype.kind in "iu" and np.any(own < len(own)):
            raise InputError(
                "y and design have as many rows, but other row numbers, so they could be paired in two ways. "
                "Give both the same index, or pass design.to_numpy() to pair them by position."
            )
        return Rows(y, design, own)
    if not (y.index.is_unique and design.index.is_unique):
        raise InputError("y and design have different indexes, and one repeats a label. Drop the repeated rows.")
    paired = np.count_nonzero(y.index.isin(design.index))
    if not paired:
        raise InputError(
            f"y and design share no label: their indexes start at {y.index[0]!r} and {design.index[0]!r}. Give both "
            "the same index and time zone, or pass design.to_numpy() to pair them by position."
        )
    notice = f"y and design were aligned on their index. They share {paired} of their {len(y)} and {len(design)} rows."
    return Rows(y, design.reindex(y.index), y.index, notices=() if same_labels else (notice,))


def plain(values: Any) -> Any:
    """Floats, with NaN for the NA of a nullable type. Anything else is passed on."""
    if _is(values, "pandas", "DataFrame"):
        return np.column_stack([plain(column) for _, column in values.items()] or [np.empty((len(values), 0))])
    if _is(values, "pandas", "Series", "Index") or hasattr(values, "_from_sequence"):
        if values.dtype.kind in "cmM":
            raise TypeError(f"it holds {values.dtype}")
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values


def like(given: Any, values: Floats) -> Any:
    """`values` with the type and the labels of `given`."""
    if _is(given, "xarray", "DataArray"):
        return given.copy(data=values.reshape(given.shape))
    if _is(given, "pandas", "Series", "DataFrame"):
        labels = {"name": given.name} if given.ndim == 1 else {"columns": given.columns}
        returned = type(given)(values.reshape(given.shape), index=given.index, **labels)
        returned.attrs = given.attrs
        return returned
    return values


def counts_from_zero(index: Any) -> bool:
    return bool(index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))


def holds_times(index: Any) -> bool:
    if index.dtype.kind in "mMf" or _is(index, "pandas", "PeriodIndex"):
        return True
    if index.dtype.kind in "iu":
        return unpacked(np.asarray(index, float)) is not None
    if index.nlevels > 1:
        raise InputError("The index has several levels. Select one series, indexed by its time alone.")
    try:
        times_of(index[:: max(1, len(index) // 400)])
    except InputError as error:
        return isinstance(error, UnclearTime)  # dates, which must not be passed over; other labels mean nothing
    return True


def _unix_times(index: Any, fs: float | None) -> Times | None:
    if index.dtype.kind not in "iu" or len(index) < 2 or getattr(index, "hasnans", False):
        return None
    counts = np.asarray(index, np.int64)
    first, last = int(counts.min()), int(counts.max())
    fitting = (
        unit
        for power, unit in enumerate(_UNIX_UNITS)
        if MAX_SAMPLES * 1000**power <= first and last < _LAST_UNIX_SECOND * 1000**power
    )
    if (unit := next(fitting, None)) is None or unpacked(counts.astype(float)):
        return None
    times = _from_datetimes(counts.astype(f"datetime64[{unit}]"), zoned=True)
    try:
        timeline_of(times, "The index", _position)
    except InputError:
        if fs is not None or not index.is_monotonic_increasing:
            return None  # identifiers, or a clock that is too coarse for the rate that was given
    return evolve(times, notices=(f"The index was read as Unix times, in {_UNIX_UNITS[unit]}.",))


def row_numbers(index: Any) -> Times | None:
    """None unless they are whole and rise: sorting or joining tables leaves numbers that say nothing of time."""
    if index.dtype.kind not in "iu" or not (index.is_monotonic_increasing and index.is_unique):
        return None
    return Times(np.asarray(index, float), None, how="row numbers")


def times_of(times: Any) -> Times:
    """From dates, durations or numbers, in any container."""
    if isinstance(times, Times):
        return times
    zoned = False
    if _is(times, "pandas", "Series", "Index"):
        times = sys.modules["pandas"].Index(times)
        times = times.to_timestamp() if _is(times, "pandas", "PeriodIndex") else times
        if zoned := getattr(times, "tz", None) is not None:
            times = times.tz_convert(None)
        times = plain(times) if times.dtype.kind in "iuf" else times
    array = np.asanyarray(times)
    if array.ndim != 1 or not len(array):
        raise InputError(f"times has shape {array.shape}; give one time for each sample.")
    if array.dtype.kind in "iuf":
        return from_numbers(np.ma.filled(array.astype(float), np.nan), None, _position)
    if array.dtype.kind == "M":
        return _from_datetimes(array, zoned=zoned)
    if array.dtype.kind == "m":
        return Times(array / np.timedelta64(1, "s"), 1.0, how="durations")
    if hasattr(array[0], "total_seconds") or (hasattr(array[0], "calendar") and not isinstance(array[0], date)):
        return Times(np.array([(item - array[0]).total_seconds() for item in array]), 1.0, how="durations")
    return dated(*read_written([str(item) for item in array], _position))


def _from_datetimes(array: Any, *, zoned: bool) -> Times:
    array = array.astype("datetime64[s]") if np.datetime_data(array.dtype)[0] in ("Y", "M") else array
    if np.isnat(array).all():
        raise InputError("Every time is NaT. Check how the dates were parsed.")
    # Whole seconds and their fractions apart: in nanoseconds, a difference of over 292 years overflows.
    whole, second = array.astype("datetime64[s]"), np.timedelta64(1, "s")
    seconds, fractions = (whole - np.datetime64(0, "s")) / second, (array - whole) / second
    first = np.argmin(np.isnat(array))
    elapsed = (seconds - seconds[first]) + (fractions - fractions[first])
    if np.nanmax(np.abs(elapsed)) < _FINEST_DATED_STEP * len(array):
        return Times(elapsed, 1.0, how="seconds since the first date")
    return dated(Stamps(seconds + fractions, np.zeros(len(array), bool), zoned), "dates")


def _position(row: int) -> str:
    return f"The time at position {row}"
