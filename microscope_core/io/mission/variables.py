"""Reading the mission's channels (its recorded series) from the variables of NetCDF or HDF5 files.

We do not know what the mission calls these variables, so the user maps them in the `[variables]` table of a campaign
file. `VariableMap` holds that table, and docs/archive.md gives an example. A channel is identified by the usual name of
its .bin file, such as AccDifXsca. A mapped variable is then read in the same way as that file would be.
"""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path

from attrs import evolve, field, frozen

from microscope_core.data.arrays import Floats, check_size
from microscope_core.data.settings import require_finite
from microscope_core.environment.frames import seconds_since_2000
from microscope_core.errors import InputError
from microscope_core.io.files.containers import contents_of, read_variable
from microscope_core.io.mission import names
from microscope_core.times.cf_times import epoch_of, time_units, units_of


@frozen(kw_only=True)
class MappedChannel:
    """The variable that holds one channel, as the campaign file describes it.

    name: the variable's name.
    column: which component to take, counted from 1, if the variable has two dimensions.
    scale: the factor that brings the values to SI units.
    dates: the variable of the samples' dates, if it is not the one that the whole map gives.
    mask: the variable that is 1 at the valid samples, if it is not the one that the whole map gives.
    """

    name: str
    column: int | None = None
    scale: float = field(default=1.0, validator=require_finite)
    dates: str | None = None
    mask: str | None = None


@frozen(kw_only=True)
class VariableMap:
    """The `[variables]` table of a campaign file. In a variable's name, {unit} stands for the instrument's name.

    file: a pattern for the names of the files to search, with * as a wildcard.
    dates: the variable of the dates. By default it is the coordinate variable of each channel's time axis.
    date_unit: ms, s, h or d, optionally followed by "since" and a date. By default it is the dates' `units` attribute,
        or else ms.
    mask: the variable that is 1 at the valid samples. It applies only to the accelerations.
    channels: the variable of each channel, by the channel's usual name.
    """

    file: str = "*"
    dates: str | None = None
    date_unit: str | None = None
    mask: str | None = None
    channels: Mapping[str, MappedChannel] = field(factory=dict)

    def for_unit(self, unit: str | None) -> dict[str, MappedChannel]:
        """Return the channels by usual name, with the map's dates and mask as defaults, and `unit` in place of {unit}.

        unit: the instrument, SUEP or SUREF, or None if that is not known.
        """

        def insert_unit(text: str | None) -> str | None:
            return None if text is None else text.replace("{unit}", unit or "")

        channels = {}
        for key, channel in self.channels.items():
            usual_name = names.parse_usual_name(key)
            mask = self.mask if channel.mask is None and usual_name in names.ACCELERATIONS else channel.mask
            channels[usual_name] = evolve(
                channel,
                name=insert_unit(channel.name) or "",
                dates=insert_unit(channel.dates or self.dates),
                mask=insert_unit(mask),
            )
        return channels

    def files_holding(self, channel: MappedChannel, paths: Sequence[Path]) -> list[Path]:
        """Return the NetCDF or HDF5 files among `paths` that match `file` and hold the channel's variable."""
        matching = (path for path in paths if fnmatch(path.name.lower(), self.file.lower()))
        return [path for path in matching if contents_of(path).find(channel.name)]


@frozen
class VariableChannel:
    """One series in a variable. Like the `Channel` of a .bin file, it has a `path`, a length and a `read` method.

    path: the NetCDF or HDF5 file.
    name: the variable's full name in that file.
    length: the number of samples, which is the length of the variable's longer axis.
    column: the index along the other axis, counted from 1, or None if there is only one series.
    scale: the factor by which the values are multiplied.
    offset: the number that is then added to them.
    """

    path: Path
    name: str
    length: int
    column: int | None = None
    scale: float = 1.0
    offset: float = 0.0

    def __len__(self) -> int:
        return self.length

    def read(self) -> Floats:
        """Return the series times `scale` plus `offset`, shape (length,), with NaN where it is missing."""
        # The whole variable is read, because in a ZIP h5py would read a single column one value at a time.
        values = read_variable(self.path, self.name)
        if self.column is not None:
            if len(values) != self.length:
                values = values.T
            values = values.reshape(self.length, -1)[:, self.column - 1]
        return values.ravel() * self.scale + self.offset


def open_variable(
    path: Path, channel: MappedChannel, date_unit: str | None, epoch: float
) -> tuple[VariableChannel, VariableChannel, VariableChannel | None]:
    """Return three series of the file `path`, not yet read: a channel's values, its dates, and its mask or None.

    The dates read as milliseconds since `epoch`, which is in s since 2000-01-01. `date_unit` is as in `VariableMap`.
    """
    values = evolve(_open_series(path, channel.name, channel.column), scale=channel.scale)
    variable = contents_of(path).variables[values.name]
    time_axis = variable.shape.index(len(values))
    dates_name = channel.dates or variable.dimensions[time_axis]
    if not dates_name:
        raise InputError(
            f"{path} does not say which variable holds the dates of {values.name}. Give `dates` under [variables]."
        )
    dates = _scale_to_milliseconds(_open_series(path, dates_name, None), date_unit, epoch)
    mask = _open_series(path, channel.mask, None) if channel.mask else None
    for other in (dates, mask):
        if other is not None and len(other) != len(values):
            raise InputError(
                f"{path}: {values.name} has {len(values):,} values, but {other.name} has {len(other):,}. "
                "Give the channel its own `dates` or `mask` under [variables.channels]."
            )
    return values, dates, mask


def _open_series(path: Path, wanted: str, column: int | None) -> VariableChannel:
    """Return the variable `wanted`, or one column of it. Raises InputError unless that is a single series."""
    contents = contents_of(path)
    name = contents.find(wanted)
    if name is None:
        known = ", ".join(contents.variables) or "none"
        raise InputError(f"{path} has no variable {wanted!r}. It has {known}.{contents.why_unread()}")
    shape = contents.variables[name].shape
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(f"{path}: {name} has shape {shape}, so it is not a series of samples. Map another variable.")
    width = min(shape) if len(shape) == 2 else 1
    is_one_series = width == 1 if column is None else 1 <= column <= width
    if not is_one_series:
        raise InputError(f"{path}: {name} has shape {shape}. Give its `column`, from 1 to {width}.")
    check_size(max(shape), f"{path}, {name}")
    return VariableChannel(path, name, max(shape), column)


def _scale_to_milliseconds(dates: VariableChannel, date_unit: str | None, epoch: float) -> VariableChannel:
    """Return `dates` with the scale and offset that make it read as ms since `epoch`, which is in s since 2000-01-01.

    If the dates' unit names no starting date, they are taken to count from `epoch` already.
    """
    attributes = contents_of(dates.path).variables[dates.name].attributes
    unit_text = date_unit or units_of(attributes) or "ms"
    units = time_units(unit_text)
    if units is None or units.seconds is None:
        raise InputError(f"{dates.path}: the unit of {dates.name} is {unit_text!r}. Give `date_unit`: ms, s, h or d.")
    offset = 0.0
    if units.epoch is not None:
        # A unit that the user gave overrides all that the attributes say, including their calendar.
        in_seconds = evolve(dates, scale=units.seconds)
        what = f"{dates.path}: {dates.name}"
        start_since_1970 = epoch_of(units.epoch, {} if date_unit else attributes, what, in_seconds.read)
        offset = start_since_1970 + seconds_since_2000("1970-01-01") - epoch
    return evolve(dates, scale=1000 * units.seconds, offset=1000 * offset)
