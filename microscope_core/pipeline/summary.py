"""From the driver's outcome to a Result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from microscope_core.data.result import Agreement, Covariance, Estimate, LeftOut, Pass, Result
from microscope_core.pipeline.alerts import alerts
from microscope_core.pipeline.combination import Estimates, Step, agreement
from microscope_core.pipeline.driver import Outcome
from microscope_core.pipeline.tasks import Task, parameters_of
from microscope_core.registry.discovery import installed
from microscope_core.registry.methods import Method


def summarise(
    outcome: Outcome, tasks: Sequence[Task], inputs: Mapping[str, str], left_out: Sequence[LeftOut] = ()
) -> Result:
    stack, final = outcome.stack, outcome.final
    analysis = stack.analysis
    purposes = [purpose for task in tasks for purpose in task.purposes]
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
    settled = Estimates(final.values, final.errors[:, : outcome.calibrated.errors.shape[1]])
    alone = [stack.alone(index, settled) for index in range(len(tasks))]
    headline = next((task.own[0] for task in tasks if task.science), None)
    result = Result(
        parameters=described(final, analysis.names) | _derived(outcome),
        headline=headline,
        covariance=Covariance(tuple(analysis.names), tuple(map(tuple, (final.errors @ final.errors.T).tolist()))),
        converged=outcome.converged and all(system.summary.quality.converged for system in stack.systems),
        budget=_budget(outcome, headline),
        agreement=_agreements(outcome, alone),
        passes=tuple(Pass(described(estimates, analysis.free), move) for estimates, move in outcome.passes),
        settings=analysis.settings,
        seed=analysis.settings.seed,
        plugins=versions([*analysis.fitter.methods, analysis.drift, *analysis.equation.terms, *purposes]),
        inputs=inputs,
        left_out=tuple(left_out),
        sessions=tuple(
            evolve(system.summary, parameters=described(step.estimates, system.own))
            for system, step in zip(stack.systems, alone, strict=True)
        ),
    )
    return evolve(result, warnings=alerts(result, analysis.equation.parameters, outcome.converged))


def _derived(outcome: Outcome) -> dict[str, Estimate]:
    analysis, derived = outcome.stack.analysis, {}
    for name in dict.fromkeys(name for system in outcome.stack.systems for name in system.derived):
        combinations = [system.derived[name] for system in outcome.stack.systems if name in system.derived]
        mix = np.mean([[c.coefficients.get(known, 0.0) for known in analysis.names] for c in combinations], axis=0)
        value, sigma = mix @ outcome.final.values, np.linalg.norm(mix @ outcome.final.errors)
        derived[name] = Estimate(float(value), float(sigma), combinations[0].unit, "derived")
    return {name: estimate for name, estimate in derived.items() if name not in analysis.names}


def _budget(outcome: Outcome, headline: str | None) -> dict[str, float]:
    analysis = outcome.stack.analysis
    if headline is None or headline in analysis.settings.per_session:
        return {}
    (place,) = analysis.places([headline])
    budget = {"noise": float(np.linalg.norm(outcome.science.gain[place]))}
    if analysis.settings.propagate != "none":
        shares = analysis.named(np.abs(outcome.science.sensitivity[place]) * outcome.calibrated.sigmas)
        budget |= {name: share for name, share in sorted(shares.items(), key=lambda item: -item[1]) if share}
    return budget


def _agreements(outcome: Outcome, alone: Sequence[Step]) -> dict[str, Agreement]:
    stack, found = outcome.stack, {}
    for place, name in enumerate(stack.analysis.names):
        measuring = [step for step, system in zip(alone, stack.systems, strict=True) if name in system.own]
        if len(measuring) > 1 and (agreed := agreement(measuring, place)):
            found[name] = agreed
    return found


def versions(methods: Sequence[Method[Any]]) -> dict[str, str]:
    import scipy

    core = installed().entries[0]
    used = {method.distribution or f"own {method.kind} {method.name}": method.version for method in methods}
    return {core.distribution: core.version, **used, "numpy": np.__version__, "scipy": scipy.__version__}
