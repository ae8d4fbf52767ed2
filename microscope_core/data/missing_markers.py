"""Numbers that archives write where a value is missing."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Flags, Floats

_NINES = [(10**digits - 1) / 10**decimals for digits in range(2, 13) for decimals in range(digits)]
_NINES_WITH_EXPONENT = [(10**digits - 1) * 10.0**zeros for digits in range(2, 6) for zeros in range(1, 36)]
_INTEGER_LIMITS = [2.0**bits - less for bits in (7, 8, 15, 16, 23, 24, 31, 32, 63, 64) for less in (0, 1)]
_POWERS_OF_TEN = [10.0**power for power in range(6, 39)]
# Well logs (LAS), magnetic observatories (IAGA), weather services and data loggers.
_OF_ARCHIVES = [999.25, 9999.25, 888.0, 8888.0, 88888.0, 88888.8, 7777.0, 6999.0, 7999.0]
_MAGNITUDES = np.unique([*_NINES, *_NINES_WITH_EXPONENT, *_INTEGER_LIMITS, *_POWERS_OF_TEN, *_OF_ARCHIVES])
# NetCDF's default fill, Surfer's blank, and the largest floats. They are often printed to three digits.
_LIBRARY_FILLS = (9.96921e36, 1.70141e38, 3.40282e38, 1.797e308)
_SINGLE_PRECISION = 1.2e-7
_THREE_DIGITS = 2e-3

# The range of the other values is taken without this share at each end, so that a spike does not stretch it.
_TRIMMED = 0.005
# Far is this many widths of the outer tenth of the others, and this share of their range. For Gaussian noise both
# come to about 6σ from the mean.
_FAR_IN_TAILS, _FAR_IN_RANGES = 2.0, 0.4
# Among flags and steps, which have no spread, only a marker as large as this is taken for one.
_UNMISTAKABLE = 999.0


@frozen
class Markers:
    """What stands for a gap, besides NaN. conventional: also the usual markers, where they lie far from the rest."""

    values: tuple[float, ...] = ()
    words: tuple[str, ...] = ()
    conventional: bool = True

    def for_regressors(self) -> "Markers":
        """A series may mark its gaps by 0 or −1, but in a design built by hand those are the commonest values."""
        return evolve(self, values=tuple(value for value in self.values if abs(value) > 1))


def markers_from(written: Sequence[str]) -> Markers:
    """From the values of --missing."""
    values, words = [], []
    for word in (item.strip().lower() for item in written):
        try:
            values.append(float(word.replace("−", "-").replace(",", ".")))
        except ValueError:
            words.append(word)
    return Markers(tuple(values), tuple(words), conventional="none" not in words)


def without_markers(values: Floats, markers: Markers, name: str) -> tuple[Floats, tuple[str, ...]]:
    """The values with NaN for each marker, and a notice of those that were not asked for."""
    for marker in markers.values:
        tolerance = 0 if marker.is_integer() and abs(marker) < 2**24 else _SINGLE_PRECISION * abs(marker)
        marked = (marker - tolerance <= values) & (values <= marker + tolerance)
        values = np.where(marked, np.nan, values) if marked.any() else values
    notices = []
    for marker in _conventional_markers(values) if markers.conventional else ():
        marked = values == marker
        values = np.where(marked, np.nan, values)
        notices.append(
            f"{name} is {marker:.10g} in {np.count_nonzero(marked)} samples, far from its other values. That is a "
            "usual mark of a missing value, so they count as gaps. To keep them, give --missing none "
            "(missing=False in Python)."
        )
    return values, tuple(notices)


def _conventional_markers(values: Floats) -> list[float]:
    if np.fmin.reduce(values, initial=0) > -9 and np.fmax.reduce(values, initial=0) <= 9:
        return []
    suspect = _looks_like_a_marker(values)
    if not suspect.any():
        return []
    ordinary = np.isfinite(values) & ~suspect
    others, suspects = np.sort(values[ordinary]), np.unique(values[suspect]).tolist()
    if np.count_nonzero(np.diff(others)) < 2:
        return [value for value in suspects if value <= -_UNMISTAKABLE or (len(others) and _is_nines(value))]
    return [value for value in suspects if _lies_apart(value, others) or _interrupts(values, value, ordinary)]


def _is_nines(value: float) -> bool:
    return value >= _UNMISTAKABLE and f"{value:.10g}".startswith(("999", "9.9"))


def _looks_like_a_marker(values: Floats) -> Flags:
    suspect = values == -9
    large = np.flatnonzero(np.isfinite(values) & (np.abs(values) > 9))
    sizes = np.abs(values[large])
    above = np.searchsorted(_MAGNITUDES, sizes * (1 - _SINGLE_PRECISION)).clip(max=len(_MAGNITUDES) - 1)
    matches = np.abs(sizes / _MAGNITUDES[above] - 1) <= _SINGLE_PRECISION
    for fill in _LIBRARY_FILLS:
        matches |= np.abs(sizes / fill - 1) <= _THREE_DIGITS
    suspect[large] |= matches
    return np.asarray(suspect)


def _lies_apart(value: float, others: Floats) -> bool:
    """`others` are sorted."""
    low, lower_tenth, upper_tenth, high = np.quantile(others, [_TRIMMED, 0.1, 0.9, 1 - _TRIMMED]).tolist()
    if low <= value <= high:
        return False
    place = int(np.searchsorted(others, value))
    distance = min(abs(value - other) for other in others[max(place - 1, 0) : place + 1].tolist())
    tail = lower_tenth - low if value < low else high - upper_tenth
    # Rainfall and counts reach far above zero, but never below it.
    wrong_sign = value < 0 <= others[0]
    spread = (high - low) or float(others[-1] - others[0])
    return distance > _FAR_IN_TAILS * tail and (wrong_sign or distance > _FAR_IN_RANGES * spread)


def _interrupts(values: Floats, value: float, ordinary: Flags) -> bool:
    """Whether the series jumps to it, again and again, by far more than it ever moves otherwise."""
    marked, places = np.flatnonzero(values == value), np.flatnonzero(ordinary)
    if len(marked) < 3:
        return False
    jumps = np.abs(np.interp(marked, places, values[places]) - value)
    return bool(np.median(jumps) > _FAR_IN_TAILS * np.abs(np.diff(values[places])).max())
