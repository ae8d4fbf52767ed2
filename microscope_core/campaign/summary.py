"""Building the `Result` that the user sees from the solution of a campaign.

A campaign is a set of measurement sessions, and a segment is a session or a part of one that is fitted in one piece.
The solution holds arrays of estimates. This file names them, and adds what follows from them: each segment's own
estimates and whether they agree, the derived quantities, the error budgets, the null tests and all the diagnostics.

The "headline" parameter is δ, the violation of the equivalence principle. An estimate's error is carried as its
"loadings" on independent standard normal sources, so a covariance is loadings @ loadings.T. A parameter that drifts
has one value for each epoch (`campaign/epochs.py`), and the result gives their weighted mean.
"""

import platform
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from microscope_core.builtin import DELTA_Z
from microscope_core.campaign.alerts import result_diagnostics
from microscope_core.campaign.budget.corrections import corrections_to_delta
from microscope_core.campaign.budget.statistical import statistical_budget
from microscope_core.campaign.budget.systematic import systematic_budget, total_systematic_error, without_settled_lines
from microscope_core.campaign.budget.uncalibrated import (
    biased_parameter_warnings,
    bound_uncalibrated,
    uncalibrated_diagnostics,
    uncalibrated_lines,
)
from microscope_core.campaign.choices import choice_diagnostics
from microscope_core.campaign.combination import CampaignSystem, Estimates, Step, segment_agreement
from microscope_core.campaign.conventions import check_conventions, convention_doubts
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.campaign.epochs import segments_measuring
from microscope_core.campaign.null_tests import run_null_tests
from microscope_core.campaign.science_segments import ScienceSegments
from microscope_core.campaign.screening import Screening
from microscope_core.campaign.short_segments import short_segment_diagnostics
from microscope_core.data.arrays import Floats
from microscope_core.data.diagnostics import add_diagnostics
from microscope_core.data.estimate import Estimate
from microscope_core.data.result import BudgetLine, Covariance, Injection, LeftOut, Pass, Result
from microscope_core.data.runs import Agreement
from microscope_core.data.session_result import SessionResult
from microscope_core.io.mission.reader_files import ReaderFiles
from microscope_core.registry.discovery import installed_plugins
from microscope_core.registry.methods import Method
from microscope_core.session.analysis import Analysis
from microscope_core.session.segments import Segment, delta_parameter_name, parameters_of

# The standard error that each parameter's calibration requires, or None if it states none.
RequiredSigmas = Mapping[str, float | None]


