"""Opening a session: choosing the file for each of its channels and checking its header, without reading the values.

A session is one stretch of measurement by one instrument (or `unit`), which has an inner and an outer accelerometer,
the sensors IS1 and IS2. A channel is one recorded quantity, with a file for each of its components. Files are known by
their usual names, such as AccDifXsca, which `names.py` lists. Some channels have more than one possible source:

- The accelerations come from the files of the sensors' half difference and mean, or else from each sensor's own.
- The model channels are gravity g, its gradient T, the angular velocity Ω and its derivative. They come from binary
  files, or else from text files. Failing both, g and T are computed from the orbit and the attitude.

A session's folders may hold several processing levels (N0c, N2a and so on), among which `selection.py` chooses. Every
session is opened before any is fitted, so that a damaged file is refused at once. `reader.py` then reads the values.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from attrs import evolve, field, frozen

from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.containers import is_container
from microscope_core.io.mission import names, selection
from microscope_core.io.mission.dated_channel import DatedChannel, open_dated_channel
from microscope_core.io.mission.discovery import SessionLocation, session_number
from microscope_core.io.mission.further_channels import FurtherChannel
from microscope_core.io.mission.netcdf_attributes import check_same_session
from microscope_core.io.mission.variables import VariableChannel, VariableMap, open_variable


@frozen
class SessionFiles:
    """The files that one session is read from.

    name: the session's name.
    folder: the innermost folder that holds all the session's folders and ZIPs.
    binary: the .bin files and the NetCDF or HDF5 variables, by usual name.
    text: the text files of model channels, by usual name.
    epoch: the date from which the files' dates count, in s since 2000-01-01.
    orbits: the orbit files, only if g and T must be computed from them.
    attitude: the four quaternion files, if the session has them. They are opened only if they are needed.
    stamps: each file's size and times of change when the session was opened, by which a later change is noticed.
    sensors: each sensor's acceleration along x, if the session has those as well as their half difference. They serve
        only to check that half difference.
    transverse: the half difference along y and z, if the session has both files. They serve to check the assumed axes,
        signs and units.
    further: the further channels that the campaign file adds to the mission's own.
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
    further: tuple[FurtherChannel, ...] = ()

    def has(self, *files: str) -> bool:
        """Return whether each of these usual names is among the binary or the text files."""
        return all(name in self.binary or name in self.text for name in files)

    @property
    def reads_each_sensor(self) -> bool:
        """Whether the accelerations come from each sensor's own files, and not from their half difference and mean."""
        return not self.has(names.HALF_DIFFERENCE[0])

    @property
    def x_acceleration_name(self) -> str:
        """The usual name of the x acceleration, whose dates become those of the whole session."""
        return names.ACCELERATION["IS1"][0] if self.reads_each_sensor else names.HALF_DIFFERENCE[0]

    def required_files(self) -> dict[str, tuple[str, ...]]:
        """Return, for each channel, the usual names of the files that it is made from, whether or not they exist."""
        required: dict[str, tuple[str, ...]] = {}
        if self.reads_each_sensor:
            inner, outer = names.ACCELERATION.values()
            required["half_difference"] = (inner[0], outer[0])
            required["common"] = (*inner, *outer)
        else:
            required["half_difference"] = names.HALF_DIFFERENCE[:1]
            required["common"] = names.COMMON
        required |= names.MODEL
        for text_name, channels in names.MODEL_TEXT.items():
            for channel in channels:
                if self.has(*names.MODEL[channel]):
                    continue
                if self.has(text_name):
                    required[channel] = (text_name,)
                elif self.orbits and "gravity" in channels:
                    required[channel] = names.QUATERNION
        # Any one file of positions or of temperatures will do. If there is none, a pattern stands in for messages.
        positions = tuple(name for name in self.binary if "/Position" in name)
        probes = tuple(name for name in self.binary if names.TEMPERATURE in name)
        required["displacement"] = positions or ("IS1/ or IS2/Position{X,Y,Z}M",)
        required["temperatures"] = probes or (f"{names.TEMPERATURE}<n>",)
        return required

    def missing_files(self) -> dict[str, list[str]]:
        """Return, for each channel that cannot be made, the names of the files that it lacks."""
        missing_by_channel = {}
        for channel, files in self.required_files().items():
            missing = [f"{name}.bin" for name in files if not self.has(name)]
            if missing:
                missing_by_channel[channel] = missing
        return missing_by_channel

    def sources(self) -> dict[str, tuple[str, ...]]:
        """Return, for each channel that can be made, the paths of its files from the session's folder."""
        sources = {
            channel: tuple(dict.fromkeys(map(self._describe_source, files)))
            for channel, files in self.required_files().items()
            if self.has(*files)
        }
        return sources | {channel.name: (self._relative_path(channel.paths()[0]),) for channel in self.further}

    def paths_in_use(self) -> dict[str, Path]:
        """Return every file that a fit reads, under the key "<session's name>/<path from the session's folder>"."""
        paths = {*self.text.values(), *self.orbits}
        for channel in (*self.binary.values(), *self.sensors, *self.transverse):
            paths.update(channel.paths())
        for further in self.further:
            paths.update(further.paths())
        # One file may be reached by two paths. Sorting makes every process choose the same, as the cache's keys need.
        by_relative_path = {self._relative_path(path): path for path in sorted(paths)}
        return {f"{self.name}/{relative}": by_relative_path[relative] for relative in sorted(by_relative_path)}

    def _describe_source(self, name: str) -> str:
        """Return the relative path of the file with this usual name. For a variable, ":" and its name are appended."""
        if name in self.text:
            return self._relative_path(self.text[name])
        values = self.binary[name].values
        path = self._relative_path(values.path)
        return f"{path}:{values.name}" if isinstance(values, VariableChannel) else path

    def _relative_path(self, path: Path) -> str:
        """Return a file's path from the session's folder, or "../<its folder>/<its name>" if it lies outside."""
        # Symbolic links are resolved only if the path is not inside the folder as it is written.
        for make_absolute in (os.path.abspath, os.path.realpath):
            absolute_path = Path(make_absolute(path))
            folder = make_absolute(self.folder)
            if absolute_path.is_relative_to(folder):
                return absolute_path.relative_to(folder).as_posix()
        return Path("..", *absolute_path.parts[-2:]).as_posix()


