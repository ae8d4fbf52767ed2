"""How many independent draws a Monte Carlo study has, if its noise comes from segments of one real series.

Two segments that share the fraction ρ of their samples give estimates whose correlation is about ρ, and whose squares
have the correlation ρ². So N draws average as well as N²/Σρ independent ones would in a mean, and as N²/Σρ² in a mean
square. The sums run over all pairs of draws, including each draw with itself.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats
from microscope_core.studies.records import Draw, Statistic

# Fewer independent draws than this give no scatter, and so no Monte Carlo error.
_MIN_INDEPENDENT = 1.5


@frozen
class EffectiveCount:
    """The number of independent draws that some draws are worth.

    of_means: in the mean of the estimates.
    of_squares: in the mean of their squares.
    """

    of_means: float
    of_squares: float

    @classmethod
    def of(cls, draws: Sequence[Draw]) -> Self:
        """Return the counts for these draws. Simulated noise is independent, and each draw then counts in full."""
        spans = np.array([draw.span for draw in draws if draw.span is not None])
        if len(spans) < max(len(draws), 1):
            return cls(len(draws), len(draws))
        starts, stops = spans.T
        overlaps = (1 - np.abs(starts[:, None] - starts) / (stops - starts)).clip(0)
        return cls(len(draws) ** 2 / float(overlaps.sum()), len(draws) ** 2 / float(np.sum(overlaps**2)))

    @property
    def gives_errors(self) -> bool:
        """Return whether the draws are independent enough to show their own scatter."""
        return self.of_means >= _MIN_INDEPENDENT

    def scatter(self, values: Floats) -> float:
        """Return the standard deviation of one value for each draw, without the bias from subtracting their mean."""
        return float(np.sqrt(values.var() / (1 - 1 / self.of_means)))

    def mean(self, values: Floats) -> Statistic:
        """Return the mean of one value for each draw, with its standard error."""
        return Statistic(float(values.mean()), self.scatter(values) / self.of_means**0.5 if self.gives_errors else None)
