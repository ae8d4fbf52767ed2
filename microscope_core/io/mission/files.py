"""A session's files, checked but not yet read."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from attrs import frozen

from microscope_core.errors import InputError
from microscope_core.io.channels import Channel, open_channel
from microscope_core.io.mission import names
from microscope_core.io.mission.search import companion
from microscope_core.io.text import reading


@frozen
class DatedChannel:
    values: Channel
    dates: Channel
    mask: Channel | None


@frozen
class SessionFiles:
    """The binary channels and the text files of one session, by their usual names."""

    name: str
    folder: Path
    binary: Mapping[str, DatedChannel]
    text: Mapping[str, Path]
    epoch: float

    def has(self, *files: str) -> bool:
        return all(name in self.binary or name in self.text for name in files)

    @property
    def by_sensor(self) -> bool:
        return not self.has(names.HALF_DIFFERENCE[0])

    def lacking(self) -> dict[str, list[str]]:
        """The channels that cannot be made, each with the files that it lacks."""
        sensors = names.ACCELERATION.values()
        needs: dict[str, tuple[str, ...]] = {
            "half_difference": tuple(files[0] for files in sensors) if self.by_sensor else names.HALF_DIFFERENCE[:1],
            "common": sum(sensors, ()) if self.by_sensor else names.COMMON,
            **names.MODEL,
        }
        for text, channels in names.MODEL_TEXT.items():
            if self.has(text) or ("gravity" in channels and self.has(names.ORBIT, *names.QUATERNION)):
                needs.update(dict.fromkeys(channels, ()))
        lacking = {channel: [f"{name}.bin" for name in files if not self.has(name)] for channel, files in needs.items()}
        if not any("/Position" in name for name in self.binary):
            lacking["displacement"] = ["IS1/ or IS2/Position{X,Y,Z}M.bin"]
        if not any(names.TEMPERATURE in name for name in self.binary):
            lacking["temperatures"] = [f"{names.TEMPERATURE}<n>.bin"]
        return {channel: files for channel, files in lacking.items() if files}

    def hashes(self) -> dict[str, str]:
        """The SHA-256 of every file in use, by its path from the session's folder."""
        paths = set(self.text.values())
        for dated in self.binary.values():
            paths |= {channel.path for channel in (dated.values, dated.dates, dated.mask) if channel}
        hashes, folder = {}, self.folder.resolve()
        for path in sorted({path.resolve() for path in paths}):
            inside = path.relative_to(folder) if path.is_relative_to(folder) else Path("..", *path.parts[-2:])
            with reading(path), path.open("rb") as file:
                hashes[f"{self.name}/{inside.as_posix()}"] = hashlib.file_digest(file, "sha256").hexdigest()
        return hashes


def check_files(name: str, folder: Path, paths: Mapping[str, Path], epoch: float) -> SessionFiles:
    """Open every header, so that a damaged file is refused before any long work."""
    binary, text = {}, {}
    for usual, path in paths.items():
        if usual in (*names.MODEL_TEXT, names.ORBIT):
            with reading(path):
                if path.stat().st_size == 0:
                    raise InputError(f"{path} is empty. Copy or export the file again.")
            text[usual] = path
            continue
        values = open_channel(path)
        is_model = any(usual in files for files in names.MODEL.values())
        try:
            dates = companion(path, values.dates, names.MODEL_DATES if is_model else names.DATES)
        except InputError:
            dates = companion(path, values.dates, names.DATES)
        mask = open_channel(companion(path, values.mask, names.MASK)) if values.mask else None
        binary[usual] = DatedChannel(values, open_channel(dates), mask)
        for other in (binary[usual].dates, mask):
            if other and len(other) != len(values):
                raise InputError(
                    f"{path} has {len(values):,} values, but {other.path} has {len(other):,}. "
                    "They must match: copy or export both again."
                )
    files = SessionFiles(name, folder, binary, text, epoch)
    if absent := files.lacking().get("half_difference"):
        raise InputError(f"{folder} lacks {', '.join(absent)}. Add it, or give its path in a campaign file.")
    return files
