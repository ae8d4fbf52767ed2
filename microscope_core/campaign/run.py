"""A whole campaign, from its files to a result."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from attrs import evolve

from microscope_core.campaign.context import Context, OpenCampaign
from microscope_core.campaign.injection import injected, recovered
from microscope_core.campaign.opening import PathLike, given_methods, open_campaign
from microscope_core.campaign.summary import summarise
from microscope_core.data.diagnostics import doubts_first
from microscope_core.data.progress import Progress, silent
from microscope_core.data.result import Result
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration, Estimator, GapFiller, SystematicsModel
from microscope_core.io.mission.campaign_file import named_among, read_campaign
from microscope_core.io.mission.reader import read_session
from microscope_core.io.stored.results import save_result

PRODUCTS = "products"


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
        `noise` and `exact` are as in `fit`.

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
    methods = given_methods(estimator, gapfill, drift, signals, calibrations)
    products = Path(out).absolute() / PRODUCTS if export and out is not None else None
    context = Context(out=out, fresh=fresh, workers=workers, scheduler=scheduler, progress=progress)
    result = context.work_on(partial(open_campaign, path, unit, settings, methods), partial(_result_of, products))
    if out is not None:
        save_result(result, Path(out))
    return result


def _result_of(products: Path | None, campaign: OpenCampaign) -> Result:
    """products: the folder to export to, if any."""
    screening, driver, plain, left_out = campaign.solved()
    solution, injection = plain, None
    if (added := campaign.analysis.settings.inject) is not None:
        driver = evolve(driver, segments=[evolve(one, alter=partial(injected, delta=added)) for one in driver.segments])
        solution = driver.solve()
        injection = recovered(added, plain, solution, driver.segments)
    used = [segment.name for segment in driver.segments]
    inputs = {path: digest for name in used for path, digest in screening.hashes[name].items()}
    result = summarise(solution, driver.segments, inputs, left_out, injection)
    notes = dict.fromkeys(alert for name in used for alert in screening.diagnostics[name])
    if products is not None:
        driver.export(solution, products)
    return evolve(result, diagnostics=doubts_first((*notes, *result.diagnostics)))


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