def build_result(
    solution: CampaignSolution,
    segments: Sequence[Segment],
    screening: Screening,
    left_out: Sequence[LeftOut] = (),
    injection: Injection | None = None,
) -> Result:
    """Return the result of a solved campaign, with its budget, its tests and all its diagnostics.

    segments: those that were fitted, in the order of the solution's equations.
    screening: what the first reading of the files found.
    left_out: the sessions that were not fitted.
    injection: the outcome of the test with a fake violation, if one was added to the data.
    """
    campaign = solution.campaign
    analysis = campaign.analysis
    purposes = [purpose for segment in segments for purpose in segment.purposes]
    required = parameters_of(purposes)
    headline = delta_parameter_name(segments)
    final = campaign.mean_over_epochs(solution.final)
    parameters = _name_estimates(final, analysis.names, analysis, required)
    drifting = tuple(analysis.names[index] for index in campaign.epochs.drifting)

    # Monte Carlo propagation appends sources of error that the equations do not know, so those are dropped to solve.
    source_count = solution.calibrated.loadings.shape[1]
    held = Estimates(solution.final.values, solution.final.loadings[:, :source_count])
    separate_steps = [campaign.solve_segment_alone(index, held) for index in range(len(segments))]

    science = ScienceSegments.of(solution, headline, separate_steps)
    uncalibrated_bounds = []
    systematics: tuple[BudgetLine, ...] = ()
    corrections = {}
    weights: dict[int, float] = {}
    if science and headline:
        uncalibrated_bounds = bound_uncalibrated(campaign, headline)
        lines = (*systematic_budget(science), *uncalibrated_lines(uncalibrated_bounds))
        systematics = without_settled_lines(lines, analysis.settings.systematics)
        weights = dict(zip(science.indices, science.weights.tolist(), strict=True))
        if headline not in analysis.settings.per_session:
            corrections = corrections_to_delta(science)
        parameters[headline] = evolve(parameters[headline], systematic=total_systematic_error(systematics))

    segment_names = [segment.name for segment in segments]
    readers = [segment.source.reader for segment in segments if isinstance(segment.source, ReaderFiles)]
    methods = [*analysis.fitter.methods, analysis.drift, *analysis.equation.terms, *purposes, *readers]
    sensor_ratios = [screening.sensor_ratios[name] for name in segment_names if name in screening.sensor_ratios]
    covariance = final.loadings @ final.loadings.T
    if headline is not None:
        parameters |= _signals_with_correlations(parameters, covariance, analysis, headline)
    segment_results = _segment_results(campaign, separate_steps, held, drifting, required)
    result = Result(
        parameters=parameters | _derived_estimates(campaign, solution.final),
        systematics=systematics,
        null_tests=run_null_tests(science) if science else (),
        injection=injection,
        headline=headline,
        covariance=Covariance(tuple(analysis.names), tuple(map(tuple, covariance.tolist()))),
        converged=solution.converged and all(system.summary.quality.converged for system in campaign.systems),
        budget=statistical_budget(solution, headline),
        agreement=_agreements(campaign, separate_steps),
        passes=tuple(
            Pass(_name_estimates(campaign.mean_over_epochs(estimates), analysis.free, analysis, required), move)
            for estimates, move in solution.passes
        ),
        settings=analysis.settings,
        seed=analysis.settings.seed,
        plugins=software_versions(methods),
        inputs={path: digest for name in segment_names for path, digest in screening.hashes.get(name, {}).items()},
        conventions=check_conventions(campaign.systems, analysis, parameters, sensor_ratios),
        moving=drifting,
        left_out=tuple(left_out),
        sessions=tuple(evolve(one, weight=weights.get(index)) for index, one in enumerate(segment_results)),
        corrections=corrections,
    )
    # The causes come before the symptoms that they may explain.
    diagnostics = [diagnostic for name in segment_names for diagnostic in screening.diagnostics.get(name, ())]
    diagnostics += choice_diagnostics(result, analysis, segments, methods)
    diagnostics += convention_doubts(result.conventions)
    diagnostics += short_segment_diagnostics(result, campaign.systems)
    if headline is not None:
        diagnostics += uncalibrated_diagnostics(uncalibrated_bounds, parameters[headline], parameters.get(DELTA_Z))
    diagnostics += result_diagnostics(result, solution)
    diagnostics += biased_parameter_warnings(uncalibrated_bounds, parameters)
    return add_diagnostics(result, *diagnostics)


def _name_estimates(
    estimates: Estimates, names: Sequence[str], analysis: Analysis, required: RequiredSigmas
) -> dict[str, Estimate]:
    """Return the named parameters' entries in a result, picked from the `estimates` of all the parameters."""
    entries = {}
    for name, index in zip(names, analysis.indices_of(names), strict=True):
        sigma = float(estimates.sigmas[index])
        is_fixed = name in analysis.equation.fixed
        required_sigma = None if is_fixed else required.get(name)
        entries[name] = Estimate(
            value=float(estimates.values[index]),
            sigma=sigma,
            unit=analysis.equation.parameters[name].unit,
            status="estimated" if name in analysis.free else "fixed" if is_fixed else "prior",
            required=required_sigma,
            meets_required=None if required_sigma is None else sigma <= required_sigma,
        )
    return entries


def _signals_with_correlations(
    parameters: Mapping[str, Estimate], covariance: Floats, analysis: Analysis, headline: str
) -> dict[str, Estimate]:
    """Return the entries of the signals that were fitted beside δ, each with its correlation with δ."""
    signals = {}
    for name in analysis.equation.signal_parameters:
        product_of_sigmas = parameters[name].sigma * parameters[headline].sigma
        if name in analysis.free and product_of_sigmas:
            index, delta_index = analysis.indices_of([name, headline])
            signals[name] = evolve(
                parameters[name], correlation=float(covariance[index, delta_index]) / product_of_sigmas
            )
    return signals


