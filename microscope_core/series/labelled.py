"""Reads labelled data, the objects of pandas and xarray, for `fit`, `fill` and `scan`.

It pairs the rows of the series y with those of the design matrix, finds the samples' times in an index or a coordinate,
and puts the labels back on a filled series. Times are returned as `Times`: one number for each row, with its unit if
that is known. Neither library is imported, since whoever passes one of their objects has loaded it already.

The code often tests NumPy's `dtype.kind`: "i" and "u" are integers, "f" floats, "c" complex numbers, "M" dates,
"m" durations and "O" Python objects. CF is the Climate and Forecast convention for NetCDF files, in which a time
coordinate is a number with a unit such as "hours since 2020-01-01".
"""

import sys
from datetime import date
from typing import Any

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import MAX_SAMPLES, Floats
from microscope_core.errors import InputError
from microscope_core.series.quantities import seconds_of
from microscope_core.times.cf_times import TIME_NAME, cf_times, counts_from_a_date
from microscope_core.times.numeric_dates import unpack_dates
from microscope_core.times.time_axis import Times, times_from_numbers, times_from_stamps
from microscope_core.times.timeline import even_timeline
from microscope_core.times.written_dates import Stamps, parse_dates
from microscope_core.times.zones import AmbiguousTimeError

# In seconds. As a float, a count of seconds since 1970 is good to only 0.2 µs. So a series with a shorter mean step
# than this counts its time from its own first sample.
_MIN_DATED_STEP = 1e-4
# The end of the range in which integers are read as Unix seconds; it is in the year 2286. The range starts at
# `MAX_SAMPLES`, in 1973, because smaller integers could be row numbers.
_LAST_UNIX_SECOND = 10**10
# The units of Unix times, as NumPy's codes with their names. Each is a thousandth of the one before.
_UNIX_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# About this many labels of an index are parsed to see whether it holds dates, which is quicker than parsing them all.
_TRIAL_LABELS = 400


@frozen(eq=False)
class PairedRows:
    """A series and its design matrix whose rows correspond by position, with the labels that they came with.

    y: the series, as any array-like object.
    design: the design matrix, as any array-like object, or None.
    index: the rows' pandas index, if they have one.
    names: the names of the design's columns, if they have any.
    notices: sentences that tell the user how the rows were paired.
    coordinates: the xarray coordinates that may hold the rows' times, where the index does not.
    """

    y: Any
    design: Any
    index: Any = None
    names: tuple[str, ...] | None = None
    notices: tuple[str, ...] = ()
    coordinates: tuple[Any, ...] = ()

    def times(self, fs: float | None) -> Times | None:
        """Return the times in a time coordinate or in an index of Unix times, or None if there is neither.

        fs: the sampling rate that the user gave, if any. Raise InputError if several coordinates give different times.
        """
        if not self.coordinates:
            return None if self.index is None else _unix_times(self.index, fs)
        first, *others = self.coordinates
        if any(not np.array_equal(first, other) for other in others):
            names = " and ".join(str(coordinate.name) for coordinate in self.coordinates)
            raise InputError(f"The coordinates {names} could each date the samples. Pass one as times=.")
        if first.dtype.kind not in "iuf":
            return times_of(first.to_numpy())
        by_cf_units = cf_times(first.to_numpy().astype(float), first.attrs, str(first.name))
        return by_cf_units or _unix_times(first.to_index(), fs) or times_of(first.to_numpy())


