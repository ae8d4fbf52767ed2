"""Whether AccDif is half of IS1 − IS2, on which δ's size and sign rest. No real file has shown that it is."""

import numpy as np

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, doubt, warning

# In samples. Changes over this long have no bias or drift in them, and survive a delay or a filter between levels.
_LAG = 16
_FEWEST_PAIRS = 200
# The share of the variance that the two must have in common to be one measurement.
_SHARED = 0.5
# Levels differ by scale factors of a few per cent.
_TOLERANCE = 0.15
_NAMED = {2.0: "doubled", -1.0: "reversed", -2.0: "doubled and reversed", 0.5: "halved"}


def compare_with_sensors(
    stored: Floats, from_sensors: Floats, valid: Flags, level: str
) -> tuple[float | None, list[Diagnostic]]:
    """Return the ratio of two series that are both meant to be the half difference along x, and any diagnostic.

    The ratio is exactly 1 if they agree within the tolerance, and None if they cannot be compared.
    level: that of the sensors' files.
    """
    pairs = valid[_LAG:] & valid[:-_LAG]
    ours, theirs = ((values[_LAG:] - values[:-_LAG])[pairs] for values in (stored, from_sensors))
    if len(ours) < _FEWEST_PAIRS:
        return None, []
    if (ours @ theirs) ** 2 <= _SHARED * (ours @ ours) * (theirs @ theirs):
        message = "Its AccDif does not follow IS1 − IS2, so its size and sign could not be checked against them."
        return None, [warning(Code.INPUT, message)]
    # Noise in either one pulls a regression towards zero; the true ratio lies between the two regressions.
    low, high = sorted([ours @ theirs / (theirs @ theirs), ours @ ours / (ours @ theirs)])
    if low < 1 + _TOLERANCE and high > 1 - _TOLERANCE:
        return 1.0, []
    ratio = float(np.copysign(np.sqrt(low * high), low))
    word = next((f"{word}: " for usual, word in _NAMED.items() if abs(ratio / usual - 1) < _TOLERANCE), "")
    mend = f'give level = "{level}" in a campaign file' if level else "remove the AccDif and AccCom files"
    message = (
        f"Its AccDif is {word}{ratio:.2g} times half of IS1 − IS2. It is read as that half, so δ is not to be trusted "
        f"in size or sign. To read each sensor instead, {mend}."
    )
    return ratio, [doubt(Code.INPUT, message)]
