"""δ from a part of a campaign's segments, by solving their linear equations again. Nothing has to be fitted anew.

A segment is a session, or a part of one, that is fitted in one piece. EP segments measure δ, the violation of the
equivalence principle. The others calibrate the instrument.
"""

from collections.abc import Collection, Iterator

from attrs import evolve, frozen

from microscope_core.campaign.combination import CampaignSystem
from microscope_core.campaign.driver import iterate_passes
from microscope_core.campaign.epochs import Epochs, segments_measuring
from microscope_core.campaign.robustness.shifts import DeltaEstimate

# In Hz. Segments whose spin frequencies are nearer than this are taken to spin alike. The mission's differ by 0.7 mHz.
_SAME_SPIN = 5e-5


@frozen
class Subset:
    """A variation that leaves some segments out.

    name: its name in the table.
    group: "leave-one-out" or "split".
    omitted: the indices of the segments that are left out.
    """

    name: str
    group: str
    omitted: frozenset[int]


def usual_subsets(campaign: CampaignSystem) -> Iterator[Subset]:
    """Yield the campaign without each segment in turn, and then its EP segments split by spin rate and by date.

    A segment is not left out if it is the only one that measures some parameter, since that would only show the size
    of the correction.
    """
    systems = campaign.systems
    for index, system in enumerate(systems):
        if all(len(segments_measuring(systems, name)) > 1 for name in system.own_parameters):
            yield Subset(f"without {system.summary.name}", "leave-one-out", frozenset([index]))

    science = frozenset(campaign.science_indices)
    by_spin: dict[float, set[int]] = {}
    for index in sorted(science):
        spin = systems[index].summary.frequencies.get("f_spin", 0.0)
        like = next((other for other in by_spin if abs(other - spin) < _SAME_SPIN), spin)
        by_spin.setdefault(like, set()).add(index)
    if len(by_spin) > 1:
        for spin, indices in sorted(by_spin.items()):
            yield Subset(f"only spin rate {1e3 * spin:.2f} mHz", "split", science - indices)

    by_date = sorted(science, key=lambda index: systems[index].middle_date)
    if len(by_date) > 1:
        half = len(by_date) // 2
        yield Subset("only the earlier dates", "split", frozenset(by_date[half:]))
        yield Subset("only the later dates", "split", frozenset(by_date[:half]))


def estimate_without(campaign: CampaignSystem, omitted: Collection[int], delta_name: str) -> DeltaEstimate:
    """Return δ from all the segments but the `omitted` ones, solved as the campaign's settings say."""
    systems = [system for index, system in enumerate(campaign.systems) if index not in omitted]
    analysis = campaign.analysis
    # A shift scatters with the calibrations' errors, even if the settings leave those out of σ.
    settings = evolve(analysis.settings, propagate="analytic")
    epochs = Epochs.of(systems, analysis.names, campaign.epochs.drifting)
    subset = CampaignSystem(systems, evolve(analysis, settings=settings), epochs)
    calibrated = subset.solve_jointly(subset.priors()) if settings.joint else iterate_passes(subset)
    if settings.joint and not settings.per_session:
        return DeltaEstimate.of(subset, calibrated, delta_name)
    return DeltaEstimate.of(subset, subset.solve_science_segments(calibrated).estimates, delta_name)
