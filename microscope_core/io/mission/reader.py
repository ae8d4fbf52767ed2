"""From a session's files to a Session."""

import logging
import re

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
from microscope_core.io.mission.alignment import Track, model_times, resampled
from microscope_core.io.mission.attitude import continuous
from microscope_core.io.mission.files import DatedChannel, SessionFiles
from microscope_core.io.mission.model_sampling import check_model_step
from microscope_core.io.mission.model_text import text_tracks
from microscope_core.io.mission.selection import is_corrected
from microscope_core.io.mission.sensor_check import compare_with_sensors
from microscope_core.io.mission.stated_conventions import convert_values
from microscope_core.numerics.interpolation import bridged
from microscope_core.times.grid import Grid, even_grid

log = logging.getLogger(__name__)
# Losing more than this share of the accelerations to another channel deserves a warning. The ends of the slower
# channels cost some ten samples.
_NOTABLE_LOSS = 0.02
# A mask that rejects more than this fraction of the samples would keep more of them if it were read the other way.
_MOST_REJECTED = 0.5
# The sensors work near 20 °C, so a value above this is in kelvin already.
_WARMEST_CELSIUS = 150.0


@frozen(eq=False)
class Reading:
    """A session as it was read, with what the user should know about its files.

    sensor_ratio: AccDif over half of IS1 − IS2, if the session has both and they can be compared.
    """

    session: Session
    diagnostics: tuple[Diagnostic, ...] = ()
    sensor_ratio: float | None = None


def read_session(files: SessionFiles, conventions: Conventions) -> Session:
    """Return the session of `read_files`, and log its diagnostics."""
    reading = read_files(files, conventions)
    for diagnostic in reading.diagnostics:
        log.warning(f"{files.name}: {diagnostic.message}")
    return reading.session


def read_files(files: SessionFiles, conventions: Conventions) -> Reading:
    """Align every channel on the dates of the x acceleration, and convert it from the stated conventions to ours.

    A sample is valid where all the channels that the fit needs are valid.
    """
    if files.by_sensor:  # we take the half ourselves
        conventions = evolve(conventions, difference=None)
    reader = _Reader(files, conventions)
    channels = {**reader.accelerations(), **reader.model(), **reader.displacement(), **reader.temperatures()}
    sensor_ratio = reader.compare_with_sensors(channels["half_difference"])
    if not reader.valid.any():
        raise InputError(f"{files.name}: no sample is valid in all its channels at once. Check their masks and dates.")
    fs = 1 / reader.grid.step
    session = Session(files.name, fs, reader.grid.start, reader.valid, channels, probes=tuple(reader.probes))
    diagnostics = (*reader.notes(), *check_model_step(session, reader.model_step))
    return Reading(convert_values(session, conventions), diagnostics, sensor_ratio)


