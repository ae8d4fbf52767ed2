"""Present an HDF5 or NetCDF file as a table, and find the times that the file states for its series.

The table's first column is the series: the dataset that --y names, or else the likeliest one. The other columns are the
datasets that have the series' length, after --select has fixed any further axes. The times come from the column that
most looks like the series' time axis, or else from an attribute that gives the step or the sampling rate.

"Dataset" is HDF5's word for NetCDF's "variable". A `Variable` has the names of its axes in `axes`, the coordinate
variables that label those in `dimensions`, and its other names in `links`. Names include their group, as in "raw/h",
and `base_name` removes the group. CF stands for the Climate and Forecast conventions for the attributes of NetCDF
files.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from attrs import evolve

from microscope_core.data.arrays import check_size
from microscope_core.errors import InputError
from microscope_core.io.files.containers import contents_of, read_labels
from microscope_core.io.files.contents import Contents, base_name, group_of
from microscope_core.io.tables.selection import select_series
from microscope_core.io.tables.stated_rate import times_from_rate
from microscope_core.io.tables.table import Datasets, Table
from microscope_core.times.cf_calendars import GREGORIAN
from microscope_core.times.cf_times import TIME_NAME, calendar_of, cf_times, counts_from_a_date, time_units, units_of
from microscope_core.times.time_axis import Times, times_from_numbers, times_from_stamps
from microscope_core.times.written_dates import parse_dates

# Matches the name of a variable of text that may hold the dates: "Times", "date", "time_str", "DateTime".
_DATES_NAME = re.compile(r"(.*/)?(date_?)?(times?|dates?|timestamps?)(_?(str|string|utc|iso))?", re.IGNORECASE)
# The CF attributes that list auxiliary variables, which only describe another variable and are not measurements.
_AUXILIARY_KEYS = ("coordinates", "bounds", "climatology")


def read_datasets(path: Path, wanted: str | None, select: Sequence[str] = ()) -> Table:
    """Return the file as a table whose first column is the series. Values are read only when a column is asked for.

    wanted: the name of the series' dataset, or None to take the likeliest.
    select: the values of --select, which choose a station, a level or a cell.
    """
    contents = contents_of(path)
    name = _find_series(path, contents, wanted, has_selection=bool(select))
    variable = contents.variables[name]
    check_size(max(variable.shape, default=1), f"{path}, {name}")
    selection = select_series(path, name, select, _time_axes(contents))
    shapes = {other: selection.remaining_shape(array) for other, array in contents.variables.items()}
    if not any(shapes[name]):
        raise InputError(f"{path}: {name} has shape {variable.shape}, which leaves no series. Check --y and --select.")
    names = (name, *(other for other in shapes if other != name and shapes[other] == shapes[name]))
    column_names = tuple(_column_name(contents, column) for column in names)
    indices = tuple(selection.index_for(contents.variables[column]) for column in names)
    length = shapes[name][0] if selection.rows is None else len(selection.rows)
    return Table(path, column_names, Datasets(names, length, indices, selection.rows, selection.description))


def _column_name(contents: Contents, name: str) -> str:
    """Return all of a dataset's names, one on each line: "raw/h", "/raw/h", "h", and likewise for each link."""
    paths = (name, *contents.variables[name].links)
    return "\n".join(f"{path}\n/{path}\n{base_name(path)}" for path in paths)


def stated_times(table: Table, column: int | None = None) -> Times | None:
    """Return the times that an HDF5 or NetCDF file states, or None if it states none.

    With `column`, they are that column's values, provided that its attributes give a unit of time. Without, they come
    from the series' time variable, or else from dates in text, or else from a stated step or sampling rate.
    """
    assert isinstance(table.content, Datasets)
    contents = contents_of(table.path)
    names = table.content.names
    name = _time_variable(contents, names) if column is None else names[column]
    if name is None:
        return written_dates(table) or times_from_rate(table.path, contents, names[0], table.content.length)
    values = table.numbers(names.index(name))
    times = cf_times(values, contents.variables[name].attributes, name)
    if times is not None or column is not None:
        return times
    # The time variable has no unit of time, so it holds packed dates, such as 20210608, or plain numbers.
    times = times_from_numbers(values, None, lambda _: f"{table.path}, {name}")
    return evolve(times, how=f"{name}, as {times.how}")


def stated_calendar(table: Table, column: int) -> str:
    """Return the calendar that a column's attributes give, as cftime names it. An unknown one counts as Gregorian."""
    assert isinstance(table.content, Datasets)
    variable = contents_of(table.path).variables[table.content.names[column]]
    return calendar_of(variable.attributes) or GREGORIAN


def _find_series(path: Path, contents: Contents, wanted: str | None, *, has_selection: bool) -> str:
    """Return the full name of the dataset `wanted`, or of the likeliest series if `wanted` is None.

    Raise InputError if no dataset fits, or if several do.
    """
    arrays = [name for name, variable in contents.variables.items() if math.prod(variable.shape) > 1]
    if wanted is None:
        candidates = _likeliest_series(contents, arrays, has_selection=has_selection)
    elif full_name := contents.find(wanted):
        candidates = [full_name]
    else:
        # The user may have left out the group.
        candidates = []
        for name, variable in contents.variables.items():
            short_names = [base_name(alias).lower() for alias in (name, *variable.links)]
            if wanted.strip().lower() in short_names:
                candidates.append(name)
    if len(candidates) != 1:
        fault = "say which series to use with --y" if wanted is None else f"it has no single dataset named {wanted!r}"
        raise InputError(f"{path}: {fault}. Its numeric series: {', '.join(arrays) or 'none'}.{contents.why_unread()}")
    return candidates[0]


