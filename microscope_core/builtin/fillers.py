"""The two simplest ways to fill the gaps of a series, as baselines against which better methods are measured.

Both ignore the noise's spectrum, so they leak power from its loud frequencies into its quiet ones.
"""

from typing import ClassVar

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Series
from microscope_core.numerics.interpolation import interpolate_gaps


@frozen
class Zero:
    """Zeros in the gaps (a baseline: it leaks noise)."""

    def fill(self, series: Series, rng: np.random.Generator) -> Floats:
        """Return the series' values, shape (n,), with zero in place of each missing sample."""
        return np.where(series.valid, series.values, 0.0)


@frozen
class Linear:
    """Straight lines across the gaps (a baseline: it leaks noise)."""

    takes_times: ClassVar = True

    def fill(self, series: Series, rng: np.random.Generator) -> Floats:
        """Return the series' values, shape (n,), with the missing samples linearly interpolated."""
        if series.times is None:
            return interpolate_gaps(series.values, series.valid)
        interpolated = np.interp(series.times, series.times[series.valid], series.values[series.valid])
        return np.where(series.valid, series.values, interpolated)
