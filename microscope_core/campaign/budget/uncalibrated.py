"""How far δ may be wrong because of parameters that no session measured and for which the user gave no prior.

Such a parameter is held at its default, usually zero. Its effect on δ is at most its largest allowed value times the
sensitivity ∂δ/∂parameter. That sensitivity is taken through the whole calibration, because another session's estimate
may absorb a part of the term. It rests on the size that the term really has at f_EP in these data.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve, frozen

from microscope_core.campaign.combination import CampaignSystem
from microscope_core.campaign.driver import iterate_passes
from microscope_core.data.arrays import Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, warning
from microscope_core.data.result import BudgetLine, Estimate

# A bound is worth a warning from this fraction of the statistical error on, where it adds 5 % to the total error.
_NOTABLE = 0.3
# The parameter in quadrature with δ, whose test of zero an uncalibrated term can spoil too.
_CONTROL = "delta_z"


@frozen
class UncalibratedBound:
    """The most that one parameter can move δ and δ_z. Both are None if it has no largest allowed value."""

    name: str
    on_delta: float | None = None
    on_control: float | None = None


def bound_uncalibrated(campaign: CampaignSystem, headline: str) -> list[UncalibratedBound]:
    """Return a bound for each parameter that is neither measured, nor given a prior, nor meant to be assumed."""
    analysis = campaign.analysis
    if not analysis.settings.calibrate:  # the user states that the data need no calibration
        return []
    uncalibrated = [
        parameter
        for name, parameter in analysis.equation.parameters.items()
        if not (name in analysis.free or name in analysis.settings.priors or parameter.assumed or parameter.sigma)
    ]
    # δ_z is no defect of the instrument: it is held only where the user chose not to estimate it.
    uncalibrated = [parameter for parameter in uncalibrated if parameter.name != _CONTROL]
    places = analysis.places([headline, _CONTROL if _CONTROL in analysis.names else headline])
    at_defaults: Floats | None = None
    bounds = []
    for parameter in uncalibrated:
        if parameter.largest is None:
            bounds.append(UncalibratedBound(parameter.name))
            continue
        if at_defaults is None:
            at_defaults = _solve_with_shift(campaign, parameter.name, 0.0)
        effects = np.abs(_solve_with_shift(campaign, parameter.name, parameter.largest) - at_defaults)
        bounds.append(UncalibratedBound(parameter.name, *effects[places].tolist()))
    return bounds


def _solve_with_shift(campaign: CampaignSystem, name: str, shift: float) -> Floats:
    """Return every parameter's estimate when the held parameter `name` is moved by `shift`."""
    priors = campaign.priors()
    is_shifted = campaign.epochs.owners == campaign.analysis.names.index(name)
    start = evolve(priors, values=priors.values + shift * is_shifted)
    solved = campaign.jointly(start) if campaign.analysis.settings.joint else iterate_passes(campaign, start)
    return campaign.overall(campaign.science_step(solved).estimates).values


def uncalibrated_lines(bounds: Sequence[UncalibratedBound]) -> Iterator[BudgetLine]:
    """Yield the budget's lines. Every session shares a parameter's error, so it does not average down."""
    for bound in bounds:
        if bound.on_delta is None:
            method = "no session or prior constrains it, and it has no largest allowed value"
        else:
            method = "its largest allowed value, times the size of its term in these data"
        yield BudgetLine(f"uncalibrated {bound.name}", bound.on_delta, method, True)


def uncalibrated_diagnostics(
    bounds: Sequence[UncalibratedBound], delta: Estimate, control: Estimate | None
) -> Iterator[Diagnostic]:
    """Yield a doubt if the bounds together exceed δ's statistical error, or a warning if they are not negligible."""
    on_delta = {bound.name: bound.on_delta for bound in bounds if bound.on_delta}
    on_control = {bound.name: bound.on_control for bound in bounds if bound.on_control}
    if (ratio := _total(on_delta) / delta.sigma) > _NOTABLE:
        severity = doubt if ratio > 1 else warning
        yield severity(Code.UNCALIBRATED, _describe(on_delta, "δ", delta.sigma))
    elif control is not None and control.sigma and _total(on_control) > control.sigma:
        yield warning(Code.UNCALIBRATED, _describe(on_control, "δ_z", control.sigma))


def _total(effects: dict[str, float]) -> float:
    return float(np.linalg.norm([*effects.values()]))


def _describe(effects: dict[str, float], moved: str, sigma: float) -> str:
    total = _total(effects)
    largest = max(effects.values())
    names = [
        name
        for name in sorted(effects, key=lambda name: -effects[name])
        if effects[name] > _NOTABLE * min(largest, sigma)
    ]
    return (
        f"No session or prior constrains {', '.join(names)}. Within the allowed values, that could move {moved} by "
        f"{total:.1e}, which is {total / sigma:.2g} times its statistical error. Add the calibration sessions, or give "
        "the values under `priors`. If the data are calibrated already, set calibrate = false."
    )
