"""The missing-sample solver against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FS, approx, circulant_covariance, coloured, dense_conditional, dense_gls, gappy, red_psd, sinusoid

from microscope_core.numerics import Circulant, GapSolver, burg
from microscope_core.numerics.shifted_systems import Tridiagonalised
from microscope_core.series.noise.slow_parameters import _lag_weights


def steep_psd(f):
    return 1 + (f / 0.04) ** 4


def solver_for(psd, valid, size):
    return GapSolver(Circulant(2 / (FS * psd(np.fft.rfftfreq(size, 1 / FS))), size), valid)


@given(seed=st.integers(0, 1000), count=st.integers(0, 30), longest=st.integers(1, 12), padding=st.integers(0, 60))
def test_fill_is_the_dense_conditional_mean(seed, count, longest, padding):
    rng, n = np.random.default_rng(seed), 200
    valid, y = gappy(n, rng, count, longest), coloured(red_psd, n, rng)
    solver = solver_for(red_psd, valid, n + padding)
    rows = solver.pad(y)
    assert solver.fill(rows, absolute=1e-12)
    expected, _ = dense_conditional(circulant_covariance(red_psd, n + padding, n), y, valid)
    np.testing.assert_allclose(rows[0, :n][~valid], expected, atol=1e-6)
    assert np.array_equal(rows[0, :n][valid], y[valid])


@pytest.mark.parametrize("psd", [red_psd, steep_psd])
@pytest.mark.parametrize("scale", [1.0, 1e-22])
def test_banded_solver_gives_dense_gls(psd, scale):
    rng, n, size = np.random.default_rng(1), 2500, 4000
    valid, design = gappy(n, rng, 90), np.column_stack([sinusoid(n), np.linspace(0, 1, n)])
    y = scale * (design @ [1, 2, 3] + coloured(psd, n, rng))
    solver = solver_for(lambda f: scale**2 * psd(f), valid, size)
    solution = solver.regress(solver.pad(design.T, np.where(valid, y, 0)), absolute=1e-6, relative=1e-8)
    values, covariance = dense_gls(scale**2 * circulant_covariance(psd, size, n), design, y, valid)
    assert solution.converged
    assert np.abs((solution.coefficients - values) / np.sqrt(np.diag(covariance))).max() < 1e-3
    np.testing.assert_allclose(np.diag(solution.covariance), np.diag(covariance), rtol=1e-4)


@pytest.mark.slow
def test_draws_have_the_dense_conditional_covariance():
    rng, n, draws = np.random.default_rng(2), 120, 6000
    valid, y = gappy(n, rng, 5, 6), coloured(red_psd, n, rng)
    solver = solver_for(red_psd, valid, 160)
    rows = solver.pad(np.tile(y, (draws, 1)))
    assert solver.draw(rows, rng)
    mean, covariance = dense_conditional(circulant_covariance(red_psd, 160, n), y, valid)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (rows[:, :n][:, ~valid] - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / draws**0.5
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 6 / draws**0.5


def test_burg_recovers_the_process_from_the_gap_free_stretches_alone():
    from scipy.signal import lfilter

    rng, polynomial = np.random.default_rng(3), [1, -1.2, 0.6]
    y, valid = lfilter([1], polynomial, rng.standard_normal(40_000)), gappy(40_000, rng, 900)
    model = burg(np.where(valid, y, 1e9), valid, 20)
    np.testing.assert_allclose(model.polynomial[:3], polynomial, atol=0.03)
    assert model.order < 12
    assert model.variance == approx(1, rel=0.04)


def test_shifted_systems_agree_with_dense_solutions():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((40, 25))
    matrix, rows, factors = root @ root.T, rng.standard_normal((3, 40)), np.array([0.0, 0.3, 1e4])
    reduced = Tridiagonalised.of(matrix)
    solutions, log_determinants = reduced.solve_shifted(factors, rows)
    shifted = np.eye(40) + factors[:, None, None] * matrix
    assert solutions == approx(rows @ np.linalg.inv(shifted), abs=1e-8)
    assert log_determinants == approx(np.linalg.slogdet(shifted)[1], abs=1e-7)
    assert reduced.largest_eigenvalue == approx(np.linalg.eigvalsh(matrix)[-1])


def test_the_covariance_of_block_means_agrees_with_the_dense_product():
    rng = np.random.default_rng(0)
    cell_weights = np.zeros((4, 30))
    for row, (first, stop) in zip(cell_weights, [(0, 5), (4, 13), (20, 21), (22, 30)], strict=True):
        row[first:stop] = rng.random(stop - first)
    autocovariance = rng.random(30)
    dense = cell_weights @ autocovariance[np.abs(np.arange(30)[:, None] - np.arange(30))] @ cell_weights.T
    assert _lag_weights(cell_weights) @ autocovariance == approx(dense.ravel())
