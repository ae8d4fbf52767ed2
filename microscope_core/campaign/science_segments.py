"""The EP segments of a solved campaign, gathered for the null tests and the systematic error budget.

An EP segment, or science segment, is a stretch of data that measures δ, the violation of the equivalence principle.
The campaign's δ is a weighted mean of those segments' own estimates. A bias that is found in each segment therefore
reaches δ with the same weights, and `ScienceSegments` holds them.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from attrs import frozen

from microscope_core.campaign.combination import Step
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.data.arrays import Floats
from microscope_core.session.cleaning.subthreshold_glitches import THRESHOLDS, SubthresholdBias
from microscope_core.session.null_statistics import SegmentChecks
from microscope_core.session.reduction import SegmentSystem


@frozen(eq=False)
class ScienceSegments:
    """The EP segments of a campaign. The last four fields have one entry for each of them.

    solution: the solved campaign.
    delta_index: δ's index among the parameters.
    indices: each segment's index among all the campaign's segments.
    separate_steps: what each segment alone gives for its parameters, with the others at their final values.
    weights: each segment's weight in the campaign's δ. They add up to one.
    checks: each segment's statistics for the null tests.
    """

    solution: CampaignSolution
    delta_index: int
    indices: Sequence[int]
    separate_steps: Sequence[Step]
    weights: Floats
    checks: Sequence[SegmentChecks]

    @classmethod
    def of(cls, solution: CampaignSolution, delta_name: str | None, separate_steps: Sequence[Step]) -> Self | None:
        """Return the campaign's EP segments, or None if δ was not measured or their statistics were not computed.

        separate_steps: the solution of each of the campaign's segments alone, whether it is an EP segment or not.
        """
        campaign = solution.campaign
        indices = []
        checks = []
        for index in campaign.science_indices:
            if segment_checks := campaign.systems[index].checks:
                indices.append(index)
                checks.append(segment_checks)
        if delta_name is None or not indices:
            return None
        delta_index = campaign.analysis.names.index(delta_name)
        steps = [separate_steps[index] for index in indices]
        if delta_name in campaign.analysis.settings.per_session:
            # The last step did not combine δ, so take the inverse variances that the segments' own noise gives.
            weights = np.array([np.sum(step.gain[delta_index] ** 2) ** -1.0 for step in steps])
        else:
            # A unit δ in one segment alone changes that segment's equations by δ's column of its matrix. The last
            # step's gain takes that change to the combined δ.
            gain = solution.science_step.gain[delta_index]
            weights = np.array(
                [gain[campaign.rows_of(index)] @ campaign.systems[index].matrix[:, delta_index] for index in indices]
            )
        return cls(solution, delta_index, indices, steps, weights / weights.sum(), checks)

    @property
    def systems(self) -> list[SegmentSystem]:
        """Return each EP segment's linear equations, which come with its date and its summary."""
        return [self.solution.campaign.systems[index] for index in self.indices]

    def weighted_mean(self, values: Sequence[float], errors: Sequence[float]) -> tuple[float, float]:
        """Return the mean of one value from each segment, weighted as in δ, and its error for independent `errors`."""
        return float(self.weights @ values), float(np.linalg.norm(self.weights * errors))

    @property
    def leftovers(self) -> list[SubthresholdBias]:
        """Return what the unmasked glitches may do to each segment's δ. A segment too short to tell gets zeros."""
        zeros = (0.0,) * len(THRESHOLDS)
        return [checks.leftover or SubthresholdBias(zeros, zeros, 0.0, 0.0) for checks in self.checks]
