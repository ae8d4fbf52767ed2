"""The public function `forecast`: the errors that a planned campaign will have.

A campaign is a set of sessions, or uninterrupted measurements. The EP sessions measure the violation δ of the
equivalence principle, and the others calibrate the instrument. The plan is a scenario, as the simulator takes it.
"""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from microscope_core.builtin import DELTA_Z
from microscope_core.campaign.budget.statistical import statistical_budget
from microscope_core.campaign.budget.uncalibrated import bound_uncalibrated
from microscope_core.campaign.combination import CampaignSystem
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.campaign.planning import plan_run
from microscope_core.data.forecast import ExpectedError, Forecast, ForecastRow
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.environment.instrument_noise import PsdFunction
from microscope_core.errors import InputError
from microscope_core.forecasting.errors import (
    ENDLESS,
    duration_factor_for,
    sensitivities_of_delta,
    sigma_of,
    solvable_campaign,
    solve_for_errors,
)
from microscope_core.forecasting.information import expected_equations
from microscope_core.interfaces import Calibration, SystematicsModel
from microscope_core.series.methods import one_thread
from microscope_core.session.analysis import Analysis
from microscope_core.session.reduction import SegmentSystem
from microscope_core.session.segments import Segment, delta_parameter_name, parameters_of
from microscope_core.simulation.dynamics import FS
from microscope_core.simulation.mission import Mission
from microscope_core.simulation.noise import load_noise_psd
from microscope_core.simulation.presets import V2, V3, load_scenario
from microscope_core.simulation.scenario import Errors, Scenario, Troubles
from microscope_core.simulation.units import single_unit_scenarios

# The spin rates that are tabulated, in turns per orbit: none, the mission's two, and twice its faster one.
_SPINS = (0.0, V2, V3, 2 * V3)
# The lengths of the EP sessions that are tabulated, as multiples of the planned ones.
_DURATION_FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0, 10.0)
# Each calibration may add this fraction of the target to δ's error. Ten of them then enlarge it by 5 %.
_ALLOWANCE = 0.1
# A session with fewer cycles of its signal gets a note, because a run estimates its noise there from few frequencies.
_FEW_CYCLES = 5


@frozen(eq=False)
class _Plan:
    """A scenario's sessions, with what a run would fit each for.

    mission: the sessions, placed in time.
    analysis: the measurement equation and the default settings.
    segments: by a session's index in the mission, what it is fitted for. A session that nothing recognises has none.
    psd: the noise of the two sensors' difference.
    """

    mission: Mission
    analysis: Analysis
    segments: Mapping[int, Segment]
    psd: PsdFunction

    def equations(self) -> tuple[dict[int, SegmentSystem], dict[int, str]]:
        """Return the equations of each session that can serve its purpose, and the reason why each other one cannot."""
        systems = {}
        refusals = {}
        for index, segment in self.segments.items():
            try:
                systems[index] = expected_equations(self.mission, index, segment, self.analysis, self.psd)
            except InputError as error:
                refusals[index] = str(error)
        return systems, refusals

    def science_at_spin(self, spin: float) -> "_Plan":
        """Return a plan of the EP sessions alone, at this spin rate. Those that have it already are left out."""
        manoeuvres = self.mission.manoeuvres
        segments = {
            index: segment
            for index, segment in self.segments.items()
            if segment.science and manoeuvres[index].spin != spin
        }
        spun = tuple(evolve(one, spin=spin) if index in segments else one for index, one in enumerate(manoeuvres))
        return evolve(self, mission=evolve(self.mission, manoeuvres=spun), segments=segments)


