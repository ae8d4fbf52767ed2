"""The scatter of the difference between two estimates of δ that come from the same data.

δ is the violation of the equivalence principle. Each analysis reduces every segment (a stretch of data that is fitted
in one piece) to a few linear equations with unit noise. Its error in δ is a linear combination of the noise of those
equations and of the priors' errors. The coefficients are called loadings. Different segments are independent, so the
variance of the difference is a sum over the segments:

- If both analyses use the very same equations, it is the squared difference of their loadings.
- If only one analysis uses the segment, it is the square of its loadings.
- If each has fitted the segment in its own way, their noises are correlated to an unknown degree. So the difference is
  measured, from what both fits give at neighbouring frequencies, where there is no signal (`session/neighbours.py`).
"""

from typing import Self

import numpy as np
from attrs import frozen

from microscope_core.campaign.combination import CampaignSystem, Estimates
from microscope_core.data.arrays import Floats
from microscope_core.session.reduction import SegmentSystem

# In σ. Two fits that differ only in their route agree to about this, which is set by their solvers' tolerances.
_NUMERICAL_ERROR = 0.005


@frozen(eq=False)
class DeltaEstimate:
    """An estimate of δ, with the sources of its error.

    value: the estimate.
    on_priors: its loading on the error of each parameter's prior, by the parameter's name.
    on_segments: by the segment's name, its equations and the loading on the noise of each of them.
    """

    value: float
    on_priors: dict[str, float]
    on_segments: dict[str, tuple[SegmentSystem, Floats]]

    @classmethod
    def of(cls, campaign: CampaignSystem, estimates: Estimates, delta_name: str) -> Self:
        """Return δ from these `estimates`, whose errors must have been propagated linearly."""
        names = campaign.analysis.names
        index = names.index(delta_name)
        on_priors, on_equations = np.split(estimates.loadings[index], [len(names)])
        on_segments = {
            system.summary.name: (system, on_equations[campaign.rows_of(position)])
            for position, system in enumerate(campaign.systems)
        }
        return cls(float(estimates.values[index]), dict(zip(names, on_priors.tolist(), strict=True)), on_segments)

    @property
    def sigma(self) -> float:
        """Return the estimate's standard error."""
        squares = [loadings @ loadings for _, loadings in self.on_segments.values()]
        return float(np.sqrt(sum(squares) + sum(loading**2 for loading in self.on_priors.values())))


def shift_sigma(first: DeltaEstimate, second: DeltaEstimate) -> float:
    """Return the standard deviation of the difference between two estimates, over realisations of the noise."""
    variance = (_NUMERICAL_ERROR * first.sigma) ** 2
    for name in first.on_priors | second.on_priors:
        variance += (first.on_priors.get(name, 0.0) - second.on_priors.get(name, 0.0)) ** 2
    for name, (_, loadings) in (first.on_segments | second.on_segments).items():
        if name in first.on_segments and name in second.on_segments:
            variance += _variance_of_difference(*first.on_segments[name], *second.on_segments[name])
        else:
            variance += float(loadings @ loadings)
    return float(np.sqrt(variance))


def _variance_of_difference(
    first: SegmentSystem, first_loadings: Floats, second: SegmentSystem, second_loadings: Floats
) -> float:
    """Return what one segment adds to the variance of the difference, given its equations in the two analyses."""
    if np.array_equal(first.target, second.target):
        return float(np.sum((first_loadings - second_loadings) ** 2))
    assert first.neighbours is not None and second.neighbours is not None
    count = min(first.neighbours.shape[1], second.neighbours.shape[1])
    differences = first_loadings @ first.neighbours[:, :count] - second_loadings @ second.neighbours[:, :count]
    # However two errors are correlated, their difference is at least as large as the difference of their sizes. This
    # bound matters for a signal of few cycles, where the fit has taken much of the neighbouring noise with it.
    least = np.linalg.norm(first_loadings) - np.linalg.norm(second_loadings)
    return float(max(np.mean(differences**2), least**2))
