"""Solving (I + λK) x = b for many values of λ, by one Householder reduction of the symmetric matrix K.

The reduction gives K = Q T Qᵀ, with Q orthogonal and T tridiagonal. Each I + λT is tridiagonal too, so its solution and
its determinant cost only O(n). That is three times quicker than an eigendecomposition of K, which would serve as well.
"""

from typing import Self

import numpy as np
from attrs import frozen
from scipy import linalg
from scipy.linalg import lapack

from microscope_core.data.arrays import Floats

# LAPACK works in blocks of columns if its workspace has this many entries for each row of the matrix.
_WORKSPACE_PER_ROW = 64


@frozen(eq=False)
class Tridiagonalised:
    """A positive semi-definite matrix K of order n, as Q T Qᵀ.

    reflectors, scales: Q, as LAPACK's n − 1 Householder reflections. They act on all components but the first.
    diagonal, off_diagonal: T, shapes (n,) and (n − 1,).
    """

    reflectors: Floats
    scales: Floats
    diagonal: Floats
    off_diagonal: Floats

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        """Return the reduction of `matrix`, shape (n, n)."""
        packed, diagonal, off_diagonal, scales, _ = lapack.dsytrd(matrix.T, 1, _WORKSPACE_PER_ROW * len(matrix))
        return cls(np.asfortranarray(packed[1:, :-1]), scales, diagonal, off_diagonal)

    @property
    def largest_eigenvalue(self) -> float:
        """Return the largest eigenvalue of K."""
        last = len(self.diagonal) - 1
        return float(linalg.eigvalsh_tridiagonal(self.diagonal, self.off_diagonal, "i", (last, last))[0])

    def solve_shifted(self, factors: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Return rows @ (I + λK)⁻¹, shape (m, r, n), and ln det(I + λK), shape (m,), for each of the m `factors` λ ≥ 0.

        rows: the right-hand sides, shape (r, n).
        """
        order = len(self.diagonal)
        # The m systems are laid end to end as one, with zeros between them, so that a single call solves them all.
        diagonal = 1 + np.outer(factors, self.diagonal).ravel()
        off_diagonal = np.outer(factors, np.r_[self.off_diagonal, 0.0]).ravel()[:-1]
        right_sides = np.tile(self._rotate(rows, "T"), len(factors))
        pivots, _, solutions, failed = lapack.dptsv(diagonal, off_diagonal, right_sides.T)
        if failed:
            raise linalg.LinAlgError("The matrix is not positive semi-definite.")
        rotated_back = self._rotate(solutions.T.reshape(-1, order), "N").reshape(len(rows), len(factors), order)
        return rotated_back.swapaxes(0, 1), np.log(pivots).reshape(-1, order).sum(axis=1)

    def _rotate(self, rows: Floats, transpose: str) -> Floats:
        """Return Qᵀ applied to each row if `transpose` is "T", and Q applied to each if it is "N"."""
        workspace = _WORKSPACE_PER_ROW * (len(rows) + _WORKSPACE_PER_ROW + 1)
        rest = lapack.dormqr("L", transpose, self.reflectors, self.scales, rows[:, 1:].T, workspace)[0]
        return np.column_stack([rows[:, 0], rest.T])