def _is_instance(value: Any, library: str, *class_names: str) -> bool:
    """Return whether `value` is an instance of one of the named classes, without importing their `library`."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, name) for name in class_names))


def _has_pandas_index(value: Any) -> bool:
    """Return whether `value` is a pandas Series or DataFrame."""
    return _is_instance(value, "pandas", "Series", "DataFrame")


def pair_rows(y: Any, design: Any) -> PairedRows:
    """Return y and `design` with their rows paired: by index if both have one, and otherwise by position."""
    dimension = None
    coordinates: tuple[Any, ...] = ()
    if _is_instance(y, "xarray", "DataArray"):
        y = y.squeeze()
        if y.ndim == 1:
            dimension = y.dims[0]
            coordinates = _time_coordinates(y, dimension)
            y = y.to_series()
            design_has_dates = _has_pandas_index(design) and design.index.dtype.kind == "M"
            if design_has_dates and coordinates and coordinates[0].dtype.kind == "M" and len(design) != len(y):
                # The rows cannot be paired by position, so index y by its dates too.
                y = y.set_axis(coordinates[0].to_numpy())
    if not coordinates and _is_instance(design, "xarray", "DataArray", "Dataset") and not _has_pandas_index(y):
        # y has no labels, so take the times from the design's dimensions that are as long as y.
        for design_dimension, size in design.sizes.items():
            if size == np.size(y):
                coordinates += _time_coordinates(design, design_dimension)
    return evolve(_pair_by_index(y, design, dimension), coordinates=coordinates)


def _time_coordinates(array: Any, dimension: Any) -> tuple[Any, ...]:
    """Return the coordinates of an xarray object that most likely hold the times along `dimension`.

    The result is empty if no coordinate looks like a time, or if the dimension's own labels are times, which are then
    read as an index. The exception is integer labels with CF units: they are returned, as an index would lose the unit.
    """
    candidates = [one for one in array.coords.values() if one.dims == (dimension,) and one.size]

    def holds_dates(coordinate: Any) -> bool:
        """Return whether the coordinate holds dates of NumPy, Python or cftime, or numbers with CF units."""
        if coordinate.dtype.kind == "O":
            first = coordinate.to_numpy()[0]
            return isinstance(first, date) or hasattr(first, "calendar")
        return coordinate.dtype.kind == "M" or counts_from_a_date(coordinate.attrs)

    def evidence(coordinate: Any) -> tuple[bool, bool, bool]:
        """Return three signs of a time coordinate, strongest first: dates, a time's name or role, and durations."""
        has_time_role = coordinate.attrs.get("standard_name") == "time" or coordinate.attrs.get("axis") == "T"
        named_as_time = bool(has_time_role or TIME_NAME.fullmatch(str(coordinate.name)))
        return holds_dates(coordinate), coordinate.name != dimension and named_as_time, coordinate.dtype.kind == "m"

    labels = next((candidate for candidate in candidates if candidate.name == dimension), None)
    if labels is not None:
        are_row_numbers = labels.dtype.kind in "iuf" and np.array_equal(labels, np.arange(labels.size))
        if labels.dtype.kind in "iu" and holds_dates(labels):
            return (labels,)
        if holds_dates(labels) or (labels.dtype.kind in "mf" and not are_row_numbers):
            return ()
    strongest = max(map(evidence, candidates), default=())
    if not any(strongest):
        return ()
    return tuple(candidate for candidate in candidates if evidence(candidate) == strongest)


def _pair_by_index(y: Any, design: Any, dimension: Any) -> PairedRows:
    """Return the paired rows with their index and column names. `dimension` is y's xarray dimension, or None."""
    if _is_instance(y, "pandas", "DataFrame") and y.shape[1] == 1:
        y = y.iloc[:, 0]
    design = _xarray_to_pandas(design, dimension)
    names = None
    if _is_instance(design, "pandas", "DataFrame"):
        names = None if counts_from_zero(design.columns) else tuple(map(str, design.columns))
    elif _is_instance(design, "pandas", "Series") and design.name is not None:
        names = (str(design.name),)
    indexed = [item for item in (y, design) if _has_pandas_index(item)]
    if len(indexed) == 2 and not y.index.equals(design.index):
        return evolve(_align(y, design), names=names)
    index = indexed[0].index if indexed and len(indexed[0]) == np.size(y) else None
    return PairedRows(y, design, index, names)


def _xarray_to_pandas(design: Any, dimension: Any) -> Any:
    """Return an xarray design as a pandas object, with an array's rows along `dimension`. Pass anything else on."""
    if _is_instance(design, "xarray", "Dataset"):
        return design.squeeze().to_dataframe()[list(design.data_vars)]
    if _is_instance(design, "xarray", "DataArray") and design.ndim in (1, 2):
        if dimension in design.dims:
            design = design.transpose(dimension, ...)
        return design.to_series() if design.ndim == 1 else design.to_pandas()
    return design


