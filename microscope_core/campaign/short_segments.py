"""Segments that hold few cycles of their signal.

The noise at a signal's frequency is estimated from the Fourier bins around it. With N cycles there are only N bins
below it, and the drift takes the lowest of those. So the error bar of a short segment is itself uncertain, and it is
too small on average. Under `FEWEST_CYCLES` it means nothing. Above that, each segment's error is usable, but many such
segments scatter by more than their errors say, and their weighted mean is less precise than it seems (Meier 1953).
That scatter is measured, and the errors are widened by the Birge ratio √(χ²/dof), as far as shortness can explain it.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve
from scipy import special

from microscope_core.campaign.combination import CampaignSystem, Estimates, agreement
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, warning
from microscope_core.data.result import Result
from microscope_core.session.reduction import SegmentSystem

# In simulations of the design noise, δ's pull rms is 2.4 at 2.8 cycles of f_EP, and near 1.3 at 4 to 5 cycles.
FEWEST_CYCLES = 4.0
# From this many cycles on, the pulls of simulated segments are within a few per cent of unity.
_AMPLE_CYCLES = 12.0
# Under this many, the shortfall of a single segment's error can pass the 20 % to which that error is itself known.
_WARNED_CYCLES = 8.0
# The variance of a segment of N cycles is too small by a factor of at most 1 + this/N. Measured at 5.5 cycles, the
# factor is 1.35 for δ_x and 1.6 for δ_z.
_MOST_EXCESS = 4.0
# The errors are widened only if the segments scatter more than chance allows at this p-value.
_SIGNIFICANT = 0.05
# The parameter in quadrature with δ. It has the same noise, so its scatter measures the same excess.
_CONTROL = "delta_z"
# A short calibration is doubted if its error is this fraction of δ's. Were that error twice too small, δ's would be
# too small by 13 %.
_MATTERS = 0.3


def describe_shortness(name: str, cycles: float) -> str:
    """Return the sentence that says why a segment can give no error bar."""
    return (
        f"{name} is too short to give an error bar: it holds {cycles:.1f} cycles of its signal, and measuring the "
        f"noise there takes {FEWEST_CYCLES:g}."
    )


def has_short_segments(campaign: CampaignSystem) -> bool:
    """Return whether the campaign has several short EP segments, whose scatter can be measured."""
    return len(_short_science(campaign)) > 1


def _short_science(campaign: CampaignSystem) -> list[int]:
    return [index for index in campaign.science if campaign.systems[index].cycles < _AMPLE_CYCLES]


def widen_short_segments(campaign: CampaignSystem, solved: Estimates, headline: str | None) -> CampaignSystem:
    """Return the campaign with the errors of its short EP segments widened to match their scatter."""
    short = _short_science(campaign)
    analysis = campaign.analysis
    alone = [campaign.alone(index, solved) for index in short]
    names = [name for name in (headline, _CONTROL) if name and name not in analysis.settings.per_session]
    names = [name for name in names if all(name in campaign.systems[index].own for index in short)]
    agreements = [agreed for place in analysis.places(names) if (agreed := agreement(alone, place))]
    chi2, dof = sum(one.chi2 for one in agreements), sum(one.dof for one in agreements)
    if not dof or special.chdtrc(dof, chi2) > _SIGNIFICANT:
        return campaign
    systems = list(campaign.systems)
    for index in short:
        system = systems[index]
        factor = float(np.sqrt(min(chi2 / dof, 1 + _MOST_EXCESS / system.cycles)))
        systems[index] = evolve(system, target=system.target / factor, matrix=system.matrix / factor, widened=factor)
    return evolve(campaign, systems=systems)


def short_segment_diagnostics(result: Result, systems: Sequence[SegmentSystem]) -> Iterator[Diagnostic]:
    """Yield what the user must know of the short segments: those left out, those that had to serve, and the rest."""
    for left_out in (one for one in result.left_out if one.cause == "short"):
        yield warning(Code.SHORT_SEGMENT, f"{left_out.reason} It is left out.")
    for system in (one for one in systems if one.cycles < FEWEST_CYCLES):
        message = (
            f"{describe_shortness(system.summary.name, system.cycles)} It was fitted because no longer segment "
            f"measures {', '.join(system.own)}. Add one."
        )
        severity = doubt if system.summary.science or _matters_to_delta(system, result) else warning
        yield severity(Code.SHORT_SEGMENT, message)
    science = [system for system in systems if system.summary.science]
    if widened := [system for system in science if system.widened > 1]:
        message = (
            f"{len(widened)} EP segments hold under {_AMPLE_CYCLES:g} cycles of f_EP each. That is too few to measure "
            "the noise well, and they scatter by more than their own errors. Those errors were widened by a factor of "
            f"up to {max(system.widened for system in widened):.2f} to match. Longer segments would do better."
        )
        yield warning(Code.SHORT_SEGMENT, message)
    elif science and FEWEST_CYCLES <= (most := max(system.cycles for system in science)) < _WARNED_CYCLES:
        message = (
            f"No EP segment holds more than {most:.1f} cycles of f_EP. That is too few to measure the noise well, so "
            f"δ's error may be too small by up to {(1 + _MOST_EXCESS / most) ** 0.5 - 1:.0%}. Add a longer segment."
        )
        yield warning(Code.SHORT_SEGMENT, message)


def _matters_to_delta(calibration: SegmentSystem, result: Result) -> bool:
    if result.headline is None:  # the calibration is then the answer itself
        return True
    contribution = np.linalg.norm([result.budget.get(name, 0.0) for name in calibration.own])
    return bool(contribution > _MATTERS * result.parameters[result.headline].sigma)
