"""The public functions `run` and `read_sessions`, which take a whole campaign from its files to a result.

A campaign is a set of measurement sessions. Some calibrate the instrument, and the others measure δ, the violation of
the equivalence principle. A run takes these steps:

1. Open the campaign, load the plugins and check the settings (`campaign/opening.py`).
2. Read and check every session (`campaign/screening.py`).
3. Fit the sessions and solve for the parameters (`campaign/driver.py`).
4. Build the result, with its error budgets, tests and warnings (`campaign/summary.py`), and save it if asked.
"""

import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from attrs import evolve

from microscope_core.campaign.blinding import check_key_file, key_for_campaign, mark_as_blind
from microscope_core.campaign.context import Context, OpenCampaign
from microscope_core.campaign.driver import CampaignSolution, Driver
from microscope_core.campaign.injection import measure_recovery
from microscope_core.campaign.opening import PathLike, given_methods, list_campaign, open_campaign
from microscope_core.campaign.repeated_run import compare_with_earlier
from microscope_core.campaign.summary import build_result
from microscope_core.data.diagnostics import add_diagnostics, doubts_among
from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.data.result import Result
from microscope_core.data.session import Session
from microscope_core.data.settings import is_spectrum_file
from microscope_core.data.source import Source
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration, Estimator, GapFiller, Reader, SystematicsModel
from microscope_core.io.mission.campaign_file import Campaign, matching_sessions, read_campaign
from microscope_core.io.mission.reader import read_session
from microscope_core.io.mission.selection import digest
from microscope_core.io.stored.result_folder import PRODUCTS, staging_folder
from microscope_core.io.stored.results import save_result
from microscope_core.session.violation import inject_violation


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
    progress: Progress = ignore_progress,
    fresh: bool = False,
    blind: PathLike | None = None,
    key: PathLike | None = None,
    **settings: Any,
) -> Result:
    """Calibrate the instrument, estimate the violation δ of the equivalence principle, and return the result.

    path: a folder, ZIP or file of sessions, a campaign .toml file, or sessions in memory. The result.json of an
        earlier run repeats that run, with any other arguments in place of its own settings.
    estimator: the method that fits each session, as a plugin's name or as an object.
    gapfill: the method that fills the gaps before that fit, as a name or an object.
    out: a folder for result.json. Each session's fit is cached there, and a later run reuses those that nothing has
        changed.
    export: write each session's calibrated data under `out` too.
    unit: the instrument, SUEP or SUREF, where the campaign has both.
    signals: further terms to add to the model and to fit, as names or objects.
    drift: the model of the bias's slow drift, as a name or an object.
    calibrations: objects to add to the installed calibrations.
    workers: the number of local processes that fit the sessions. None takes as many as the cores and the free memory
        allow.
    scheduler: the address of a Dask cluster to fit the sessions on instead.
    progress: is called with a stage's name, the sessions done and their total.
    fresh: fit every session again, whatever is cached.
    blind: a key file, which is made if it does not exist. A hidden δ that it defines is added to the data, and stays in
        the result until `unblind` removes it.
    key: the key file of the blind result that `path` repeats. The new result is blind too.
    settings: any key of a campaign file, such as joint=True or priors={"k2c": {"value": 0, "sigma": 500}}.
        `noise`, `exact` and `fill` are as in `fit`. `priors` may be an earlier result's `parameters`, without their
        correlations, and `reader` may be an object.

    Raises InputError on bad input, before any long work where it can, and AnalysisError if there is no answer.

    The model is Γ1x − Γ2x = δ_x g_x + δ_z g_z + the instrument's terms + drift + noise, in m/s² (docs/methods.md).
    Γ1x and Γ2x are the two test masses' accelerations along x, and g is the Earth's gravity.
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
    campaign, changes = list_campaign(path, unit, settings)
    methods = given_methods(estimator, gapfill, drift, signals, calibrations)
    context = Context(out=out, fresh=fresh, workers=workers, scheduler=scheduler, progress=progress)
    key_file = choose_key_file(campaign, blind, key)
    if out is None:
        return analyse_campaign(campaign, unit, changes, methods, context, key_file=key_file)
    # The files are written to a staging folder first, so that a failure leaves an earlier result whole.
    with staging_folder(Path(out)) as staging:
        products = staging / PRODUCTS if export else None
        result = analyse_campaign(campaign, unit, changes, methods, context, products, key_file)
        save_result(result, staging, Path(out))
    return result


def choose_key_file(
    campaign: Campaign | Sequence[Session], blind: PathLike | None, key: PathLike | None
) -> Path | None:
    """Return the key file that is to blind a run, or None. Raise InputError if it cannot serve the campaign.

    blind, key: as in `run`. Either may name the key of a blind result that is repeated.
    """
    if blind is not None and key is not None:
        raise InputError("Give one key file: with --blind to blind a run, or with --key to repeat a blind one.")
    blinding = campaign.blinding if isinstance(campaign, Campaign) else None
    if key is not None and blinding is None:
        raise InputError("--key (key= in Python) repeats a blind result, and this is none. To blind it, give --blind.")
    if blind is not None and isinstance(campaign, Campaign) and campaign.source.simulated is not None:
        raise InputError(
            "A result of `demo` records the recipe of its simulation, which holds the true δ, so it cannot be blind. "
            "Write a campaign with `microscope simulate`, and run that."
        )
    key_file = key if blind is None else blind
    check_key_file(key_file, blinding)
    return None if key_file is None else Path(key_file).absolute()


def analyse_campaign(
    campaign: Campaign | Sequence[Session],
    unit: str | None,
    changes: Mapping[str, Any],
    methods: Mapping[str, object],
    context: Context,
    products: Path | None = None,
    key_file: Path | None = None,
) -> Result:
    """Return the result of a campaign, without saving it.

    changes: the settings that replace the campaign's own.
    methods: the names or objects that replace the settings' methods, as `given_methods` returns them.
    context: where the jobs run and where their results are cached.
    products: the folder to export each session's calibrated data to, if any.
    key_file: the key that blinds the run, from `choose_key_file`.
    """
    noise = changes.get("noise")
    if isinstance(noise, str) and is_spectrum_file(noise):
        changes = {**changes, "noise": str(Path(noise).absolute())}  # so that the run can be repeated from elsewhere
    source = campaign.source if isinstance(campaign, Campaign) else Source()
    source = evolve(source, own_methods=(*source.own_methods, *_arguments_with_objects({**methods, "noise": noise})))
    # If the campaign was read from a result.json, this run repeats that earlier one.
    earlier = campaign.earlier if isinstance(campaign, Campaign) else None
    if earlier is not None:
        require_own_methods(earlier, source.own_methods)
    opener = partial(open_campaign, campaign, unit, changes, methods, has_key=key_file is not None)
    result = context.work_on(opener, partial(_solve_and_export, products, key_file))
    result = evolve(result, source=source, inputs={**result.inputs, **_hash_of_spectrum(result.settings.noise)})
    if earlier is not None and isinstance(campaign, Campaign):
        result = add_diagnostics(result, *compare_with_earlier(result, earlier, campaign.new_sessions))
    return result


def _arguments_with_objects(methods: Mapping[str, object]) -> tuple[str, ...]:
    """Return the names of the arguments of `run` that hold an object of the user's, and not only names."""

    def holds_object(given: object) -> bool:
        """Return whether `given` is, or lists, anything other than a name or None."""
        if isinstance(given, list | tuple):
            return any(map(holds_object, given))
        return not isinstance(given, str | None)

    return tuple(argument for argument, given in methods.items() if holds_object(given))


