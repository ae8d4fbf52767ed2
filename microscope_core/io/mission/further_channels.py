"""Further channels: recorded quantities that a user's own term needs, such as a magnetic field.

A campaign file names each one with its file and its unit. The file is sought in every session, and is either a .bin
file in the mission's format or a table whose first column holds the times. The channel is converted to SI units, and is
then resampled as the temperatures are: by linear interpolation, with gaps that invalidate no sample.

A session is one stretch of measurement. One that has no such file simply lacks the channel.
"""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, warning
from microscope_core.data.missing_markers import without_markers
from microscope_core.data.session import Session, require_further_channel_name
from microscope_core.data.settings import require_finite
from microscope_core.data.units import conversion_to_si
from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.text import resolve_user_path
from microscope_core.io.mission.alignment import DatedSeries, resample
from microscope_core.io.mission.dated_channel import DatedChannel, open_dated_channel
from microscope_core.io.tables.reader import read_table
from microscope_core.times.grid import Grid

# A channel may begin late, or end early, by this many of its own sampling steps. Its first or last value is then held.
_END_STEPS = 2.0
# Gaps that hold more than this fraction of a session give a warning, as they do in the mission's own channels.
_NOTABLE_GAPS = 0.02
# If they hold more than this fraction, most of the channel would be invented by interpolation, and it is refused.
_MOST_GAPS = 0.5


@frozen(kw_only=True)
class ChannelEntry:
    """What a campaign file says of one further channel.

    file: the file's name, or the end of its path, with * and ? as wildcards. It is sought among each session's files,
        and then as a path from the campaign's folder, where one file can serve all sessions. A list of files gives a
        channel with one row for each.
    unit: the unit of the stored values, such as "nT".
    scale: a further factor on the stored values.
    columns: for a table, the names or numbers of the columns to read. By default all but the times are read.
    time: for a table, the name or number of the column of times. They are on the clock of the accelerations.
    time_unit: the unit of those times.
    """

    file: tuple[str, ...]
    unit: str
    scale: float = field(default=1.0, validator=require_finite)
    columns: tuple[int | str, ...] = ()
    time: int | str = 1
    time_unit: Literal["s", "ms"] = "s"


@frozen
class FurtherChannel:
    """The files of one further channel in one session.

    name: the channel's name in the session.
    entry: what the campaign file says of it.
    files: each is a .bin file with its dates and its mask, or the path of a table.
    """

    name: str
    entry: ChannelEntry
    files: tuple[DatedChannel | Path, ...]

    def paths(self) -> list[Path]:
        """Return every file that is read for this channel."""
        return [path for file in self.files for path in ([file] if isinstance(file, Path) else file.paths())]


def check_entries(entries: Mapping[str, ChannelEntry]) -> None:
    """Raise InputError if a further channel has an unusable name, no file, or an unknown unit."""
    for name, entry in entries.items():
        require_further_channel_name(name)
        if not entry.file:
            raise InputError(f"The channel {name} lists no file. Give one.")
        try:
            conversion_to_si(entry.unit)
        except InputError as error:
            raise InputError(f"The channel {name}: {error}") from error


def find_files(name: str, entry: ChannelEntry, session_files: Sequence[Path], root: Path) -> list[Path]:
    """Return the files of a further channel for one session, or an empty list if the session has none of them.

    root: the campaign's folder, from which the path of a file that all sessions share counts.
    """
    found = []
    for written in entry.file:
        pattern = written.strip().replace("\\", "/").lower().replace("[", "[[]")
        matches = [path for path in session_files if fnmatchcase(path.as_posix().lower(), f"*/{pattern}")]
        if len(matches) > 1:
            raise InputError(f"Both {matches[0]} and {matches[1]} could be the channel {name}. Give more of its path.")
        shared = resolve_user_path(written, root / "campaign")
        found += matches or ([shared] if archives.is_file(shared) else [])
    if 0 < len(found) < len(entry.file):
        raise InputError(
            f"Of the {len(entry.file)} files of the channel {name}, only {found[0]} and its like are there."
        )
    return found


