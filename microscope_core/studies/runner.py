"""Runs a Monte Carlo study: every method, on every dataset (a scenario, to the user), for every seed.

A draw is the outcome of one method on the data of one seed. The draws are computed in parallel, and cached in the
study's folder under a key that depends on the data, the method and the seed. So a study that was interrupted or
extended computes only the draws that it lacks.
"""

import hashlib
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import frozen

from microscope_core.campaign.summary import software_versions
from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.errors import InputError, MicroscopeError
from microscope_core.io.files.atomic import require_writable
from microscope_core.studies import store
from microscope_core.studies.datasets import Dataset
from microscope_core.studies.definition import define_study
from microscope_core.studies.methods import ComparedMethod
from microscope_core.studies.records import Draw, Study
from microscope_core.studies.summary import describe_failures, summarise
from microscope_core.workers.mapping import open_mapper


@frozen(eq=False)
class _Job:
    """One task for a worker: make the data of one seed, and run some methods on them.

    dataset: the source of the data.
    seed: the seed of the data.
    methods: the methods to run, each under the key by which its draws are cached.
    """

    dataset: Dataset
    seed: int
    methods: dict[str, ComparedMethod]


def compare(
    study: str | os.PathLike[str] | None = None,
    *,
    methods: Sequence[object] = (),
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = ignore_progress,
    **changes: Any,
) -> Study:
    """Run every method on the same data, for each scenario and seed, and return the `Study` with their statistics.

    study: a study .toml file, or a preset (paper-bias, paper-table, paper-order).
    methods: such as "mecm", "adam+inpainting:rule=hard", an estimator or filler object, or a pair of them.
    out: a folder for study.json and study.csv. Finished draws are cached there, so that a study can resume or grow.
    workers, scheduler: local processes (one for each core by default), or a Dask address. Neither changes the numbers.
    progress: a function that is called with a label, the number of jobs done, and their total.
    changes: any key of a study file, such as scenarios=["crackles"] or seeds=30.

    Zeros in the gaps leak loud noise onto the signal's frequency, which M-ECM avoids:

    >>> import microscope_core as mc
    >>> study = mc.compare(methods=["mecm", "adam+zero"], scenarios=["crackles"], orbits=0.5, seeds=2, workers=1)
    >>> sigma = {row.method: row.sigma.value for row in study.rows}
    >>> sigma["adam+zero"] > 3 * sigma["mecm"]
    True
    """
    definition, datasets, compared = define_study(study, changes, [methods] if isinstance(methods, str) else methods)
    folder = None if out is None else Path(out)
    if folder is not None:
        require_writable(folder)
    package_versions = software_versions([plugin for method in compared for plugin in method.fitter.methods])
    seeds = range(definition.first_seed, definition.first_seed + (definition.seeds or 1))
    method_keys = [method.cache_key for method in compared]

    # Every key is entered before any job runs, so that the draws' order does not depend on which job ends first.
    draws_by_key: dict[str, list[Draw] | None] = {}
    jobs = []
    for dataset in datasets:
        data_key = package_versions["microscope-core"] + dataset.cache_key
        prefixes = [_short_hash(data_key + method_key) for method_key in method_keys]
        for prefix in prefixes:
            for seed in seeds:
                draws_by_key[f"{prefix}-{seed}"] = store.load_cached_draws(folder, f"{prefix}-{seed}")
        for seed in seeds:
            methods_by_key = {f"{prefix}-{seed}": method for prefix, method in zip(prefixes, compared, strict=True)}
            pending = {key: method for key, method in methods_by_key.items() if not draws_by_key[key]}
            if definition.campaign:
                # A real campaign's data need not be made first, so its methods can run side by side.
                jobs += [_Job(dataset, seed, {key: method}) for key, method in pending.items()]
            elif pending:
                jobs.append(_Job(dataset, seed, pending))
    draws_by_key |= _run_jobs(jobs, folder, workers, scheduler, progress)

    draws = [draw for group in draws_by_key.values() for draw in group or ()]
    _check_parameters_were_measured(definition.parameters, draws)
    finished = Study(
        definition=definition,
        versions=package_versions,
        rows=summarise(draws, definition.parameters),
        failures=describe_failures(draws),
        draws=tuple(draws),
    )
    if folder is not None:
        store.save_study(finished, folder)
    return finished


def _short_hash(text: str) -> str:
    """Return 16 hexadecimal digits that identify `text`, for use in a file's name."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _run_jobs(
    jobs: Sequence[_Job], folder: Path | None, workers: int | None, scheduler: str | None, progress: Progress
) -> Mapping[str, list[Draw]]:
    """Run the jobs in parallel, and return their draws by cache key. Each job's are cached in `folder` when it ends."""
    draws_by_key: dict[str, list[Draw]] = {}
    with open_mapper(workers, scheduler) as parallel_map:
        progress("Drawing", 0, len(jobs))
        for count, (_, results) in enumerate(parallel_map(_run_job, jobs), start=1):
            draws_by_key |= results
            if folder is not None:
                for key, draws in results.items():
                    store.cache_draws(folder, key, draws)
            progress("Drawing", count, len(jobs))
    return draws_by_key


def _run_job(job: _Job) -> dict[str, list[Draw]]:
    """Run the job's methods, and return each one's draws by its cache key.

    A method usually gives one draw. One that records a campaign's intermediate estimates gives a further draw for each
    round of calibrations. A method that fails gives one draw, which holds the error's message.
    """
    trial = job.dataset.prepare_trial(job.seed)
    results = {}
    for key, method in job.methods.items():
        error = None
        began = time.perf_counter()
        try:
            stages = trial(method)
        except MicroscopeError as failure:
            stages = {"": {}}  # the final stage alone, with no estimates
            error = str(failure)
        seconds = time.perf_counter() - began
        results[key] = [
            Draw(job.dataset.name, method.label + suffix, job.seed, seconds, measures, error)
            for suffix, measures in stages.items()
        ]
    return results


def _check_parameters_were_measured(parameters: Sequence[str], draws: Sequence[Draw]) -> None:
    """Raise InputError if the user asked for a parameter that no draw has, unless no draw has any estimate at all."""
    measured = {name for draw in draws for name in draw.measures}
    unknown = set(parameters) - measured
    if measured and unknown:
        raise InputError(f"The study does not measure {', '.join(unknown)}; it has {', '.join(sorted(measured))}.")