def _segment_results(
    campaign: CampaignSystem,
    separate_steps: Sequence[Step],
    held: Estimates,
    drifting: Sequence[str],
    required: RequiredSigmas,
) -> tuple[SessionResult, ...]:
    """Return each segment's entry in the result, with its own estimates and its values of the `drifting` parameters.

    separate_steps: the solution of each segment alone, with the other parameters at the `held` estimates.
    """
    analysis = campaign.analysis
    results = []
    for index, (system, step) in enumerate(zip(campaign.systems, separate_steps, strict=True)):
        held_here = campaign.estimates_for_segment(index, held)
        own_estimates = _with_independent_signal_errors(step, held_here, analysis)
        parameters = _name_estimates(own_estimates, system.own_parameters, analysis, required)
        calibration = _name_estimates(held_here, drifting, analysis, required)
        results.append(evolve(system.summary, parameters=parameters, calibration=calibration))
    return tuple(results)


def _with_independent_signal_errors(step: Step, held: Estimates, analysis: Analysis) -> Estimates:
    """Return a segment's own estimates, with errors that allow for the uncertainty of any signal that the user added.

    The signals were fitted to these same data and took up a part of their noise. A segment's estimate at the fitted
    signals therefore scatters less than a measurement would. The signals' errors are added as independent ones instead.

    step: the segment's solution alone.
    held: the estimates at which that step held the other parameters.
    """
    signals = [index for index in analysis.indices_of(analysis.equation.signal_parameters) if not step.is_solved[index]]
    if not signals:
        return step.estimates
    from_signals = step.sensitivity[:, signals] @ held.loadings[signals]
    loadings = step.estimates.loadings
    if analysis.settings.propagate != "none":  # the step has then included them already, with their correlation
        loadings = loadings - from_signals
    return Estimates(step.estimates.values, np.hstack([loadings, from_signals]))


def _derived_estimates(campaign: CampaignSystem, final: Estimates) -> dict[str, Estimate]:
    """Return, by name, the linear combinations of parameters that the segments' calibrations ask to have reported."""
    asked = dict.fromkeys(name for system in campaign.systems for name in system.derived)
    return {name: _derived_estimate(campaign, final, name) for name in asked if name not in campaign.analysis.names}


def _derived_estimate(campaign: CampaignSystem, final: Estimates, derived_name: str) -> Estimate:
    """Return one derived quantity, as the plain mean over the segments that define it.

    Each segment has its own coefficients, which may be measured. Their errors are taken to be independent.
    """
    names = campaign.analysis.names
    values = []
    loadings = []
    errors_from_coefficients = []
    unit = ""
    for index, system in enumerate(campaign.systems):
        combination = system.derived.get(derived_name)
        if not combination:
            continue
        unit = combination.unit
        estimates = campaign.estimates_for_segment(index, final)
        coefficients = np.array([combination.coefficients.get(name, 0.0) for name in names])
        coefficient_sigmas = [combination.sigmas.get(name, 0.0) for name in names]
        values.append(coefficients @ estimates.values)
        loadings.append(coefficients @ estimates.loadings)
        errors_from_coefficients.append(np.linalg.norm(estimates.values * coefficient_sigmas))
    from_parameters = np.linalg.norm(np.mean(loadings, axis=0))
    from_coefficients = np.linalg.norm(errors_from_coefficients) / len(values)
    return Estimate(float(np.mean(values)), float(np.hypot(from_parameters, from_coefficients)), unit, "derived")


def _agreements(campaign: CampaignSystem, separate_steps: Sequence[Step]) -> dict[str, Agreement]:
    """Return, for each parameter that several segments estimate, the χ² test that their estimates agree."""
    agreements = {}
    for parameter_index, name in enumerate(campaign.analysis.names):
        steps = [separate_steps[index] for index in segments_measuring(campaign.systems, name)]
        if len(steps) > 1 and (agreement := segment_agreement(steps, parameter_index)):
            agreements[name] = agreement
    return agreements


def software_versions(methods: Sequence[Method[Any]]) -> dict[str, str]:
    """Return, by name, the versions of this package, of those that supply the `methods`, and of the platform.

    A method that is the user's own object is listed as "own <kind> <name>".
    """
    import scipy

    core = installed_plugins().entries[0]
    used = {method.distribution or f"own {method.kind} {method.name}": method.version for method in methods}
    platform_versions = {"numpy": np.__version__, "scipy": scipy.__version__, "python": platform.python_version()}
    return {core.distribution: core.version, **used, **platform_versions}
