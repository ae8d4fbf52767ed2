"""result.json, and the truth that a simulation leaves beside its campaign."""

import json
import logging
import math
import os
from pathlib import Path
from typing import Any

from microscope_core.data.result import Result
from microscope_core.errors import InputError
from microscope_core.io.files.text import read_text
from microscope_core.io.stored.documents import read_json, write_json

RESULT, TRUTH = "result.json", "truth.json"

log = logging.getLogger(__name__)


def save_result(result: Result, folder: Path) -> None:
    write_json(folder / RESULT, result)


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
    """A result whose settings do not mention cleaning was made with the paper's clipping alone."""
    settings = document.get("settings")
    return document | {"settings": {"clean": {"enabled": False}} | settings} if isinstance(settings, dict) else document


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
