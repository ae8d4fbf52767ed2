"""The EP segments of a solved campaign, as the null tests and the systematic budget need them."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from attrs import frozen

from microscope_core.campaign.combination import Step
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.data.arrays import Floats
from microscope_core.session.checks import SegmentChecks
from microscope_core.session.cleaning.leftover import THRESHOLDS, Leftover
from microscope_core.session.reduction import SegmentSystem


@frozen(eq=False)
class ScienceSegments:
    """indices: theirs in the campaign. place: δ's among the parameters. alone: each one's own estimates.

    shares: how much of the combined δ is each one's; they add up to one.
    """

    solution: CampaignSolution
    indices: Sequence[int]
    place: int
    alone: Sequence[Step]
    shares: Floats
    checks: Sequence[SegmentChecks]

    @classmethod
    def of(cls, solution: CampaignSolution, headline: str | None, alone: Sequence[Step]) -> Self | None:
        """None if δ was not measured, or the segments were not checked."""
        campaign = solution.campaign
        checks = {index: found for index in campaign.science if (found := campaign.systems[index].checks)}
        if headline is None or not checks:
            return None
        (place,), starts = campaign.analysis.places([headline]), campaign.row_starts
        gains = (solution.science.gain[place, starts[index] : starts[index + 1]] for index in checks)
        shares = np.array(
            [gain @ campaign.systems[index].matrix[:, place] for index, gain in zip(checks, gains, strict=True)]
        )
        if headline in campaign.analysis.settings.per_session:  # the last step did not combine it
            shares = np.array([np.sum(alone[index].gain[place] ** 2) ** -1.0 for index in checks])
        return cls(
            solution, [*checks], place, [alone[index] for index in checks], shares / shares.sum(), [*checks.values()]
        )

    @property
    def systems(self) -> list[SegmentSystem]:
        return [self.solution.campaign.systems[index] for index in self.indices]

    def combined(self, values: Sequence[float], errors: Sequence[float]) -> tuple[float, float]:
        """Of quantities that enter δ as the segments' own δ do, with independent errors."""
        return float(self.shares @ values), float(np.linalg.norm(self.shares * errors))

    @property
    def leftovers(self) -> list[Leftover]:
        """A segment that is too short to have one adds nothing."""
        nothing = (0.0,) * len(THRESHOLDS)
        return [checks.leftover or Leftover(nothing, nothing, 0.0, 0.0) for checks in self.checks]
