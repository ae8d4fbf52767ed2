"""The commented campaign file that `inspect --write` starts a user off with."""

import json
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from microscope_core.campaign.inspection import SessionOverview
from microscope_core.data.settings import Settings


def starting_file(folder: Path, target: Path, sessions: Sequence[SessionOverview]) -> str:
    """It analyses `folder` as it is, without the sessions that cannot be used."""
    units = Counter(session.unit for session in sessions if session.unit)
    defaults = Settings()
    lines = [
        "# Written by `microscope inspect`. Every key is optional; docs/campaign.md explains them all.",
        "format = 1",
        f"folder = {_quoted(_path_from(target, folder))}",
    ]
    if units:
        both = "  # SUEP or SUREF: both are here, and they are never combined" if len(units) > 1 else ""
        lines.append(f"unit = {_quoted(min(units))}{both}")
    lines += ["", '# Sessions to leave out: names, numbers, ranges such as "332-340", or patterns such as "PLC_*".']
    lines.append("exclude = [")
    lines += [f"    {_quoted(s.name)},  {_comment(' '.join(s.problems))}" for s in sessions if s.is_bad]
    lines += [
        "]",
        "# skip_bad = true  # go on without any other session that proves bad",
        "",
        '# level = "N2a"  # by default, the latest raw level of each session',
        '# estimator = "mecm"',
        "",
        "# [mask]",
        f"# after = {defaults.mask.after}  # seconds masked after a glitch",
        "",
        "# [priors]  # for what no session measures",
        "# k2c = { value = 0, sigma = 500 }",
        *_variables(sessions),
        "",
        "# To treat sessions one by one, list them. Only those listed are then read.",
        "# [[sessions]]",
        '# path = "Session_…"',
        "# segments = [[0, 50], [52, 120]]  # in orbits",
        "",
        "# Found:",
        *(_comment(f"  {s.name}: {', '.join(s.purposes) or 'no purpose'}; {s.orbits:.2f} orbits") for s in sessions),
    ]
    return "\n".join(lines) + "\n"


def _variables(sessions: Sequence[SessionOverview]) -> list[str]:
    containers = (container for session in sessions for container in session.containers)
    names = dict.fromkeys(name for container in containers for name in container.variables)
    if not names:
        return []
    return [
        "",
        _comment(f"The NetCDF or HDF5 files hold: {', '.join(names)}."),
        "# To read channels from them, map each one; docs/archive.md has an example.",
        "# [variables]",
        '# dates = "…"',
        "# [variables.channels]",
        '# AccDifXsca = { name = "…", column = 1 }',
    ]


def _path_from(target: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(folder.resolve(), target.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return folder.resolve().as_posix()


def _quoted(text: str) -> str:
    """TOML's strings are JSON's, but for the delete character."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    return "# " + re.sub(r"[\x00-\x1f\x7f]", " ", text)
