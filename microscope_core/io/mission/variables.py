"""Channels that a campaign file maps to the variables of NetCDF or HDF5 files."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path

from attrs import evolve, field, frozen

from microscope_core.data.arrays import Floats, check_size
from microscope_core.data.settings import finite
from microscope_core.environment.frames import seconds_since_2000
from microscope_core.errors import InputError
from microscope_core.io.files.containers import contents_of, read_variable
from microscope_core.io.mission import names
from microscope_core.times.cf_times import epoch_of, time_units, units_of


@frozen(kw_only=True)
class MappedChannel:
    """One channel's variable. `column` counts from 1; `scale` brings it to SI units. The rest override the map's."""

    name: str
    column: int | None = None
    scale: float = field(default=1.0, validator=finite)
    dates: str | None = None
    mask: str | None = None


@frozen(kw_only=True)
class VariableMap:
    """The `[variables]` table of a campaign file; docs/archive.md explains each field."""

    file: str = "*"
    dates: str | None = None
    date_unit: str | None = None
    mask: str | None = None
    channels: Mapping[str, MappedChannel] = field(factory=dict)

    def for_unit(self, unit: str | None) -> dict[str, MappedChannel]:
        """By usual name, with the map's defaults filled in, and the instrument's name in place of {unit}."""

        def filled(text: str | None) -> str | None:
            return text and text.replace("{unit}", unit or "")

        mapped = {}
        for written, channel in self.channels.items():
            usual = names.typed_name(written)
            mask = self.mask if channel.mask is None and usual in names.ACCELERATIONS else channel.mask
            dates = filled(channel.dates or self.dates)
            mapped[usual] = evolve(channel, name=filled(channel.name) or "", dates=dates, mask=filled(mask))
        return mapped

    def holders(self, channel: MappedChannel, containers: Sequence[Path]) -> list[Path]:
        matching = (path for path in containers if fnmatch(path.name.lower(), self.file.lower()))
        return [path for path in matching if contents_of(path).find(channel.name)]


@frozen
class VariableChannel:
    """A variable that reads as a channel does: values × scale + offset, along the axis of `length` samples."""

    path: Path
    name: str
    length: int
    column: int | None = None
    scale: float = 1.0
    offset: float = 0.0

    def __len__(self) -> int:
        return self.length

    def read(self) -> Floats:
        values = read_variable(self.path, self.name)  # whole: in a ZIP, h5py reads a column one value at a time
        if self.column is not None:
            values = (values if len(values) == self.length else values.T).reshape(self.length, -1)[:, self.column - 1]
        return values.ravel() * self.scale + self.offset


def open_variable(
    path: Path, channel: MappedChannel, date_unit: str | None, epoch: float
) -> tuple[VariableChannel, VariableChannel, VariableChannel | None]:
    """The values, their dates in milliseconds since `epoch` (s since 2000), and their mask."""
    values = evolve(_column(path, channel.name, channel.column), scale=channel.scale)
    variable = contents_of(path).variables[values.name]
    dated_by = channel.dates or variable.dimensions[variable.shape.index(len(values))]
    if not dated_by:
        raise InputError(f"{path} does not say what dates {values.name}. Give `dates` under [variables].")
    dates = _in_milliseconds(_column(path, dated_by, None), date_unit, epoch)
    mask = _column(path, channel.mask, None) if channel.mask else None
    for other in (dates, mask):
        if other is not None and len(other) != len(values):
            raise InputError(
                f"{path}: {values.name} has {len(values):,} values, but {other.name} has {len(other):,}. "
                "Give the channel its own `dates` or `mask` under [variables.channels]."
            )
    return values, dates, mask


def _column(path: Path, wanted: str, column: int | None) -> VariableChannel:
    contents = contents_of(path)
    if (name := contents.find(wanted)) is None:
        known = ", ".join(contents.variables) or "none"
        raise InputError(f"{path} has no variable {wanted!r}. It has {known}.{contents.why_unread()}")
    shape = contents.variables[name].shape
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(f"{path}: {name} has shape {shape}, so it is not a series of samples. Map another variable.")
    width = min(shape) if len(shape) == 2 else 1
    if not (width == 1 if column is None else 1 <= column <= width):
        raise InputError(f"{path}: {name} has shape {shape}. Give its `column`, from 1 to {width}.")
    check_size(max(shape), f"{path}, {name}")
    return VariableChannel(path, name, max(shape), column)


def _in_milliseconds(dates: VariableChannel, date_unit: str | None, epoch: float) -> VariableChannel:
    attributes = contents_of(dates.path).variables[dates.name].attributes
    written = date_unit or units_of(attributes) or "ms"
    if (units := time_units(written)) is None or units.seconds is None:
        raise InputError(f"{dates.path}: the unit of {dates.name} is {written!r}. Give `date_unit`: ms, s, h or d.")
    offset = 0.0
    if units.epoch is not None:
        since_1970 = epoch_of(units.epoch, {} if date_unit else attributes, f"{dates.path}: {dates.name}")
        offset = since_1970 + seconds_since_2000("1970-01-01") - epoch
    return evolve(dates, scale=1000 * units.seconds, offset=1000 * offset)
