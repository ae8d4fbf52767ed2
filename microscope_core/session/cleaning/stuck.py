"""Values that a frozen telemetry repeats, or that a saturated sensor clips."""

import numpy as np

from microscope_core.data.arrays import Flags, Floats
from microscope_core.numerics.flags import run_edges, runs

# The chance that rounding alone gives as long a run anywhere in the series.
_BY_CHANCE = 0.01
_SHORTEST = 3


def stuck_samples(values: Floats, valid: Flags) -> Flags:
    """True where a value repeats for longer than its rounding explains, or lies on a rail at which it does that."""
    places = np.flatnonzero(valid)
    observed, stuck = values[places], np.zeros(len(values), bool)
    starts, stops = run_edges(observed[1:] == observed[:-1]).T
    lengths = stops - starts + 1
    distinct = len(observed) - int(np.sum(lengths - 1))
    repeats = len(starts) / distinct
    long = (lengths >= _SHORTEST) & (distinct * repeats ** (lengths - 1.0) < _BY_CHANCE)
    if long.any():
        rails = np.intersect1d(observed[starts[long]], [observed.min(), observed.max()])
        stuck[places] = runs(len(observed), starts[long], lengths[long]) | np.isin(observed, rails)
    return stuck
