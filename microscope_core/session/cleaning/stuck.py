"""A run-length test for stuck values: those that frozen telemetry repeats, or that a saturated sensor holds.

Rounded data repeat a value now and then by chance. If a value is repeated with the probability p, then it occurs L
times in a row with the probability p^(L − 1). A run counts as stuck if one so long is unlikely anywhere in the series.
Before a session (one continuous measurement by the satellite) is fitted, its stuck samples are turned into gaps.
"""

import numpy as np

from microscope_core.data.arrays import Flags, Floats
from microscope_core.numerics.flags import interval_edges, interval_mask

# A run is stuck if rounding alone would give one so long, anywhere in the series, with a probability under this.
_FALSE_ALARM = 0.01
# In samples. A shorter run is never stuck, since a single repeat is too little evidence.
_MIN_RUN_LENGTH = 3


def stuck_samples(values: Floats, valid: Flags) -> Flags:
    """Return flags of shape (n,) that are true at the stuck samples. A run continues across invalid samples.

    If a stuck run lies at the series' minimum or maximum, the sensor saturates there. Every sample with that value is
    then flagged, even a single one.
    """
    valid_indices = np.flatnonzero(valid)
    observed = values[valid_indices]
    starts, stops = interval_edges(observed[1:] == observed[:-1]).T
    # A run of L equal values gives L − 1 equal pairs of neighbours.
    lengths = stops - starts + 1
    # This counts the values with each run taken once. Each of them had the chance to start a run.
    trials = len(observed) - int(np.sum(lengths - 1))
    repeat_probability = len(starts) / trials
    expected_by_chance = trials * repeat_probability ** (lengths - 1.0)
    is_stuck_run = (lengths >= _MIN_RUN_LENGTH) & (expected_by_chance < _FALSE_ALARM)

    stuck = np.zeros(len(values), bool)
    if is_stuck_run.any():
        in_stuck_run = interval_mask(len(observed), starts[is_stuck_run], lengths[is_stuck_run])
        saturation_values = np.intersect1d(observed[starts[is_stuck_run]], [observed.min(), observed.max()])
        stuck[valid_indices] = in_stuck_run | np.isin(observed, saturation_values)
    return stuck