def open_files(
    session: SessionLocation,
    unit: str | None,
    level: str | None,
    overrides: Mapping[str, Path],
    variables: VariableMap,
    epoch: float,
    further: tuple[FurtherChannel, ...] = (),
) -> SessionFiles:
    """Return a session's chosen files, with their headers checked. Raises InputError if one is damaged or ambiguous.

    unit: the instrument whose files are wanted, SUEP or SUREF, or None if that is not known.
    level: the processing level to read, or None for the latest that is not yet corrected.
    overrides: the files that the user gave, by usual name. They replace the search.
    variables: which channels are stored as variables of NetCDF or HDF5 files.
    epoch: the date from which the files' dates count, in s since 2000-01-01.
    further: the session's further channels, which have been found already.
    """
    all_files = session.files()
    candidates = selection.candidates_among(all_files, unit)
    containers = selection.files_of_unit([path for path in all_files if is_container(path)], unit)
    mapped_channels = variables.for_unit(unit)
    for name, channel in mapped_channels.items():
        if paths := variables.files_holding(channel, containers):
            candidates[name] = paths

    # The orbit files and the transverse axes follow rules of their own, so they are set aside before the choice.
    overrides = dict(overrides)
    orbits = candidates.pop(names.ORBIT, [])
    if names.ORBIT in overrides:
        orbits = [overrides.pop(names.ORBIT)]
    transverse_candidates = {name: candidates.pop(name, []) for name in names.HALF_DIFFERENCE[1:]}
    transverse_overrides = {name: overrides.pop(name) for name in transverse_candidates if name in overrides}
    chosen = selection.choose_files(session.name, candidates, level, overrides)
    check_same_session(session.name, session_number(session.name), _in_chosen_levels(containers, chosen))

    def open_file_or_variable(name: str, path: Path) -> DatedChannel:
        if name in mapped_channels and is_container(path):
            return DatedChannel(*open_variable(path, mapped_channels[name], variables.date_unit, epoch))
        return open_dated_channel(path, name, unit)

    binary = {}
    text = {}
    for name, path in _without_unneeded_fallbacks(chosen).items():
        if name in names.MODEL_TEXT:
            if archives.size_of(path) == 0:
                raise InputError(f"{path} is empty. Copy or export the file again.")
            text[name] = path
        else:
            binary[name] = open_file_or_variable(name, path)
    files = SessionFiles(session.name, _common_folder(session), binary, text, epoch, further=further)
    if all(name in chosen for name in names.QUATERNION):
        files = evolve(files, attitude=tuple(chosen[name] for name in names.QUATERNION))
    if missing := files.missing_files().get("half_difference"):
        raise InputError(f"{session.name} lacks {', '.join(missing)}. Add it, or give its path in a campaign file.")

    if not files.reads_each_sensor:
        files = evolve(files, sensors=_open_sensors_for_check(candidates, unit))
        with suppress(InputError):  # The fit does not need the transverse axes, so their faults must not stop it.
            transverse = []
            for name, paths in transverse_candidates.items():
                path = transverse_overrides.get(name) or selection.file_beside(
                    paths, chosen[files.x_acceleration_name], name
                )
                transverse.append(open_file_or_variable(name, path))
            files = evolve(files, transverse=tuple(transverse))
    # The quaternions were opened only if g and T have no other source, and only then is the orbit needed.
    if files.has(*names.QUATERNION):
        files = evolve(files, orbits=tuple(orbits))
    stamps = {path: archives.stamp_of(path) for path in (*files.paths_in_use().values(), *files.attitude)}
    return evolve(files, stamps=stamps)


