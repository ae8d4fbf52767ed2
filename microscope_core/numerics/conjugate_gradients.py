"""Preconditioned conjugate gradients, on several right-hand sides at once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats

# The error that is left is the sum of all later gains. The next gain is about the residual's norm, and each is about
# half the one before, so the sum is twice the next, or a third of the last. The larger of the two is believed.
_NEXT_GAINS, _LAST_GAIN = 2, 0.3
# Gains that fall by this factor in a step foretell the next one, and twice that is all that is left.
_FAST_FALL = 0.5
# The square of double precision, with room: no energy is known better than this share of itself.
_ROUNDING = 1e-28


@frozen(eq=False)
class Tolerance:
    """A row is solved when its error e has e A e < absolute + relative × energy. Each has shape (r,).

    energy: the quadratic form that is being minimised, at the first guess. It falls as the row is solved.
    """

    absolute: Floats
    relative: Floats
    energy: Floats


def conjugate_gradients(
    multiply: Callable[[Floats, float], Floats],
    precondition: Callable[[Floats], Floats],
    right_sides: Floats,
    tolerance: Tolerance,
    most_steps: int,
    *,
    trusting: bool = False,
) -> tuple[Floats, Floats, bool]:
    """Solve A x = b for each row b of `right_sides`, shape (r, m). Returns x, b − A x, and whether all converged.

    multiply(rows, error): rows @ A, which need only be good to that relative error.
    A row leaves the iteration as soon as it has converged.
    trusting: if the gains fall fast, believe them without a look at the last residual, which costs half a step.
    """
    solutions, residuals = np.zeros_like(right_sides), right_sides.copy()
    active, energy = np.arange(len(right_sides)), tolerance.energy.copy()
    residual, direction = right_sides, precondition(right_sides)
    norm = gain = _dot(residual, direction)
    for step in range(most_steps):
        allowed = tolerance.absolute[active] + (tolerance.relative[active] + _ROUNDING) * np.abs(energy[active])
        going = (np.maximum(_NEXT_GAINS * norm, _LAST_GAIN * gain) > allowed) & (norm > 0)
        if not going.any():
            return solutions, residuals, bool(np.isfinite(norm).all())
        active, residual, direction, norm, gain, allowed = _kept(
            going, active, residual, direction, norm, gain, allowed
        )

        image = multiply(direction, np.min(allowed / norm))
        length = norm / _dot(direction, image)
        residual = residual - length[:, None] * image
        for row, along, stride, left in zip(active, direction, length, residual, strict=True):
            solutions[row] += stride * along
            residuals[row] = left
        gain, earlier_gain = length * norm, gain
        energy[active] -= gain
        if trusting and step:
            going = (gain > _FAST_FALL * earlier_gain) | (gain**2 > _FAST_FALL * allowed * earlier_gain)
            if not going.any():
                return solutions, residuals, bool(np.isfinite(gain).all())
            active, residual, direction, norm, gain = _kept(going, active, residual, direction, norm, gain)

        preconditioned = precondition(residual)
        norm, previous = _dot(residual, preconditioned), norm
        direction = preconditioned + (norm / previous)[:, None] * direction
    return solutions, residuals, False


def _kept(going: Flags, *arrays: Any) -> Sequence[Any]:
    return arrays if going.all() else [array[going] for array in arrays]


def _dot(first: Floats, second: Floats) -> Floats:
    products: Floats = np.einsum("ij,ij->i", first, second)
    return products
