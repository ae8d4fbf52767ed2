"""From a session's files to a Session."""

import logging
import re

import numpy as np
from attrs import define, evolve, field
from scipy.constants import zero_Celsius

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    note,
    warning,
)
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.io.mission import names
from microscope_core.io.mission.alignment import Track, model_times, resampled
from microscope_core.io.mission.attitude import continuous
from microscope_core.io.mission.convention import convention_notes
from microscope_core.io.mission.files import SessionFiles
from microscope_core.io.mission.model_text import text_tracks
from microscope_core.io.mission.selection import is_corrected
from microscope_core.io.tables.grid import Grid, even_grid
from microscope_core.numerics.interpolation import bridged

log = logging.getLogger(__name__)
# Losing more than this share of the accelerations to another channel deserves a warning. The ends of the slower
# channels cost some ten samples.
_NOTABLE_LOSS = 0.02
# The sensors work near 20 °C, so a value above this is in kelvin already.
_WARMEST_CELSIUS = 150.0


def read_session(files: SessionFiles) -> Session:
    """As `read_with_notes`, with the notes logged."""
    session, notes = read_with_notes(files)
    for diagnostic in notes:
        log.warning(f"{files.name}: {diagnostic.message}")
    return session


def read_with_notes(files: SessionFiles) -> tuple[Session, tuple[Diagnostic, ...]]:
    """Align every channel on the dates of the x acceleration. A sample is valid where all of them are.

    The notes say, in plain sentences, what the user should know about the files.
    """
    reader = _Reader(files)
    channels = {**reader.accelerations(), **reader.model(), **reader.displacement(), **reader.temperatures()}
    reader.check_convention(channels["half_difference"])
    if not reader.valid.any():
        raise InputError(f"{files.name}: no sample is valid in all its channels at once. Check their masks and dates.")
    return Session(
        files.name, 1 / reader.grid.step, reader.grid.start, reader.valid, channels, probes=tuple(reader.probes)
    ), reader.notes()


@define
class _Reader:
    files: SessionFiles
    grid: Grid = field(init=False)
    valid: Flags = field(init=False)
    probes: list[str] = field(init=False, factory=list)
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
            channels = {"half_difference": self._acceleration(names.HALF_DIFFERENCE[0])}
            return channels | ({"common": np.array([*map(self._acceleration, names.COMMON)])} if complete else {})
        inner, outer = (
            np.array([*map(self._acceleration, files[: 3 if complete else 1])]) for files in names.ACCELERATION.values()
        )
        return {"half_difference": (inner[0] - outer[0]) / 2} | ({"common": (inner + outer) / 2} if complete else {})

    def check_convention(self, half_difference: Floats) -> None:
        sides, valid = [], self.valid.copy()
        try:
            for dated in self.files.sensors:
                values, good = dated.read()
                track = Track(dated.read_dates() / 1000, values, good & (values != 0), str(dated.values.path))
                (side,), known = resampled(track, self.grid, degree=1)
                sides.append(side)
                valid &= known
        except InputError:  # a level that is not read need not be whole
            return
        if sides:
            level = names.level_of(self.files.sensors[0].values.path)
            self._notes += convention_notes(half_difference, (sides[0] - sides[1]) / 2, valid, level)

    def model(self) -> dict[str, Floats]:
        channels: dict[str, Floats] = {}
        for text, group in names.MODEL_TEXT.items():
            tracks = {c: [*map(self._model_track, names.MODEL[c])] for c in group if self.files.has(*names.MODEL[c])}
            if len(tracks) < len(group) and self.files.has(text):
                tracks = text_tracks(self.files.text[text], group, self.grid) | tracks
            if "gradient" in tracks:
                tracks = _without_dropouts(tracks)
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

    def _measured(self, name: str) -> Track:
        return self._in_seconds(name, is_model=False)

    def _model_track(self, name: str) -> Track:
        return self._in_seconds(name, is_model=True)

    def _in_seconds(self, name: str, *, is_model: bool) -> Track:
        dated = self.files.binary[name]
        if (dated.dates, is_model) not in self._times:
            dates = dated.read_dates()
            seconds = model_times(dates, self.grid, str(dated.values.path)) if is_model else dates / 1000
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
        times = self.files.epoch + self.grid.times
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
