"""The statistical error of δ (the violation of the equivalence principle), split by its sources.

δ is solved from the sessions that test the principle, with the instrument's parameters held at their calibrated
values. By linear propagation, its error is the noise of those sessions, plus ∂δ/∂p times the error of each held
parameter p. `campaign/summary.py` stores these contributions as the result's `budget`.
"""

import numpy as np

from microscope_core.campaign.driver import CampaignSolution


def statistical_budget(solution: CampaignSolution, delta_name: str | None) -> dict[str, float]:
    """Return the 1σ contribution to δ of "noise", and then of each parameter that has one, the largest first.

    The contributions add in quadrature to δ's error only if the parameters' errors are uncorrelated. The budget is
    empty if δ was not measured, or if it has a separate value in each session.
    """
    analysis = solution.campaign.analysis
    if delta_name is None or delta_name in analysis.settings.per_session:
        return {}
    delta_index = analysis.names.index(delta_name)
    step = solution.science_step
    # The gain is ∂δ/∂(each of the sessions' equations), and each equation has unit noise.
    budget = {"noise": float(np.linalg.norm(step.gain[delta_index]))}
    if analysis.settings.propagate == "none":
        return budget

    # Element (i, j) is what the independent source of error j does to δ by way of the unknown i.
    effects = step.sensitivity[delta_index][:, None] * solution.calibrated.loadings
    contributions = {}
    for index, name in enumerate(analysis.names):
        # A parameter that drifts has several unknowns, one for each of its calibrations.
        is_its_unknown = solution.campaign.epochs.parameter_indices == index
        contribution = float(np.linalg.norm(effects[is_its_unknown].sum(axis=0)))
        if contribution:
            contributions[name] = contribution
    return budget | dict(sorted(contributions.items(), key=lambda item: -item[1]))
