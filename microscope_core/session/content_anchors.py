"""Content-defined anchors, by which the same samples are recognised in two sessions whatever their names and dates.

This is the sampling of fingerprints that finds copied text (Manber 1994, "Finding similar files"). A sample is an
anchor if a hash of its value is a multiple of a fixed number, so two copies of a stretch choose the same anchors
wherever they begin. Each anchor is identified by a hash of the samples that follow it.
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

    first, stop: the segment's extent. hashes, samples: each anchor's hash and its sample number.
    """

    fs: float
    first: int
    stop: int
    hashes: tuple[int, ...]
    samples: tuple[int, ...]


def find_anchors(session: Session, offset: float) -> Anchors:
    """Return the anchors of the difference along x, in a segment that begins `offset` seconds into its session."""
    # Single precision lets a copy that was stored in it match its original.
    with np.errstate(over="ignore"):
        bits = session["half_difference"].astype(np.float32).view(np.uint32).astype(np.uint64)
    is_anchor = (bits * _MULTIPLIER >> np.uint64(40)) % np.uint64(SPACING) == 0
    starts = np.flatnonzero(is_anchor[: max(len(bits) - WINDOW + 1, 0)])
    hashes = np.zeros(len(starts), np.uint64)
    whole = np.ones(len(starts), bool)
    for lag in range(WINDOW):
        hashes = (hashes + bits[starts + lag]) * _MULTIPLIER
        whole &= session.valid[starts + lag]
    # A window that recurs within the segment, as frozen values do, identifies no place in it.
    unique, places, counts = np.unique(hashes[whole], return_index=True, return_counts=True)
    first = round(offset * session.fs)
    samples = first + starts[whole][places[counts == 1]]
    return Anchors(
        session.fs, first, first + len(session), tuple(unique[counts == 1].tolist()), tuple(samples.tolist())
    )
