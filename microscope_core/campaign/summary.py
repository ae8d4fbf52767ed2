"""From the driver's solution to a Result."""

import platform
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve

from microscope_core.campaign.alerts import alerts
from microscope_core.campaign.budget.statistical import statistical_budget
from microscope_core.campaign.budget.systematic import systematic_budget, total
from microscope_core.campaign.budget.uncalibrated import (
    bound_uncalibrated,
    uncalibrated_diagnostics,
    uncalibrated_lines,
)
from microscope_core.campaign.combination import CampaignSystem, Estimates, Step, agreement
from microscope_core.campaign.conventions import check_conventions, convention_doubts
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.campaign.null_tests import null_tests
from microscope_core.campaign.science import ScienceSegments
from microscope_core.campaign.screening import Screening
from microscope_core.campaign.short_segments import short_segment_diagnostics
from microscope_core.data.diagnostics import add_diagnostics
from microscope_core.data.result import Covariance, Estimate, Injection, LeftOut, Pass, Result
from microscope_core.data.runs import Agreement
from microscope_core.registry.discovery import installed
from microscope_core.registry.methods import Method
from microscope_core.session.analysis import Analysis
from microscope_core.session.segments import Segment, headline_of, parameters_of


def summarise(
    solution: CampaignSolution,
    segments: Sequence[Segment],
    screening: Screening,
    left_out: Sequence[LeftOut] = (),
    injection: Injection | None = None,
) -> Result:
    """Return the result of a solved campaign, with its budget, its tests and all its diagnostics."""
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
    bounds = bound_uncalibrated(campaign, headline) if science and headline else []
    lines = (*systematic_budget(science), *uncalibrated_lines(bounds)) if science else ()
    if science and headline:
        parameters[headline] = evolve(parameters[headline], systematic=total(lines))
    fitted = [segment.name for segment in segments]
    sensor_ratios = [screening.sensor_ratios[name] for name in fitted if name in screening.sensor_ratios]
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
        inputs={path: digest for name in fitted for path, digest in screening.hashes.get(name, {}).items()},
        conventions=check_conventions(campaign.systems, analysis, parameters, sensor_ratios),
        moving=moving,
        left_out=tuple(left_out),
        sessions=tuple(
            evolve(
                system.summary,
                parameters=described(_marginal(step, campaign.seen_by(index, settled), analysis), system.own),
                calibration=described(campaign.seen_by(index, settled), moving),
            )
            for index, (system, step) in enumerate(zip(campaign.systems, alone, strict=True))
        ),
    )
    # The causes come before the symptoms that they may explain.
    diagnostics = [diagnostic for name in fitted for diagnostic in screening.diagnostics.get(name, ())]
    diagnostics += convention_doubts(result.conventions)
    diagnostics += short_segment_diagnostics(result, campaign.systems)
    if headline is not None:
        diagnostics += uncalibrated_diagnostics(bounds, parameters[headline], parameters.get("delta_z"))
    return add_diagnostics(result, *diagnostics, *alerts(result, solution))


def _marginal(alone: Step, held: Estimates, analysis: Analysis) -> Estimates:
    """Return a segment's own estimates with errors that allow for the uncertainty of any fitted signal.

    The signals were fitted to these same data and took up a part of their noise. A segment's estimate at the fitted
    signals therefore scatters less than a measurement would. The signals' errors are added as independent ones instead.
    """
    signals = [place for place in analysis.places(analysis.equation.signals) if not alone.solved[place]]
    if not signals:
        return alone.estimates
    from_signals = alone.sensitivity[:, signals] @ held.errors[signals]
    errors = alone.estimates.errors
    if analysis.settings.propagate != "none":
        errors = errors - from_signals
    return Estimates(alone.estimates.values, np.hstack([errors, from_signals]))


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
    platform_versions = {"numpy": np.__version__, "scipy": scipy.__version__, "python": platform.python_version()}
    return {core.distribution: core.version, **used, **platform_versions}
