"""From the driver's solution to a Result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from microscope_core.campaign.alerts import alerts
from microscope_core.campaign.budget.statistical import statistical_budget
from microscope_core.campaign.budget.systematic import systematic_budget, total
from microscope_core.campaign.combination import CampaignSystem, Estimates, Step, agreement
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.campaign.null_tests import null_tests
from microscope_core.campaign.science import ScienceSegments
from microscope_core.data.diagnostics import add_diagnostics
from microscope_core.data.result import Covariance, Estimate, Injection, LeftOut, Pass, Result
from microscope_core.data.runs import Agreement
from microscope_core.registry.discovery import installed
from microscope_core.registry.methods import Method
from microscope_core.session.segments import Segment, headline_of, parameters_of


def summarise(
    solution: CampaignSolution,
    segments: Sequence[Segment],
    inputs: Mapping[str, str],
    left_out: Sequence[LeftOut] = (),
    injection: Injection | None = None,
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
    headline = headline_of(segments)
    moving = tuple(analysis.names[place] for place in campaign.epochs.moving)
    parameters, science = described(final, analysis.names), ScienceSegments.of(solution, headline, alone)
    lines = systematic_budget(science) if science else ()
    if science and headline:
        parameters[headline] = evolve(parameters[headline], systematic=total(lines))
    result = Result(
        parameters=parameters | _derived(campaign, solution.final),
        systematics=lines,
        null_tests=null_tests(science) if science else (),
        injection=injection,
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
    return add_diagnostics(result, *alerts(result, analysis.equation.parameters, solution.converged))


def _derived(campaign: CampaignSystem, final: Estimates) -> dict[str, Estimate]:
    """Each is the mean over the segments that derive it."""
    names, derived = campaign.analysis.names, {}
    for name in dict.fromkeys(name for system in campaign.systems for name in system.derived if name not in names):
        values, errors, own = [], [], []
        for index, system in enumerate(campaign.systems):
            if combination := system.derived.get(name):
                seen, unit = campaign.seen_by(index, final), combination.unit
                mix = np.array([combination.coefficients.get(known, 0.0) for known in names])
                values.append(mix @ seen.values)
                errors.append(mix @ seen.errors)
                own.append(np.linalg.norm(seen.values * [combination.sigmas.get(known, 0.0) for known in names]))
        sigma = np.hypot(np.linalg.norm(np.mean(errors, axis=0)), np.linalg.norm(own) / len(own))
        derived[name] = Estimate(float(np.mean(values)), float(sigma), unit, "derived")
    return derived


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
