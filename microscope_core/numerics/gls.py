"""Generalised least squares. Every noise has a solver that can weigh a series; the rest is done here, once."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from attrs import frozen
from scipy import linalg

from microscope_core.data.arrays import Flags, Floats
from microscope_core.errors import AnalysisError

# Regressors are solved more finely if the solver's error could be this share of their weakest combination, down to
# the square root of double precision.
_WEAK_ERROR, _WEAKEST = 10, 1e-8
_COLUMNS_AT_ONCE = 1 << 14

# One for all the rows, or one for each.
Bound = float | Floats


@frozen(eq=False)
class Solution:
    """Generalised least squares on the observed samples.

    coefficients, covariance: (A_oᵀ C_oo⁻¹ A_o)⁻¹ A_oᵀ C_oo⁻¹ y_o, shape (k,), and (A_oᵀ C_oo⁻¹ A_o)⁻¹, shape (k, k).
    chi2: r_oᵀ C_oo⁻¹ r_o of the residual.

    A is the design, C the noise's covariance, and o marks the observed samples. The mean of four observed samples
    in unit white noise has variance 1/4:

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
    """From the products under C_oo⁻¹ of the regressors and, last, the series."""
    norms = np.sqrt(np.abs(np.diag(gram)[:-1]))
    try:
        factor = linalg.cho_factor(gram[:-1, :-1] / np.outer(norms, norms))
    except (linalg.LinAlgError, ValueError) as error:
        if not converged:
            raise AnalysisError("The solver did not converge on these gaps. Filter or decimate the series.") from error
        raise AnalysisError(
            "Weighted by this noise spectrum, the regressors are collinear. Remove one, or filter the series."
        ) from error
    covariance = linalg.cho_solve(factor, np.eye(len(norms))) / np.outer(norms, norms)
    coefficients = covariance @ gram[:-1, -1]
    return Solution(coefficients, covariance, float(gram[-1, -1] - coefficients @ gram[:-1, -1]), converged)


class Solver(ABC):
    """Applies C_oo⁻¹ to rows of length `size`, of which the `valid` samples, shape (n,), are observed.

    converged: no solve has failed.
    """

    _iterative: ClassVar[bool] = True  # its products are only as good as the tolerance that is asked for
    valid: Flags
    converged: bool

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def products(self, rows: Floats, absolute: Bound, relative: Bound) -> tuple[Floats, bool]:
        """rows C_oo⁻¹ rowsᵀ, and whether each row's error is under absolute + relative × its own product.

        The solver may put the conditional mean in the rows' missing samples. Their values there are a first guess.
        """

    @abstractmethod
    def weigh(self, rows: Floats, error: float = 0.0) -> Floats:
        """C_oo⁻¹ rows, of rows that have been through `products`. It may have this relative error in energy."""

    def pad(self, *blocks: Floats) -> Floats:
        """Stack series of shape (n,) or (r, n) into new rows of the solver's length."""
        rows = [row for block in blocks for row in np.atleast_2d(block)]
        padded = np.zeros((len(rows), self.size))
        for target, row in zip(padded, rows, strict=True):
            target[: len(row)] = row
        return padded

    def regress(self, rows: Floats, *, absolute: float = 1.0, relative: float = 3e-4) -> Solution:
        """Exact GLS of rows[-1] on the other rows, shape (k + 1, size), by filling them all.

        In place: the regressors come back filled, and the last row as the filled residual. The error of a
        coefficient is at most √(absolute × relative) σ, and the covariance's is `relative`.
        """
        last = np.arange(len(rows)) == len(rows) - 1
        gram, converged = self.products(rows, absolute * last, relative * ~last)
        # A rough solve is one of several, which each improve the weak combinations.
        slack = _WEAK_ERROR * max(1.0, 200 * relative) * weakest(gram[:-1, :-1])
        if slack < 1:
            gram, converged = self.products(rows, absolute * last, relative * max(slack / 10, _WEAKEST) * ~last)
        solution = solve_normal(gram, converged)
        rows[-1] -= solution.coefficients @ rows[:-1]
        return solution

    def weights(self, rows: Floats, solution: Solution) -> Floats:
        """∂coefficients/∂y, shape (k, size), from the rows that `regress` has filled."""
        images = self.weigh(rows[:-1], weight_error(solution))
        for part in np.array_split(images, max(1, self.size // _COLUMNS_AT_ONCE), axis=1):  # in place, to save memory
            part[:] = solution.covariance @ part
        return images


def weight_error(solution: Solution) -> float:
    """The share of their energy that weighted regressors may be off by, before they are mixed into weights."""
    return 1e-6 * weakest(solution.covariance) ** 2


def weakest(matrix: Floats) -> float:
    """The least eigenvalue of its correlations."""
    norms = np.sqrt(np.abs(np.diag(matrix)))
    return float(np.linalg.eigvalsh(matrix / np.outer(norms, norms))[0])
