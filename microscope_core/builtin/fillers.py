"""Baseline fillers, against which better ones are measured."""

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.problem import Series
from microscope_core.numerics.interpolation import bridged


@frozen
class Zero:
    """Zeros in the gaps (a baseline: it leaks noise)."""

    def fill(self, series: Series, rng: np.random.Generator) -> Floats:
        return np.where(series.valid, series.values, 0.0)


@frozen
class Linear:
    """Straight lines across the gaps (a baseline: it leaks noise)."""

    def fill(self, series: Series, rng: np.random.Generator) -> Floats:
        return bridged(series.values, series.valid)
