"""Sharing the fits of a campaign's segments (its sessions, or parts of them) among worker processes.

The jobs are started in order of decreasing length, which is the longest-processing-time-first rule (Graham 1969). A
long job that started last would leave the other workers idle.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.io.mission.files import SessionFiles
from microscope_core.session.analysis import Analysis
from microscope_core.session.segments import Segment
from microscope_core.workers.machine import workers_for
from microscope_core.workers.mapping import Mapper
from microscope_core.workers.serialisation import SerialisedCall

# In bytes, the memory that is allowed for a worker before it loads a session: the interpreter and its libraries.
_IDLE_WORKER_MEMORY = 250e6
# In bytes, what each sample adds to a worker's peak memory. A calm session of 120 orbits takes 800; the rest allows for
# the further regressors that steps and lines need.
_MEMORY_PER_SAMPLE = 1100
# In bytes, what a sample is taken to fill in the files of a reader plugin, which gives no length until it has loaded
# them. The 19 rows that a run needs take 152 in double precision, so this errs towards too many samples.
_STORED_BYTES_PER_SAMPLE = 76


def choose_worker_count(analysis: Analysis, segments: Sequence[Segment]) -> int:
    """Return how many workers the cores and the free memory allow, or 1 if a method cannot be sent to a worker."""
    methods = (analysis, [segment.purposes for segment in segments])
    try:
        SerialisedCall(len, methods).serialise()  # this only tests that they can be pickled; `len` is never called
    except InputError:
        return 1
    longest = max(map(_session_length, segments), default=0)
    return workers_for(len(segments), _IDLE_WORKER_MEMORY + _MEMORY_PER_SAMPLE * longest)


def map_longest_first(
    map_: Mapper, function: Callable[[Any], Any], jobs: Mapping[int, Any], segments: Sequence[Segment]
) -> Iterator[tuple[int, Any]]:
    """Run `function` on each job, the longest sessions first. Return an iterator of (the job's key, its result).

    map_: runs a function on a list of jobs, and yields each result with its job's position in that list.
    jobs: the argument of each call, keyed by the index in `segments` of the segment that it works on.
    """
    order = sorted(jobs, key=lambda index: -_session_length(segments[index]))
    results = map_(function, [jobs[index] for index in order])
    return ((order[position], result) for position, result in results)


def _session_length(segment: Segment) -> int:
    """Return the number of samples in the segment's whole session, all of which a worker reads."""
    source = segment.source
    if isinstance(source, Session):
        return len(source)
    if isinstance(source, SessionFiles):
        return len(source.binary[source.x_acceleration_name].values)  # this file sets the time grid
    return sum(size for size, _, _ in source.stamps.values()) // _STORED_BYTES_PER_SAMPLE
