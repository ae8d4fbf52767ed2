"""result.json, and the truth that a simulation leaves beside its campaign."""

import json
import logging
import math
import os
from pathlib import Path
from typing import Any

from attrs import evolve

from microscope_core.data.result import Result
from microscope_core.errors import InputError
from microscope_core.io.files.text import read_text
from microscope_core.io.stored.documents import read_json, write_json

RESULT, TRUTH = "result.json", "truth.json"

# In a result that stores no `doubt` with its warnings, these codes made it not trusted.
_FIRST_DOUBT_CODES = ("no-convergence", "poor-fit", "null-test", "delta-z", "disagreement", "unknown-systematic")

log = logging.getLogger(__name__)


def save_result(result: Result, folder: Path, final_folder: Path | None = None) -> None:
    """Write result.json to `folder`. `final_folder` is where the file will be moved to, if it is not to stay."""
    if result.source is not None and result.source.folder is not None:
        relative = _relative_path(result.source.folder, final_folder or folder)
        result = evolve(result, source=evolve(result.source, relative_folder=relative))
    write_json(folder / RESULT, result)


def _relative_path(path: str, start: Path) -> str | None:
    try:
        return Path(os.path.relpath(os.path.realpath(path), os.path.realpath(start))).as_posix()
    except ValueError:  # they are on different drives of Windows
        return None


def load_result(path: str | os.PathLike[str]) -> Result:
    """The result that a run saved, from its folder or from its result.json.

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
    return read_json(path / RESULT if path.is_dir() else path, Result, _upgraded)


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """Return the document of an earlier release with the keys whose absence does not mean today's default."""
    document = dict(document)
    if isinstance(settings := document.get("settings"), dict):
        # A result whose settings do not mention cleaning was made with the paper's clipping alone.
        document["settings"] = {"clean": {"enabled": False}} | settings
    if isinstance(warnings := document.get("warnings"), list):
        document["warnings"] = [_with_doubt_flag(one) if isinstance(one, dict) else one for one in warnings]
    return document


def _with_doubt_flag(warning: dict[str, Any]) -> dict[str, Any]:
    """The first release stored no verdict. It follows from a warning's code, or from a phrase in its message."""
    is_doubt = warning.get("code") in _FIRST_DOUBT_CODES or "not to be trusted" in str(warning.get("message"))
    return {"doubt": is_doubt} | warning


def read_truth(campaign: Path) -> dict[str, float] | None:
    """For display beside a finished result. No analysis may call this."""
    path = (campaign if campaign.is_dir() else campaign.parent) / TRUTH
    if not path.is_file():
        return None
    try:
        return {name: float(value) for name, value in json.loads(read_text(path)).items() if math.isfinite(value)}
    except (InputError, ValueError, TypeError, AttributeError):
        log.warning(f"{path} is not a table of numbers, so no truth is shown.")
        return None
