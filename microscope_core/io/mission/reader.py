"""Reading the values in a session's files into a `Session`, with every channel on one even time grid and in SI units.

A session is one stretch of measurement, and a channel is one recorded quantity. `files.py` has already chosen the
files. The steps are:

1. Take the time grid from the dates of the x acceleration.
2. Resample the other channels onto it. These are the accelerations of the inner and the outer sensor (IS1 and IS2), as
   their half difference and their mean; the model channels, which were computed on the ground (gravity g, its gradient
   T, the angular velocity Ω and its derivative); the test masses' displacement; and the temperatures.
3. Mark a sample as valid only where all the channels that the fit needs are valid. An acceleration or a gradient of
   exactly zero counts as missing.
4. Convert the values from any units, signs and axes that the user has stated to ours.
5. Add any further channels that the campaign file names.

For a session in another format, a reader plugin takes the first three steps.

Anything suspicious about the files is returned as a diagnostic, which the analysis passes on to its result.
"""

import logging
import re
from collections.abc import Sequence

import numpy as np
from attrs import define, evolve, field, frozen
from scipy.constants import zero_Celsius

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.codes import Code
from microscope_core.data.conventions import Conventions
from microscope_core.data.diagnostics import (
    Diagnostic,
    doubt,
    note,
    warning,
)
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.io.mission import names
from microscope_core.io.mission.alignment import DatedSeries, model_times, resample
from microscope_core.io.mission.attitude import make_continuous
from microscope_core.io.mission.dated_channel import DatedChannel
from microscope_core.io.mission.files import SessionFiles
from microscope_core.io.mission.further_channels import add_further_channels
from microscope_core.io.mission.model_sampling import check_model_step
from microscope_core.io.mission.model_text import read_model_text
from microscope_core.io.mission.reader_files import ReaderFiles
from microscope_core.io.mission.selection import is_corrected
from microscope_core.io.mission.sensor_check import compare_with_sensors
from microscope_core.io.mission.stated_conventions import convert_session, convert_values
from microscope_core.numerics.interpolation import interpolate_gaps
from microscope_core.times.grid import Grid, even_grid

log = logging.getLogger(__name__)

# The files of one session, in the mission's format or in that of a reader plugin.
StoredFiles = SessionFiles | ReaderFiles

# Losing more than this fraction of the valid accelerations to gaps in other channels gives a warning. A sound session
# loses only some ten samples, at the ends of the channels that are sampled more slowly.
_NOTABLE_LOSS = 0.02
# A mask that rejects more than this fraction of the samples would keep more of them if it were read the other way.
_MOST_REJECTED = 0.5
# A temperature whose mean is below this is in °C, and any other is in K. The sensors work near 20 °C, or 293 K.
_WARMEST_CELSIUS = 150.0


@frozen(eq=False)
class Reading:
    """A session as it was read, with what the user should know about its files.

    session: the channels on one time grid.
    diagnostics: the notes, warnings and doubts about the files.
    sensor_ratio: the stored half difference (AccDif) over half of IS1 − IS2 from the sensors' own files. It is None
        unless the session has both, and they can be compared.
    """

    session: Session
    diagnostics: tuple[Diagnostic, ...] = ()
    sensor_ratio: float | None = None


def read_session(files: StoredFiles, conventions: Conventions) -> Session:
    """Return the session that `read_files` reads, and log its diagnostics as warnings."""
    reading = read_files(files, conventions)
    for diagnostic in reading.diagnostics:
        log.warning(f"{files.name}: {diagnostic.message}")
    return reading.session


def read_files(files: StoredFiles, conventions: Conventions) -> Reading:
    """Return the session in these files, with its further channels and its diagnostics.

    conventions: the units, signs, axes and clock offset that the user has stated for the files.
    """
    if isinstance(files, ReaderFiles):
        reading = Reading(convert_session(files.load(), conventions))
    else:
        reading = _read_mission_format(files, conventions)
    if not reading.session.valid.any():
        raise InputError(f"{files.name}: no sample is valid in all its channels at once. Check their masks and dates.")
    session, diagnostics = add_further_channels(reading.session, files.further)
    return evolve(reading, session=session, diagnostics=(*reading.diagnostics, *diagnostics))


def _read_mission_format(files: SessionFiles, conventions: Conventions) -> Reading:
    """Return the mission's own channels in these files, with their diagnostics."""
    if files.reads_each_sensor:
        # We compute the half difference ourselves, so it does not matter whether AccDif would be the half or the full.
        conventions = evolve(conventions, difference=None)
    reader = _Reader(files, conventions)
    channels = {
        **reader.read_accelerations(),
        **reader.read_model_channels(),
        **reader.read_displacement(),
        **reader.read_temperatures(),
    }
    sensor_ratio = reader.measure_sensor_ratio(channels["half_difference"])
    fs = 1 / reader.grid.step
    session = Session(files.name, fs, reader.grid.start, reader.valid, channels, probes=tuple(reader.probes))
    if not session.valid.any():  # the caller refuses it
        return Reading(session)
    diagnostics = (*reader.diagnostics(), *check_model_step(session, reader.model_step))
    return Reading(convert_values(session, conventions), diagnostics, sensor_ratio)


