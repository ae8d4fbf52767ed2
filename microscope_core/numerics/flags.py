"""Runs of flagged samples."""

import numpy as np

from microscope_core.data.arrays import Flags, Indices


def runs(samples: int, onsets: Indices, lengths: Indices | int) -> Flags:
    """True for `lengths` samples from each onset. A run may overhang either end."""
    steps = np.zeros(samples + 1, np.int32)
    np.add.at(steps, np.clip(onsets, 0, samples), 1)
    np.add.at(steps, np.clip(onsets + lengths, 0, samples), -1)
    return np.cumsum(steps[:-1], dtype=np.int32) > 0


def widened(flags: Flags, before: int, after: int) -> Flags:
    return runs(len(flags), np.flatnonzero(flags) - before, before + 1 + after)


def run_edges(flags: Flags) -> Indices:
    """The start and the stop of each run of true samples, shape (runs, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
