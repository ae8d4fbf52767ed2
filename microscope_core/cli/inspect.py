"""`microscope inspect`."""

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
    path: Annotated[Path, typer.Argument(help="A folder or ZIP of sessions, or a campaign .toml file.")],
    unit: terminal.Unit = None,
    write: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a commented campaign file that leaves out bad sessions.")
    ] = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Show a campaign's sessions: their purposes, frequencies, gaps, and where each channel comes from."""
    from microscope_core.campaign.bad_sessions import described, refusal
    from microscope_core.campaign.inspection import inspect_campaign
    from microscope_core.cli.starting_file import path_from, starting_file
    from microscope_core.data.result import LeftOut
    from microscope_core.io.files.archives import is_folder
    from microscope_core.io.files.atomic import require_writable, write_text
    from microscope_core.io.mission.campaign_file import read_campaign
    from microscope_core.io.stored.documents import FORMAT, unstructure

    campaign = read_campaign(path, unit, both_units=True)
    if write is not None:
        if not is_folder(path):
            raise InputError(f"--write starts a campaign file from a folder, and {path} is one already. Edit it.")
        if os.path.lexists(write):
            raise InputError(f"{write} exists, and is never overwritten. Choose another name, or remove it.")
        require_writable(write.parent)
        path_from(write, path)  # refused now, if at all, and not after the work
    with terminal.progress_bar() as progress:
        sessions = inspect_campaign(campaign, progress)
    if as_json:
        document = {"format": FORMAT, "sessions": [*map(unstructure, sessions)]}
        typer.echo(json.dumps(json.loads(json.dumps(document), parse_constant=str), indent=2))  # JSON has no NaN
    else:
        _print_sessions(sessions)
        _print_containers(sessions)
    terminal.warn(f"{session.name}: {note}" for session in sessions for note in session.notes)
    faults = {s.name: LeftOut(s.name, "bad", " ".join(s.problems)) for s in sessions if s.problems}
    bad = [] if write else [faults.pop(session.name) for session in sessions if session.is_bad]
    terminal.warn(map(described, faults.values()))
    if write is not None:
        write_text(write, starting_file(path, write, sessions))
        terminal.tell(f"Wrote {write}.")
    if bad:
        raise refusal(bad)


def _print_sessions(sessions: Sequence["SessionOverview"]) -> None:
    header = ("session", "purposes", "orbits", "frequencies (mHz)", "gaps", "missing", "channels absent", "read from")
    rows = []
    for session in sessions:
        measured = (
            f"{session.orbits:.2f}",
            ", ".join(f"{label} {1e3 * frequency:.5f}" for label, frequency in session.frequencies.items()),
            str(session.gaps),
            f"{session.missing:.2%}",
        )
        state = (
            " (excluded)"
            if session.excluded
            else " (bad)"
            if session.is_bad
            else " (unused)"
            if session.problems
            else ""
        )
        named = (session.name, (", ".join(session.purposes) or "none") + state)
        rows.append(
            (*named, *(measured if session.samples else [""] * 4), ", ".join(session.absent), _origins(session))
        )
    terminal.print_table(header, rows)


def _origins(session: "SessionOverview") -> str:
    """The level or folder of the accelerations, then that of each channel that comes from elsewhere."""
    from microscope_core.io.mission.names import level_of

    channels = defaultdict(list)
    for channel, files in session.sources.items():
        places = (level_of(Path(file)) or str(PurePosixPath(file.partition(":")[0]).parent) for file in files)
        channels[" and ".join(dict.fromkeys(places))].append(channel)
    return "; ".join(
        f"{', '.join(names)}: {place}" if index else place for index, (place, names) in enumerate(channels.items())
    )


def _print_containers(sessions: Sequence["SessionOverview"]) -> None:
    """Each set of variables once, since an archive's files repeat theirs."""
    alike = defaultdict(list)
    for container in (container for session in sessions for container in session.containers):
        alike[tuple(container.variables)].append(container)
    for first, *others in alike.values():
        typer.echo(terminal.printable(first.path + (f" (and {len(others)} more with its variables)" if others else "")))
        stated = (
            f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}"
            for key, value in first.attributes.items()
        )
        typer.echo(terminal.printable(f"Attributes: {', '.join(stated) or 'none'}"))
        rows = [
            (name, " × ".join(map(str, shape)), first.units.get(name, "")) for name, shape in first.variables.items()
        ]
        terminal.print_table(("variable", "shape", "units"), rows)
