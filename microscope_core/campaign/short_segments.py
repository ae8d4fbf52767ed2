"""Segments that hold few cycles of their signal.

A segment is a stretch of data that is fitted in one piece. An EP segment, or science segment, measures δ, the violation
of the equivalence principle, from a signal at the frequency f_EP. A pull is an estimate's error over its quoted σ, and
a "doubt" is a diagnostic that makes the result not trusted.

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

from microscope_core.builtin import DELTA_Z
from microscope_core.campaign.combination import CampaignSystem, Estimates, segment_agreement
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, warning
from microscope_core.data.result import Result
from microscope_core.session.reduction import SegmentSystem

# In simulations of the design noise, δ's pull rms is 2.4 at 2.8 cycles of f_EP, and near 1.3 at 4 to 5 cycles.
FEWEST_CYCLES = 4.0
# Segments with this many cycles are never widened. The offcentring, simulated with 11 cycles, had a pull rms of 0.99.
_AMPLE_CYCLES = 12.0
# Under this many, the shortfall of a single segment's error can pass the 20 % to which that error is itself known.
_WARNED_CYCLES = 8.0
# The variance of a segment of N cycles is too small by a factor of at most 1 + this/N. Measured at 5.5 cycles, the
# factor is 1.35 for δ_x and 1.6 for δ_z.
_MOST_EXCESS = 4.0
# The errors are widened only if the segments scatter more than chance allows at this p-value.
_SIGNIFICANT = 0.05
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
    return len(_short_science_indices(campaign)) > 1


def _short_science_indices(campaign: CampaignSystem) -> list[int]:
    """Return the indices of the EP segments whose few cycles may make their errors too small."""
    return [index for index in campaign.science_indices if campaign.systems[index].cycles < _AMPLE_CYCLES]


def widen_short_segments(campaign: CampaignSystem, estimates: Estimates, delta_name: str | None) -> CampaignSystem:
    """Return the campaign with the errors of its short EP segments widened to match their scatter.

    The campaign is returned unchanged if chance explains that scatter.

    estimates: the campaign's solution, at which the other parameters are held while each segment is solved alone.
    delta_name: the name of the parameter that is δ.
    """
    short = _short_science_indices(campaign)
    analysis = campaign.analysis
    separate_steps = [campaign.solve_segment_alone(index, estimates) for index in short]
    # δ_z has the same noise as δ, so its scatter measures the same excess.
    names = [name for name in (delta_name, DELTA_Z) if name and name not in analysis.settings.per_session]
    names = [name for name in names if all(name in campaign.systems[index].own_parameters for index in short)]
    agreements = [segment_agreement(separate_steps, index) for index in analysis.indices_of(names)]
    chi2 = sum(agreement.chi2 for agreement in agreements if agreement)
    dof = sum(agreement.dof for agreement in agreements if agreement)
    if not dof or special.chdtrc(dof, chi2) > _SIGNIFICANT:
        return campaign
    systems = list(campaign.systems)
    for index in short:
        system = systems[index]
        factor = float(np.sqrt(min(chi2 / dof, 1 + _MOST_EXCESS / system.cycles)))
        # The equations are whitened, so dividing both of their sides by a factor multiplies the errors by it.
        systems[index] = evolve(
            system,
            target=system.target / factor,
            matrix=system.matrix / factor,
            error_inflation=factor,
            neighbours=None if system.neighbours is None else system.neighbours / factor,
            term_responses={name: response / factor for name, response in system.term_responses.items()},
        )
    return evolve(campaign, systems=systems)


def short_segment_diagnostics(result: Result, systems: Sequence[SegmentSystem]) -> Iterator[Diagnostic]:
    """Yield what the user must know of the short segments: those left out, those that had to serve, and the rest."""
    for left_out in (one for one in result.left_out if one.cause == "short"):
        yield warning(Code.SHORT_SEGMENT, f"{left_out.reason} It is left out.")
    for system in (one for one in systems if one.cycles < FEWEST_CYCLES):
        message = (
            f"{describe_shortness(system.summary.name, system.cycles)} It was fitted because no longer segment "
            f"measures {', '.join(system.own_parameters)}. Add one."
        )
        severity = doubt if system.summary.science or _matters_to_delta(system, result) else warning
        yield severity(Code.SHORT_SEGMENT, message)
    science = [system for system in systems if system.summary.science]
    widened = [system for system in science if system.error_inflation > 1]
    most_cycles = max((system.cycles for system in science), default=0.0)
    if widened:
        largest_factor = max(system.error_inflation for system in widened)
        message = (
            f"{len(widened)} EP segments hold under {_AMPLE_CYCLES:g} cycles of f_EP each. That is too few to measure "
            "the noise well, and they scatter by more than their own errors. Those errors were widened by a factor of "
            f"up to {largest_factor:.2f} to match. Longer segments would do better."
        )
        yield warning(Code.SHORT_SEGMENT, message)
    elif FEWEST_CYCLES <= most_cycles < _WARNED_CYCLES:
        shortfall = (1 + _MOST_EXCESS / most_cycles) ** 0.5 - 1
        message = (
            f"No EP segment holds more than {most_cycles:.1f} cycles of f_EP. That is too few to measure the noise "
            f"well, so δ's error may be too small by up to {shortfall:.0%}. Add a longer segment."
        )
        yield warning(Code.SHORT_SEGMENT, message)


def _matters_to_delta(calibration: SegmentSystem, result: Result) -> bool:
    """Return whether the errors of a calibration segment's parameters are a notable part of δ's error."""
    if result.headline is None:  # the calibration is then the answer itself
        return True
    contribution = np.linalg.norm([result.budget.get(name, 0.0) for name in calibration.own_parameters])
    return bool(contribution > _MATTERS * result.parameters[result.headline].sigma)