def forecast(
    scenario: str | os.PathLike[str] = "demo",
    target: float | None = None,
    *,
    signals: Sequence[str | SystematicsModel] = (),
    calibrations: Sequence[Calibration] = (),
    terms: Sequence[SystematicsModel] = (),
    **changes: Any,
) -> Forecast:
    """Return the standard errors that `run` is expected to give on a scenario, with no noise drawn and no fit.

    They come from each session's Fisher information Aᵀ C⁻¹ A, where the columns of A are the derivatives of the
    measurement equation, and C is the covariance of the scenario's noise at the samples that its gaps leave.

    scenario: a preset or a scenario .toml file, as for `simulate`. If it flies both instruments, SUEP is forecast.
    target: a wanted σ(δ). With it, the forecast gives the orbits needed, and the precision needed of each calibration.
    signals: terms to fit beside δ, by name or as objects, as for `run`.
    calibrations: your own `Calibration` objects, beside the installed ones.
    terms: your own `SystematicsModel` objects, beside the installed ones.
    changes: any key of a scenario file.

    >>> import microscope_core as mc
    >>> expected = mc.forecast("paper", target=5e-16, sessions=[{"purpose": "ep", "orbits": 10}])
    >>> print(f"{expected.parameters['delta_x'].sigma:.0e}, {expected.orbits_needed:.0f} orbits")
    8e-16, 23 orbits
    """
    if target is not None and not 0 < target < math.inf:
        raise InputError(f"target is {target}; give the wanted σ of δ as a positive number, such as 1e-15.")
    loaded = load_scenario(scenario, changes)
    with one_thread():
        plan = _plan_of(single_unit_scenarios(loaded)[0], signals, calibrations, terms)
        systems, refusals = plan.equations()
        if not systems:
            raise InputError(f"No session of the scenario can serve its purpose. {' '.join(refusals.values())}")
        campaign, degenerate = solvable_campaign(list(systems.values()), plan.analysis)
        solution = solve_for_errors(campaign)
        delta_name = delta_parameter_name(plan.segments.values())
        if delta_name not in campaign.analysis.free:
            delta_name = None
        expected = Forecast(
            parameters=_expected_errors(solution, plan),
            undetermined=_undetermined(plan, campaign, refusals, degenerate, delta_name),
            notes=tuple(_notes(loaded, solution)),
            target=target,
        )
        if delta_name is None:
            return expected
        expected = evolve(
            expected,
            headline=delta_name,
            budget=statistical_budget(solution, delta_name),
            orbits=sum(campaign.systems[index].summary.orbits for index in campaign.science_indices),
            floor=sigma_of(solve_for_errors(campaign, ENDLESS), delta_name),
            by_spin=tuple(_rows_by_spin(plan, systems, delta_name)),
        )
        by_duration = [
            ForecastRow(factor * expected.orbits, sigma_of(solve_for_errors(campaign, factor), delta_name))
            for factor in _DURATION_FACTORS
        ]
        expected = evolve(expected, by_duration=tuple(by_duration))
        return expected if target is None else _with_requirements(expected, solution, delta_name, target)


def _plan_of(
    scenario: Scenario, signals: Sequence[object], calibrations: Sequence[object], terms: Sequence[object]
) -> _Plan:
    """Return the plan of a scenario of one instrument. Raise InputError if it has no noise."""
    own_signals = [signal for signal in signals if not isinstance(signal, str)]
    mission = Mission.of(scenario, calibrations, [*terms, *own_signals])
    psd = load_noise_psd(scenario.disturbances.noise)
    if psd is None:
        raise InputError('The scenario has no noise to forecast from. Set disturbances.noise, such as to "flight".')
    # Planning goes by the sessions' names alone, so empty sessions stand in for them.
    names = [mission.session_name(index) for index in range(len(mission.manoeuvres))]
    stand_ins = [Session(name, FS, 0.0, np.ones(2, bool), {"half_difference": np.zeros(2)}) for name in names]
    methods = {"signals": [*signals, *terms], "calibrations": calibrations}
    analysis, segments, _ = plan_run(stand_ins, Settings(), methods)
    return _Plan(mission, analysis, {names.index(segment.name): segment for segment in segments}, psd)


def _expected_errors(solution: CampaignSolution, plan: _Plan) -> dict[str, ExpectedError]:
    """Return the error of each estimated parameter, and then of each combination that a calibration reports."""
    analysis = solution.campaign.analysis
    required = parameters_of(purpose for segment in plan.segments.values() for purpose in segment.purposes)
    errors = {
        name: ExpectedError(sigma_of(solution, name), analysis.equation.parameters[name].unit, required.get(name))
        for name in analysis.free
    }
    for system in solution.campaign.systems:
        for name, combination in system.derived.items():
            if combination.sigmas:  # its coefficients are measured too, and only noisy data would give their errors
                continue
            coefficients = np.array([combination.coefficients.get(one, 0.0) for one in analysis.names])
            sigma = float(np.linalg.norm(coefficients @ solution.final.loadings))
            errors.setdefault(name, ExpectedError(sigma, combination.unit))
    return errors