@define
class _Reader:
    """The state of reading one session. Each `read_` method returns channels by name, with time as their last axis.

    files: the session's files.
    conventions: what the user has stated about the files.
    grid: the session's n evenly spaced times.
    valid: where all the required channels that were read so far are valid, shape (n,).
    probes: the names of the temperature probes that were read.
    model_step: the time between the gradient's samples in its file, in s, or zero if it has no file.
    _times_cache: the times in s from each file of dates, by that file and by whether it dated a model channel.
    _x_times: the dates of the x acceleration, in s.
    _x_valid: where the x acceleration is valid, shape (n,).
    _diagnostics: the diagnostics so far.
    _lost_samples: for each resampled file, the number of valid x accelerations at which it has no value.
    """

    files: SessionFiles
    conventions: Conventions
    grid: Grid = field(init=False)
    valid: Flags = field(init=False)
    probes: list[str] = field(init=False, factory=list)
    model_step: float = field(init=False, default=0.0)
    _times_cache: dict[object, Floats] = field(init=False, factory=dict)
    _x_times: Floats = field(init=False)
    _x_valid: Flags = field(init=False)
    _diagnostics: list[Diagnostic] = field(init=False, factory=list)
    _lost_samples: dict[str, int] = field(init=False, factory=dict)

    def __attrs_post_init__(self) -> None:
        """Take the grid and the first validity mask from the x acceleration."""
        dates_file = str(self.files.binary[self.files.x_acceleration_name].dates.path)
        x_acceleration = self._measured_series(self.files.x_acceleration_name)
        self.grid = even_grid(x_acceleration.times, dates_file, lambda index: f"date {index + 1}")
        self._x_times = x_acceleration.times
        # The file may skip some dates altogether, and the grid's points at those dates stay invalid.
        self.valid = np.zeros(self.grid.size, bool)
        self.valid[self.grid.indices] = _mask_zeros(x_acceleration).valid
        self._x_valid = self.valid.copy()
        self._check_mask(x_acceleration)

    def _check_mask(self, series: DatedSeries) -> None:
        """Add a doubt if the mask rejects most of the samples that hold a value, as it would if 1 meant a bad one."""
        holds_value = np.isfinite(series.values) & (series.values != 0)
        rejected = np.count_nonzero(holds_value & ~series.valid) / max(int(np.count_nonzero(holds_value)), 1)
        if rejected > _MOST_REJECTED:
            message = (
                f"Its mask discards {rejected:.0%} of the samples that hold a value. We read 1 as a good sample and 0 "
                "as a bad one. If this mask is inverted, only the bad samples were fitted: write it the other way."
            )
            self._diagnostics.append(doubt(Code.MASKED, message))

    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Return all the diagnostics, once every channel has been read.

        This adds a warning if the mission has already corrected the accelerations, and one if many of them were lost.
        """
        diagnostics = list(self._diagnostics)
        level = names.level_of(self.files.binary[self.files.x_acceleration_name].values.path)
        if is_corrected(level):
            message = (
                f"Its accelerations are of level {level}, which the mission has already corrected. A calibration "
                "from sessions of a raw level would correct them twice: use N2a throughout, or N2b throughout."
            )
            diagnostics.append(warning(Code.INPUT, message))
        lost = 1 - np.count_nonzero(self.valid) / np.count_nonzero(self._x_valid)
        if lost > _NOTABLE_LOSS:
            worst_file = max(self._lost_samples, key=lambda source: self._lost_samples[source])
            message = (
                f"{lost:.0%} of its valid accelerations are lost in aligning the channels, most of them because "
                f"{worst_file} has no value there. Check that file's dates and mask."
            )
            diagnostics.append(warning(Code.INPUT, message))
        return tuple(diagnostics)

    def read_accelerations(self) -> dict[str, Floats]:
        """Return `half_difference` along x and, if they have files, `half_difference_yz` and the mean, `common`."""
        has_common = "common" not in self.files.missing_files()
        if not self.files.reads_each_sensor:
            channels = {"half_difference": self._acceleration(names.HALF_DIFFERENCE[0]), **self._read_transverse()}
            if has_common:
                channels["common"] = self._stack_accelerations(names.COMMON)
            return channels
        axis_count = 3 if has_common else 1
        inner = self._stack_accelerations(names.ACCELERATION["IS1"][:axis_count])
        outer = self._stack_accelerations(names.ACCELERATION["IS2"][:axis_count])
        channels = {"half_difference": (inner[0] - outer[0]) / 2}
        if has_common:
            channels["half_difference_yz"] = (inner[1:] - outer[1:]) / 2
            channels["common"] = (inner + outer) / 2
        return channels

    def _read_transverse(self) -> dict[str, Floats]:
        """Return `half_difference_yz`, shape (2, n), from its own files, or nothing if they are absent or unusable.

        It normally serves only for checks, so its gaps invalidate no sample. But if the user has stated that one of
        these files holds the true x axis, both are required like any other acceleration.
        """
        is_required = self.conventions.x_is_stored_elsewhere
        rows = []
        try:
            for channel in self.files.transverse:
                series = _mask_zeros(self._read_series(channel, is_model=False))
                if is_required:
                    (values,) = self._resample_required(series)
                else:
                    (values,), _ = resample(series, self.grid, degree=1)
                rows.append(values)
        except InputError:
            if is_required:
                raise
            return {}
        return {"half_difference_yz": np.array(rows)} if rows else {}

    def measure_sensor_ratio(self, stored: Floats) -> float | None:
        """Return the ratio of `stored`, the x difference in the AccDif file, to half of IS1 − IS2 from the sensors.

        The stated conventions are applied to `stored` first, and a disagreement adds a diagnostic. Returns None if the
        sensors' own files are absent, or cannot be compared.
        """
        accelerations = []
        valid = self.valid.copy()
        try:
            for channel in self.files.sensors:
                values, sensor_valid = channel.read()
                series = DatedSeries(channel.read_dates() / 1000, values, sensor_valid, str(channel.values.path))
                (on_grid,), covered = resample(_mask_zeros(series), self.grid, degree=1)
                accelerations.append(on_grid)
                valid &= covered
        except InputError:  # The fit does not use these files, so their faults must not stop it.
            return None
        if not accelerations:
            return None
        inner, outer = accelerations
        level = names.level_of(self.files.sensors[0].values.path)
        half_difference = stored * self.conventions.to_half_difference
        ratio, diagnostics = compare_with_sensors(half_difference, (inner - outer) / 2, valid, level)
        self._diagnostics += diagnostics
        return ratio

    def read_model_channels(self) -> dict[str, Floats]:
        """Return whichever of `gravity`, `gradient`, `omega` and `omega_dot` the session can supply.

        Binary files are preferred to text files, and both are preferred to computing g and T from the orbit.
        """
        channels: dict[str, Floats] = {}
        for text_name, group in names.MODEL_TEXT.items():
            components = {
                channel: [self._model_series(name) for name in names.MODEL[channel]]
                for channel in group
                if self.files.has(*names.MODEL[channel])
            }
            if len(components) < len(group) and self.files.has(text_name):
                components = read_model_text(self.files.text[text_name], group, self.grid, self._late_by) | components
            if "gradient" in components:
                components = _mask_zero_gradient(components)
                self.model_step = components["gradient"][0].median_step
            for channel in components:
                channels[channel] = np.array([self._resample_required(series)[0] for series in components[channel]])
        if self.files.orbits and not ("gravity" in channels and "gradient" in channels):
            channels = self._compute_gravity_from_orbit() | channels
        return channels

    def read_displacement(self) -> dict[str, Floats]:
        """Return the outer mass's position minus the inner's and its two time derivatives, each of shape (3, n).

        A mass is taken to be still along any axis that has no file. If there is no file at all, nothing is returned.
        """
        if "displacement" in self.files.missing_files():
            return {}
        # The indices are the order of the derivative, the axis and the sample.
        motion = np.zeros((3, 3, self.grid.size))
        for sign, sensor_files in zip((-1, 1), names.POSITION.values(), strict=True):
            for axis, name in enumerate(sensor_files):
                if not self.files.has(name):
                    continue
                position = self._measured_series(name)
                if position.values.any():
                    motion[:, axis] += sign * np.array(self._resample_required(position, derivatives=2))
        return dict(zip(("displacement", "displacement_rate", "displacement_acceleration"), motion, strict=True))

    def read_temperatures(self) -> dict[str, Floats]:
        """Return `temperatures` in K, with a row for each usable probe, or nothing if there is none.

        Temperatures change slowly, so their gaps are interpolated linearly and invalidate no sample.
        """
        probe_files = sorted((name for name in self.files.binary if names.TEMPERATURE in name), key=_probe_order)
        rows = []
        for name in probe_files:
            try:
                (values,), _ = resample(self._measured_series(name), self.grid, degree=1)
            except InputError as error:  # The session can be fitted without a dead probe.
                self._diagnostics.append(warning(Code.INPUT, f"The probe {name} is left out: {error}"))
                continue
            # For example, the file IS2/Temperature3 gives the probe's name is2_3.
            self.probes.append(name.replace(names.TEMPERATURE, "").replace("/", "_").lower())
            to_kelvin = zero_Celsius if values.mean() < _WARMEST_CELSIUS else 0.0
            rows.append(values + to_kelvin)
        return {"temperatures": np.array(rows)} if rows else {}

    @property
    def _late_by(self) -> float:
        """The seconds by which the user has stated that the model channels' dates are late."""
        return self.conventions.clock_offset or 0.0

    def _measured_series(self, name: str) -> DatedSeries:
        """Return the series in the file `name`, which was measured on board and dated by the accelerations' clock."""
        return self._read_series(self.files.binary[name], is_model=False)

    def _model_series(self, name: str) -> DatedSeries:
        """Return the series in the file `name`, which belongs to a model channel or to the attitude."""
        return self._read_series(self.files.binary[name], is_model=True)

    def _read_series(self, channel: DatedChannel, *, is_model: bool) -> DatedSeries:
        """Return a file's values at their own dates, in s on the accelerations' clock. Shared dates are read once."""
        source = str(channel.values.path)
        key = (channel.dates, is_model)
        if key not in self._times_cache:
            dates = channel.read_dates()
            self._times_cache[key] = model_times(dates, self.grid, source, self._late_by) if is_model else dates / 1000
        values, valid = channel.read()
        return DatedSeries(self._times_cache[key], values, valid, source)

    def _resample_required(self, series: DatedSeries, derivatives: int = 0) -> list[Floats]:
        """Return a series on the grid and its first `derivatives` derivatives, and add its gaps to the session's."""
        is_complete = len(series.times) == self.grid.size and series.valid.all()
        if is_complete and not derivatives and np.array_equal(series.times, self._x_times):
            return [series.values]  # This is the usual case, which needs no resampling.
        values, valid = resample(series, self.grid, derivatives=derivatives)
        self._lost_samples[series.source] = int(np.count_nonzero(self._x_valid & ~valid))
        self.valid &= valid
        return values

    def _acceleration(self, name: str) -> Floats:
        """Return the acceleration in the file `name` on the grid, shape (n,), and add its gaps to the session's."""
        (values,) = self._resample_required(_mask_zeros(self._measured_series(name)))
        return values

    def _stack_accelerations(self, file_names: Sequence[str]) -> Floats:
        """Return the accelerations in these files on the grid, with one row for each file."""
        return np.array([self._acceleration(name) for name in file_names])

    def _compute_gravity_from_orbit(self) -> dict[str, Floats]:
        """Return `gravity`, shape (3, n), and `gradient`, shape (6, n), from the orbit files and the attitude."""
        from microscope_core.environment.gravity import instrument_field
        from microscope_core.io.mission.orbit_files import best_orbit

        quaternions = [
            self._resample_required(component)[0]
            for component in make_continuous([self._model_series(name) for name in names.QUATERNION])
        ]
        times = self.files.epoch + self.grid.times + self._late_by
        orbit, rejections = best_orbit(self.files.orbits, times[0], times[-1])
        for reason in rejections:
            self._diagnostics.append(note(Code.INPUT, f"g and T come from {orbit.source}, since {reason}"))
        gravity, gradient = instrument_field(orbit, times, np.array(quaternions).T)
        # As in the channels that are read from files, straight lines replace the values at the invalid samples.
        return {"gravity": interpolate_gaps(gravity, self.valid), "gradient": interpolate_gaps(gradient, self.valid)}


def _probe_order(name: str) -> tuple[bool, list[int]]:
    """Return the key that sorts the temperature files by their numbers, with those named TemperatureDET last."""
    return "DET" in name, [int(number) for number in re.findall(r"\d+", name)]


def _mask_zeros(series: DatedSeries) -> DatedSeries:
    """Return an acceleration with its samples of exactly zero marked as invalid, since zero stands for missing."""
    return evolve(series, valid=series.valid & (series.values != 0))


def _mask_zero_gradient(components: dict[str, list[DatedSeries]]) -> dict[str, list[DatedSeries]]:
    """Return the components of g and T, marked as invalid wherever all the components of T are exactly zero.

    The field was not computed at such a date. A component that has another length than T is left as it is.
    """
    gradient = components["gradient"]
    if len({len(series.values) for series in gradient}) > 1:
        return components
    was_computed = np.any([series.values != 0 for series in gradient], axis=0)

    def apply_mask(series: DatedSeries) -> DatedSeries:
        if len(series.valid) != len(was_computed):
            return series
        return evolve(series, valid=series.valid & was_computed)

    return {channel: [apply_mask(series) for series in components[channel]] for channel in components}
