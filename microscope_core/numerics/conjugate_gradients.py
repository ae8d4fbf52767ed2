"""Preconditioned conjugate gradients, on several right-hand sides at once."""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Floats

# The error that is left is the sum of all later gains. The next gain is about the residual's norm, and each is about
# half the one before, so the sum is twice the next, or a third of the last. The larger of the two is believed.
_NEXT_GAINS, _LAST_GAIN = 2, 0.3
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
) -> tuple[Floats, Floats, bool]:
    """Solve A x = b for each row b of `right_sides`, shape (r, m). Returns x, b − A x, and whether all converged.

    multiply(rows, error): rows @ A, which need only be good to that relative error.
    A row leaves the iteration as soon as it has converged.
    """
    solutions, residuals = np.zeros_like(right_sides), right_sides.copy()
    active, energy = np.arange(len(right_sides)), tolerance.energy.copy()
    residual, direction = right_sides, precondition(right_sides)
    norm = gain = _dot(residual, direction)
    for _ in range(most_steps):
        allowed = tolerance.absolute[active] + (tolerance.relative[active] + _ROUNDING) * np.abs(energy[active])
        going = (np.maximum(_NEXT_GAINS * norm, _LAST_GAIN * gain) > allowed) & (norm > 0)
        if not going.any():
            return solutions, residuals, bool(np.isfinite(norm).all())
        active, residual, direction, norm = active[going], residual[going], direction[going], norm[going]

        image = multiply(direction, np.min(allowed[going] / norm))
        length = norm / _dot(direction, image)
        solutions[active] += length[:, None] * direction
        residuals[active] = residual = residual - length[:, None] * image
        gain = length * norm
        energy[active] -= gain

        preconditioned = precondition(residual)
        norm, previous = _dot(residual, preconditioned), norm
        direction = preconditioned + (norm / previous)[:, None] * direction
    return solutions, residuals, False


def _dot(first: Floats, second: Floats) -> Floats:
    products: Floats = np.einsum("ij,ij->i", first, second)
    return products
