"""Detect the sentinel values, such as −999 or 9.96921e36, that data archives write where a value is missing.

Such a value, here called a marker, would ruin a fit if it were taken for data. Any marker that the user names is always
turned into a gap. Other markers are detected, in each column of a table or array that is read, by two tests:

1. The value must be one of the conventional markers: a run of nines, the limit of an integer type, a large power of
   ten, or a value that some well-known archive or library uses.
2. The value must be implausible as data. It must lie far from the column's other values, or the series must repeatedly
   jump to it by far more than it otherwise ever moves. So a true reading of 999 among others near 1000 is kept.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Flags, Floats

# Runs of 2 to 12 nines, with the decimal point anywhere after the first: 99, 9.9, 999, 99.9, 9.99 and so on.
_NINES = [(10**digits - 1) / 10**decimals for digits in range(2, 13) for decimals in range(digits)]
# Runs of 2 to 5 nines that are followed by zeros, such as 9990 and 9.999e20.
_NINES_WITH_EXPONENT = [(10**digits - 1) * 10.0**zeros for digits in range(2, 6) for zeros in range(1, 36)]
# The extremes of signed and unsigned integers of 8, 16, 24, 32 and 64 bits, such as 32767 and 32768.
_INTEGER_LIMITS = [2.0**bits - less for bits in (7, 8, 15, 16, 23, 24, 31, 32, 63, 64) for less in (0, 1)]
# From a million up to the largest power of ten that single precision holds.
_POWERS_OF_TEN = [10.0**power for power in range(6, 39)]
# The markers of well logs (LAS), magnetic observatories (IAGA), weather services and data loggers.
_ARCHIVE_MARKERS = [999.25, 9999.25, 888.0, 8888.0, 88888.0, 88888.8, 7777.0, 6999.0, 7999.0]
# All of the above, sorted. A marker may have any of these magnitudes, with either sign.
_MAGNITUDES = np.unique([*_NINES, *_NINES_WITH_EXPONENT, *_INTEGER_LIMITS, *_POWERS_OF_TEN, *_ARCHIVE_MARKERS])
# NetCDF's default fill value, Surfer's blank, and the largest floats in single and in double precision.
_LIBRARY_FILLS = (9.96921e36, 1.70141e38, 3.40282e38, 1.797e308)
# The relative tolerance in matching a marker that may have been stored in single precision, whose epsilon is 2⁻²³.
_SINGLE_PRECISION = 1.2e-7
# The relative tolerance in matching one of the `_LIBRARY_FILLS`, which are often printed to only three digits.
_THREE_DIGITS = 2e-3
# Single precision holds every whole number below this exactly, so such a marker is matched without a tolerance.
_EXACT_INTEGER_LIMIT = 2**24

# The fraction of the other values that is dropped at each end before their range is taken, so no spike can stretch it.
_TRIMMED_FRACTION = 0.005
# To be far from the other values, a marker must lie this many times the width of their outer tenth from the nearest.
# For Gaussian noise, that is about 6σ from the mean. A jump to a marker must exceed all other jumps by this factor too.
_FAR_IN_TAIL_WIDTHS = 2.0
# The marker must also lie this fraction of their range from the nearest. For Gaussian noise, that is about 6σ too.
_FAR_IN_RANGES = 0.4
# A column of flags or steps has no spread to judge by. There, only a marker of at least this magnitude is accepted,
# since a smaller one, such as 99 or 255, could well be one of the column's true levels.
_UNMISTAKABLE_MAGNITUDE = 999.0
# The fewest samples that must hold a value before the jumps to it count as repeated.
_MIN_JUMPS = 3


@frozen
class Markers:
    """What stands for a missing value in the user's data, besides NaN.

    values: numbers that always mark a gap.
    words: texts, in lower case, that mark a gap in a table's cell.
    conventional: whether the conventional markers are detected as well.
    """

    values: tuple[float, ...] = ()
    words: tuple[str, ...] = ()
    conventional: bool = True

    def for_regressors(self) -> "Markers":
        """Return these markers without the numbers from −1 to 1, for use on a regressor.

        A series may mark its gaps by 0 or −1, but in a design matrix that is built by hand those are the commonest
        values.
        """
        return evolve(self, values=tuple(value for value in self.values if abs(value) > 1))


def markers_from(written: Sequence[str]) -> Markers:
    """Return the markers that the values of the flag --missing name. The word "none" turns the detection off."""
    values = []
    words = []
    for item in written:
        word = item.strip().lower()
        try:
            values.append(float(word.replace("−", "-").replace(",", ".")))
        except ValueError:
            words.append(word)
    return Markers(tuple(values), tuple(words), conventional="none" not in words)


def without_markers(values: Floats, markers: Markers, name: str) -> tuple[Floats, tuple[str, ...]]:
    """Return the values with NaN in place of every marker, and a notice for each marker that the user did not name.

    name: the column's name, for the notices.
    """
    for marker in markers.values:
        is_exact = marker.is_integer() and abs(marker) < _EXACT_INTEGER_LIMIT
        tolerance = 0 if is_exact else _SINGLE_PRECISION * abs(marker)
        marked = (marker - tolerance <= values) & (values <= marker + tolerance)
        if marked.any():
            values = np.where(marked, np.nan, values)
    if not markers.conventional:
        return values, ()
    notices = []
    for marker in _detect_markers(values):
        marked = values == marker
        values = np.where(marked, np.nan, values)
        notices.append(
            f"{name} is {marker:.10g} in {np.count_nonzero(marked)} samples, far from its other values. That is a "
            "usual mark of a missing value, so they count as gaps. To keep them, give --missing none "
            "(missing=False in Python)."
        )
    return values, tuple(notices)


def _detect_markers(values: Floats) -> list[float]:
    """Return the distinct values in a column that are conventional markers, and are implausible as data."""
    # No conventional marker lies in −9 < value ≤ 9, so a column of small values needs no search.
    if np.fmin.reduce(values, initial=0) > -9 and np.fmax.reduce(values, initial=0) <= 9:
        return []
    is_suspect = _matches_conventional_marker(values)
    if not is_suspect.any():
        return []
    suspects = np.unique(values[is_suspect]).tolist()
    is_ordinary = np.isfinite(values) & ~is_suspect
    others = np.sort(values[is_ordinary])
    if np.count_nonzero(np.diff(others)) < 2:  # the other values have at most two levels, as a flag or a step does
        return [value for value in suspects if _is_unmistakable(value, has_other_values=len(others) > 0)]
    return [value for value in suspects if _lies_far_from(value, others) or _is_jumped_to(values, value, is_ordinary)]


def _is_unmistakable(suspect: float, *, has_other_values: bool) -> bool:
    """Return whether a conventional marker is surely one, even in a column that has no spread to compare it with.

    It must be large. If it is positive, it must also be a run of nines, and the column must hold some ordinary value.
    """
    if suspect <= -_UNMISTAKABLE_MAGNITUDE:
        return True
    is_nines = f"{suspect:.10g}".startswith(("999", "9.9"))
    return has_other_values and suspect >= _UNMISTAKABLE_MAGNITUDE and is_nines


def _matches_conventional_marker(values: Floats) -> Flags:
    """Return, for each value, whether it equals a conventional marker. The smallest is −9; +9 is not one."""
    matches = values == -9
    large = np.flatnonzero(np.isfinite(values) & (np.abs(values) > 9))
    magnitudes = np.abs(values[large])
    # Each magnitude is compared with the first entry of the sorted table that is not clearly below it.
    candidates = np.searchsorted(_MAGNITUDES, magnitudes * (1 - _SINGLE_PRECISION)).clip(max=len(_MAGNITUDES) - 1)
    large_matches = np.abs(magnitudes / _MAGNITUDES[candidates] - 1) <= _SINGLE_PRECISION
    for fill in _LIBRARY_FILLS:
        large_matches |= np.abs(magnitudes / fill - 1) <= _THREE_DIGITS
    matches[large] |= large_matches
    return np.asarray(matches)


def _lies_far_from(value: float, others: Floats) -> bool:
    """Return whether a value lies far outside the range of the `others`, which must be sorted."""
    quantiles = np.quantile(others, [_TRIMMED_FRACTION, 0.1, 0.9, 1 - _TRIMMED_FRACTION])
    low, first_decile, last_decile, high = quantiles.tolist()
    if low <= value <= high:
        return False
    position = int(np.searchsorted(others, value))
    neighbours = others[max(position - 1, 0) : position + 1].tolist()
    distance = min(abs(value - neighbour) for neighbour in neighbours)
    tail_width = first_decile - low if value < low else high - last_decile
    value_range = (high - low) or float(others[-1] - others[0])
    # Rainfall and counts reach far above zero, but never below it. A negative marker need not be far by their range.
    has_wrong_sign = value < 0 <= others[0]
    return distance > _FAR_IN_TAIL_WIDTHS * tail_width and (has_wrong_sign or distance > _FAR_IN_RANGES * value_range)


def _is_jumped_to(values: Floats, value: float, is_ordinary: Flags) -> bool:
    """Return whether the series jumps to `value` repeatedly, and by far more than it ever moves otherwise.

    This finds a marker that lies within the range of a smooth series. is_ordinary: the samples that are surely data.
    """
    marked = np.flatnonzero(values == value)
    if len(marked) < _MIN_JUMPS:
        return False
    ordinary = np.flatnonzero(is_ordinary)
    jumps = np.abs(np.interp(marked, ordinary, values[ordinary]) - value)
    largest_ordinary_jump = np.abs(np.diff(values[ordinary])).max()
    return bool(np.median(jumps) > _FAR_IN_TAIL_WIDTHS * largest_ordinary_jump)
