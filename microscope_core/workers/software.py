"""Whether another machine would run the same code as this one."""

import hashlib
import logging
import platform
from importlib import metadata
from pathlib import Path

from microscope_core.errors import InputError
from microscope_core.registry.discovery import CORE, installed

PACKAGE = Path(__file__).parents[2]
SOURCE = "source"
# Another version of these moves the last digits at most, or is Dask's own affair.
LIBRARIES = ("numpy", "scipy", "distributed")

log = logging.getLogger(__name__)

# Two tables of versions: the project's and its plugins', and the libraries'.
Software = tuple[dict[str, str], dict[str, str]]


def software() -> Software:
    # Every commit between two releases has the same version, so the source is compared too.
    sources = sorted(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("[!.]*.py"))
    own = {entry.distribution: entry.version for entry in installed().entries}
    own[SOURCE] = hashlib.sha256("".join(sources).encode()).hexdigest()
    return own, {"Python": platform.python_version(), **{name: metadata.version(name) for name in LIBRARIES}}


def require_version(who: str, answer: object) -> None:
    """`answer` is what `metadata.version(CORE)` returned or raised there."""
    ours = metadata.version(CORE)
    if isinstance(answer, Exception):
        raise InputError(f"{who} lacks {CORE}. Install {ours} there, with the plugins, and restart it.")
    if answer != ours:
        raise InputError(f"{who} has {CORE} {answer}, and this is {ours}. Install the same there, and restart it.")


def require_software(who: str, answer: Software | Exception, ours: Software) -> None:
    """`answer` is what `software()` returned or raised there. A plugin that is absent matters only if a job uses it."""
    mend = "Install the same there, and restart it."
    if isinstance(answer, Exception):
        raise InputError(f"{who} has a broken or different copy of {CORE} ({answer}). {mend}")
    for name, version in answer[0].items():
        if name == SOURCE and version != ours[0][name]:
            raise InputError(f"{who} has {CORE} from another commit, or with other edits. {mend}")
        if version != ours[0].get(name, version):
            raise InputError(f"{who} has {name} {version}, and this is {ours[0][name]}. {mend}")
    if others := [f"{name} {v} (here {ours[1][name]})" for name, v in answer[1].items() if v != ours[1][name]]:
        log.warning("The Dask cluster has %s.", ", ".join(others))