def _align(y: Any, design: Any) -> PairedRows:
    """Pair two pandas objects whose indexes differ. Raise InputError if that is ambiguous or impossible.

    If they have equally many rows and one has the default index, they are paired by position. Otherwise the design is
    put on y's index, and a row that the design lacks becomes a gap.
    """
    indexes = (y.index, design.index)
    same_labels = len(y) == len(design) and bool(y.index.isin(design.index).all())
    if len(y) == len(design) and not same_labels and any(map(counts_from_zero, indexes)):
        other_index = next(index for index in indexes if not counts_from_zero(index))
        if other_index.dtype.kind in "iu" and np.any(other_index < len(other_index)):
            raise InputError(
                "y and design have as many rows, but other row numbers, so they could be paired in two ways. "
                "Give both the same index, or pass design.to_numpy() to pair them by position."
            )
        return PairedRows(y, design, other_index)
    if not (y.index.is_unique and design.index.is_unique):
        raise InputError("y and design have different indexes, and one repeats a label. Drop the repeated rows.")
    shared = np.count_nonzero(y.index.isin(design.index))
    if not shared:
        raise InputError(
            f"y and design share no label: their indexes start at {y.index[0]!r} and {design.index[0]!r}. Give both "
            "the same index and time zone, or pass design.to_numpy() to pair them by position."
        )
    notice = f"y and design were aligned on their index. They share {shared} of their {len(y)} and {len(design)} rows."
    return PairedRows(y, design.reindex(y.index), y.index, notices=() if same_labels else (notice,))


def to_plain_array(values: Any) -> Any:
    """Return a pandas object as a NumPy array of floats, with NaN for pandas' NA. Pass anything else on.

    Raise TypeError if it holds complex numbers, durations or dates.
    """
    if _is_instance(values, "pandas", "DataFrame"):
        columns = [to_plain_array(column) for _, column in values.items()]
        return np.column_stack(columns) if columns else np.empty((len(values), 0))
    is_extension_array = hasattr(values, "_from_sequence")  # such as an array of pandas' nullable integers
    if _is_instance(values, "pandas", "Series", "Index") or is_extension_array:
        if values.dtype.kind in "cmM":
            raise TypeError(f"it holds {values.dtype}")
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values


def with_labels_of(original: Any, values: Floats) -> Any:
    """Return `values` with the type, shape and labels of `original` if it is labelled data, and otherwise unchanged."""
    if _is_instance(original, "xarray", "DataArray"):
        return original.copy(data=values.reshape(original.shape))
    if _has_pandas_index(original):
        labels = {"name": original.name} if original.ndim == 1 else {"columns": original.columns}
        result = type(original)(values.reshape(original.shape), index=original.index, **labels)
        result.attrs = original.attrs
        return result
    return values


def counts_from_zero(index: Any) -> bool:
    """Return whether `index` is pandas' default one: 0, 1, 2, …"""
    return bool(index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))


