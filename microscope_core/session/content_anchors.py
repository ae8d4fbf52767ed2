"""Content-defined anchors, by which the same samples are recognised in two sessions whatever their names and dates.

This is the sampling of fingerprints that finds copied text (Manber 1994, "Finding similar files"). A sample is an
anchor if a hash of its value is a multiple of a fixed number, so two copies of a stretch choose the same anchors
wherever they begin. Each anchor is identified by a hash of the samples that follow it.

A session is one uninterrupted measurement, and a segment is the part of it that is fitted in one piece.
`campaign/duplicates.py` compares the anchors of all the segments, so that no sample is fitted twice.
"""

import numpy as np
from attrs import frozen

from microscope_core.data.session import Session

# One sample in this many is an anchor, which is about one a minute. It must be a power of two.
SPACING = 256
# An anchor's hash covers this many samples, so that coarsely quantised noise does not repeat one by chance.
WINDOW = 16
# The odd number nearest to 2⁶⁴ over the golden ratio, as in Knuth's multiplicative hashing.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@frozen
class Anchors:
    """The anchors of a segment. All sample numbers count from the first sample of the whole session.

    fs: the sampling rate, in Hz.
    first: the number of the segment's first sample.
    stop: one more than the number of its last sample.
    hashes: the hash of each anchor.
    samples: the sample number of each anchor, in the order of `hashes`.
    """

    fs: float
    first: int
    stop: int
    hashes: tuple[int, ...]
    samples: tuple[int, ...]


def find_anchors(session: Session, offset: float) -> Anchors:
    """Return the anchors of a segment's differential acceleration along x.

    session: the segment's channels.
    offset: the seconds from the whole session's first sample to the segment's.
    """
    # Single precision lets a copy that was stored in it match its original.
    with np.errstate(over="ignore"):
        bits = session["half_difference"].astype(np.float32).view(np.uint32).astype(np.uint64)
    # The high bits of a multiplicative hash are the well-mixed ones.
    is_anchor = (bits * _MULTIPLIER >> np.uint64(40)) % np.uint64(SPACING) == 0
    starts = np.flatnonzero(is_anchor[: max(len(bits) - WINDOW + 1, 0)])
    hashes = np.zeros(len(starts), np.uint64)
    is_gap_free = np.ones(len(starts), bool)
    for lag in range(WINDOW):
        hashes = (hashes + bits[starts + lag]) * _MULTIPLIER
        is_gap_free &= session.valid[starts + lag]
    # A window that recurs within the segment, as frozen values do, identifies no place in it.
    distinct, indices, counts = np.unique(hashes[is_gap_free], return_index=True, return_counts=True)
    occurs_once = counts == 1
    first = round(offset * session.fs)
    samples = first + starts[is_gap_free][indices[occurs_once]]
    return Anchors(
        fs=session.fs,
        first=first,
        stop=first + len(session),
        hashes=tuple(distinct[occurs_once].tolist()),
        samples=tuple(samples.tolist()),
    )
