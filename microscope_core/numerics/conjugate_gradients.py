"""Preconditioned conjugate gradients, on several right-hand sides at once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from microscope_core.data.arrays import Flags, Floats

# The error that is left is the sum of all later gains, which fall roughly as a geometric series. Their ratio is taken
# from the last step, but within these bounds: one steep fall says nothing of the next, least of all the first.
_FALLS, _FIRST_FALL = (0.25, 0.9), 0.5
# Under this ratio, the next residual is not looked at, which saves half a step.
_FAST_FALL = 0.5
# The square of double precision, with room: no energy is known better than this share of itself.
_ROUNDING = 1e-28


def conjugate_gradients(
    multiply: Callable[[Floats, float], Floats],
    precondition: Callable[[Floats], Floats],
    right_sides: Floats,
    allowed: Callable[[Floats], Floats],
    most_steps: int,
) -> tuple[Floats, Floats, bool]:
    """Solve A x = b for each row b of `right_sides`, shape (r, m). Returns x, b − A x, and whether all converged.

    multiply(rows, error): rows @ A, which need only be good to that relative error.
    allowed(gained): the error e A e that each row may keep, given x A x so far. A row leaves once it is under that.
    """
    solutions, residuals = np.zeros_like(right_sides), right_sides.copy()
    active, gained = np.arange(len(right_sides)), np.zeros(len(right_sides))
    residual, direction = right_sides, precondition(right_sides)
    norm = gain = _dot(residual, direction)
    left = norm / (1 - _FAST_FALL)
    for step in range(most_steps):
        limit = (allowed(gained) + _ROUNDING * gained)[active]
        if not (going := (left > limit) & (norm > 0)).any():
            return solutions, residuals, bool(np.isfinite(norm).all())
        active, residual, direction, norm, gain, limit = _kept(going, active, residual, direction, norm, gain, limit)

        image = multiply(direction, np.min(limit / norm))
        length = norm / _dot(direction, image)
        residual = residual - length[:, None] * image
        for row, along, stride, remainder in zip(active, direction, length, residual, strict=True):
            solutions[row] += stride * along
            residuals[row] = remainder
        gain, fall = length * norm, length * norm / gain
        gained[active] += gain
        fall = fall.clip(_FIRST_FALL if step == 1 else _FALLS[0], _FALLS[1])
        left, limit = gain * fall / (1 - fall), allowed(gained)[active]
        if step:
            if not (going := (fall > _FAST_FALL) | (left > limit)).any():
                return solutions, residuals, bool(np.isfinite(gain).all())
            active, residual, direction, norm, gain, left = _kept(going, active, residual, direction, norm, gain, left)

        preconditioned = precondition(residual)
        norm, previous = _dot(residual, preconditioned), norm
        direction = preconditioned + (norm / previous)[:, None] * direction
        left = np.maximum(left if step else gain * _FALLS[0], norm / (1 - _FAST_FALL))
    return solutions, residuals, False


def _kept(going: Flags, *arrays: Any) -> Sequence[Any]:
    return arrays if going.all() else [array[going] for array in arrays]


def _dot(first: Floats, second: Floats) -> Floats:
    products: Floats = np.einsum("ij,ij->i", first, second)
    return products
