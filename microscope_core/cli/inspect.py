"""`microscope inspect`: list what a campaign holds, without fitting anything.

A campaign is a set of sessions, the satellite's continuous recordings. A session's purposes are what it can measure:
the equivalence principle, or some calibrations. Its channels are its recorded quantities, such as accelerations and
temperatures. A bad session is one with a problem that would stop `microscope run`.
"""

import json
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Annotated

import typer

from microscope_core.cli import terminal
from microscope_core.errors import InputError

if TYPE_CHECKING:
    from microscope_core.campaign.inspection import SessionOverview

EXAMPLE = "microscope inspect archive/ --write campaign.toml"


def command(
    path: Annotated[
        Path, typer.Argument(help="A folder or ZIP file of sessions, or a campaign file (.toml) that names them.")
    ],
    unit: terminal.Unit = None,
    write: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Write a campaign file (.toml) for you to edit and give to `microscope run`. It explains the main "
            "settings in comments, and excludes the bad sessions. The input must be a folder or ZIP file, and "
            "an existing file is never overwritten.",
        ),
    ] = None,
    as_json: terminal.AsJson = False,
) -> None:
    """List the sessions of a campaign, without fitting them.

    A campaign is a set of sessions, each of which is one uninterrupted recording by the satellite. Use this command for
    a first look at the files, before `microscope run`. For each session it prints what the session can measure (its
    purposes), its length in orbits, its frequencies in mHz and its gaps. It also says which recorded quantities
    (channels) are absent, and where the others are read from. It writes no file unless you give --write.

    A session is marked as bad if it has a problem that would stop `microscope run`. If there is such a session, the
    list is still printed, but the exit status is 2 unless you give --write. Input that is not valid also gives 2.
    """
    from microscope_core.campaign.bad_sessions import bad_sessions_error, describe_left_out
    from microscope_core.campaign.inspection import inspect_campaign
    from microscope_core.cli.campaign_template import campaign_file_text, relative_folder
    from microscope_core.data.result import LeftOut
    from microscope_core.io.files.archives import is_folder
    from microscope_core.io.files.atomic import require_writable, write_text
    from microscope_core.io.mission.campaign_file import read_campaign
    from microscope_core.io.stored.documents import FORMAT, unstructure

    campaign = read_campaign(path, unit, both_units=True)
    if write is not None:
        if not is_folder(path):
            raise InputError(f"--write needs a folder of sessions, but {path} is already a campaign file. Edit it.")
        if os.path.lexists(write):
            raise InputError(f"{write} exists, and is never overwritten. Choose another name, or remove it.")
        require_writable(write.parent)
        # This raises if the campaign file cannot name the folder. Find that out before reading every session.
        relative_folder(write, path)
    with terminal.progress_bar() as progress:
        sessions = inspect_campaign(campaign, progress)
    if as_json:
        document = {"format": FORMAT, "sessions": [unstructure(session) for session in sessions]}
        # JSON has no NaN or infinity. A round trip through text turns them into strings.
        valid_document = json.loads(json.dumps(document), parse_constant=str)
        typer.echo(json.dumps(valid_document, indent=2))
    else:
        _print_sessions(sessions)
        _print_containers(sessions)
    terminal.warn(f"{session.name}: {note}" for session in sessions for note in session.notes)
    faults = {
        session.name: LeftOut(session.name, "bad", " ".join(session.problems))
        for session in sessions
        if session.problems
    }
    # Bad sessions end the command with an error, unless --write excludes them. Any other fault is only a warning.
    bad = [] if write else [faults.pop(session.name) for session in sessions if session.is_bad]
    terminal.warn(describe_left_out(fault) for fault in faults.values())
    if write is not None:
        write_text(write, campaign_file_text(path, write, sessions))
        terminal.print_status(f"Wrote {write}.")
    if bad:
        raise bad_sessions_error(bad)


def _print_sessions(sessions: Sequence["SessionOverview"]) -> None:
    """Print a table with one row for each session."""
    header = ("session", "purposes", "orbits", "frequencies (mHz)", "gaps", "missing", "channels absent", "read from")
    rows = [
        (
            session.name,
            _describe_purposes(session),
            *_measurement_cells(session),
            ", ".join(session.absent),
            _describe_origins(session),
        )
        for session in sessions
    ]
    terminal.print_table(header, rows)


def _describe_purposes(session: "SessionOverview") -> str:
    """Return the session's purposes, followed by a mark if the session is excluded or has a problem."""
    purposes = ", ".join(session.purposes) or "none"
    if session.excluded:
        return f"{purposes} (excluded)"
    if session.is_bad:
        return f"{purposes} (bad)"
    if session.problems:
        return f"{purposes} (unused)"
    return purposes


def _measurement_cells(session: "SessionOverview") -> tuple[str, str, str, str]:
    """Return the cells for the length in orbits, the frequencies in mHz, the number of gaps and the fraction missing.

    All four are empty if no sample was read.
    """
    if not session.samples:
        return "", "", "", ""
    frequencies = ", ".join(f"{label} {1e3 * frequency:.5f}" for label, frequency in session.frequencies.items())
    return f"{session.orbits:.2f}", frequencies, str(session.gaps), f"{session.missing:.2%}"


def _describe_origins(session: "SessionOverview") -> str:
    """Return where the session's channels are read from, as in "N0c_01; gravity, gradient: N0b_S_01".

    A file's origin is its processing level in the mission's archive, such as N0c_01, or else its folder. The origin
    of the accelerations comes first, with no names. Each other origin follows the names of its channels.
    """
    from microscope_core.io.mission.names import level_of

    channels_by_origin = defaultdict(list)
    for channel, files in session.sources.items():
        origins = []
        for file in files:
            path = PurePosixPath(file.partition(":")[0])  # a variable's name may follow the colon
            origins.append(level_of(Path(file)) or str(path.parent))
        channels_by_origin[" and ".join(dict.fromkeys(origins))].append(channel)
    parts = [
        origin if index == 0 else f"{', '.join(channels)}: {origin}"
        for index, (origin, channels) in enumerate(channels_by_origin.items())
    ]
    return "; ".join(parts)


def _print_containers(sessions: Sequence["SessionOverview"]) -> None:
    """Print the attributes and variables of the sessions' NetCDF and HDF5 files.

    An archive has many files with the same variables, so only the first file with each set of names is shown.
    """
    files_by_variables = defaultdict(list)
    for session in sessions:
        for container in session.containers:
            files_by_variables[tuple(container.variables)].append(container)
    for first, *others in files_by_variables.values():
        title = first.path
        if others:
            title += f" (and {len(others)} more with its variables)"
        typer.echo(terminal.printable(title))
        attributes = (
            f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}"
            for key, value in first.attributes.items()
        )
        typer.echo(terminal.printable(f"Attributes: {', '.join(attributes) or 'none'}"))
        rows = [
            (name, " × ".join(map(str, shape)), first.units.get(name, "")) for name, shape in first.variables.items()
        ]
        terminal.print_table(("variable", "shape", "units"), rows)