def _undetermined(
    plan: _Plan, campaign: CampaignSystem, refusals: Mapping[int, str], degenerate: Sequence[str], delta: str | None
) -> dict[str, str]:
    """Return, by name, why each parameter that should be measured is not. `delta` is δ's name, if δ is measured."""
    analysis = campaign.analysis
    bounds = {bound.name: bound.on_delta for bound in bound_uncalibrated(campaign, delta)} if delta else {}
    reasons = {}
    for name, parameter in analysis.equation.parameters.items():
        planned_in = [index for index, segment in plan.segments.items() if name in segment.own_parameters]
        refused = [refusals[index] for index in planned_in if index in refusals]
        if name in analysis.free or (parameter.optional and not refused) or (parameter.assumed and not planned_in):
            continue
        if refused:
            reason = refused[0]
        elif planned_in or name in degenerate:
            reason = "It leaves no signal in the planned sessions, or one that they cannot tell from another."
        else:
            reason = "No planned session estimates it."
        if bounds.get(name):
            reason += f" At its largest allowed value it would move δ by {bounds[name]:.1e}, which σ leaves out."
        reasons[name] = reason
    return reasons


def _rows_by_spin(plan: _Plan, systems: Mapping[int, SegmentSystem], delta_name: str) -> Iterator[ForecastRow]:
    """Yield σ(δ) with all the EP sessions at each tabulated spin rate. A rate at which δ is lost has no row."""
    for spin in _SPINS:
        respun, refusals = plan.science_at_spin(spin).equations()
        if refusals:
            continue
        campaign, _ = solvable_campaign(list({**systems, **respun}.values()), plan.analysis)
        if delta_name in campaign.analysis.free:
            yield ForecastRow(spin, sigma_of(solve_for_errors(campaign), delta_name))


def _with_requirements(expected: Forecast, solution: CampaignSolution, delta_name: str, target: float) -> Forecast:
    """Return the forecast with the orbits, and the precision of each of the instrument's parameters, that it needs."""
    factor = duration_factor_for(solution.campaign, delta_name, target)
    of_interest = {*expected.parameters, *expected.undetermined} - {DELTA_Z}
    needed = {
        name: _ALLOWANCE * target / slope
        for name, slope in sensitivities_of_delta(solution, delta_name).items()
        if slope and name in of_interest
    }
    notes = expected.notes
    if factor is None:
        endless = statistical_budget(solve_for_errors(solution.campaign, ENDLESS), delta_name)
        limiting = max(endless, key=lambda name: endless[name])
        remedy = "Lower the noise." if limiting == "noise" else f"Most of that is from {limiting}: calibrate it better."
        verdict = (
            f"No duration reaches σ = {target:g}. However long the EP sessions, σ stays above {expected.floor:.1e}."
        )
        notes = (f"{verdict} {remedy}", *notes)
    orbits_needed = None if factor is None else factor * expected.orbits
    return evolve(expected, orbits_needed=orbits_needed, precision_needed=needed, notes=notes)


def _notes(scenario: Scenario, solution: CampaignSolution) -> Iterator[str]:
    """Yield a sentence for each thing that may make a run's errors differ from the forecast."""
    if scenario.unit == "both":
        yield 'This is the forecast for SUEP. For the other instrument, set unit = "SUREF".'
    counted = Troubles(thermal_line=scenario.troubles.thermal_line, probe_noise=scenario.troubles.probe_noise)
    has_steps = any(spec.leaps for spec in scenario.sessions)
    if has_steps or scenario.troubles != counted or scenario.errors != Errors():
        yield "The scenario's steps of the bias, other troubles and `errors` are not counted, and may enlarge σ."
    if scenario.changing_parameters:
        yield "The instrument's drift is not counted: repeated calibrations are averaged."
    systems = solution.campaign.systems
    short = [system.summary.name for system in systems if system.cycles < _FEW_CYCLES]
    if short:
        yield f"{', '.join(short)}: under {_FEW_CYCLES} cycles of the signal. A run will widen such a session's errors."
    if not solution.converged:
        yield "The calibrations depend so strongly on one another that their passes do not settle. Do not rely on σ."