def _likeliest_series(contents: Contents, names: Sequence[str], *, has_selection: bool) -> list[str]:
    """Return those of `names` that tie as the likeliest measured series. Coordinates and times are never returned."""
    time_axes = _time_axes(contents)
    coordinates = {name for variable in contents.variables.values() for name in variable.dimensions}
    auxiliaries = _names_listed_in(contents, _AUXILIARY_KEYS)

    def rank(name: str) -> tuple[bool, bool, bool, int]:
        """Return the dataset's merits as the series, the weightiest first."""
        variable = contents.variables[name]
        is_measurement = base_name(name) not in auxiliaries
        # An axis with no name may be a time axis.
        may_vary_in_time = not all(variable.axes) or bool(time_axes & set(variable.axes))
        # With --select the user expects further axes, and without it a single one.
        has_further_axes = math.prod(variable.shape) != max(variable.shape)
        return is_measurement, may_vary_in_time, has_further_axes == has_selection, max(variable.shape)

    ranks = {name: rank(name) for name in names if name not in coordinates and not _is_time(contents, name)}
    best = max(ranks.values(), default=None)
    return [name for name in ranks if ranks[name] == best]


def _names_listed_in(contents: Contents, keys: Sequence[str]) -> set[str]:
    """Return the names that any variable of the file lists, between spaces, in any of the attributes `keys`."""
    names = set()
    for variable in contents.variables.values():
        for key in keys:
            names.update(str(variable.attributes.get(key, "")).split())
    return names


def _is_time(contents: Contents, name: str) -> bool:
    """Return whether a variable is a time axis, by its name, by CF's attributes, or as a coordinate that holds dates.

    Units such as "days since 2000-1-1" do not suffice: a measurement, such as the time of each day's maximum, has them
    too.
    """
    variable = contents.variables[name]
    is_marked = variable.attributes.get("standard_name") == "time" or variable.attributes.get("axis") == "T"
    if is_marked or any(map(TIME_NAME.fullmatch, (name, *variable.links))):
        return True
    if not counts_from_a_date(variable.attributes):
        return False
    return name in variable.dimensions or base_name(name) in _names_listed_in(contents, ["coordinates"])


def _time_axes(contents: Contents) -> set[str]:
    """Return the names of the file's time axes: those that are named like one, and the last of each time variable."""
    axes: set[str] = set()
    for name, variable in contents.variables.items():
        axes.update(filter(TIME_NAME.fullmatch, variable.axes))
        if variable.axes and _is_time(contents, name):
            axes.add(variable.axes[-1])
    return axes - {""}


def _time_variable(contents: Contents, names: Sequence[str]) -> str | None:
    """Return the one of the table's columns `names` that gives the times of the first, or None if none may."""
    series = contents.variables[names[0]]
    series_groups = {group_of(name) for name in (names[0], *series.links)}

    def rank(name: str) -> tuple[bool, ...]:
        """Return whether the variable may give the series' times at all, and then its merits, the weightiest first."""
        variable = contents.variables[name]
        is_coordinate = name in series.dimensions
        is_time = _is_time(contents, name)
        has_unnamed_axis = not (all(variable.axes) and all(series.axes))
        may_share_an_axis = has_unnamed_axis or bool(set(variable.axes) & set(series.axes))
        has_time_units = time_units(units_of(variable.attributes)) is not None
        has_dates_along_series = may_share_an_axis and all(variable.axes) and counts_from_a_date(variable.attributes)
        in_series_group = any(group_of(alias) in series_groups for alias in (name, *variable.links))
        return (
            is_coordinate or is_time or has_dates_along_series,
            is_coordinate and (is_time or has_time_units),
            may_share_an_axis and is_time,
            has_dates_along_series,
            is_coordinate,
            in_series_group,
            bool(TIME_NAME.fullmatch(name)),
        )

    best = max(names[1:], key=rank, default=None)
    return best if best and rank(best)[0] else None


def written_dates(table: Table, wanted: str | None = None) -> Times | None:
    """Return the dates that a variable of text gives for the series, as a weather model's `Times` does, or else None.

    wanted: the variable's name. With None, any that is named as a time will do, if its dates can be read.
    """
    assert isinstance(table.content, Datasets)
    contents = contents_of(table.path)
    series_axes = set(contents.variables[table.content.names[0]].axes) - {""}
    rows = table.content.rows
    for name, variable in contents.texts.items():
        spellings = (name.lower(), base_name(name).lower())
        is_wanted = _DATES_NAME.fullmatch(name) if wanted is None else wanted.strip().strip("/").lower() in spellings
        is_along_series = len(variable.shape) == 1 and (not all(variable.axes) or variable.axes[0] in series_axes)
        if not (is_wanted and is_along_series and (rows is not None or variable.shape[0] == table.content.length)):
            continue
        texts = read_labels(table.path, name)
        try:
            stamps, how = parse_dates(texts if rows is None else [texts[row] for row in rows], table.row_name)
        except InputError as error:
            if wanted is None:
                continue
            raise InputError(f"{table.path}, {name}, {error}") from None
        return times_from_stamps(stamps, f"{name}, as {how}")
    return None
