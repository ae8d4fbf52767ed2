"""A quick and robust regression for strong, slow signals in a series with gaps, glitches and coloured noise.

It is far less efficient than generalised least squares, but costs little more than reading the series. The steps are:

1. Average the series and every regressor alike over the valid samples in overlapping Hann windows. That removes the
   steep high-frequency noise without aliasing it, and leaves the linear model exact.
2. Take first differences of the averages, which removes the bias and whitens a random walk.
3. Solve by iteratively reweighted least squares with Huber's weights (Huber 1964). A window that holds a glitch or
   the edge of a gap then counts for little.

The errors come from the scatter of the differences. They are too large if the noise is white and a window is short
beside the signal's period. `session/known_signals.py` uses it to measure signals whose size mechanics fixes.
"""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Flags, Floats

# A window is used if its valid samples carry at least this fraction of its weight.
_LEAST_WEIGHT = 0.25
# Huber's constant, in standard deviations, for 95 % efficiency in Gaussian noise.
_HUBER = 1.345
# The median of |x| for a standard normal x. A median absolute deviation over this is a robust estimate of σ.
NORMAL_MAD = 0.6745
# The coefficients move by a small fraction of their errors after this many iterations.
_ITERATIONS = 8
# With fewer degrees of freedom than this, the scatter is too uncertain to give an error.
_FEWEST_DOF = 12
# Nuisance regressors, scaled to unit length, count as dependent below this singular value.
_DEPENDENT = 1e-8


@frozen(eq=False)
class BlockEstimate:
    """The result of `robust_regression`.

    values: the wanted coefficients, shape (k,).
    sigmas: their standard errors, shape (k,).
    """

    values: Floats
    sigmas: Floats


def differenced_means(rows: Sequence[Floats], valid: Flags, hop: int) -> Floats:
    """Return the first differences of each row's means in Hann windows of 2 × `hop` samples, shape (rows, m).

    Successive windows overlap by half. Differences that involve a window with too few valid samples are dropped.
    """
    count = len(valid) // hop
    rising = np.sin(np.pi / 2 * (np.arange(hop) + 0.5) / hop) ** 2
    halves = np.column_stack([rising, 1 - rising])

    def window_sums(values: Floats) -> Floats:
        """Return the Hann-weighted sum of `values` in each window, shape (count − 1,)."""
        parts = values[: count * hop].reshape(count, hop) @ halves
        sums: Floats = parts[:-1, 0] + parts[1:, 1]
        return sums

    weights = window_sums(valid.astype(float))
    usable = weights > _LEAST_WEIGHT * hop
    means = np.array([window_sums(row * valid) for row in rows]) / np.where(usable, weights, 1.0)
    differences: Floats = np.diff(means, axis=1)[:, usable[1:] & usable[:-1]]
    return differences


def robust_regression(target: Floats, wanted: Floats, nuisance: Floats) -> BlockEstimate | None:
    """Regress `target`, shape (m,), on the rows of `wanted`, shape (k, m), and those of `nuisance`, shape (j, m).

    The nuisance rows may be zero or depend on one another. Returns None if the data cannot determine the k values.
    """
    nuisance = _orthonormal_rows(nuisance)
    lengths = np.linalg.norm(wanted, axis=1)
    if not lengths.all() or len(target) < len(wanted) + len(nuisance) + _FEWEST_DOF:
        return None
    design = np.vstack([wanted / lengths[:, None], nuisance]).T
    if np.linalg.cond(design) > 1 / _DEPENDENT:
        return None
    weights = np.ones(len(target))
    for _ in range(_ITERATIONS):
        normal = design.T * weights @ design
        coefficients = np.linalg.solve(normal, design.T @ (weights * target))
        residuals = np.abs(target - design @ coefficients)
        scatter = float(np.median(residuals)) / NORMAL_MAD
        if scatter == 0:
            return None
        weights = _HUBER * scatter / np.maximum(residuals, _HUBER * scatter)
    # Huber's asymptotic variance: that of the clipped residuals, over the squared fraction that is not clipped.
    variance = np.sum((weights * residuals) ** 2) / (len(target) - design.shape[1]) / np.mean(weights == 1) ** 2
    sigmas = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    return BlockEstimate(coefficients[: len(wanted)] / lengths, sigmas[: len(wanted)] / lengths)


def _orthonormal_rows(rows: Floats) -> Floats:
    """Return an orthonormal basis of the span of `rows`, shape (rank, m). Zero and dependent rows add nothing to it."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return rows[:0]
    _, singular_values, directions = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None], full_matrices=False)
    independent: Floats = directions[singular_values > _DEPENDENT]
    return independent