def holds_times(index: Any) -> bool:
    """Return whether a pandas index holds times: dates, durations, floats, numbers like YYYYMMDD, or dates as text."""
    if index.dtype.kind in "mMf" or _is_instance(index, "pandas", "PeriodIndex"):
        return True
    if index.dtype.kind in "iu":
        return unpack_dates(np.asarray(index, float)) is not None
    if index.nlevels > 1:
        raise InputError("The index has several levels. Select one series, indexed by its time alone.")
    try:
        times_of(index[:: max(1, len(index) // _TRIAL_LABELS)])
    except InputError as error:
        # Ambiguous dates are still times, and the user must hear of the ambiguity. Any other labels are ignored.
        return isinstance(error, AmbiguousTimeError)
    return True


def _unix_times(index: Any, fs: float | None) -> Times | None:
    """Return the times in an index of integer Unix times, whose size shows their unit. Return None for any other index.

    fs: the sampling rate that the user gave, if any.
    """
    if index.dtype.kind not in "iu" or len(index) < 2 or getattr(index, "hasnans", False):
        return None
    counts = np.asarray(index, np.int64)
    first = int(counts.min())
    last = int(counts.max())
    possible_units = [
        unit
        for power, unit in enumerate(_UNIX_UNITS)
        if MAX_SAMPLES * 1000**power <= first and last < _LAST_UNIX_SECOND * 1000**power
    ]
    if not possible_units or unpack_dates(counts.astype(float)):  # the second: they are dates such as YYYYMMDDhh
        return None
    unit = possible_units[0]
    times = _from_datetimes(counts.astype(f"datetime64[{unit}]"), zoned=True)
    try:
        even_timeline(times, "The index", _describe_row)
    except InputError:  # they lie on no even grid
        if fs is not None or not index.is_monotonic_increasing:
            return None  # they are identifiers, or come from a clock that is too coarse for the given rate
    return evolve(times, notices=(f"The index was read as Unix times, in {_UNIX_UNITS[unit]}.",))


def row_numbers(index: Any) -> Times | None:
    """Return an index of strictly increasing integers as times without a unit, and None for any other index.

    Sorting or joining tables leaves row numbers in disorder, and those say nothing about time.
    """
    if index.dtype.kind not in "iu" or not (index.is_monotonic_increasing and index.is_unique):
        return None
    return Times(np.asarray(index, float), None, how="row numbers")


def times_of(times: Any) -> Times:
    """Return the `Times` for a one-dimensional container of dates, durations, numbers or dates written as text."""
    if isinstance(times, Times):
        return times
    if (seconds := seconds_of(times)) is not None:
        return Times(seconds, 1.0, how="seconds, from their own unit")
    zoned = False
    if _is_instance(times, "pandas", "Series", "Index"):
        times = sys.modules["pandas"].Index(times)
        if _is_instance(times, "pandas", "PeriodIndex"):
            times = times.to_timestamp()
        zoned = getattr(times, "tz", None) is not None
        if zoned:
            times = times.tz_convert(None)  # to UTC
        if times.dtype.kind in "iuf":
            times = to_plain_array(times)
    array = np.asanyarray(times)
    if array.ndim != 1 or not len(array):
        raise InputError(f"times has shape {array.shape}; give one time for each sample.")
    if array.dtype.kind in "iuf":
        return times_from_numbers(np.ma.filled(array.astype(float), np.nan), None, _describe_row)
    if np.ma.is_masked(array) and array.dtype.kind in "mM":
        array = np.ma.filled(array, array.dtype.type("NaT"))
    if array.dtype.kind == "M":
        return _from_datetimes(array, zoned=zoned)
    if array.dtype.kind == "m":
        return Times(array / np.timedelta64(1, "s"), 1.0, how="durations")
    # NaT and NaN differ from themselves. pandas' NA cannot be compared, and is known by its name.
    is_known = [item is not None and str(item) != "<NA>" and item == item for item in array]
    if not any(is_known):
        raise InputError("Every time is missing. Check how the dates were parsed.")
    first = array[is_known.index(True)]
    is_timedelta = hasattr(first, "total_seconds")
    is_cftime_date = hasattr(first, "calendar") and not isinstance(first, date)
    if is_timedelta or is_cftime_date:
        elapsed = [
            (item - first).total_seconds() if known else np.nan for item, known in zip(array, is_known, strict=True)
        ]
        return Times(np.array(elapsed), 1.0, how="durations")
    texts = [str(item) if known else "" for item, known in zip(array, is_known, strict=True)]
    return times_from_stamps(*parse_dates(texts, _describe_row))


def _from_datetimes(array: Any, *, zoned: bool) -> Times:
    """Return NumPy dates as seconds since 1970, or as seconds since the first date if they are very closely spaced.

    zoned: the dates came with a time zone, and are now in UTC.
    """
    if np.datetime_data(array.dtype)[0] in ("Y", "M"):  # years and months have no fixed length
        array = array.astype("datetime64[s]")
    if np.isnat(array).all():
        raise InputError("Every time is NaT. Check how the dates were parsed.")
    # Whole seconds and their fractions are kept apart, because a difference of over 292 years overflows in nanoseconds.
    truncated = array.astype("datetime64[s]")
    one_second = np.timedelta64(1, "s")
    seconds = (truncated - np.datetime64(0, "s")) / one_second
    fractions = (array - truncated) / one_second
    first = np.argmin(np.isnat(array))  # the first row that has a date
    elapsed = (seconds - seconds[first]) + (fractions - fractions[first])
    if np.nanmax(np.abs(elapsed)) < _MIN_DATED_STEP * len(array):
        return Times(elapsed, 1.0, how="seconds since the first date")
    is_leap_second = np.zeros(len(array), bool)  # NumPy's dates have none
    return times_from_stamps(Stamps(seconds + fractions, is_leap_second, zoned), "dates")


def _describe_row(row: int) -> str:
    """Return the words by which an error message points to a row's time."""
    return f"The time at position {row}"
