"""Solving L Lᵀ x = b, given the Cholesky factor L of a banded matrix, for one right-hand side or for many.

L is held in LAPACK's lower band storage: an array of shape (width, n) in Fortran order, whose entry (d, j) is
L[j + d, j].

A single right-hand side is solved by BLAS's `tbsv`, whose speed is that of reading L from memory. Several are solved
together, so that L is read only once. For that, L is cut into square blocks of order width − 1. Only two blocks in each
column of blocks are not zero, and both are triangular:

    ⎡ D₀       ⎤    Each D is lower triangular, and each U is upper triangular. The forward solve is
    ⎢ U₀ D₁    ⎥    yᵢ = Dᵢ⁻¹ (bᵢ − Uᵢ₋₁ yᵢ₋₁), and the backward solve is xᵢ = Dᵢ⁻ᵀ (yᵢ − Uᵢᵀ xᵢ₊₁).
    ⎣    U₁ D₂ ⎦

In band storage each of these blocks is a contiguous array, provided that its other triangle is never read. So BLAS's
routines for triangular matrices can work on them without a copy. LAPACK's blocked banded factorisation does the same.
"""

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import linalg

from microscope_core.data.arrays import Floats

# This many right-hand sides or more are solved together. For fewer, the blocks were measured to be no faster.
_MIN_ROWS_FOR_BLOCKS = 8
# Blocks of a smaller order than this cost more in Python's calls than they save.
_MIN_BLOCK_ORDER = 64
# A factor below this many bytes is also stored in reverse order, which trades memory for speed.
_MAX_MIRRORED_BYTES = 250_000_000


@frozen(eq=False, slots=False)
class BandedCholesky:
    """The Cholesky factor L of a banded matrix of order n.

    factor: L in lower band storage, shape (width, n), in Fortran order and in single or double precision.
    """

    factor: Floats

    def solve(self, rows: Floats) -> Floats:
        """Return rows @ (L Lᵀ)⁻¹, shape (r, n). The `rows` must have the factor's type, and may be overwritten."""
        if len(rows) >= _MIN_ROWS_FOR_BLOCKS and len(self.factor) > _MIN_BLOCK_ORDER:
            return self._solve_in_blocks(rows)
        for row in rows:
            row[:] = self._solve_one(row)
        return rows

    def _solve_one(self, vector: Floats) -> Floats:
        """Return (L Lᵀ)⁻¹ applied to one `vector`, which may be overwritten."""
        (tbsv,) = linalg.get_blas_funcs(("tbsv",), (self.factor,))
        subdiagonals = len(self.factor) - 1
        vector = tbsv(subdiagonals, self.factor, vector, lower=True, overwrite_x=True)
        if self.factor.nbytes >= _MAX_MIRRORED_BYTES:
            return np.asarray(tbsv(subdiagonals, self.factor, vector, lower=True, trans=1, overwrite_x=True))
        return np.asarray(tbsv(subdiagonals, self._mirrored, vector[::-1], trans=1)[::-1])

    @cached_property
    def _mirrored(self) -> Floats:
        """Return the factor in reverse order, for the backward solve. Memory is read twice as fast forwards."""
        return np.asfortranarray(self.factor[::-1, ::-1])

    def _solve_in_blocks(self, rows: Floats) -> Floats:
        """Return rows @ (L Lᵀ)⁻¹, by the two recursions in this module's docstring, transposed to act on rows."""
        trsm, trmm = linalg.get_blas_funcs(("trsm", "trmm"), (self.factor,))
        diagonal, below = self._blocks
        order = len(self.factor) - 1
        unknowns = rows.shape[1]
        padded = np.zeros((len(rows), order * len(diagonal)), rows.dtype, order="F")
        padded[:, :unknowns] = rows
        parts = np.hsplit(padded, len(diagonal))
        for index, part in enumerate(parts):
            if index > 0:
                part -= trmm(1.0, below[index - 1], parts[index - 1], side=1, trans_a=1)
            part[:] = trsm(1.0, diagonal[index], part, side=1, lower=1, trans_a=1)
        # Band storage holds arbitrary numbers for the rows past the matrix's end. This keeps them out of the answer.
        padded[:, unknowns:] = 0
        for index in reversed(range(len(parts))):
            if index + 1 < len(parts):
                parts[index] -= trmm(1.0, below[index], parts[index + 1], side=1)
            parts[index][:] = trsm(1.0, diagonal[index], parts[index], side=1, lower=1)
        return padded[:, :unknowns]

    @cached_property
    def _blocks(self) -> tuple[list[Floats], list[Floats]]:
        """Return the blocks D and U. The last D is completed with an identity matrix."""
        width, unknowns = self.factor.shape
        order = width - 1
        count = -(-unknowns // order)  # rounded up
        padded = np.zeros((count * order, width), self.factor.dtype)
        padded[:unknowns] = self.factor.T
        padded[unknowns:, 0] = 1
        # L[i, j] is at position i + j × order of the storage, as it would be in a matrix with `order` rows.
        columns_of_blocks = padded.reshape(count, -1)
        diagonal = [entries[: order**2].reshape(order, order).T for entries in columns_of_blocks]
        below = [entries[order:].reshape(order, order).T for entries in columns_of_blocks[:-1]]
        return diagonal, below
