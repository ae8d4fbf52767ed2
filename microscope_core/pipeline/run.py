"""A whole campaign, from its files to a result."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from microscope_core.data.progress import Progress, silent
from microscope_core.data.result import Result
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration, Estimator, GapFiller, SystematicsModel
from microscope_core.io.atomic import require_writable
from microscope_core.io.campaign import Listed, read_campaign
from microscope_core.io.documents import merged, structure, unstructure
from microscope_core.io.mission.files import SessionFiles
from microscope_core.io.mission.reader import read_session
from microscope_core.io.mission.search import unit_of
from microscope_core.io.results import save_result
from microscope_core.pipeline.analysis import Analysis, prepare
from microscope_core.pipeline.driver import Driver
from microscope_core.pipeline.executors import mapper
from microscope_core.pipeline.summary import summarise
from microscope_core.pipeline.tasks import Task

PRODUCTS = "products"

PathLike = str | os.PathLike[str]


def run(
    path: PathLike | Sequence[Session],
    estimator: str | Estimator | None = None,
    gapfill: str | GapFiller | None = None,
    *,
    out: PathLike | None = None,
    export: bool = False,
    unit: str | None = None,
    signals: Sequence[str | SystematicsModel] | None = None,
    drift: str | SystematicsModel | None = None,
    calibrations: Sequence[Calibration] = (),
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> Result:
    """Calibrate the instrument and estimate δ.

    path: a folder of sessions, a campaign .toml file, or sessions in memory.
    estimator, gapfill, drift, signals: plugins' names or objects. calibrations: objects to add to those installed.
    out: a folder for result.json; with `export`, for each session's calibrated data too.
    unit: SUEP or SUREF, where the campaign has both.
    workers, scheduler: fit the sessions in that many local processes, or on the Dask cluster at that address.
    progress: called with a stage's name, the sessions done and their total.
    settings: any key of a campaign file, such as joint=True or priors={"k2c": {"value": 0, "sigma": 500}}.

    Raises InputError on bad input, before any long work where it can, and AnalysisError if there is no answer.
    """
    if export and out is None:
        raise InputError("export needs a folder to write to: give out as well.")
    given = {"estimator": estimator, "gapfill": gapfill, "drift": drift, "calibrations": calibrations}
    objects = {key: value for key, value in {**given, "signals": signals}.items() if value is not None}
    if isinstance(signals, str) or not isinstance(signals, Sequence | None):
        objects["signals"] = [signals]
    analysis, tasks = open_campaign(path, unit, settings, objects)
    if out is not None:
        require_writable(Path(out))
    inputs: dict[str, str] = {}
    files = {task.source.name: task.source for task in tasks if isinstance(task.source, SessionFiles)}
    for done, source in enumerate(files.values()):
        progress("Hashing the input", done, len(files))
        inputs |= source.hashes()
    with mapper(workers, scheduler) as map_:
        driver = Driver(analysis, tasks, map_, progress)
        outcome = driver.solve()
        result = summarise(outcome, tasks, inputs)
        if out is not None:
            if export:
                driver.export(outcome, Path(out).absolute() / PRODUCTS)
            save_result(result, Path(out))
    return result


def open_campaign(
    path: PathLike | Sequence[Session], unit: str | None, changes: Mapping[str, Any], objects: Mapping[str, object]
) -> tuple[Analysis, list[Task]]:
    sessions, settings = _sessions_and_settings(path, unit)
    return prepare(sessions, structure(merged(unstructure(settings), changes), Settings, "The settings"), objects)


def read_sessions(path: PathLike, unit: str | None = None) -> Iterator[Session]:
    """The sessions of a folder or campaign file, read one at a time, whole and uncorrected."""
    return (read_session(listed.open()) for listed in read_campaign(Path(path), unit).sessions)


def _sessions_and_settings(
    path: PathLike | Sequence[Session], unit: str | None
) -> tuple[Sequence[Listed | Session], Settings]:
    if isinstance(path, str | os.PathLike):
        campaign = read_campaign(Path(path).absolute(), unit)
        return campaign.sessions, campaign.settings
    given = [session for session in path if isinstance(session, Session)] if isinstance(path, Sequence) else []
    if not given or len(given) < len(path):
        raise InputError("Give a folder, a campaign file, or a list of sessions such as simulate(...).sessions.")
    sessions = [session for session in given if unit is None or unit_of(session.name) in (None, unit.upper())]
    if len({unit_of(session.name) for session in sessions} - {None}) > 1:
        raise InputError("The sessions come from both SUEP and SUREF, which are never combined. Choose with unit=.")
    if len({session.name for session in sessions}) < len(sessions):
        raise InputError("Two sessions have the same name. Remove or rename one.")
    return sessions, Settings()
