"""Checking that the mission's AccDif files hold half of IS1 − IS2, the inner sensor's acceleration minus the outer's.

The size and the sign of the measured Eötvös parameter δ rest on that assumption, and no real file has confirmed it. So
if the data also hold each sensor's own acceleration, the reader estimates the ratio of the two versions:

1. Each series is differenced over a short lag, which removes its bias and its drift.
2. Each is regressed on the other. Noise in a regressor pulls a slope towards zero, so the true ratio lies between the
   slope of one regression and the inverse slope of the other (the errors-in-variables bounds).
3. If that interval comes near 1, the two agree. Otherwise its geometric mean is reported (reduced major axis).
"""

import numpy as np

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, warning

# The lag of the differences, in samples. It is short enough to remove the drift, and long enough for the differences
# to survive a delay or a filter in the mission's processing between the two versions.
_LAG = 16
# The fewest differences on which a verdict is given. With fewer, the correlation and the slopes are too uncertain.
_FEWEST_PAIRS = 200
# The squared correlation that the two series must exceed to count as one measurement.
_LEAST_SQUARED_CORRELATION = 0.5
# The fraction within which two ratios count as equal. The mission's processing applies scale factors of a few per cent.
_TOLERANCE = 0.15
# The words with which the message describes the ratios that a different convention would give.
_RATIO_DESCRIPTIONS = {2.0: "doubled", -1.0: "reversed", -2.0: "doubled and reversed", 0.5: "halved"}


def compare_with_sensors(
    stored: Floats, from_sensors: Floats, valid: Flags, level: str
) -> tuple[float | None, list[Diagnostic]]:
    """Return the ratio of `stored` to `from_sensors`, and a list with a diagnostic if they disagree.

    The ratio is exactly 1 if they agree within the tolerance, and None if they cannot be compared.

    stored: the half difference along x from the AccDif file, shape (n,).
    from_sensors: the half difference along x from the sensors' own files, shape (n,).
    valid: where both can be used, shape (n,).
    level: the name of the processing level's folder that holds the sensors' files, or "", for the message.
    """
    valid_pairs = valid[_LAG:] & valid[:-_LAG]
    stored_changes = (stored[_LAG:] - stored[:-_LAG])[valid_pairs]
    sensor_changes = (from_sensors[_LAG:] - from_sensors[:-_LAG])[valid_pairs]
    if len(stored_changes) < _FEWEST_PAIRS:
        return None, []
    cross_power = stored_changes @ sensor_changes
    stored_power = stored_changes @ stored_changes
    sensor_power = sensor_changes @ sensor_changes
    if cross_power**2 <= _LEAST_SQUARED_CORRELATION * stored_power * sensor_power:
        message = "Its AccDif does not follow IS1 − IS2, so its size and sign could not be checked against them."
        return None, [warning(Code.INPUT, message)]
    low, high = sorted([cross_power / sensor_power, stored_power / cross_power])
    if low < 1 + _TOLERANCE and high > 1 - _TOLERANCE:
        return 1.0, []
    ratio = float(np.copysign(np.sqrt(low * high), low))
    matches = [words for typical, words in _RATIO_DESCRIPTIONS.items() if abs(ratio / typical - 1) < _TOLERANCE]
    description = f"{matches[0]}: " if matches else ""
    advice = f'give level = "{level}" in a campaign file' if level else "remove the AccDif and AccCom files"
    message = (
        f"Its AccDif is {description}{ratio:.2g} times half of IS1 − IS2. It is read as that half, so δ is not to be "
        f"trusted in size or sign. To read each sensor instead, {advice}."
    )
    return ratio, [doubt(Code.INPUT, message)]
