"""The function `robustness`, which finds a result's sessions, varies its analysis, and writes a table and a plot."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from microscope_core.campaign.context import Context
from microscope_core.campaign.opening import PathLike, given_methods
from microscope_core.campaign.robustness.run import vary_analysis
from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.data.result import Result
from microscope_core.data.robustness import Robustness
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.io.mission.campaign_file import Campaign, find_sessions_folder, repeat_campaign
from microscope_core.io.stored.documents import write_json
from microscope_core.io.stored.results import RESULT, load_result
from microscope_core.io.stored.robustness import ROBUSTNESS, save_robustness

log = logging.getLogger(__name__)

# The arguments of `run` that may hold the user's own objects.
_METHOD_ARGUMENTS = ("estimator", "gapfill", "drift", "signals", "calibrations", "noise", "reader")


def robustness(
    result: Result | PathLike,
    out: PathLike | None = None,
    *,
    key: PathLike | None = None,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    groups: Collection[str] | None = None,
    sessions: Sequence[Session] | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: Progress = ignore_progress,
    **methods: Any,
) -> Robustness:
    """Repeat the analysis of a result under the usual variations, and return how far each one moves δ.

    result: the folder or the result.json of a run, whose cached fits are reused; or a result itself.
    out: a folder for robustness.csv, robustness.json, a forest plot, and the cache of the new fits. A copy of
        robustness.json also goes beside the result, where `unblind` and `publish` look for it.
    key: the key file, if the result is blind. Every variant is then blind too.
    variants: your own variations. Each maps a name to the settings that it changes, as in
        {"long mask": {"mask.after": 60}, "quintic": {"polynomial.degree": 5}}.
    groups: the usual variations to make, among "method", "mask", "drift", "cleaning", "combination", "leave-one-out"
        and "split". The default is all. Each variant of the first five costs a whole run; the last two cost no fit.
    sessions: the sessions, if the run was given them in memory.
    workers, scheduler, progress: as in `run`.
    methods: any objects of your own that the run was given, under the same arguments.

    Each row has shift = δ(variant) − δ(main), and the scatter `shift_sigma` that noise alone gives to that shift. A
    variant that gives no answer has the status "failed". Raises InputError if the main analysis cannot be repeated.

    >>> import microscope_core as mc
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}])
    >>> result = mc.run(simulation.sessions, priors={name: {"value": x} for name, x in simulation.truth.items()})
    >>> own = {"quintic": {"polynomial.degree": 5}}
    >>> (row,) = mc.robustness(result, sessions=simulation.sessions, groups=[], variants=own).rows
    >>> row.variant, row.status, row.shift_sigma < row.sigma
    ('quintic', 'ok', True)
    """
    unknown = methods.keys() - set(_METHOD_ARGUMENTS)
    if unknown:
        raise InputError(f"robustness has no argument {min(unknown)!r}. To vary a setting, give it under `variants`.")
    path = None
    if not isinstance(result, Result):
        path = (Path(result) / RESULT if Path(result).is_dir() else Path(result)).absolute()
        result = load_result(path)
    reader = methods.pop("reader", None)
    own_objects = given_methods(None, None, None, methods.pop("signals", None), ()) | methods
    # Without `out`, the new fits are cached nowhere, but the run's own fits are still reused.
    with _sessions_of(result, path, sessions, reader) as campaign, TemporaryDirectory() as scratch:
        earlier_out = Path(scratch) if path is None else path.parent
        context = Context(
            out=out or scratch,
            fresh=False,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            earlier_out=earlier_out,
        )
        key_file = None if key is None else Path(key).absolute()
        table = vary_analysis(result, campaign, own_objects, key_file, context, groups, variants or {})
    if out is not None:
        _write(table, Path(out), None if path is None else path.parent)
    return table


@contextmanager
def _sessions_of(
    result: Result, path: Path | None, sessions: Sequence[Session] | None, reader: object
) -> Iterator[Campaign | Sequence[Session]]:
    """Yield the sessions of a result that was read from `path`, if from any. A deleted simulation is made again."""
    path = path or Path(RESULT).absolute()
    simulated = result.source.simulated if result.source else None
    if sessions is not None:
        yield sessions
    elif simulated is None:
        yield repeat_campaign(result, find_sessions_folder(result, path), path, own_reader=reader)
    else:
        from microscope_core.simulation.campaign import simulate

        with TemporaryDirectory() as scratch:
            simulate("demo", simulated.seed, **simulated.scenario).write(Path(scratch))
            yield repeat_campaign(result, Path(scratch), path)


def _write(table: Robustness, out: Path, results_folder: Path | None) -> None:
    """Write the table and its plot to `out`, and a copy of the table to the result's own folder if that is possible."""
    from microscope_core.report.figures.robustness import save_forest_plot

    save_robustness(table, out)
    save_forest_plot(table, out)
    if results_folder is not None:
        try:
            write_json(results_folder / ROBUSTNESS, table)
        except InputError:
            log.warning(f"{results_folder} cannot be written to, so give {out} to `microscope publish` as well.")
