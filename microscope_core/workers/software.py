"""Check that a node of a Dask cluster (its scheduler or a worker) would run the same code as this machine.

The node is asked to call `describe_software`, and its answer is compared with this machine's. Another version of the
pipeline or of a plugin is an error. Another version of Python or of a library only gives a warning.
"""

import hashlib
import logging
import platform
from pathlib import Path

from microscope_core.errors import InputError
from microscope_core.registry.discovery import CORE, installed_plugins
from microscope_core.registry.installation import version_of

# The core's own folder, whose Python files are hashed at any depth.
_SOURCE_FOLDER = Path(__file__).parents[1]
# The key under which that hash is listed among the project's versions.
_SOURCE_KEY = "source"
# The libraries whose versions are compared. Another NumPy or SciPy changes a result's last digits at most, and whether
# two versions of `distributed` work together is for Dask to judge.
_LIBRARIES = ("numpy", "scipy", "distributed")

log = logging.getLogger(__name__)

# Two tables of versions by name. The first has the core, its plugins and the hash of the source. The second has Python
# and the libraries.
Software = tuple[dict[str, str], dict[str, str]]


def describe_software() -> Software:
    """Return the versions on the machine that runs this function: the project's, and then the libraries'."""
    # Every commit between two releases has the same version, so the source is compared too.
    sources = sorted(path.read_text(encoding="utf-8") for path in _SOURCE_FOLDER.rglob("[!.]*.py"))
    project_versions = {entry.distribution: entry.version for entry in installed_plugins().entries}
    project_versions[_SOURCE_KEY] = hashlib.sha256("".join(sources).encode()).hexdigest()
    library_versions = {"Python": platform.python_version()}
    library_versions |= {name: version_of(name) for name in _LIBRARIES}
    return project_versions, library_versions


def require_same_core_version(node: str, answer: object) -> None:
    """Raise InputError unless the node has this machine's version of the core package.

    node: the subject of the message, such as "The Dask worker at tcp://…".
    answer: what `metadata.version(CORE)` returned or raised on the node.
    """
    local = version_of(CORE)
    if isinstance(answer, Exception):
        raise InputError(f"{node} lacks {CORE}. Install {local} there, with the plugins, and restart it.")
    # A machine with leftover metadata of ours gives no version. The comparison of the source then decides.
    if answer not in (local, None):
        raise InputError(f"{node} has {CORE} {answer}, and this is {local}. Install the same there, and restart it.")


def require_same_software(node: str, answer: Software | Exception, local: Software) -> None:
    """Raise InputError if the node has other source code or another version of a plugin. Warn of other libraries.

    A plugin that only one of the two machines has is accepted, since it matters only if a job uses it.

    node: the subject of the message, such as "The Dask worker at tcp://…".
    answer: what `describe_software` returned or raised on the node.
    local: what `describe_software` returned on this machine.
    """
    remedy = "Install the same there, and restart it."
    if isinstance(answer, Exception):
        raise InputError(f"{node} has a broken or different copy of {CORE} ({answer}). {remedy}")
    node_project, node_libraries = answer
    local_project, local_libraries = local
    for name, version in node_project.items():
        if name not in local_project or version == local_project[name]:
            continue
        if name == _SOURCE_KEY:
            raise InputError(f"{node} has {CORE} from another commit, or with other edits. {remedy}")
        raise InputError(f"{node} has {name} {version}, and this is {local_project[name]}. {remedy}")
    differences = [
        f"{name} {version} (here {local_libraries[name]})"
        for name, version in node_libraries.items()
        if version != local_libraries[name]
    ]
    if differences:
        log.warning("The Dask cluster has %s.", ", ".join(differences))
