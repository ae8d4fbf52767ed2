"""A whole campaign, from its files to a result."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from attrs import evolve

from microscope_core.campaign.bad_sessions import SessionsFailed, described, refusal
from microscope_core.campaign.driver import CampaignSolution, Driver
from microscope_core.campaign.injection import injected, recovered
from microscope_core.campaign.kept.keeper import KEPT, Keeper
from microscope_core.campaign.planning import prepare
from microscope_core.campaign.scheduling import suitable_workers
from microscope_core.campaign.screening import Screening, screen
from microscope_core.campaign.summary import summarise
from microscope_core.data.progress import Progress, silent
from microscope_core.data.result import LeftOut, Result
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration, Estimator, GapFiller, SystematicsModel
from microscope_core.io.files.atomic import require_writable
from microscope_core.io.mission.campaign_file import ListedSession, named_among, read_campaign
from microscope_core.io.mission.names import unit_of
from microscope_core.io.mission.reader import read_session
from microscope_core.io.stored.documents import merged, structure, unstructure
from microscope_core.io.stored.results import save_result
from microscope_core.session.analysis import Analysis
from microscope_core.session.segments import Segment
from microscope_core.workers.mapping import Mapper, mapper

log = logging.getLogger(__name__)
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
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: Progress = silent,
    fresh: bool = False,
    **settings: Any,
) -> Result:
    """Calibrate the instrument and estimate δ.

    path: a folder or ZIP of sessions, a campaign .toml file, or sessions in memory.
    estimator, gapfill, drift, signals: plugins' names or objects. calibrations: objects to add to those installed.
    out: a folder for result.json; with `export`, for each session's calibrated data too. Each session's fit is kept
        there, and a later run reuses those that nothing has changed, unless it is `fresh`.
    unit: SUEP or SUREF, where the campaign has both.
    workers, scheduler: fit the sessions in that many local processes, or on the Dask cluster at that address.
        None takes as many as the cores and the free memory allow.
    progress: called with a stage's name, the sessions done and their total.
    settings: any key of a campaign file, such as joint=True or priors={"k2c": {"value": 0, "sigma": 500}}.

    Raises InputError on bad input, before any long work where it can, and AnalysisError if there is no answer.

    The model is Γ1x − Γ2x = δ_x g_x + δ_z g_z + the instrument's terms + drift + noise, in m/s² (docs/methods.md).
    Here one session calibrates the sensors' scale difference a_d11, and another measures δ:

    >>> import microscope_core as mc
    >>> sessions = [{"purpose": "a_d11", "orbits": 1}, {"purpose": "ep", "orbits": 1}]
    >>> simulation = mc.simulate("paper", instrument={"delta": 1e-13, "a_d": [0.01, 0, 0]}, sessions=sessions)
    >>> result = mc.run(simulation.sessions)
    >>> round(result.parameters["a_d11"].value, 4)
    0.01
    >>> delta = result.parameters["delta_x"]
    >>> abs(delta.value - 1e-13) < 4 * delta.sigma < 2e-14
    True
    """
    if export and out is None:
        raise InputError("export needs a folder to write to: give out as well.")
    given = {"estimator": estimator, "gapfill": gapfill, "drift": drift, "calibrations": calibrations}
    objects = {key: value for key, value in {**given, "signals": signals}.items() if value is not None}
    if isinstance(signals, str) or not isinstance(signals, Sequence | None):
        objects["signals"] = [signals]
    analysis, segments, left_out = open_campaign(path, unit, settings, objects)
    if out is not None:
        require_writable(Path(out))
    keeper = Keeper(None if out is None else Path(out) / KEPT, fresh)
    with mapper(suitable_workers(analysis, segments) if workers is None else workers, scheduler) as map_:
        screening, driver, solution, left_out = screened_and_solved(
            analysis, segments, left_out, map_, progress, keeper
        )
        plain, injection = solution, None
        if (added := analysis.settings.inject) is not None:
            driver = evolve(
                driver, segments=[evolve(one, alter=partial(injected, delta=added)) for one in driver.segments]
            )
            solution = driver.solve()
            injection = recovered(added, plain, solution, driver.segments)
        keeper.tell()
        used = [segment.name for segment in driver.segments]
        inputs = {path: digest for name in used for path, digest in screening.hashes[name].items()}
        result = summarise(solution, driver.segments, inputs, left_out, injection)
        notes = dict.fromkeys(alert for name in used for alert in screening.alerts[name])
        result = evolve(result, warnings=(*notes, *result.warnings))
        if out is not None:
            if export:
                driver.export(solution, Path(out).absolute() / PRODUCTS)
            save_result(result, Path(out))
    return result


def screened_and_solved(
    analysis: Analysis,
    segments: Sequence[Segment],
    left_out: Sequence[LeftOut],
    map_: Mapper,
    progress: Progress,
    keeper: Keeper,
) -> tuple[Screening, Driver, CampaignSolution, list[LeftOut]]:
    screening = screen(segments, analysis.settings, map_, progress, keeper)
    return screening, *solve_screened(Driver(analysis, segments, map_, progress, keeper=keeper), screening, left_out)


def solve_screened(
    driver: Driver, screening: Screening, left_out: Sequence[LeftOut]
) -> tuple[Driver, CampaignSolution, list[LeftOut]]:
    """Without the bad sessions, if the settings allow it; those that fail in the fit join them."""
    left_out, bad_input = [*left_out, *screening.left_out], True
    had_science, driver = (
        any(segment.science for segment in driver.segments),
        evolve(driver, segments=screening.segments),
    )
    for session in (session for session in left_out if session.cause == "unsuitable"):
        log.warning(f"{described(session)} It is left out.")
    if not (driver.segments or any(session.cause == "bad" for session in left_out)):
        raise InputError(" ".join(["No session can be fitted.", *map(described, left_out)]))
    while True:
        bad = [session for session in left_out if session.cause == "bad"]
        segments = [segment for segment in driver.segments if segment.name not in {session.name for session in bad}]
        nothing_left = not any(segment.science or not had_science for segment in segments)
        if bad and (nothing_left or not driver.analysis.settings.skip_bad):
            raise refusal(bad, bad_input=bad_input, nothing_left=nothing_left)
        driver = evolve(driver, analysis=driver.analysis.for_segments(segments), segments=segments)
        try:
            return driver, driver.solve(), left_out
        except SessionsFailed as failed:
            left_out += failed.bad
            bad_input = failed.bad_input


def open_campaign(
    path: PathLike | Sequence[Session], unit: str | None, changes: Mapping[str, Any], objects: Mapping[str, object]
) -> tuple[Analysis, list[Segment], list[LeftOut]]:
    """The methods, what is to be fitted, and the sessions that are already known to be left out."""
    sessions, settings, others = _sessions_and_settings(path, unit)
    settings = structure(merged(unstructure(settings), changes), Settings, "The settings")
    excluded = named_among([*(session.name for session in sessions), *others], settings.exclude)
    named_among(
        [s.name for s in sessions], [span.session for span in (*settings.clean.add, *settings.clean.veto)], "clean"
    )
    named_among(
        [*(s.name for s in sessions), *others],
        [one for line in settings.systematics for one in line.sessions],
        "systematics",
    )
    if len({line.name for line in settings.systematics if not line.sessions}) < sum(
        not line.sessions for line in settings.systematics
    ):
        raise InputError("Two entries of systematics have the same name. Rename or join them.")
    if not (wanted := [session for session in sessions if session.name not in excluded]):
        raise InputError("exclude leaves no session. Remove some of its entries.")
    analysis, segments, left_out = prepare(wanted, settings, objects)
    left_out += [LeftOut(s.name, "excluded", "It is listed under `exclude`.") for s in sessions if s.name in excluded]
    return analysis, segments, left_out


def read_sessions(path: PathLike, unit: str | None = None) -> Iterator[Session]:
    """The sessions of a folder or campaign file, read one at a time, whole and uncorrected.

    unit: SUEP or SUREF, where the campaign has both. `Session` lists the channels, with their shapes and units.

    >>> import tempfile
    >>> import microscope_core as mc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}]).write(f"{folder}/campaign")
    ...     for session in mc.read_sessions(f"{folder}/campaign"):
    ...         print(session.name, session.fs)
    Session_2_EPR_V3DFIS1_01_SUEP 4.0
    """
    campaign = read_campaign(Path(path), unit)
    names = [*(listed.name for listed in campaign.sessions), *campaign.other_unit]
    excluded = named_among(names, campaign.settings.exclude)
    return (read_session(listed.open()) for listed in campaign.sessions if listed.name not in excluded)


def _sessions_and_settings(
    path: PathLike | Sequence[Session], unit: str | None
) -> tuple[Sequence[ListedSession | Session], Settings, Sequence[str]]:
    """Also the names of the other instrument's sessions."""
    if isinstance(path, str | os.PathLike):
        campaign = read_campaign(Path(path).absolute(), unit)
        return campaign.sessions, campaign.settings, campaign.other_unit
    given = [session for session in path if isinstance(session, Session)] if isinstance(path, Sequence) else []
    if not given or len(given) < len(path):
        raise InputError("Give a folder, a campaign file, or a list of sessions such as simulate(...).sessions.")
    sessions = [session for session in given if unit is None or unit_of(session.name) in (None, unit.upper())]
    if len({unit_of(session.name) for session in sessions} - {None}) > 1:
        raise InputError("The sessions come from both SUEP and SUREF, which are never combined. Choose with unit=.")
    if len({session.name for session in sessions}) < len(sessions):
        raise InputError("Two sessions have the same name. Remove or rename one.")
    return sessions, Settings(), [session.name for session in given if session not in sessions]
