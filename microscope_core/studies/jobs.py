"""The work that a Monte Carlo study gives to a worker: make the data of one seed, and run some methods on them.

A draw is the outcome of one method on the data of one seed.
"""

import time
from collections.abc import Mapping
from pathlib import Path

from attrs import frozen

from microscope_core.errors import Declined, MicroscopeError
from microscope_core.studies import store
from microscope_core.studies.methods import ComparedMethod
from microscope_core.studies.records import Draw
from microscope_core.studies.trials import Dataset, Outcome, Trial


@frozen(eq=False)
class Job:
    """One task for a worker.

    dataset: the source of the data.
    seed: the seed of the data.
    methods: the methods to run, each under the key of its draws.
    cached: those of the keys whose draws may be cached.
    folder: the study's folder, if the worker is to cache each draw as soon as it is made. A cluster's worker may not
        see that folder, and is given None.
    """

    dataset: Dataset
    seed: int
    methods: Mapping[str, ComparedMethod]
    cached: frozenset[str]
    folder: Path | None


def run_job(job: Job) -> dict[str, list[Draw]]:
    """Run the job's methods, and return each one's draws by its key."""
    trial = job.dataset.prepare_trial(job.seed)
    results = {}
    for key, method in job.methods.items():
        results[key] = _draws_of(trial, method, job)
        if job.folder is not None and key in job.cached:
            store.cache_draws(job.folder, key, results[key])
    return results


def _draws_of(trial: Trial, method: ComparedMethod, job: Job) -> list[Draw]:
    """Run one method, and return its draws.

    A method usually gives one draw. One that records a campaign's intermediate estimates gives a further draw for each
    round of calibrations. A method that fails or declines gives one draw, which holds the message.
    """
    failure = None
    began = time.perf_counter()
    try:
        outcome = trial(method)
    except MicroscopeError as error:
        outcome = Outcome({"": {}})  # the final stage alone, with no estimates
        failure = error
    seconds = time.perf_counter() - began
    return [
        Draw(
            job.dataset.name,
            method.label + suffix,
            job.seed,
            seconds,
            measures,
            None if failure is None else str(failure),
            skipped=isinstance(failure, Declined),
            doubted=outcome.doubted,
            spectrum=outcome.spectrum,
            span=outcome.span,
        )
        for suffix, measures in outcome.stages.items()
    ]
