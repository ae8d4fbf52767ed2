"""One session's series at each step of the analysis, for a user to look at.

A session is one uninterrupted measurement, and a segment is the part of it that is fitted in one piece. Nothing is
computed here that a run would not compute: the campaign is solved by the driver, and the segment is then fitted by the
very job that writes its exported product.
"""

from attrs import evolve, frozen

from microscope_core.campaign.context import OpenCampaign
from microscope_core.campaign.run import solve_campaign
from microscope_core.data.result import Result
from microscope_core.errors import InputError
from microscope_core.io.mission.campaign_file import matches_session
from microscope_core.session.reduction import SegmentSeries, series_of_segment
from microscope_core.session.segments import Segment


@frozen(eq=False)
class Exploration:
    """A segment's series, and the result whose parameter values they were corrected with."""

    series: SegmentSeries
    result: Result


def explore_segment(wanted: int | str, calibrated: bool, campaign: OpenCampaign) -> Exploration:
    """Solve for the parameters, and return the series of the one segment that `wanted` names.

    calibrated: solve the whole campaign. Otherwise the segment is solved alone, with the other parameters at their
        priors.
    """
    segment = _find_segment(wanted, campaign)
    if not calibrated:
        analysis = campaign.analysis
        # One segment cannot determine the parameters that a joint fit of all of them is asked to.
        settings = evolve(analysis.settings, joint=False)
        campaign = evolve(campaign, analysis=evolve(analysis, settings=settings), segments=[segment], left_out=[])
    result, driver, solution = solve_campaign(campaign)
    for request in driver.requests_at(solution):
        if request.segment.name == segment.name:
            return Exploration(series_of_segment(request), result)
    reasons = " ".join(one.reason for one in result.left_out if one.name == segment.name)
    raise InputError(f"{segment.name} is left out of the run. {reasons}")


def _find_segment(wanted: int | str, campaign: OpenCampaign) -> Segment:
    """Return the segment with this name, or the only segment of the session with this name, number or pattern."""
    segments = campaign.segments
    matches = [segment for segment in segments if segment.name == wanted]
    matches = matches or [segment for segment in segments if matches_session(wanted, segment.source.name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{wanted!r} matches {', '.join(one.name for one in matches)}. Give one of those names.")
    for left_out in campaign.left_out:
        if matches_session(wanted, left_out.name):
            raise InputError(f"{left_out.name} is left out of the run. {left_out.reason}")
    raise InputError(f"{wanted!r} matches no session that is fitted: {', '.join(one.name for one in segments)}.")