def open_further_channels(
    entries: Mapping[str, ChannelEntry], session_files: Sequence[Path], root: Path, unit: str | None
) -> tuple[FurtherChannel, ...]:
    """Return the further channels that a session has, with the headers of any .bin files checked.

    unit: the session's instrument, SUEP or SUREF, if that is known.
    """
    channels = []
    for name, entry in entries.items():
        paths = find_files(name, entry, session_files, root)
        files = [open_dated_channel(path, name, unit) if path.suffix.lower() == ".bin" else path for path in paths]
        if files:
            channels.append(FurtherChannel(name, entry, tuple(files)))
    return tuple(channels)


def add_further_channels(session: Session, further: Sequence[FurtherChannel]) -> tuple[Session, list[Diagnostic]]:
    """Return the session with its further channels, and any warnings. Raises InputError if one does not cover it.

    A channel of one component has shape (n,), and one of several has shape (components, n).
    """
    grid = Grid(session.start, 1 / session.fs, np.arange(len(session)))
    channels = dict(session.channels)
    diagnostics = []
    for channel in further:
        factor, offset = conversion_to_si(channel.entry.unit)
        rows = []
        for file in channel.files:
            components, notices = _read_components(file, channel.entry)
            diagnostics += [warning(Code.INPUT, notice) for notice in notices]
            for series in components:
                (values,), covered = resample(series, grid, degree=1)
                diagnostics += _check_coverage(series, covered, session)
                rows.append(values * channel.entry.scale * factor + offset)
        channels[channel.name] = rows[0] if len(rows) == 1 else np.array(rows)
    return evolve(session, channels=channels), list(dict.fromkeys(diagnostics))


def _read_components(file: DatedChannel | Path, entry: ChannelEntry) -> tuple[list[DatedSeries], list[str]]:
    """Return each series in a file at its own dates, and a notice for each missing-value marker found in a table."""
    if isinstance(file, DatedChannel):
        return [DatedSeries(file.read_dates() / 1000, *file.read(), str(file.values.path))], []
    table = read_table(file)
    time_column = table.find(str(entry.time))
    columns = [table.find(str(column)) for column in entry.columns]
    if not columns:
        # A separator at the end of each row leaves an empty column, which is no component of the channel.
        others = (column for column in range(table.width) if column != time_column)
        columns = [column for column in others if np.isfinite(table.numbers(column)).any()]
    if not columns:
        raise InputError(f"{file} has no values beside its times. It needs a column for the channel.")
    times: Floats = table.numbers(time_column) / (1000 if entry.time_unit == "ms" else 1)
    is_dated = np.isfinite(times)
    components = []
    notices: list[str] = []
    for column in columns:
        values, of_column = without_markers(table.numbers(column), table.markers, f"{file}, {table.name(column)}")
        components.append(DatedSeries(times[is_dated], values[is_dated], np.isfinite(values[is_dated]), str(file)))
        notices += of_column
    return components, notices


def _check_coverage(series: DatedSeries, covered: Flags, session: Session) -> list[Diagnostic]:
    """Raise InputError unless the series spans the session's valid samples. Return a warning if it has long gaps.

    covered: whether the series has valid samples near each of the session's, shape (n,).
    """
    first_needed, last_needed = session.start + session.times[session.valid][[0, -1]]
    first, last = series.times[series.valid][[0, -1]]
    margin = _END_STEPS * series.median_step
    if first > first_needed + margin or last < last_needed - margin:
        raise InputError(
            f"{series.source} does not cover {session.name}: it is dated {first:.0f} to {last:.0f} s, and the "
            f"accelerations {first_needed:.0f} to {last_needed:.0f} s. Give a file for the whole session, on its clock."
        )
    is_inside = (session.start + session.times >= first) & (session.start + session.times <= last) & session.valid
    in_gaps = np.count_nonzero(is_inside & ~covered) / np.count_nonzero(session.valid)
    if in_gaps > _MOST_GAPS:
        raise InputError(f"{series.source} does not cover {session.name}: {in_gaps:.0%} of it lies in the file's gaps.")
    if in_gaps > _NOTABLE_GAPS:
        message = f"{in_gaps:.0%} of it lies in the gaps of {series.source}, which are bridged by straight lines."
        return [warning(Code.INPUT, message)]
    return []
