"""The commented campaign file that `inspect --write` starts a user off with."""

import json
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from microscope_core.campaign.inspection import SessionOverview
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError

# Python's stand-ins for the bytes of a file's name that it cannot decode, as in one from a Latin-1 system.
_NOT_UNICODE = re.compile(r"[\ud800-\udfff]")


def starting_file(folder: Path, target: Path, sessions: Sequence[SessionOverview]) -> str:
    """It analyses `folder` as it is, without the sessions that cannot be used."""
    units = Counter(session.unit for session in sessions if session.unit)
    defaults = Settings()
    lines = [
        "# Written by `microscope inspect`. Every key is optional; docs/campaign.md explains them all.",
        "format = 1",
        f"folder = {_quoted(path_from(target, folder))}",
    ]
    if units:
        both = "  # SUEP or SUREF: both are here, and they are never combined" if len(units) > 1 else ""
        lines.append(f"unit = {_quoted(min(units))}{both}")
    lines += ["", '# Sessions to leave out: names, numbers, ranges such as "332-340", or patterns such as "PLC_*".']
    lines.append("exclude = [")
    lines += [f"    {_quoted(_pattern(s.name))},  {_comment(' '.join(s.problems))}" for s in sessions if s.is_bad]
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


def path_from(target: Path, folder: Path) -> str:
    """As the campaign file `target` must name `folder`."""
    try:
        written = Path(os.path.relpath(folder.resolve(), target.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        written = folder.resolve().as_posix()
    if _NOT_UNICODE.search(written):
        raise InputError(
            f"The path {written} is not in UTF-8, so {target} cannot hold it. Rename that folder, or write the "
            "campaign file inside it."
        )
    return written


def _pattern(name: str) -> str:
    """TOML cannot hold a byte that is not UTF-8, so a wildcard stands for it."""
    return _NOT_UNICODE.sub("?", name)


def _quoted(text: str) -> str:
    """TOML's strings are JSON's, but for the delete character."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    return "# " + re.sub(r"[\x00-\x1f\x7f]", " ", _pattern(text))