def require_own_methods(earlier: Result, given: Collection[str]) -> None:
    """Raise InputError if an argument of the `earlier` run held an object, and is not among those `given` now."""
    needed = earlier.source.own_methods if earlier.source else ()
    lacking = [argument for argument in needed if argument not in given]
    if lacking:
        raise InputError(
            f"That run was given Python objects as {', '.join(lacking)}, and no file can hold those. Repeat it from "
            "Python, and give them again."
        )


def _hash_of_spectrum(noise: str | None) -> dict[str, str]:
    """Return the SHA-256 of the file that gave the noise spectrum, keyed "noise/<name>". It is empty if no file did."""
    if not is_spectrum_file(noise):
        return {}
    return {f"noise/{Path(noise).name}": digest(Path(noise))}


def _solve_and_export(products: Path | None, key_file: Path | None, campaign: OpenCampaign) -> Result:
    """Solve the campaign and return its result. If `products` is a folder, write the calibrated data there."""
    result, driver, solution = solve_campaign(campaign, key_file)
    if products is not None:
        shutil.rmtree(products, ignore_errors=True)  # an attempt that a changing file cut short may have written some
        reasons_for_distrust = tuple(one.message for one in doubts_among(result.diagnostics))
        driver.export(solution, products, reasons_for_distrust, blind=result.blind)
    return result


def solve_campaign(campaign: OpenCampaign, key_file: Path | None = None) -> tuple[Result, Driver, CampaignSolution]:
    """Return a campaign's result, with the driver and the solution from which its segments can be fitted again.

    With the setting `inject`, the campaign is solved again with a fake violation, and the result is that second one.

    key_file: the key whose hidden δ is added to the data. It is made if it does not exist.
    """
    screening = campaign.screen()
    key = None if key_file is None else key_for_campaign(key_file, campaign, screening)
    if key is not None:
        screening = evolve(
            screening, segments=tuple(evolve(one, hidden_delta=key.offset) for one in screening.segments)
        )
    driver, solution, left_out = campaign.solve(screening)
    injection = None
    fake_delta = campaign.analysis.settings.inject
    if fake_delta is not None:
        without_fake = solution
        add_fake = partial(inject_violation, delta=fake_delta)
        driver = evolve(driver, segments=[evolve(segment, alter=add_fake) for segment in driver.segments])
        solution = driver.solve()
        injection = measure_recovery(fake_delta, without_fake, solution, driver.segments)
    result = build_result(solution, driver.segments, screening, left_out, injection)
    return result if key is None else mark_as_blind(result, key), driver, solution


def read_sessions(path: PathLike, unit: str | None = None, *, reader: str | Reader | None = None) -> Iterator[Session]:
    """Return an iterator that reads the sessions of a folder or campaign file one at a time, whole and uncorrected.

    Any `conventions` that a campaign file states are applied, so the accelerations are in m/s².

    unit: SUEP or SUREF, where the campaign has both. `Session` lists the channels, with their shapes and units.
    reader: the plugin that reads the files, as a name or an object. By default it is the one that recognises them.

    >>> import tempfile
    >>> import microscope_core as mc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}]).write(f"{folder}/campaign")
    ...     for session in mc.read_sessions(f"{folder}/campaign"):
    ...         print(session.name, session.fs)
    Session_2_EPR_V3DFIS1_01_SUEP 4.0
    """
    campaign = read_campaign(Path(path), unit, changes={} if reader is None else {"reader": reader})
    names = [*(listed.name for listed in campaign.sessions), *campaign.other_unit]
    excluded = matching_sessions(names, campaign.settings.exclude)
    return (
        read_session(listed.open(), campaign.settings.conventions)
        for listed in campaign.sessions
        if listed.name not in excluded
    )
