"""Gathers the draws of a Monte Carlo study: from its cache where it can, and otherwise from the workers.

A draw is the outcome of one method on the data of one seed. A cell is one kind of data, at one point of a sweep. The
draws are cached in the study's folder under the keys of `keys.py`. So a study that was interrupted or extended computes
only the draws that it lacks, and cells that share their data and a method share its draws.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from attrs import evolve, frozen

from microscope_core.campaign.cache.worker_code import with_code_checks
from microscope_core.data.progress import Progress
from microscope_core.studies import store
from microscope_core.studies.datasets import RealCampaign
from microscope_core.studies.jobs import Job, run_job
from microscope_core.studies.keys import MethodKeys, short_hash
from microscope_core.studies.methods import ComparedMethod
from microscope_core.studies.records import Draw
from microscope_core.studies.sweep import Cell
from microscope_core.workers.mapping import open_mapper

# From this many fits on, the user is told the size of the work before it starts.
_LARGE_STUDY = 200

log = logging.getLogger(__name__)


@frozen(kw_only=True)
class Resources:
    """Where a study does its work. The fields are the arguments of `compare`, in which `folder` is called `out`."""

    folder: Path | None
    workers: int | None
    scheduler: str | None
    progress: Progress


@frozen
class Gathered:
    """The draws of a study.

    draws: in the order of the cells, the methods and the seeds.
    method_keys: by label, the fingerprint of each method's code and options, if its draws are sure to come from them.
    warnings: the reasons why some draws could not be cached.
    """

    draws: list[Draw]
    method_keys: dict[str, str]
    warnings: list[str]


@frozen(eq=False)
class _Entry:
    """One method in one cell.

    data_key: identifies the cell's data.
    method_key: identifies the method, or is None if its draws are not to be cached.
    """

    cell: Cell
    method: ComparedMethod
    data_key: str
    method_key: str | None

    def key(self, seed: int) -> str:
        """Return the key of a seed's draws. That of a method with no fingerprint serves only until the study ends."""
        return f"{short_hash(self.data_key + (self.method_key or str(id(self.method))))}-{seed}"


def gather_draws(cells: Sequence[Cell], seeds: range, resources: Resources) -> Gathered:
    """Return the draws of every method in every cell, for every seed."""
    folder = resources.folder
    # Fingerprints take time, and only a cache or the check of a cluster's code needs them.
    keys = MethodKeys() if folder is not None or resources.scheduler is not None else None
    entries = list(_entries_of(cells, keys))
    draws_by_key: dict[str, list[Draw]] = {}
    for key in {entry.key(seed) for entry in entries if entry.method_key for seed in seeds}:
        if cached := store.load_cached_draws(folder, key):
            draws_by_key[key] = cached

    jobs = _jobs_for(entries, seeds, draws_by_key, resources)
    fits = sum(len(job.methods) for job in jobs)
    size = f"{len(cells)} cells × {len(cells[0].methods)} methods × {len(seeds)} seeds"
    if fits >= _LARGE_STUDY:
        log.warning(f"The study has {size}. {fits} draws are to be made, and {len(draws_by_key)} are cached.")
    mismatches = _run_jobs(jobs, draws_by_key, resources, keys, f"Drawing {size}" if len(cells) > 1 else "Drawing")

    warnings = [
        f"On a Dask worker, {mismatch}. So this study may mix the numbers of different code, and they were not cached. "
        "Install the same there, restart the workers, and run it again."
        for mismatch in mismatches
    ]
    if folder is not None and keys is not None:
        warnings += [f"The draws of {label} are not cached, because {why}." for label, why in keys.problems.items()]
        if jobs and not mismatches:
            _cache_under_new_keys(entries, seeds, draws_by_key, folder, keys)
    draws = [
        evolve(draw, scenario=entry.cell.dataset.name, cell=entry.cell.values)
        for entry in entries
        for seed in seeds
        for draw in draws_by_key[entry.key(seed)]
    ]
    method_keys = {entry.method.label: entry.method_key for entry in reversed(entries) if entry.method_key}
    return Gathered(draws, {} if mismatches else dict(sorted(method_keys.items())), warnings)


def _entries_of(cells: Sequence[Cell], keys: MethodKeys | None) -> Iterator[_Entry]:
    """Yield an entry for each method in each cell. Each dataset and each method is hashed only once."""
    data_keys: dict[int, str] = {}
    method_keys: dict[tuple[int, bool], str | None] = {}
    for cell in cells:
        if id(cell.dataset) not in data_keys:
            data_keys[id(cell.dataset)] = cell.dataset.cache_key
        for method in cell.methods:
            use = (id(method), bool(cell.dataset.parameters))
            if use not in method_keys:
                method_keys[use] = keys.of(method, cell.dataset) if keys else None
            yield _Entry(cell, method, data_keys[id(cell.dataset)], method_keys[use])


def _jobs_for(
    entries: Sequence[_Entry], seeds: range, cached: Mapping[str, list[Draw]], resources: Resources
) -> list[Job]:
    """Return a job for each dataset and seed for which some draws are not cached."""
    groups: dict[object, list[_Entry]] = defaultdict(list)
    for index, entry in enumerate(entries):
        # A real campaign's data need not be made first, so its methods can run side by side.
        groups[index if isinstance(entry.cell.dataset, RealCampaign) else entry.data_key].append(entry)
    folder = resources.folder if resources.scheduler is None else None
    jobs = []
    for group in groups.values():
        for seed in seeds:
            methods = {entry.key(seed): entry.method for entry in group if entry.key(seed) not in cached}
            cacheable = frozenset(entry.key(seed) for entry in group if entry.method_key)
            if methods:
                jobs.append(Job(group[0].cell.dataset, seed, methods, cacheable, folder))
    return jobs


def _run_jobs(
    jobs: Sequence[Job], draws_by_key: dict[str, list[Draw]], resources: Resources, keys: MethodKeys | None, stage: str
) -> list[str]:
    """Run the jobs in parallel, and add their draws to `draws_by_key`. Return how a cluster's code differed, if it did.

    stage: the label of the progress bar.
    """
    mismatches: list[str] = []
    with open_mapper(resources.workers, resources.scheduler) as parallel_map:
        if resources.scheduler is not None and keys is not None:
            parallel_map = with_code_checks(parallel_map, lambda: dict(keys.code.digests), mismatches.append)
        resources.progress(stage, 0, len(jobs))
        for count, (index, results) in enumerate(parallel_map(run_job, jobs), start=1):
            draws_by_key |= results
            if resources.folder is not None and jobs[index].folder is None and not mismatches:
                for key in results.keys() & jobs[index].cached:
                    store.cache_draws(resources.folder, key, results[key])
            resources.progress(stage, count, len(jobs))
    return list(dict.fromkeys(mismatches))


def _cache_under_new_keys(
    entries: Sequence[_Entry], seeds: range, draws_by_key: Mapping[str, list[Draw]], folder: Path, keys: MethodKeys
) -> None:
    """Cache the draws again for each method that has changed its own state by running, as one that counts calls does.

    A notebook then resumes the study with that very object, whose fingerprint is no longer the one that it had.
    """
    for before, after in zip(entries, _entries_of(list(dict.fromkeys(one.cell for one in entries)), keys), strict=True):
        if before.method_key and after.method_key not in (None, before.method_key):
            for seed in seeds:
                store.cache_draws(folder, after.key(seed), draws_by_key[before.key(seed)])
