"""Saving and loading result.json, which holds the numbers from one analysis by `microscope run`.

Results of earlier releases are upgraded as they are loaded. This module also reads truth.json, in which the simulator
leaves the true parameter values beside its data. docs/formats.md lists the keys of both files.
"""

import hashlib
import json
import logging
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from attrs import evolve

from microscope_core.data.result import Result
from microscope_core.errors import InputError
from microscope_core.io.files.text import read_text
from microscope_core.io.stored.documents import read_json, unstructure, write_json

# The name of the result's file in the output folder.
RESULT = "result.json"
# The name of the file of true parameter values, in a folder of simulated data.
TRUTH = "truth.json"

# A warning's `doubt` flag says that it makes the result not trusted. The first release stored no such flag, and treated
# the warnings with these codes as doubts.
_FIRST_DOUBT_CODES = ("no-convergence", "poor-fit", "null-test", "delta-z", "disagreement", "unknown-systematic")

log = logging.getLogger(__name__)


def save_result(result: Result, folder: Path, final_folder: Path | None = None) -> None:
    """Write result.json to `folder`. It records the path from there to the analysed data, so both can move together.

    final_folder: where the file will be moved to, if `folder` is temporary. The recorded path then counts from there.
    """
    if result.source is not None and result.source.folder is not None:
        relative = _relative_path(result.source.folder, final_folder or folder)
        result = evolve(result, source=evolve(result.source, relative_folder=relative))
    write_json(folder / RESULT, result)


def _relative_path(path: str, start: Path) -> str | None:
    """Return `path` as seen from the folder `start`, with forward slashes, or None if no relative path leads there."""
    try:
        return Path(os.path.relpath(os.path.realpath(path), os.path.realpath(start))).as_posix()
    except ValueError:  # The two are on different drives of Windows.
        return None


def result_identifier(result: Result) -> str:
    """Return a hash of a result's δ, its settings and its input files, by which other files can refer to it."""
    delta = result.parameters.get(result.headline or "")
    content = [None if delta is None else (delta.value, delta.sigma), unstructure(result.settings), dict(result.inputs)]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def load_result(path: str | os.PathLike[str]) -> Result:
    """Return the result that a run saved. `path` is the run's output folder, or the result.json in it.

    >>> import tempfile
    >>> import microscope_core as mc
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}])
    >>> known = {name: {"value": x} for name, x in simulation.truth.items()}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = mc.run(simulation.sessions, priors=known, out=folder)
    ...     loaded = mc.load_result(folder)
    >>> loaded.parameters["delta_x"] == result.parameters["delta_x"]
    True
    """
    path = Path(path)
    return read_json(path / RESULT if path.is_dir() else path, Result, _upgrade_document)


def _upgrade_document(document: dict[str, Any]) -> dict[str, Any]:
    """Return a result's JSON content, adding each key whose absence in an old file does not mean today's default."""
    document = dict(document)
    settings = document.get("settings")
    if isinstance(settings, dict):
        # A result whose settings lack `clean` was made with σ-clipping alone, and no search for glitches or steps.
        document["settings"] = {"clean": {"enabled": False}} | settings
    warnings = document.get("warnings")
    if isinstance(warnings, list):
        document["warnings"] = [_with_doubt_flag(entry) if isinstance(entry, dict) else entry for entry in warnings]
    return document


def _with_doubt_flag(warning: dict[str, Any]) -> dict[str, Any]:
    """Return a stored warning with a `doubt` flag. If it has none, its code or a phrase in its message decides."""
    is_doubt = warning.get("code") in _FIRST_DOUBT_CODES or "not to be trusted" in str(warning.get("message"))
    return {"doubt": is_doubt} | warning


def find_truth(session_paths: Iterable[Path]) -> dict[str, float] | None:
    """Return the true parameter values of sessions that all come from one simulation, and otherwise None.

    session_paths: a folder or file of each session. A simulation's truth.json lies beside its sessions.
    """
    folders = {path.absolute().parent for path in session_paths}
    return read_truth(folders.pop()) if len(folders) == 1 else None


def read_truth(folder: Path) -> dict[str, float] | None:
    """Return the true parameter values of simulated data by name, or None if `folder` has no readable truth.json.

    The values are only for display beside a finished result. No analysis may call this.
    """
    path = folder / TRUTH
    if not path.is_file():
        return None
    try:
        return {name: float(value) for name, value in json.loads(read_text(path)).items() if math.isfinite(value)}
    except (InputError, ValueError, TypeError, AttributeError):
        log.warning(f"{path} is not a table of numbers, so no truth is shown.")
        return None
