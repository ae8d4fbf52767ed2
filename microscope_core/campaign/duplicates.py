"""Finding samples that occur in two sessions, so that they are counted once.

Only the samples themselves decide. Sessions that share dates but hold different samples are independent measurements.

A session is one uninterrupted measurement, and a segment is the part of it that is fitted in one piece. Each segment
has "anchors": hashes of short windows of its samples, at places that the values themselves choose
(`session/content_anchors.py`). Two segments share a stretch if several of their anchors match at one shift in time.
`campaign/screening.py` then masks that stretch in one of the two.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from attrs import frozen

from microscope_core.data.arrays import Band
from microscope_core.session.content_anchors import SPACING, WINDOW, Anchors
from microscope_core.session.segments import Segment

# Two anchors that match at the same offset do not do so by chance.
_FEWEST_MATCHES = 2
# In samples. A copied stretch has no anchor in this many samples once in 3,000 times, so a stretch whose matching
# anchors come this near to an end of the two segments' overlap is taken to reach that end.
_REACH = 8 * SPACING


@frozen
class Duplicate:
    """A stretch of one segment that another segment holds too.

    original: the name of that other segment, in which the stretch is fitted.
    span: the stretch's start and end, in seconds since the first sample of the segment's own session.
    """

    original: str
    span: Band


def find_duplicates(segments: Sequence[Segment], anchors: Mapping[int, Anchors]) -> dict[int, list[Duplicate]]:
    """Return, by the index of a segment, its stretches that another segment holds and uses for the same parameters.

    The longer segment keeps a shared stretch. Of two equally long ones, the first keeps it.

    anchors: the anchors of each segment that has any, by its index in `segments`.
    """
    # For each hash, the segment and the sample number of every anchor so far that has it.
    holders: dict[int, list[tuple[int, int]]] = defaultdict(list)
    duplicates: dict[int, list[Duplicate]] = defaultdict(list)
    by_decreasing_length = sorted(anchors, key=lambda index: -(anchors[index].stop - anchors[index].first))
    for index in by_decreasing_length:
        own = anchors[index]
        # For each other segment and shift in samples, this segment's anchors that match there.
        matches: dict[tuple[int, int], list[int]] = defaultdict(list)
        for digest, sample in zip(own.hashes, own.samples, strict=True):
            for other, other_sample in holders[digest]:
                matches[other, sample - other_sample].append(sample)
            holders[digest].append((index, sample))
        for (other, shift), samples in matches.items():
            # One recording may serve two calibrations under two names, and then counts once for each parameter.
            adds_no_parameter = set(segments[index].own_parameters) <= set(segments[other].own_parameters)
            if len(samples) >= _FEWEST_MATCHES and adds_no_parameter:
                span = _shared_span(own, anchors[other], shift, samples)
                duplicates[index].append(Duplicate(segments[other].name, span))
    return dict(duplicates)


def _shared_span(own: Anchors, other: Anchors, shift: int, matched: Sequence[int]) -> Band:
    """Return the start and the end of the copied stretch, in seconds since the first sample of `own`'s session.

    shift: what is added to a sample number of `other` to give that of the same sample in `own`.
    matched: the sample numbers in `own` of the anchors that match at this shift.
    """
    overlap_first = max(own.first, other.first + shift)
    overlap_stop = min(own.stop, other.stop + shift)
    first = min(matched)
    stop = max(matched) + WINDOW
    if first - overlap_first < _REACH:
        first = overlap_first
    if overlap_stop - stop < _REACH:
        stop = overlap_stop
    return first / own.fs, stop / own.fs
