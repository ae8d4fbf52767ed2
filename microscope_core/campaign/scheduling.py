"""Sharing the segments among workers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from microscope_core.errors import InputError
from microscope_core.io.mission.files import SessionFiles
from microscope_core.session.analysis import Analysis
from microscope_core.session.segments import Segment
from microscope_core.workers.machine import workers_for
from microscope_core.workers.mapping import Mapper
from microscope_core.workers.parcel import Parcel

# A worker's peak, in bytes. 120 calm orbits take 800 for each sample; the rest is room for leaps and lines.
_MEMORY_AT_REST, _MEMORY_PER_SAMPLE = 250e6, 1100


def suitable_workers(analysis: Analysis, segments: Sequence[Segment]) -> int:
    """One, if a method cannot be sent to another process."""
    try:
        Parcel(len, (analysis, [segment.purposes for segment in segments])).packed()
    except InputError:
        return 1
    longest = max(map(_whole_length, segments), default=0)
    return workers_for(len(segments), _MEMORY_AT_REST + _MEMORY_PER_SAMPLE * longest)


def longest_first(
    map_: Mapper, function: Callable[[Any], Any], jobs: Mapping[int, Any], segments: Sequence[Segment]
) -> Iterator[tuple[int, Any]]:
    """jobs: by the index of their segment, which comes back with each result. A long one last would idle the rest."""
    order = sorted(jobs, key=lambda index: -_whole_length(segments[index]))
    return ((order[place], result) for place, result in map_(function, [jobs[index] for index in order]))


def _whole_length(segment: Segment) -> int:
    source = segment.source
    return len(source.binary[source.leading].values if isinstance(source, SessionFiles) else source)
