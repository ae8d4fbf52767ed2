"""A fake violation, added to the raw data to see that it comes back."""

from collections.abc import Sequence

from attrs import evolve

from microscope_core.campaign.driver import CampaignSolution
from microscope_core.data.result import Injection
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.session.segments import Segment, headline_of


def injected(session: Session, delta: float) -> Session:
    half_difference = session["half_difference"] + delta * session["gravity"][0] / 2
    return evolve(session, channels={**session.channels, "half_difference": half_difference})


def recovered(added: float, plain: CampaignSolution, faked: CampaignSolution, segments: Sequence[Segment]) -> Injection:
    if (headline := headline_of(segments)) is None:
        raise InputError("inject needs an EP session in which to find the fake violation. Add one.")
    (place,) = plain.campaign.analysis.places([headline])
    without = float(plain.final.values[place])
    return Injection(added, without, float(faked.final.values[place]) - without)
