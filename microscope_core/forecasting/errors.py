"""Solving the planned sessions' equations for the expected errors, as a run would solve those of real sessions.

The calibration sessions are solved in passes, and the EP sessions, which measure the violation δ of the equivalence
principle, are solved last. Every error is propagated linearly (`campaign/combination.py`). To fly the EP sessions k
times as long is to multiply their equations by √k.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from attrs import evolve
from scipy import optimize

from microscope_core.builtin import DELTA_Z
from microscope_core.campaign.combination import CampaignSystem, Estimates
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.campaign.epochs import Epochs
from microscope_core.data.arrays import Floats
from microscope_core.forecasting.information import independent_basis
from microscope_core.session.analysis import Analysis
from microscope_core.session.reduction import SegmentSystem

# The passes stop when no error changes by more than this fraction.
_PASS_TOLERANCE = 1e-4
# The most passes. The mission's calibrations need three.
_MAX_PASSES = 50
# EP sessions that are this many times as long stand for an unlimited duration. Their noise is 1e5 times smaller.
ENDLESS = 1e10


def solvable_campaign(systems: Sequence[SegmentSystem], analysis: Analysis) -> tuple[CampaignSystem, list[str]]:
    """Return the sessions' equations as one system, and the names of the parameters that they cannot tell apart.

    Of a degenerate set, the first parameter is estimated. The others are named, and held at their priors.
    """
    signals = analysis.equation.signal_parameters if any(system.summary.science for system in systems) else []
    own = dict.fromkeys(name for system in systems for name in system.own_parameters)
    # A signal is solved from the EP sessions alone, beside their own parameters.
    science = [system for system in systems if system.summary.science]
    science_names = [*dict.fromkeys(name for system in science for name in system.own_parameters), *signals]
    degenerate = []
    if science:
        columns = np.vstack([system.matrix for system in science]).T[analysis.indices_of(science_names)]
        _, is_independent = independent_basis(columns, np.linalg.norm(columns, axis=1))
        degenerate = [name for name, is_so in zip(science_names, is_independent, strict=True) if not is_so]
    free = tuple(name for name in analysis.names if name in {*own, *signals} and name not in degenerate)
    equation = evolve(analysis.equation, fixed=analysis.equation.fixed | set(degenerate))
    analysis = evolve(analysis, free=free, equation=equation)
    return CampaignSystem(systems, analysis, Epochs.of(systems, analysis.names)), degenerate


def solve_for_errors(campaign: CampaignSystem, duration_factor: float = 1.0) -> CampaignSolution:
    """Return the solution whose errors the campaign would have, with its EP sessions this many times as long."""
    systems = [
        evolve(system, matrix=system.matrix * math.sqrt(duration_factor)) if system.summary.science else system
        for system in campaign.systems
    ]
    campaign = evolve(campaign, systems=systems)
    calibrated, converged = _iterate_errors(campaign, campaign.priors(), lambda estimates: estimates.sigmas)
    step = campaign.solve_science_segments(calibrated)
    return CampaignSolution(campaign, [], calibrated, step, step.estimates, converged)


def _iterate_errors(
    campaign: CampaignSystem, start: Estimates, errors_of: Callable[[Estimates], Floats]
) -> tuple[Estimates, bool]:
    """Make passes from `start` until the errors converge. Return the last estimates, and whether they converged.

    A run's `iterate_passes` cannot serve, because it watches the values, which do not move when there are no data.

    errors_of: returns the errors that must converge.
    """
    current = start
    for _ in range(_MAX_PASSES):
        previous_errors = errors_of(current)
        current = campaign.solve_one_pass(current)
        if np.allclose(errors_of(current), previous_errors, rtol=_PASS_TOLERANCE, atol=0):
            return current, True
    return current, False


def sigma_of(solution: CampaignSolution, name: str) -> float:
    """Return the standard error of the named parameter."""
    return float(solution.final.sigmas[solution.campaign.analysis.names.index(name)])


def duration_factor_for(campaign: CampaignSystem, delta_name: str, target: float) -> float | None:
    """Return how many times as long the EP sessions must be for σ(δ) to equal `target`; None if no length is enough."""

    def log_excess(log_factor: float) -> float:
        return math.log(sigma_of(solve_for_errors(campaign, math.exp(log_factor)), delta_name) / target)

    longest = math.log(ENDLESS)
    if log_excess(longest) > 0:
        return None
    if log_excess(-longest) < 0:  # the target is so loose that any length meets it
        return 1 / ENDLESS
    return math.exp(optimize.brentq(log_excess, -longest, longest, xtol=1e-3))


def sensitivities_of_delta(solution: CampaignSolution, delta_name: str) -> dict[str, float]:
    """Return |∂δ/∂p| for each of the instrument's parameters p, in the worse of two cases.

    In the first, p alone is wrong. In the second, the other parameters are calibrated with that wrong value. Their
    errors may then far outweigh p's own effect, or may cancel it. A requirement must not count on a cancellation, which
    lasts only while the instrument stays as it was in the calibration.
    """
    campaign = solution.campaign
    names = campaign.analysis.names
    signals = {delta_name, DELTA_Z, *campaign.analysis.equation.signal_parameters}
    solve_for = {index: signals & campaign.parameters_solved_by(index) for index in campaign.science_indices}
    direct = campaign.solve(solution.final, solve_for).sensitivity[names.index(delta_name)]
    return {
        name: max(abs(float(slope)), _sensitivity_through_calibrations(campaign, delta_name, name))
        for name, slope in zip(names, direct, strict=True)
        if name not in signals
    }


def _sensitivity_through_calibrations(campaign: CampaignSystem, delta_name: str, held: str) -> float:
    """Return |∂δ/∂p| for the parameter p that is named `held`, with all the others solved for."""
    systems = [
        evolve(system, own_parameters=tuple(name for name in system.own_parameters if name != held))
        for system in campaign.systems
    ]
    campaign = evolve(campaign, systems=systems)
    names = campaign.analysis.names
    source = names.index(held)
    # If p's prior has a unit error, the share of that error in each estimate is the estimate's derivative.
    priors = campaign.priors()
    loadings = priors.loadings.copy()
    loadings[source, source] = 1.0
    start = evolve(priors, loadings=loadings)
    calibrated, _ = _iterate_errors(campaign, start, lambda estimates: estimates.loadings[:, source])
    final = campaign.solve_science_segments(calibrated).estimates
    return abs(float(final.loadings[names.index(delta_name), source]))
