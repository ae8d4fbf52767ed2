"""The text of the commented campaign file that `microscope inspect --write` gives the user to start from.

A campaign file is a TOML file that says where the sessions (the satellite's recordings) are, and how to analyse
them. The text is put together line by line, because most of it is comments.
"""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

from microscope_core.campaign.inspection import SessionOverview
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError

# Python's stand-ins for the bytes of a file's name that it cannot decode, as in one from a Latin-1 system.
_NOT_UNICODE = re.compile(r"[\ud800-\udfff]")


def campaign_file_text(folder: Path, target: Path, sessions: Sequence[SessionOverview]) -> str:
    """Return a campaign file that analyses `folder` with the default settings, and excludes its unusable sessions.

    target: the path at which the text will be saved.
    sessions: what `inspect` found in the folder.
    """
    units = {session.unit for session in sessions if session.unit}  # the instruments, SUEP and SUREF
    defaults = Settings()
    lines = [
        "# Written by `microscope inspect`. Every key is optional; docs/campaign.md explains them all.",
        "format = 1",
        f"folder = {_toml_string(relative_folder(target, folder))}",
    ]
    if units:
        remark = "  # SUEP or SUREF: both are here, and they are never combined" if len(units) > 1 else ""
        lines.append(f"unit = {_toml_string(min(units))}{remark}")
    lines += ["", '# Sessions to leave out: names, numbers, ranges such as "332-340", or patterns such as "PLC_*".']
    lines.append("exclude = [")
    for session in sessions:
        if session.is_bad:
            pattern = _toml_string(_replace_undecodable(session.name))
            reason = _toml_comment(" ".join(session.problems))
            lines.append(f"    {pattern},  {reason}")
    lines += [
        "]",
        "# skip_bad = true  # go on without any other session that proves bad",
        "",
        '# level = "N2a"  # by default, the latest raw level of each session',
        '# estimator = "mecm"',
        '# fill = "residual"  # or "data": with a gapfill, fill the data and fit them as complete, as published',
        "",
        "# [mask]",
        f"# after = {defaults.mask.after}  # seconds masked after a glitch",
        "",
        "# [priors]  # for what no session measures",
        "# k2c = { value = 0, sigma = 500 }",
        *_variable_mapping_lines(sessions),
        "",
        "# To treat sessions one by one, list them. Only those listed are then read.",
        "# [[sessions]]",
        '# path = "Session_…"',
        "# segments = [[0, 50], [52, 120]]  # in orbits",
        "",
        "# Found:",
    ]
    for session in sessions:
        purposes = ", ".join(session.purposes) or "no purpose"
        lines.append(_toml_comment(f"  {session.name}: {purposes}; {session.orbits:.2f} orbits"))
    return "\n".join(lines) + "\n"


def _variable_mapping_lines(sessions: Sequence[SessionOverview]) -> list[str]:
    """Return comment lines that list the variables in the sessions' NetCDF or HDF5 files, and show how to read them.

    The list is empty if there are no such variables.
    """
    containers = (container for session in sessions for container in session.containers)
    names = dict.fromkeys(name for container in containers for name in container.variables)
    if not names:
        return []
    return [
        "",
        _toml_comment(f"The NetCDF or HDF5 files hold: {', '.join(names)}."),
        "# To read channels from them, map each one; docs/archive.md has an example.",
        "# [variables]",
        '# dates = "…"',
        "# [variables.channels]",
        '# AccDifXsca = { name = "…", column = 1 }',
    ]


def relative_folder(target: Path, folder: Path) -> str:
    """Return the path by which the campaign file `target` must name `folder`.

    The path is relative to the file's own folder, or absolute if the two are on different drives. Raise InputError if
    the path is not valid Unicode, since TOML cannot hold it then.
    """
    try:
        path = Path(os.path.relpath(folder.resolve(), target.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        path = folder.resolve().as_posix()
    if _NOT_UNICODE.search(path):
        raise InputError(
            f"The path {path} is not in UTF-8, so {target} cannot hold it. Rename that folder, or write the "
            "campaign file inside it."
        )
    return path


def _replace_undecodable(text: str) -> str:
    """Return `text` with "?" for each byte that is not UTF-8, which TOML cannot hold.

    In the list `exclude`, "?" is a wildcard, so a session's name still matches after the replacement.
    """
    return _NOT_UNICODE.sub("?", text)


def _toml_string(text: str) -> str:
    """Return `text` as a quoted TOML string. That is a JSON string in which the delete character is escaped too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _toml_comment(text: str) -> str:
    """Return `text` as a TOML comment of one line, with a space for each control character."""
    return "# " + re.sub(r"[\x00-\x1f\x7f]", " ", _replace_undecodable(text))
