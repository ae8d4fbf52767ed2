"""From the driver's solution to a Result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from microscope_core.campaign.alerts import alerts
from microscope_core.campaign.budget.statistical import statistical_budget
from microscope_core.campaign.combination import Estimates, Step, agreement
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.data.result import Agreement, Covariance, Estimate, LeftOut, Pass, Result
from microscope_core.registry.discovery import installed
from microscope_core.registry.methods import Method
from microscope_core.session.segments import Segment, parameters_of


def summarise(
    solution: CampaignSolution, segments: Sequence[Segment], inputs: Mapping[str, str], left_out: Sequence[LeftOut] = ()
) -> Result:
    campaign, final = solution.campaign, solution.campaign.overall(solution.final)
    analysis = campaign.analysis
    purposes = [purpose for segment in segments for purpose in segment.purposes]
    required = parameters_of(purposes)

    def described(estimates: Estimates, names: Sequence[str]) -> dict[str, Estimate]:
        found = {}
        for name, place in zip(names, analysis.places(names), strict=True):
            sigma, need = float(estimates.sigmas[place]), required.get(name)
            found[name] = Estimate(
                float(estimates.values[place]),
                sigma,
                analysis.equation.parameters[name].unit,
                "estimated" if name in analysis.free else "prior",
                need,
                None if need is None else sigma <= need,
            )
        return found

    # Monte Carlo adds sources of error that the systems do not number.
    settled = Estimates(solution.final.values, solution.final.errors[:, : solution.calibrated.errors.shape[1]])
    alone = [campaign.alone(index, settled) for index in range(len(segments))]
    headline = next((segment.own[0] for segment in segments if segment.science), None)
    moving = tuple(analysis.names[place] for place in campaign.epochs.moving)
    result = Result(
        parameters=described(final, analysis.names) | _derived(solution, final),
        headline=headline,
        covariance=Covariance(tuple(analysis.names), tuple(map(tuple, (final.errors @ final.errors.T).tolist()))),
        converged=solution.converged and all(system.summary.quality.converged for system in campaign.systems),
        budget=statistical_budget(solution, headline),
        agreement=_agreements(solution, alone),
        passes=tuple(
            Pass(described(campaign.overall(estimates), analysis.free), move) for estimates, move in solution.passes
        ),
        settings=analysis.settings,
        seed=analysis.settings.seed,
        plugins=versions([*analysis.fitter.methods, analysis.drift, *analysis.equation.terms, *purposes]),
        inputs=inputs,
        moving=moving,
        left_out=tuple(left_out),
        sessions=tuple(
            evolve(
                system.summary,
                parameters=described(step.estimates, system.own),
                calibration=described(campaign.seen_by(index, settled), moving),
            )
            for index, (system, step) in enumerate(zip(campaign.systems, alone, strict=True))
        ),
    )
    return evolve(result, warnings=alerts(result, analysis.equation.parameters, solution.converged))


def _derived(solution: CampaignSolution, final: Estimates) -> dict[str, Estimate]:
    analysis, derived = solution.campaign.analysis, {}
    for name in dict.fromkeys(name for system in solution.campaign.systems for name in system.derived):
        combinations = [system.derived[name] for system in solution.campaign.systems if name in system.derived]
        mix = np.mean([[c.coefficients.get(known, 0.0) for known in analysis.names] for c in combinations], axis=0)
        value, sigma = mix @ final.values, np.linalg.norm(mix @ final.errors)
        derived[name] = Estimate(float(value), float(sigma), combinations[0].unit, "derived")
    return {name: estimate for name, estimate in derived.items() if name not in analysis.names}


def _agreements(solution: CampaignSolution, alone: Sequence[Step]) -> dict[str, Agreement]:
    campaign, found = solution.campaign, {}
    for place, name in enumerate(campaign.analysis.names):
        measuring = [step for step, system in zip(alone, campaign.systems, strict=True) if name in system.own]
        if len(measuring) > 1 and (agreed := agreement(measuring, place)):
            found[name] = agreed
    return found


def versions(methods: Sequence[Method[Any]]) -> dict[str, str]:
    import scipy

    core = installed().entries[0]
    used = {method.distribution or f"own {method.kind} {method.name}": method.version for method in methods}
    return {core.distribution: core.version, **used, "numpy": np.__version__, "scipy": scipy.__version__}
