"""Running a study: methods × scenarios × seeds."""

import hashlib
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from attrs import frozen

from microscope_core.campaign.summary import versions
from microscope_core.data.progress import Progress, silent
from microscope_core.errors import InputError, MicroscopeError
from microscope_core.io.files.atomic import require_writable
from microscope_core.studies import store
from microscope_core.studies.datasets import Dataset
from microscope_core.studies.definition import define
from microscope_core.studies.methods import ComparedMethod
from microscope_core.studies.records import Draw, Study
from microscope_core.studies.summary import failures, summarise
from microscope_core.workers.mapping import mapper


@frozen(eq=False)
class _Job:
    """The methods that still lack one seed of one dataset, by the key that their draws are kept under."""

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
    progress: Progress = silent,
    **changes: Any,
) -> Study:
    """Run every method on the same data, for each scenario and seed.

    study: a study .toml file, or a preset (paper-bias, paper-table, paper-order).
    methods: such as "mecm", "adam+inpainting:rule=hard", an estimator or filler object, or a pair of them.
    out: a folder for study.json and study.csv. Finished draws are kept there, so that a study can resume or grow.
    workers, scheduler: local processes (one for each core by default), or a Dask address. Neither changes the numbers.
    changes: any key of a study file, such as scenarios=["crackles"] or seeds=30.

    Zeros in the gaps leak loud noise onto the signal's frequency, which M-ECM avoids:

    >>> import microscope_core as mc
    >>> study = mc.compare(methods=["mecm", "adam+zero"], scenarios=["crackles"], orbits=0.5, seeds=2, workers=1)
    >>> sigma = {row.method: row.sigma.value for row in study.rows}
    >>> sigma["adam+zero"] > 3 * sigma["mecm"]
    True
    """
    definition, datasets, ranked = define(study, changes, [methods] if isinstance(methods, str) else methods)
    folder = None if out is None else Path(out)
    if folder is not None:
        require_writable(folder)
    used = versions([method for compared in ranked for method in compared.fitter.methods])
    identities = [compared.identity for compared in ranked]
    seeds = range(definition.first_seed, definition.first_seed + (definition.seeds or 1))
    finished: dict[str, list[Draw] | None] = {}
    jobs = []
    for dataset in datasets:
        data = f"{used['microscope-core']}{dataset.identity}"
        keys = [
            hashlib.sha256(f"{data}{identity}".encode(errors="replace")).hexdigest()[:16] for identity in identities
        ]
        finished |= {f"{key}-{s}": store.kept_draws(folder, f"{key}-{s}") for key in keys for s in seeds}
        for seed in seeds:
            lacking = {f"{key}-{seed}": one for key, one in zip(keys, ranked, strict=True)}
            if lacking := {key: one for key, one in lacking.items() if not finished[key]}:
                # A real campaign costs nothing to share, so its methods can run side by side.
                parts = [{key: one} for key, one in lacking.items()] if definition.campaign else [lacking]
                jobs += [_Job(dataset, seed, part) for part in parts]
    with mapper(workers, scheduler) as map_:
        progress("Drawing", 0, len(jobs))
        for count, (_, results) in enumerate(map_(_run, jobs), start=1):
            finished |= results
            if folder is not None:
                for key, draws in results.items():
                    store.keep_draws(folder, key, draws)
            progress("Drawing", count, len(jobs))
    draws = [draw for group in finished.values() for draw in group or ()]
    measured = {name for draw in draws for name in draw.measures}
    if measured and (strangers := set(definition.parameters) - measured):
        raise InputError(f"The study does not measure {', '.join(strangers)}; it has {', '.join(sorted(measured))}.")
    rows = summarise(draws, definition.parameters)
    done = Study(definition=definition, versions=used, rows=rows, failures=failures(draws), draws=tuple(draws))
    if folder is not None:
        store.save_study(done, folder)
    return done


def _run(job: _Job) -> dict[str, list[Draw]]:
    trial, results = job.dataset.trial(job.seed), {}
    for key, compared in job.methods.items():
        began, error = time.perf_counter(), None
        try:
            groups = trial(compared)
        except MicroscopeError as failure:
            groups, error = {"": {}}, str(failure)
        seconds = time.perf_counter() - began
        results[key] = [
            Draw(job.dataset.name, compared.label + suffix, job.seed, seconds, measures, error)
            for suffix, measures in groups.items()
        ]
    return results