@define
class _Reader:
    files: SessionFiles
    conventions: Conventions
    grid: Grid = field(init=False)
    valid: Flags = field(init=False)
    probes: list[str] = field(init=False, factory=list)
    model_step: float = field(init=False, default=0.0)
    _times: dict[object, Floats] = field(init=False, factory=dict)
    _own_times: Floats = field(init=False)
    _notes: list[Diagnostic] = field(init=False, factory=list)
    _measured_valid: Flags = field(init=False)
    _losses: dict[str, int] = field(init=False, factory=dict)

    def __attrs_post_init__(self) -> None:
        source, leading = str(self.files.binary[self.files.leading].dates.path), self._measured(self.files.leading)
        self.grid = even_grid(leading.times, source, lambda index: f"date {index + 1}")
        self._own_times = leading.times
        self.valid = np.zeros(self.grid.size, bool)
        self.valid[self.grid.places] = leading.good & (leading.values != 0)
        self._measured_valid = self.valid.copy()
        self._check_mask(leading)

    def _check_mask(self, leading: Track) -> None:
        """Doubt a mask that rejects most of the samples that hold a value, as it would if 1 meant a bad sample."""
        holds_value = np.isfinite(leading.values) & (leading.values != 0)
        rejected = np.count_nonzero(holds_value & ~leading.good) / max(int(np.count_nonzero(holds_value)), 1)
        if rejected > _MOST_REJECTED:
            message = (
                f"Its mask discards {rejected:.0%} of the samples that hold a value. We read 1 as a good sample and 0 "
                "as a bad one. If this mask is inverted, only the bad samples were fitted: write it the other way."
            )
            self._notes.append(doubt(Code.MASKED, message))

    def notes(self) -> tuple[Diagnostic, ...]:
        notes = list(self._notes)
        if is_corrected(level := names.level_of(self.files.binary[self.files.leading].values.path)):
            message = (
                f"Its accelerations are of level {level}, which the mission has already corrected. A calibration "
                "from sessions of a raw level would correct them twice: use N2a throughout, or N2b throughout."
            )
            notes.append(warning(Code.INPUT, message))
        lost = 1 - np.count_nonzero(self.valid) / np.count_nonzero(self._measured_valid)
        if lost > _NOTABLE_LOSS:
            worst = max(self._losses, key=self._losses.__getitem__)
            message = (
                f"{lost:.0%} of its valid accelerations are lost in aligning the channels, most of them because "
                f"{worst} has no value there. Check that file's dates and mask."
            )
            notes.append(warning(Code.INPUT, message))
        return tuple(notes)

    def accelerations(self) -> dict[str, Floats]:
        complete = "common" not in self.files.lacking()
        if not self.files.by_sensor:
            channels = {"half_difference": self._acceleration(names.HALF_DIFFERENCE[0]), **self._transverse()}
            return channels | ({"common": np.array([*map(self._acceleration, names.COMMON)])} if complete else {})
        inner, outer = (
            np.array([*map(self._acceleration, files[: 3 if complete else 1])]) for files in names.ACCELERATION.values()
        )
        channels = {"half_difference": (inner[0] - outer[0]) / 2}
        if complete:
            channels |= {"half_difference_yz": (inner[1:] - outer[1:]) / 2, "common": (inner + outer) / 2}
        return channels

    def _transverse(self) -> dict[str, Floats]:
        """Read the difference along y and z. Unless one of them holds the true x, their faults cost no sample."""
        required = self.conventions.x_is_stored_elsewhere
        rows = []
        try:
            for dated in self.files.transverse:
                track = self._track_of(dated, is_model=False)
                track = evolve(track, good=track.good & (track.values != 0))
                rows.append(self._on_grid(track)[0] if required else resampled(track, self.grid, degree=1)[0][0])
        except InputError:
            if required:
                raise
            return {}
        return {"half_difference_yz": np.array(rows)} if rows else {}

    def compare_with_sensors(self, stored: Floats) -> float | None:
        """Return the stored difference along X, read by the stated conventions, over half of IS1 − IS2."""
        sides, valid = [], self.valid.copy()
        try:
            for dated in self.files.sensors:
                values, good = dated.read()
                track = Track(dated.read_dates() / 1000, values, good & (values != 0), str(dated.values.path))
                (side,), known = resampled(track, self.grid, degree=1)
                sides.append(side)
                valid &= known
        except InputError:  # a level that is not read need not be whole
            return None
        if not sides:
            return None
        level = names.level_of(self.files.sensors[0].values.path)
        half_difference = stored * self.conventions.to_half_difference
        ratio, diagnostics = compare_with_sensors(half_difference, (sides[0] - sides[1]) / 2, valid, level)
        self._notes += diagnostics
        return ratio

    def model(self) -> dict[str, Floats]:
        channels: dict[str, Floats] = {}
        for text, group in names.MODEL_TEXT.items():
            tracks = {c: [*map(self._model_track, names.MODEL[c])] for c in group if self.files.has(*names.MODEL[c])}
            if len(tracks) < len(group) and self.files.has(text):
                tracks = text_tracks(self.files.text[text], group, self.grid, self._late_by) | tracks
            if "gradient" in tracks:
                tracks = _without_dropouts(tracks)
                self.model_step = tracks["gradient"][0].usual_step
            channels |= {channel: np.array([self._on_grid(t)[0] for t in parts]) for channel, parts in tracks.items()}
        if not {"gravity", "gradient"} <= channels.keys() and self.files.orbits:
            channels = self._computed_field() | channels
        return channels

    def displacement(self) -> dict[str, Floats]:
        """Outer less inner; a mass or an axis without a file is held still."""
        if "displacement" in self.files.lacking():
            return {}
        motion = np.zeros((3, 3, self.grid.size))
        for sign, files in zip((-1, 1), names.POSITION.values(), strict=True):
            for axis, name in enumerate(files):
                if self.files.has(name) and (track := self._measured(name)).values.any():
                    motion[:, axis] += sign * np.array(self._on_grid(track, derivatives=2))
        return dict(zip(("displacement", "displacement_rate", "displacement_acceleration"), motion, strict=True))

    def temperatures(self) -> dict[str, Floats]:
        """Temperatures are slow, so their own holes are bridged and mask nothing."""
        probes = [name for name in self.files.binary if names.TEMPERATURE in name]
        probes.sort(key=lambda name: ("DET" in name, [int(number) for number in re.findall(r"\d+", name)]))
        rows = []
        for name in probes:
            try:
                values = resampled(self._measured(name), self.grid, degree=1)[0][0]
            except InputError as error:  # a dead probe need not cost the session
                self._notes.append(warning(Code.INPUT, f"The probe {name} is left out: {error}"))
            else:
                self.probes.append(name.replace(names.TEMPERATURE, "").replace("/", "_").lower())
                rows.append(values + zero_Celsius * (values.mean() < _WARMEST_CELSIUS))
        return {"temperatures": np.array(rows)} if rows else {}

    @property
    def _late_by(self) -> float:
        return self.conventions.clock_offset or 0.0

    def _measured(self, name: str) -> Track:
        return self._track_of(self.files.binary[name], is_model=False)

    def _model_track(self, name: str) -> Track:
        return self._track_of(self.files.binary[name], is_model=True)

    def _track_of(self, dated: DatedChannel, *, is_model: bool) -> Track:
        if (dated.dates, is_model) not in self._times:
            dates = dated.read_dates()
            seconds = model_times(dates, self.grid, str(dated.values.path), self._late_by) if is_model else dates / 1000
            self._times[dated.dates, is_model] = seconds
        return Track(self._times[dated.dates, is_model], *dated.read(), str(dated.values.path))

    def _on_grid(self, track: Track, derivatives: int = 0) -> list[Floats]:
        whole = len(track.times) == self.grid.size and not derivatives and track.good.all()
        if whole and np.array_equal(track.times, self._own_times):  # the usual case
            return [track.values]
        values, valid = resampled(track, self.grid, derivatives=derivatives)
        self._losses[track.source] = int(np.count_nonzero(self._measured_valid & ~valid))
        self.valid &= valid
        return values

    def _acceleration(self, name: str) -> Floats:
        track = self._measured(name)
        return self._on_grid(evolve(track, good=track.good & (track.values != 0)))[0]

    def _computed_field(self) -> dict[str, Floats]:
        from microscope_core.environment.gravity import instrument_field
        from microscope_core.io.mission.orbit_files import best_orbit

        smooth = [self._on_grid(track)[0] for track in continuous([*map(self._model_track, names.QUATERNION)])]
        times = self.files.epoch + self.grid.times + self._late_by
        orbit, passed_over = best_orbit(self.files.orbits, times[0], times[-1])
        self._notes += [note(Code.INPUT, f"g and T come from {orbit.source}, since {reason}") for reason in passed_over]
        field_ = instrument_field(orbit, times, np.array(smooth).T)
        return {name: bridged(values, self.valid) for name, values in zip(("gravity", "gradient"), field_, strict=True)}


def _without_dropouts(tracks: dict[str, list[Track]]) -> dict[str, list[Track]]:
    """A gradient of exactly zero marks a date at which the field was not computed."""
    gradient = tracks["gradient"]
    if len({len(track.values) for track in gradient}) > 1:
        return tracks
    computed = np.any([track.values != 0 for track in gradient], axis=0)
    return {
        channel: [evolve(t, good=t.good & computed) if len(t.good) == len(computed) else t for t in parts]
        for channel, parts in tracks.items()
    }
