"""The statistical error of δ, by source."""

import numpy as np

from microscope_core.campaign.driver import CampaignSolution


def statistical_budget(solution: CampaignSolution, headline: str | None) -> dict[str, float]:
    analysis = solution.campaign.analysis
    if headline is None or headline in analysis.settings.per_session:
        return {}
    (place,) = analysis.places([headline])
    budget = {"noise": float(np.linalg.norm(solution.science.gain[place]))}
    if analysis.settings.propagate != "none":
        effects = solution.science.sensitivity[place][:, None] * solution.calibrated.errors
        owners = solution.campaign.epochs.owners
        shares = {
            name: float(np.linalg.norm(effects[owners == i].sum(axis=0))) for i, name in enumerate(analysis.names)
        }
        budget |= {name: share for name, share in sorted(shares.items(), key=lambda item: -item[1]) if share}
    return budget
