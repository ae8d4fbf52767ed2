"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), on several right-hand sides at once.

The method solves A x = b for a symmetric positive definite A, given a preconditioner M that approximates A. With the
residual r = b − A x, the search direction p and ρ = rᵀM⁻¹r, one step is:

    α = ρ / pᵀAp,    x ← x + α p,    r ← r − α A p,    p ← M⁻¹r + (ρ_new / ρ) p

The stopping rule is on the energy eᵀAe of the error e in x, because that is a χ² in the two solvers that call this
(`gaps.py` and `observed.py`). Each step lowers the error's energy by exactly α ρ, called its decrement here. So the
error that remains is the sum of all later decrements, and it is estimated in two ways:

1. From the last two decrements, by assuming that the later ones fall as a geometric series of the same ratio.
2. From ρ, which would equal the error's energy if the preconditioner were exact.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from microscope_core.data.arrays import Flags, Floats

# The ratio of successive decrements is taken to be at least this: one steep fall says nothing of the next.
_MIN_RATIO = 0.25
# The first ratio that can be measured is the least reliable, so it is taken to be at least this.
_MIN_FIRST_RATIO = 0.5
# The ratio is taken to be at most this, so that the geometric series has a finite sum even if a decrement has grown.
_MAX_RATIO = 0.9
# Up to this ratio convergence counts as fast, and the first estimate alone can end a solve. That saves applying the
# preconditioner, which is half a step. The second estimate takes ρ as the first term of a series with this ratio.
_FAST_RATIO = 0.5
# No energy is known to better than this fraction of itself. It is the square of double precision, with a margin.
_ROUNDING = 1e-28


def conjugate_gradients(
    multiply: Callable[[Floats, float], Floats],
    precondition: Callable[[Floats], Floats],
    right_sides: Floats,
    tolerance: Callable[[Floats], Floats],
    max_steps: int,
) -> tuple[Floats, Floats, bool]:
    """Solve A x = b for each row b of `right_sides`, shape (r, m), starting from x = 0.

    multiply(rows, error): returns rows @ A. The product's energy need only be good to the relative `error`.
    precondition(rows): returns rows @ M⁻¹.
    tolerance(energies): given xᵀAx of every row so far, shape (r,), returns the error eᵀAe that each row may have.
        A row takes no further steps once its estimated error is below that.

    Returns the solutions x and the residuals b − A x, both of shape (r, m), and whether every row converged within
    `max_steps`.
    """
    # These three have an entry for every row. The arrays after them have one only for the `active`, unconverged rows.
    solutions = np.zeros_like(right_sides)
    residuals = right_sides.copy()
    energies = np.zeros(len(right_sides))

    active = np.arange(len(right_sides))
    residual = right_sides
    direction = precondition(right_sides)
    rho = decrement = _row_dots(residual, direction)
    error = rho / (1 - _FAST_RATIO)
    for step in range(max_steps):
        limit = (tolerance(energies) + _ROUNDING * energies)[active]
        unconverged = (error > limit) & (rho > 0)
        if not unconverged.any():
            return solutions, residuals, bool(np.isfinite(rho).all())
        active, residual, direction, rho, decrement, limit = _select_rows(
            unconverged, active, residual, direction, rho, decrement, limit
        )

        product = multiply(direction, np.min(limit / rho))
        alpha = rho / _row_dots(direction, product)
        residual = residual - alpha[:, None] * product
        for index, row in enumerate(active):
            solutions[row] += alpha[index] * direction[index]
            residuals[row] = residual[index]

        previous_decrement = decrement
        decrement = alpha * rho
        energies[active] += decrement
        if step == 0:  # one decrement gives no ratio yet
            error = decrement * _MIN_RATIO
        else:
            min_ratio = _MIN_FIRST_RATIO if step == 1 else _MIN_RATIO
            ratio = (decrement / previous_decrement).clip(min_ratio, _MAX_RATIO)
            error = decrement * ratio / (1 - ratio)
            unconverged = (ratio > _FAST_RATIO) | (error > tolerance(energies)[active])
            if not unconverged.any():
                return solutions, residuals, bool(np.isfinite(decrement).all())
            active, residual, direction, rho, decrement, error = _select_rows(
                unconverged, active, residual, direction, rho, decrement, error
            )

        preconditioned = precondition(residual)
        previous_rho = rho
        rho = _row_dots(residual, preconditioned)
        direction = preconditioned + (rho / previous_rho)[:, None] * direction
        error = np.maximum(error, rho / (1 - _FAST_RATIO))
    return solutions, residuals, False


def _select_rows(selected: Flags, *arrays: Any) -> Sequence[Any]:
    """Return the `selected` rows of each array. If all rows are selected, nothing is copied."""
    if selected.all():
        return arrays
    return [array[selected] for array in arrays]


def _row_dots(first: Floats, second: Floats) -> Floats:
    """Return the dot product of each row of `first` with the same row of `second`, shape (r,)."""
    products: Floats = np.einsum("ij,ij->i", first, second)
    return products
