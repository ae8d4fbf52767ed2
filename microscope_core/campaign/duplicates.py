"""Finding samples that occur in two sessions, so that they are counted once.

Only the samples themselves decide. Sessions that share dates but hold different samples are independent measurements.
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
    """A stretch of one segment that the `original` segment holds too.

    span: from and to, in seconds since the first sample of the segment's own session.
    """

    original: str
    span: Band


def find_duplicates(segments: Sequence[Segment], anchors: Mapping[int, Anchors]) -> dict[int, list[Duplicate]]:
    """Return, by the index of a segment, its stretches that another segment holds and uses for the same parameters.

    The longer segment keeps a shared stretch. Of two equally long ones, the first keeps it.
    """
    holders: dict[int, list[tuple[int, int]]] = defaultdict(list)
    duplicates: dict[int, list[Duplicate]] = defaultdict(list)
    for index in sorted(anchors, key=lambda index: anchors[index].first - anchors[index].stop):
        own = anchors[index]
        matches: dict[tuple[int, int], list[int]] = defaultdict(list)
        for digest, sample in zip(own.hashes, own.samples, strict=True):
            for other, other_sample in holders[digest]:
                matches[other, sample - other_sample].append(sample)
            holders[digest].append((index, sample))
        for (other, shift), samples in matches.items():
            # One recording may serve two calibrations under two names, and then counts once for each parameter.
            if len(samples) >= _FEWEST_MATCHES and set(segments[index].own) <= set(segments[other].own):
                span = _shared_span(own, anchors[other], shift, samples)
                duplicates[index].append(Duplicate(segments[other].name, span))
    return dict(duplicates)


def _shared_span(own: Anchors, other: Anchors, shift: int, matched: Sequence[int]) -> Band:
    """Return the copied stretch in seconds. `shift` takes the other segment's sample numbers to this one's."""
    overlap_first, overlap_stop = max(own.first, other.first + shift), min(own.stop, other.stop + shift)
    first, stop = min(matched), max(matched) + WINDOW
    if first - overlap_first < _REACH:
        first = overlap_first
    if overlap_stop - stop < _REACH:
        stop = overlap_stop
    return first / own.fs, stop / own.fs
