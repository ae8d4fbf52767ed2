"""How far δ and the other estimates may be wrong because of parameters that have neither a session nor a prior.

Such a parameter is held at its default, usually zero. Its effect on δ is at most its largest allowed value times the
sensitivity ∂δ/∂parameter. That sensitivity is taken through the whole calibration, because another session's estimate
may absorb a part of the term. It rests on the size that the term really has at f_EP in these data.

δ measures a violation of the equivalence principle, and is the coefficient of the gravity g_x, which oscillates at the
frequency f_EP. δ_z is the coefficient of g_z, which should be zero even if the principle is violated. A
diagnostic that is a "doubt" makes the result not trusted. `campaign/summary.py` puts the bounds in the error budget.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.builtin import DELTA_Z
from microscope_core.campaign.combination import CampaignSystem
from microscope_core.campaign.driver import iterate_passes
from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, warning
from microscope_core.data.estimate import Estimate
from microscope_core.data.result import BudgetLine

# A bound is worth a warning from this fraction of the statistical error on, where it adds 5 % to the total error.
_NOTABLE = 0.3


@frozen
class UncalibratedBound:
    """The most that one parameter can move δ, δ_z and the other estimates.

    name: the parameter's name.
    on_delta: the largest change of δ, or None if the parameter has no largest allowed value.
    on_delta_z: the largest change of δ_z, or None likewise.
    on_others: by name, the largest change of each other parameter that is estimated.
    """

    name: str
    on_delta: float | None = None
    on_delta_z: float | None = None
    on_others: Mapping[str, float] = field(factory=dict)


def bound_uncalibrated(campaign: CampaignSystem, delta_name: str) -> list[UncalibratedBound]:
    """Return a bound for each parameter that is neither measured, nor given a value, nor meant to be assumed."""
    analysis = campaign.analysis
    if not analysis.settings.calibrate:  # the user states that the data need no calibration
        return []
    settled = {*analysis.free, *analysis.settings.priors, *analysis.settings.fixed}
    uncalibrated = [
        parameter
        for name, parameter in analysis.equation.parameters.items()
        if not (name in settled or parameter.assumed or parameter.sigma)
    ]
    # δ_z is no defect of the instrument: it is held only where the user chose not to estimate it.
    uncalibrated = [parameter for parameter in uncalibrated if parameter.name != DELTA_Z]
    indices = analysis.indices_of([delta_name, DELTA_Z if DELTA_Z in analysis.names else delta_name])
    others = [name for name in analysis.free if name not in (delta_name, DELTA_Z)]
    at_defaults: Floats | None = None
    bounds = []
    for parameter in uncalibrated:
        if parameter.largest is None:
            bounds.append(UncalibratedBound(parameter.name))
            continue
        if at_defaults is None:
            at_defaults = _solve_with_shift(campaign, parameter.name, 0.0)
        effects = np.abs(_solve_with_shift(campaign, parameter.name, parameter.largest) - at_defaults)
        on_delta, on_delta_z = effects[indices].tolist()
        on_others = {name: float(effects[analysis.names.index(name)]) for name in others}
        bounds.append(UncalibratedBound(parameter.name, on_delta, on_delta_z, on_others))
    return bounds


def _solve_with_shift(campaign: CampaignSystem, name: str, shift: float) -> Floats:
    """Return every parameter's estimate when the held parameter `name` is moved by `shift`."""
    priors = campaign.priors()
    # A parameter that drifts has several unknowns, and all of them are shifted.
    is_shifted = campaign.epochs.parameter_indices == campaign.analysis.names.index(name)
    start = evolve(priors, values=priors.values + shift * is_shifted)
    calibrated = campaign.solve_jointly(start) if campaign.analysis.settings.joint else iterate_passes(campaign, start)
    final = campaign.solve_science_segments(calibrated).estimates
    return campaign.mean_over_epochs(final).values


def uncalibrated_lines(bounds: Sequence[UncalibratedBound]) -> Iterator[BudgetLine]:
    """Yield a row of the error budget for each bound. All sessions share the error, so it does not average down."""
    for bound in bounds:
        if bound.on_delta is None:
            method = "no session or prior constrains it, and it has no largest allowed value"
        else:
            method = "its largest allowed value, times the size of its term in these data"
        remedy = f"give {bound.name} a value and a σ under `priors`" if bound.on_delta is None else ""
        yield BudgetLine(f"uncalibrated {bound.name}", bound.on_delta, method, common=True, remedy=remedy)


def uncalibrated_diagnostics(
    bounds: Sequence[UncalibratedBound], delta: Estimate, delta_z: Estimate | None
) -> Iterator[Diagnostic]:
    """Yield a doubt if the bounds together exceed δ's statistical error, or a warning if they are not negligible.

    If they are negligible for δ, yield a warning only if they exceed the error of δ_z.
    """
    on_delta = {bound.name: bound.on_delta for bound in bounds if bound.on_delta}
    on_delta_z = {bound.name: bound.on_delta_z for bound in bounds if bound.on_delta_z}
    ratio = _quadrature_sum(on_delta) / delta.sigma
    if ratio > _NOTABLE:
        severity = doubt if ratio > 1 else warning
        yield severity(Code.UNCALIBRATED, _describe_effects(on_delta, "δ", delta.sigma))
    elif delta_z is not None and delta_z.sigma and _quadrature_sum(on_delta_z) > delta_z.sigma:
        yield warning(Code.UNCALIBRATED, _describe_effects(on_delta_z, "δ_z", delta_z.sigma))


def biased_parameter_warnings(
    bounds: Sequence[UncalibratedBound], parameters: Mapping[str, Estimate]
) -> Iterator[Diagnostic]:
    """Yield a warning that names each estimate that the uncalibrated parameters could move by more than its σ.

    δ and δ_z are left to `uncalibrated_diagnostics`. This warning is not a doubt, because the bounds on δ already
    include whatever such a bias does to δ.
    """
    ratios = {}
    for name, estimate in parameters.items():
        total = _quadrature_sum({bound.name: bound.on_others.get(name, 0.0) for bound in bounds})
        if total > estimate.sigma > 0:
            ratios[name] = total / estimate.sigma
    if ratios:
        listed = ", ".join(f"{name} by {ratio:.0f}σ" for name, ratio in ratios.items())
        yield warning(
            Code.PRIOR,
            f"The parameters that have neither a session nor a prior could move {listed}. Do not quote those estimates "
            "until you have added the missing calibration sessions, or given `priors`.",
        )


def _quadrature_sum(effects: dict[str, float]) -> float:
    """Return the root of the sum of the squared effects."""
    return float(np.linalg.norm([*effects.values()]))


def _describe_effects(effects: dict[str, float], symbol: str, sigma: float) -> str:
    """Return the message that names the parameters with the largest effects, and says what to do.

    effects: the bound from each parameter, by its name.
    symbol, sigma: the name of the quantity that they could move, and its statistical error.
    """
    total = _quadrature_sum(effects)
    largest = max(effects.values())
    names = [
        name
        for name in sorted(effects, key=lambda name: -effects[name])
        if effects[name] > _NOTABLE * min(largest, sigma)
    ]
    return (
        f"No session or prior constrains {', '.join(names)}. Within the allowed values, that could move {symbol} by "
        f"{total:.1e}, which is {total / sigma:.2g} times its statistical error. Add the calibration sessions, or give "
        "the values under `priors`. If the data are calibrated already, set calibrate = false."
    )
