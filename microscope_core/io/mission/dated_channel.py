"""One component of a recorded quantity, as the mission stores it: its values, their dates and their mask."""

from pathlib import Path

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.errors import InputError
from microscope_core.io.mission import names
from microscope_core.io.mission.channels import Channel, open_channel
from microscope_core.io.mission.dates_and_masks import find_dates_or_mask
from microscope_core.io.mission.variables import VariableChannel


@frozen
class DatedChannel:
    """The three stored series that make one component of a channel. Each is a .bin file, or a NetCDF or HDF5 variable.

    values: the samples.
    dates: the date of each sample.
    mask: 1 for each valid sample, or None if the channel has no mask.
    """

    values: Channel | VariableChannel
    dates: Channel | VariableChannel
    mask: Channel | VariableChannel | None

    def read(self) -> tuple[Floats, Flags]:
        """Return the values, and whether each is finite and passed by the mask. Both have shape (n,)."""
        values = self.values.read().astype(float, copy=False)
        valid = np.isfinite(values)
        if self.mask is not None:
            valid &= self.mask.read() == 1
        return values, valid

    def read_dates(self) -> Floats:
        """Return the dates, shape (n,). They are in ms, except that a model channel's file may have them in s."""
        dates = self.dates.read().astype(float)
        if not np.isfinite(dates).all():
            raise InputError(f"{self.dates.path} holds dates that are not finite. Copy or export it again.")
        return dates

    def paths(self) -> list[Path]:
        """Return the files of the values, of the dates and of any mask."""
        return [series.path for series in (self.values, self.dates, self.mask) if series is not None]


def open_dated_channel(path: Path, name: str, unit: str | None) -> DatedChannel:
    """Return a .bin file together with its dates and any mask. `name` is its usual name, and `unit` its instrument."""
    values = open_channel(path)
    is_model = name in names.QUATERNION or any(name in files for files in names.MODEL.values())
    dates = find_dates_or_mask(values, "datation", unit, is_model=is_model)
    mask = find_dates_or_mask(values, "mask", unit, is_model=is_model) if values.mask else None
    return DatedChannel(values, dates, mask)
