"""Generalised least squares (GLS) by the normal equations. Every noise model shares this one implementation.

With A the design, y the series, C the noise's covariance and o the observed samples,

    coefficients = (A_oᵀ C_oo⁻¹ A_o)⁻¹ A_oᵀ C_oo⁻¹ y_o,    covariance = (A_oᵀ C_oo⁻¹ A_o)⁻¹

The regressors and then the series are stacked as the rows of one array. Both formulas need only the rows' Gram matrix,
rows C_oo⁻¹ rowsᵀ. A subclass of `Solver` supplies that matrix for its own kind of noise: by conjugate gradients in
`gaps.py` and `observed.py`, or by a Kalman filter in `state_space.py`. The rest is done here.

The energy of a row x means xᵀ C_oo⁻¹ x, which for noise is its χ². All tolerances are on the energy of a row's error.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from attrs import frozen
from scipy import linalg

from microscope_core.data.arrays import Flags, Floats
from microscope_core.errors import AnalysisError

# Nearly collinear regressors magnify the solver's error. They are solved again, more finely, if the least eigenvalue
# of their correlation matrix is below the inverse of this number.
_MAX_ERROR_MAGNIFICATION = 10
# That second solve multiplies the tolerance by no less than this, the square root of double precision.
_MIN_TOLERANCE_FACTOR = 1e-8
# The weights are computed for about this many samples at a time, so that the temporary array stays small.
_SAMPLES_PER_CHUNK = 1 << 14

# A tolerance: one number for all the rows, or an array with one for each row.
Bound = float | Floats


@frozen(eq=False)
class Solution:
    """The result of generalised least squares on the observed samples.

    A is the design, y the series, C the noise's covariance, and o marks the observed samples.

    coefficients: (A_oᵀ C_oo⁻¹ A_o)⁻¹ A_oᵀ C_oo⁻¹ y_o, shape (k,).
    covariance: the coefficients' covariance (A_oᵀ C_oo⁻¹ A_o)⁻¹, shape (k, k).
    chi2: r_oᵀ C_oo⁻¹ r_o, where r is the residual.
    converged: whether the solver reached its tolerance.

    The mean of four observed samples in unit white noise has variance 1/4:

    >>> import numpy as np
    >>> from microscope_core.numerics import Circulant, GapSolver
    >>> y = np.array([1.0, 2.0, 0.0, 4.0, 5.0])
    >>> solver = GapSolver(Circulant(np.ones(5), size=8), valid=y != 0)
    >>> solution = solver.regress(solver.pad(np.ones(5), y))
    >>> solution.coefficients.round(3).tolist(), solution.covariance.round(3).tolist(), round(solution.chi2, 3)
    ([3.0], [[0.25]], 10.0)
    """

    coefficients: Floats
    covariance: Floats
    chi2: float
    converged: bool


def solve_normal(gram: Floats, converged: bool = True) -> Solution:
    """Solve the normal equations by Cholesky factorisation. Raise AnalysisError if they are singular.

    gram: rows C_oo⁻¹ rowsᵀ, shape (k + 1, k + 1), where the rows are the k regressors and then the series.
    converged: whether the solver that computed `gram` reached its tolerance.
    """
    normal_matrix = gram[:-1, :-1]
    projections = gram[:-1, -1]
    norms = np.sqrt(np.abs(np.diag(normal_matrix)))
    scales = np.outer(norms, norms)
    try:
        factor = linalg.cho_factor(normal_matrix / scales)
    except (linalg.LinAlgError, ValueError) as error:
        if not converged:
            raise AnalysisError("The solver did not converge on these gaps. Filter or decimate the series.") from error
        raise AnalysisError(
            "Weighted by this noise spectrum, the regressors are collinear. Remove one, or filter the series."
        ) from error
    covariance = linalg.cho_solve(factor, np.eye(len(norms))) / scales
    coefficients = covariance @ projections
    chi2 = float(gram[-1, -1] - coefficients @ projections)
    return Solution(coefficients, covariance, chi2, converged)


class Solver(ABC):
    """Applies C_oo⁻¹, the inverse covariance of a series' observed samples. A subclass defines the abstract methods.

    valid: which of the series' n samples are observed, shape (n,).
    converged: true until a solve fails to reach its tolerance.
    """

    # An iterative solver's products are only as good as the tolerance that is asked for. A direct solver's are exact.
    _iterative: ClassVar[bool] = True
    valid: Flags
    converged: bool

    @property
    @abstractmethod
    def size(self) -> int:
        """Return the length of the rows that the solver works on: the series' n samples, and any padding after them."""

    @abstractmethod
    def products(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        """Return the Gram matrix rows C_oo⁻¹ rowsᵀ of `rows`, shape (r, size), and whether the solve converged.

        It has converged if the energy of each row's error is under absolute + relative × that row's own energy. The
        solver may take the values in the rows' missing samples as a first guess, and may overwrite them with their
        conditional mean.
        """

    @abstractmethod
    def weigh(self, rows: Floats, error: float = 0.0) -> Floats:
        """Return C_oo⁻¹ applied to each row, shape (r, size). The rows must have been through `products`.

        error: the relative error in energy that the result may have.
        """

    def pad(self, *blocks: Floats) -> Floats:
        """Stack series of shape (n,) or (r, n) as the rows of a new array, padded with zeros to the solver's `size`."""
        rows = [row for block in blocks for row in np.atleast_2d(block)]
        padded = np.zeros((len(rows), self.size))
        for target, row in zip(padded, rows, strict=True):
            target[: len(row)] = row
        return padded

    def regress(self, rows: Floats, *, absolute: float = 1.0, relative: float = 3e-4) -> Solution:
        """Return the GLS fit of the last of `rows`, shape (k + 1, size), on the other k rows.

        The rows are changed in place: the last becomes the residual, and a solver that fills gaps fills them all.

        absolute: the error that the solver may leave in the last row, in units of χ².
        relative: the error that it may leave in each regressor, as a fraction of the regressor's energy.

        The error of a coefficient is then at most √(absolute × relative) σ, and the covariance's is `relative`.
        """
        is_series = np.arange(len(rows)) == len(rows) - 1
        absolute_by_row = np.where(is_series, absolute, 0.0)
        gram, converged = self.products(rows, absolute_by_row, np.where(is_series, 0.0, relative))
        # A loose tolerance marks one of several successive solves. Each of them improves the nearly collinear
        # combinations of regressors, so such a solve is repeated less readily.
        leniency = max(1.0, 200 * relative)
        margin = _MAX_ERROR_MAGNIFICATION * leniency * least_scaled_eigenvalue(gram[:-1, :-1])
        if margin < 1:
            finer = relative * max(margin / 10, _MIN_TOLERANCE_FACTOR)
            gram, converged = self.products(rows, absolute_by_row, np.where(is_series, 0.0, finer))
        solution = solve_normal(gram, converged)
        rows[-1] -= solution.coefficients @ rows[:-1]
        return solution

    def weights(self, rows: Floats, solution: Solution) -> Floats:
        """Return ∂coefficients/∂y = covariance Aᵀ C_oo⁻¹, shape (k, size), from the rows and result of `regress`."""
        weights = self.weigh(rows[:-1], weighting_tolerance(solution))
        chunks = max(1, self.size // _SAMPLES_PER_CHUNK)
        for chunk in np.array_split(weights, chunks, axis=1):
            chunk[:] = solution.covariance @ chunk  # in place, to save memory
        return weights


def weighting_tolerance(solution: Solution) -> float:
    """Return the relative error in energy that C_oo⁻¹A may have, if the fit's weights are to be made from it.

    Multiplying by the covariance magnifies that error where the regressors are nearly collinear.
    """
    return 1e-6 * least_scaled_eigenvalue(solution.covariance) ** 2


def least_scaled_eigenvalue(matrix: Floats) -> float:
    """Return the least eigenvalue of a Gram or covariance `matrix`, after scaling it to a unit diagonal.

    The result is 1 for orthogonal regressors, and falls to 0 as they become collinear.
    """
    norms = np.sqrt(np.abs(np.diag(matrix)))
    return float(np.linalg.eigvalsh(matrix / np.outer(norms, norms))[0])
