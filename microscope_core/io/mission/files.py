"""A session's files, checked but not yet read."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.containers import is_container
from microscope_core.io.mission import names, selection
from microscope_core.io.mission.attributes import check_stated
from microscope_core.io.mission.channels import Channel, open_channel
from microscope_core.io.mission.companions import companion
from microscope_core.io.mission.discovery import SessionPlaces, session_number
from microscope_core.io.mission.variables import VariableChannel, VariableMap, open_variable


@frozen
class DatedChannel:
    values: Channel | VariableChannel
    dates: Channel | VariableChannel
    mask: Channel | VariableChannel | None

    def read(self) -> tuple[Floats, Flags]:
        """The values, and which are good."""
        values = self.values.read().astype(float, copy=False)
        return values, np.isfinite(values) if self.mask is None else np.isfinite(values) & (self.mask.read() == 1)

    def read_dates(self) -> Floats:
        """In the file's own unit."""
        if not np.isfinite(dates := self.dates.read().astype(float)).all():
            raise InputError(f"{self.dates.path} holds dates that are not finite. Copy or export it again.")
        return dates


@frozen
class SessionFiles:
    """The binary channels and the text files of one session, by their usual names.

    folder: the one that holds all its places. orbits: the orbit files, only if g and T must be computed.
    attitude: the quaternion files, if it has them. They are opened only if they are needed.
    sensors: each one's own x, if the session has those beside the difference, which is checked against them.
    transverse: the difference along y and z, if the session has both. They serve to check the conventions.
    stamps: of all those files, as their headers were opened.
    """

    name: str
    folder: Path
    binary: Mapping[str, DatedChannel]
    text: Mapping[str, Path]
    epoch: float
    orbits: tuple[Path, ...] = ()
    attitude: tuple[Path, ...] = ()
    stamps: Mapping[Path, archives.Stamp] = field(factory=dict)
    sensors: tuple[DatedChannel, ...] = ()
    transverse: tuple[DatedChannel, ...] = ()

    def has(self, *files: str) -> bool:
        return all(name in self.binary or name in self.text for name in files)

    @property
    def by_sensor(self) -> bool:
        return not self.has(names.HALF_DIFFERENCE[0])

    @property
    def leading(self) -> str:
        """The x acceleration, whose dates are the session's."""
        return names.ACCELERATION["IS1"][0] if self.by_sensor else names.HALF_DIFFERENCE[0]

    def needs(self) -> dict[str, tuple[str, ...]]:
        """The files that each channel is made from, present or not."""
        sensors = names.ACCELERATION.values()
        needs: dict[str, tuple[str, ...]] = {
            "half_difference": tuple(files[0] for files in sensors) if self.by_sensor else names.HALF_DIFFERENCE[:1],
            "common": sum(sensors, ()) if self.by_sensor else names.COMMON,
            **names.MODEL,
        }
        for text, channels in names.MODEL_TEXT.items():
            for channel in (channel for channel in channels if not self.has(*needs[channel])):
                if self.has(text):
                    needs[channel] = (text,)
                elif self.orbits and "gravity" in channels:
                    needs[channel] = names.QUATERNION
        positions = tuple(name for name in self.binary if "/Position" in name)
        probes = tuple(name for name in self.binary if names.TEMPERATURE in name)
        needs["displacement"] = positions or ("IS1/ or IS2/Position{X,Y,Z}M",)
        needs["temperatures"] = probes or (f"{names.TEMPERATURE}<n>",)
        return needs

    def lacking(self) -> dict[str, list[str]]:
        """The channels that cannot be made, each with the files that it lacks."""
        lacking = {c: [f"{name}.bin" for name in files if not self.has(name)] for c, files in self.needs().items()}
        return {channel: files for channel, files in lacking.items() if files}

    def sources(self) -> dict[str, tuple[str, ...]]:
        """The files of each channel that can be made, by their paths from the session's folder."""

        def source(name: str) -> str:
            if name in self.text:
                return self._inside(self.text[name])
            values = self.binary[name].values
            return self._inside(values.path) + (f":{values.name}" if isinstance(values, VariableChannel) else "")

        return {
            channel: tuple(dict.fromkeys(map(source, files)))
            for channel, files in self.needs().items()
            if self.has(*files)
        }

    def in_use(self) -> dict[str, Path]:
        """Every file that a fit reads, by the session's name and its path from the session's folder."""
        paths = {*self.text.values(), *self.orbits}
        for dated in (*self.binary.values(), *self.sensors, *self.transverse):
            paths |= {channel.path for channel in (dated.values, dated.dates, dated.mask) if channel}
        inside = {self._inside(path): path for path in paths}
        return {f"{self.name}/{name}": inside[name] for name in sorted(inside)}

    def _inside(self, path: Path) -> str:
        for absolute in (os.path.abspath, os.path.realpath):
            if (whole := Path(absolute(path))).is_relative_to(absolute(self.folder)):
                return whole.relative_to(absolute(self.folder)).as_posix()
        return Path("..", *whole.parts[-2:]).as_posix()


