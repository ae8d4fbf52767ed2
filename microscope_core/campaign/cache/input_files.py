"""Hash a campaign's input files, and detect any that is replaced while the analysis runs.

The hashes go into the cache's keys and into the result. Each file is hashed only once, before the fits, which read it
again later. So after every job, each file's stamp (the metadata that change when it is written) is compared with the
one that it had when the campaign was opened. If they differ, the hash may not describe what the job read, and the
caller starts the analysis again.

A campaign is a set of sessions, and a session is one stretch of measurement, held in several files. A segment is the
part of a session that is fitted in one piece. A `Mapper` runs a function on a list of jobs, perhaps in other processes,
and yields (the job's index, its result) as each one finishes.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from microscope_core.campaign.cache.checksums import CHECKSUMS_ENTRY, KnownChecksums, identity_of
from microscope_core.campaign.cache.job_cache import JobCache
from microscope_core.campaign.scheduling import map_longest_first
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.io.files.archives import Stamp, stamp_of
from microscope_core.io.mission import selection
from microscope_core.session.segments import Segment
from microscope_core.workers.mapping import Mapper


class FileReplaced(Exception):
    """An input file has changed since the campaign was opened. The exception's argument is the file's path."""


def hash_input_files(
    segments: Sequence[Segment], map_: Mapper, cache: JobCache
) -> tuple[dict[str, dict[str, str]], dict[str, str]]:
    """Hash the files of the segments' sessions, each file once, and return two dicts keyed by the session's name.

    The first gives the SHA-256 of each of a session's files, by the file's name. The second gives the error message for
    a session that has an unreadable file; such a session is not in the first. Sessions held in memory are in neither.
    A file is not read if the `cache` knows its checksum from an earlier run.
    """
    session_files: dict[str, dict[str, Path]] = {}
    paths_by_segment: dict[int, list[Path]] = {}
    assigned_paths: set[Path] = set()
    for index, segment in enumerate(segments):
        source = segment.source
        if not isinstance(source, Session) and source.name not in session_files:
            session_files[source.name] = source.paths_in_use()
            # Sessions may share a file. The first of them hashes it.
            new_paths = [path for path in session_files[source.name].values() if path not in assigned_paths]
            paths_by_segment[index] = new_paths
            assigned_paths.update(new_paths)

    entry = None if cache.folder is None else cache.folder / CHECKSUMS_ENTRY
    known = (cache.read(entry, KnownChecksums) or KnownChecksums({})).by_identity
    # The identities are taken before the files are read, so that a change in between gives a new one.
    identities = {path: identity for path in assigned_paths if (identity := identity_of(path))}
    file_hashes = {path: known[identity] for path, identity in identities.items() if identity in known}
    unknown = {index: [path for path in paths if path not in file_hashes] for index, paths in paths_by_segment.items()}
    jobs = {index: paths for index, paths in unknown.items() if paths}
    file_errors: dict[Path, str] = {}
    for _, (hashes, errors) in map_longest_first(map_, _hash_files, jobs, segments):
        file_hashes |= hashes
        file_errors |= errors
    if jobs:
        checksums = {identity: file_hashes[path] for path, identity in identities.items() if path in file_hashes}
        cache.write_later(entry, KnownChecksums(dict(sorted(checksums.items()))))

    session_hashes: dict[str, dict[str, str]] = {}
    session_errors: dict[str, str] = {}
    for session, files in session_files.items():
        messages = [file_errors[path] for path in files.values() if path in file_errors]
        if messages:
            session_errors[session] = messages[-1]
        else:
            session_hashes[session] = {name: file_hashes[path] for name, path in files.items()}
    return session_hashes, session_errors


def _hash_files(paths: Sequence[Path]) -> tuple[dict[Path, str], dict[Path, str]]:
    """Return the SHA-256 of each file that can be read, and the error message for each that cannot."""
    hashes = {}
    errors = {}
    for path in paths:
        try:
            hashes[path] = selection.digest(path)
        except InputError as error:
            errors[path] = str(error)
    return hashes, errors


def with_file_checks(map_: Mapper, segments: Sequence[Segment]) -> Mapper:
    """Return a Mapper like `map_` that, before it yields each result, raises FileReplaced if an input has changed."""

    def map_and_check(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        for index_and_result in map_(function, jobs):
            require_unchanged(segments)
            yield index_and_result

    return map_and_check


def require_unchanged(segments: Sequence[Segment]) -> None:
    """Raise FileReplaced if any of the segments' files has changed or gone since the campaign was opened."""
    original_stamps: dict[Path, Stamp] = {}
    for segment in segments:
        if not isinstance(segment.source, Session):
            original_stamps.update(segment.source.stamps)
    for path, original_stamp in original_stamps.items():
        if _current_stamp(path) != original_stamp:
            raise FileReplaced(path)


def _current_stamp(path: Path) -> Stamp | None:
    """Return the file's stamp as it is now, or None if the file can no longer be reached."""
    try:
        return stamp_of(path)
    except InputError:
        return None
