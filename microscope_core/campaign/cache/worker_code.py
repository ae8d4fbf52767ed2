"""Check that the workers of a Dask cluster ran the code that the cache's keys describe.

The key of a cached job includes digests of the packages on this machine. A cluster's workers have their own
installation, and outlive any one analysis, so they may run other code. After each job the worker therefore computes the
same digests for itself. If any differs, the result is still used, but the cache stops writing.

A `Mapper` runs a function on a list of jobs, and yields (the job's index, its result) as each one finishes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from microscope_core.campaign.cache.code_digest import RunningCode, Uncacheable
from microscope_core.workers.mapping import Mapper


def with_code_checks(
    map_: Mapper, expected_digests: Callable[[], Mapping[str, str]], on_mismatch: Callable[[str], object]
) -> Mapper:
    """Return a Mapper like `map_` that also compares each worker's code with this machine's.

    expected_digests: returns the digest on this machine of each package that the jobs use.
    on_mismatch: is given a clause that says what differs. It is called before the result is yielded, so that it can
        keep the result out of a cache.
    """

    def map_and_compare(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        run_on_worker = partial(_run_and_compare_code, function, expected_digests())
        for index, (result, mismatch) in map_(run_on_worker, jobs):
            if mismatch:
                on_mismatch(mismatch)
            yield index, result

    return map_and_compare


def _run_and_compare_code(
    function: Callable[[Any], Any], expected_digests: Mapping[str, str], job: Any
) -> tuple[Any, str | None]:
    """Run one job on a worker. Return its result, and a clause that says how the worker's code may differ, or None.

    expected_digests: by package, the digest on the machine that sent the job. The clause is shown on that machine.
    """
    result = function(job)
    code = RunningCode()
    try:
        for package, digest in expected_digests.items():
            if code.digest_of(package) != digest:
                return result, f"{package}, or a library that it uses, is not the same as here"
    except Uncacheable as reason:
        return result, str(reason)
    return result, None
