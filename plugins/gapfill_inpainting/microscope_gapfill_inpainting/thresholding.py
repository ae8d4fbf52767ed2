"""The iterations. Both change only the missing samples, so the observed ones need no putting back."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from microscope_core.numerics import burg
from microscope_gapfill_inpainting.dictionaries import Dictionary, Floats, Indices

# Called with the series and the share of the iterations done; says whether it changed the series.
Constraint = Callable[[Floats, float], bool] | None

_STANDS_OUT = 20.0
# λ stops at this share of the quietest level, with few gaps and with many.
_FLOORS = (0.1, 0.3)
# The share of its way down, in logarithm, that λ goes in one iteration.
_FALL = 0.25
_SINGLE_PRECISION_RANGE = 1e-10


class _Directions:
    """Polak–Ribière's search directions. They start afresh by themselves when the gradient stops turning."""

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None

    def after(self, gradient: Floats) -> Floats:
        direction = gradient
        if self._last is not None:
            old, heading = self._last
            turn = float(gradient @ (gradient - old)) / (float(old @ old) or math.inf)
            direction = gradient + max(turn, 0.0) * heading
        self._last = gradient, direction
        return direction


def hard(series: Floats, missing: Indices, dictionary: Dictionary, iterations: int, constrain: Constraint) -> Floats:
    """The published rule: keep each coefficient above a threshold that falls from the largest as 1 − erf(2.8 i/I)."""
    largest = float(np.abs(dictionary.analyse(series)).max())
    for iteration in range(1, iterations + 1):
        coefficients = dictionary.analyse(series)
        coefficients *= np.abs(coefficients) > largest * math.erfc(2.8 * iteration / iterations)
        series[missing] = dictionary.synthesise(coefficients)[missing]
        if constrain:
            constrain(series, iteration / iterations)
    return series


def grouped(series: Floats, missing: Indices, dictionary: Dictionary, iterations: int, constrain: Constraint) -> Floats:
    """Shrink each coefficient by E/(E + λ), with E the mean square of its group, and λ falling to the lowest E.

    A coefficient that stands out of its group, such as a line, has an E of its own. Each step's length minimises
    the energy that the shrinkage removes. Judged one by one, noise coefficients cross the threshold by chance, and
    the fill adds noise of its own; judged in groups they do not.

    The steps are conjugate (Polak–Ribière), except under a constraint: plain steps clean the quiet frequencies
    and leave the constraint's work alone, where conjugate ones would undo it.
    """
    valid = np.ones(len(series), bool)
    valid[missing] = False
    # Given many gaps, the fill could cancel the quietest group outright, and signals with it, as λ followed it down.
    # The gap-free stretches show how quiet the noise really gets.
    share = float(np.clip(3 * len(missing) / len(series), *_FLOORS))
    floor = share * float(burg(series, valid, 64, budget=1 << 15).spectrum(2.0, 1024).density.min())
    exact, series = series, series.astype(np.float32)  # twice as fast, for as long as its range suffices
    coefficients = dictionary.analyse(series)
    counts = np.diff(dictionary.groups, append=len(coefficients))
    mean_square = threshold = float(coefficients @ coefficients) / len(coefficients)
    ceiling: Floats | float = math.inf
    spread, conjugate = np.zeros_like(series), _Directions()
    for iteration in range(1, iterations + 1):
        energy = coefficients * coefficients
        levels = (np.add.reduceat(np.minimum(energy, ceiling), dictionary.groups) / counts).astype(energy.dtype)
        # A group that is quiet by chance would be cancelled all the more, so none may lie below both neighbours.
        levels = ndimage.grey_closing(levels, (3,))
        lowest = max(float(levels.min()), floor, 1e-28 * mean_square)
        threshold *= min(lowest / threshold, 1.0) ** _FALL
        level = np.repeat(levels, counts)
        ceiling = _STANDS_OUT * level
        removed = threshold / (np.maximum(energy - ceiling, 0) + level + threshold)
        gradient = dictionary.synthesise(coefficients * removed)[missing]
        direction = gradient if constrain else conjugate.after(gradient)
        if not (largest := float(np.abs(direction).max())):
            break
        spread[missing] = direction = direction / largest
        change = dictionary.analyse(spread)
        length = float(gradient @ direction) / float((change * removed) @ change)
        series[missing] -= length * direction
        coefficients -= length * change
        outgrown = series.dtype == np.float32 and lowest < _SINGLE_PRECISION_RANGE * mean_square
        if outgrown:
            exact[missing] = series[missing]
            series, spread, conjugate = exact, spread.astype(float), _Directions()
        if (constrain and constrain(series, iteration / iterations)) or outgrown:
            coefficients = dictionary.analyse(series)
    return series
