"""The solves with a banded Cholesky factor, against a dense solve."""

import numpy as np
import pytest
from scipy import linalg

from microscope_core.numerics.banded import BandedCholesky


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [1, 9])
@pytest.mark.parametrize(("width", "order"), [(8, 100), (81, 82), (81, 240), (81, 333)])
def test_one_right_hand_side_or_many_give_the_dense_solution(dtype, rows, width, order):
    rng = np.random.default_rng(0)
    band = rng.uniform(-1, 1, (width, order))  # this also fills the corner that lies outside the matrix
    band[0] = 2 * width
    lower = sum(np.diag(band[offset, : order - offset], -offset) for offset in range(width))
    matrix = lower + np.tril(lower, -1).T
    right_sides = rng.standard_normal((rows, order))
    factor = np.asfortranarray(linalg.cholesky_banded(band, lower=True), dtype)
    solutions = BandedCholesky(factor).solve(right_sides.astype(dtype))
    assert np.abs(solutions @ matrix - right_sides).max() < 100 * np.finfo(dtype).eps
