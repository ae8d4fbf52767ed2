"""The size of each correction in δ: how far subtracting one term of the measurement equation has moved it.

δ is the violation of the equivalence principle. A large correction is no error in itself, since its uncertainty is in
the statistical budget. But a reader must know of it, because the result then rests on that term's model being right.
"""

from collections import defaultdict

from microscope_core.campaign.science_segments import ScienceSegments

# The name of the correction for the glitches that lie just under the detection threshold.
_MISSED_GLITCHES = "missed glitches"


def corrections_to_delta(science: ScienceSegments) -> dict[str, float]:
    """Return δ minus what it would be without each correction, by the term's name, with the largest first.

    The calibration is held as it is, and each term is taken at the values with which its segment was last fitted.
    """
    campaign = science.solution.campaign
    gain = science.solution.science_step.gain[science.delta_index]
    corrections: dict[str, float] = defaultdict(float)
    for index, weight, checks in zip(science.indices, science.weights, science.checks, strict=True):
        for name, response in campaign.systems[index].term_responses.items():
            corrections[name] -= float(gain[campaign.rows_of(index)] @ response)
        corrections[_MISSED_GLITCHES] -= float(weight * checks.glitch_correction)
    return {name: size for name, size in sorted(corrections.items(), key=lambda item: -abs(item[1])) if size}