def open_files(
    session: SessionPlaces,
    unit: str | None,
    level: str | None,
    given: Mapping[str, Path],
    variables: VariableMap,
    epoch: float,
) -> SessionFiles:
    """Choose the files and open every header, so that a damaged one is refused before any long work."""
    present = session.files()
    found = selection.candidates_among(present, unit)
    containers = selection.of_unit([path for path in present if is_container(path)], unit)
    mapped = variables.for_unit(unit)
    found |= {name: paths for name, channel in mapped.items() if (paths := variables.holders(channel, containers))}
    given = dict(given)
    orbits = found.pop(names.ORBIT, [])
    orbits = [given.pop(names.ORBIT)] if names.ORBIT in given else orbits
    transverse_found = {name: found.pop(name, []) for name in names.HALF_DIFFERENCE[1:]}
    transverse_given = {name: given.pop(name) for name in transverse_found if name in given}
    chosen = selection.choose_files(session.name, found, level, given)
    check_stated(session.name, session_number(session.name), _describing(containers, chosen))

    def opened(usual: str, path: Path) -> DatedChannel:
        if usual in mapped and is_container(path):
            return DatedChannel(*open_variable(path, mapped[usual], variables.date_unit, epoch))
        return dated_channel(path, usual, unit)

    binary, text = {}, {}
    for usual, path in _in_use(chosen).items():
        if usual in names.MODEL_TEXT:
            if archives.size_of(path) == 0:
                raise InputError(f"{path} is empty. Copy or export the file again.")
            text[usual] = path
        else:
            binary[usual] = opened(usual, path)
    homes = [place if archives.is_folder(place) else place.parent for place in session.places]
    files = SessionFiles(
        session.name, Path(os.path.commonpath([home.absolute() for home in homes])), binary, text, epoch
    )
    if all(name in chosen for name in names.QUATERNION):
        files = evolve(files, attitude=tuple(chosen[name] for name in names.QUATERNION))
    if absent := files.lacking().get("half_difference"):
        raise InputError(f"{session.name} lacks {', '.join(absent)}. Add it, or give its path in a campaign file.")
    if not files.by_sensor:
        with suppress(InputError):  # a level that is not read need not be whole
            pair = zip(selection.sensor_files(found), (axes[0] for axes in names.ACCELERATION.values()), strict=False)
            files = evolve(files, sensors=tuple(dated_channel(path, usual, unit) for path, usual in pair))
        with suppress(InputError):  # the fit does not need them, so they must not stop it
            transverse = [
                opened(usual, transverse_given.get(usual) or selection.file_beside(paths, chosen[files.leading], usual))
                for usual, paths in transverse_found.items()
            ]
            files = evolve(files, transverse=tuple(transverse))
    files = evolve(files, orbits=tuple(orbits)) if files.has(*names.QUATERNION) else files
    return evolve(files, stamps={path: archives.stamp_of(path) for path in (*files.in_use().values(), *files.attitude)})


def _in_use(chosen: Mapping[str, Path]) -> dict[str, Path]:
    """Without the text files and the attitude, where g, T and Ω have a better source."""
    unused: set[str] = set()
    for text, channels in names.MODEL_TEXT.items():
        complete = all(name in chosen for channel in channels for name in names.MODEL[channel])
        if complete:
            unused.add(text)
        if "gravity" in channels and (complete or text in chosen):
            unused |= set(names.QUATERNION)
    return {name: path for name, path in chosen.items() if name not in unused}


def _describing(containers: Sequence[Path], chosen: Mapping[str, Path]) -> list[Path]:
    """The NetCDF files of the levels in use."""
    levels = {names.level_of(path) for path in chosen.values()}
    return [path for path in containers if names.level_of(path) in levels]


def dated_channel(path: Path, usual: str, unit: str | None) -> DatedChannel:
    values = open_channel(path)
    is_model = usual in names.QUATERNION or any(usual in files for files in names.MODEL.values())
    dates = companion(values, "datation", unit, is_model=is_model)
    return DatedChannel(values, dates, companion(values, "mask", unit, is_model=is_model) if values.mask else None)
