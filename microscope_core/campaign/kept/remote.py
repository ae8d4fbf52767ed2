"""Whether a cluster's workers, which outlive a run and have their own installation, ran the code that a key names."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from microscope_core.campaign.kept.code import RunningCode, Unknowable
from microscope_core.campaign.kept.keeper import Keeper
from microscope_core.workers.mapping import Mapper


def vouched(map_: Mapper, keeper: Keeper) -> Mapper:
    """`map_`, with each worker's word on its code. If that is not ours, the keeper is told before the result."""

    def asking(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        for index, (result, obstacle) in map_(partial(_run_and_compare, function, keeper.packages), jobs):
            if obstacle:
                keeper.distrust(f"on a Dask worker, {obstacle}")
            yield index, result

    return asking


def _run_and_compare(function: Callable[[Any], Any], packages: Mapping[str, str], job: Any) -> tuple[Any, str | None]:
    result, code = function(job), RunningCode()
    try:
        other = next((name for name, digest in packages.items() if code.digest_of(name) != digest), None)
    except Unknowable as obstacle:
        return result, str(obstacle)
    return result, other and f"{other}, or a library that it uses, is not the same as here"
