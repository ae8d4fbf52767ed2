"""A campaign's files: each is hashed once, and then watched, so that its hash stays that of what the jobs read."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from microscope_core.campaign.scheduling import longest_first
from microscope_core.errors import InputError
from microscope_core.io.files.archives import Stamp, stamp_of
from microscope_core.io.mission import selection
from microscope_core.io.mission.files import SessionFiles
from microscope_core.session.segments import Segment
from microscope_core.workers.mapping import Mapper


class FileReplaced(Exception):
    """The named file is no longer the one that was opened."""


def hashed(segments: Sequence[Segment], map_: Mapper) -> tuple[dict[str, dict[str, str]], dict[str, str]]:
    """By session: the SHA-256 of each of its files; and, for those with a file that cannot be read, why."""
    used: dict[str, dict[str, Path]] = {}
    jobs: dict[int, list[Path]] = {}
    taken: set[Path] = set()
    for index, source in enumerate(segment.source for segment in segments):
        if isinstance(source, SessionFiles) and source.name not in used:
            used[source.name] = source.in_use()
            jobs[index] = [path for path in used[source.name].values() if path not in taken]
            taken.update(jobs[index])
    digests: dict[Path, str] = {}
    faults: dict[Path, str] = {}
    for _, (read, unread) in longest_first(map_, _digests, jobs, segments):
        digests |= read
        faults |= unread
    bad = {name: faults[path] for name, files in used.items() for path in files.values() if path in faults}
    return {
        name: {k: digests[path] for k, path in files.items()} for name, files in used.items() if name not in bad
    }, bad


def _digests(paths: Sequence[Path]) -> tuple[dict[Path, str], dict[Path, str]]:
    digests, faults = {}, {}
    for path in paths:
        try:
            digests[path] = selection.digest(path)
        except InputError as error:
            faults[path] = str(error)
    return digests, faults


def watching(map_: Mapper, segments: Sequence[Segment]) -> Mapper:
    """`map_`, which raises FileReplaced in place of any result that came after one of the segments' files changed."""

    def watched(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        for answer in map_(function, jobs):
            require_unchanged(segments)
            yield answer

    return watched


def require_unchanged(segments: Sequence[Segment]) -> None:
    sources = (segment.source for segment in segments if isinstance(segment.source, SessionFiles))
    for path, stamp in {path: stamp for source in sources for path, stamp in source.stamps.items()}.items():
        if _stamp_now(path) != stamp:
            raise FileReplaced(path)


def _stamp_now(path: Path) -> Stamp | None:
    try:
        return stamp_of(path)
    except InputError:
        return None
