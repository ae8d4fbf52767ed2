"""An injection test: a fake violation of the equivalence principle is added to the raw data, to see that it comes back.

A violation δ adds δ g_x to the difference of the two test masses' accelerations, where g_x is the Earth's gravity along
the instrument's x axis. With the setting `inject`, `campaign/run.py` solves the campaign with and without the fake one.
"""

from collections.abc import Sequence

from microscope_core.campaign.driver import CampaignSolution
from microscope_core.data.result import Injection
from microscope_core.errors import InputError
from microscope_core.session.segments import Segment, delta_parameter_name


def measure_recovery(
    added: float, without_fake: CampaignSolution, with_fake: CampaignSolution, segments: Sequence[Segment]
) -> Injection:
    """Return the δ that was `added`, the estimate without it, and the amount by which it changed the estimate."""
    delta_name = delta_parameter_name(segments)
    if delta_name is None:
        raise InputError("inject needs an EP session in which to find the fake violation. Add one.")
    delta_index = without_fake.campaign.analysis.names.index(delta_name)
    delta_without = float(without_fake.final.values[delta_index])
    delta_with = float(with_fake.final.values[delta_index])
    return Injection(added=added, without=delta_without, recovered=delta_with - delta_without)