def _common_folder(session: SessionLocation) -> Path:
    """Return the absolute path of the innermost folder that holds all the parts of a session."""
    folders = [path if archives.is_folder(path) else path.parent for path in session.paths]
    return Path(os.path.commonpath([folder.absolute() for folder in folders]))


def _open_sensors_for_check(candidates: Mapping[str, Sequence[Path]], unit: str | None) -> tuple[DatedChannel, ...]:
    """Return the inner and the outer sensor's x acceleration, or nothing if either is absent or damaged.

    They come from a level that the fit does not read, so that level need not be complete.
    """
    x_names = [axes[0] for axes in names.ACCELERATION.values()]
    try:
        paths = selection.sensor_files(candidates)
        return tuple(open_dated_channel(path, name, unit) for path, name in zip(paths, x_names, strict=False))
    except InputError:
        return ()


def _without_unneeded_fallbacks(chosen: Mapping[str, Path]) -> dict[str, Path]:
    """Return the chosen files, without the text files and the quaternions where g, T or Ω have a better source."""
    unneeded: set[str] = set()
    for text_name, channels in names.MODEL_TEXT.items():
        has_binary_files = all(name in chosen for channel in channels for name in names.MODEL[channel])
        if has_binary_files:
            unneeded.add(text_name)
        if "gravity" in channels and (has_binary_files or text_name in chosen):
            unneeded |= set(names.QUATERNION)
    return {name: path for name, path in chosen.items() if name not in unneeded}


def _in_chosen_levels(paths: Sequence[Path], chosen: Mapping[str, Path]) -> list[Path]:
    """Return those of `paths` that lie in the same processing level as one of the `chosen` files."""
    levels = {names.level_of(path) for path in chosen.values()}
    return [path for path in paths if names.level_of(path) in levels]
