"""KARMA's two solvers against each other, dense GLS and statsmodels."""

import numpy as np
import pytest
from scipy import linalg, signal
from support import FS, coloured, dense_gls, gappy, red_psd, sinusoid

import microscope_core as mc
from microscope_core.numerics import Autoregression
from microscope_gapfill_karma import kalman
from microscope_gapfill_karma.methods import fast_regress

MODELS = [Autoregression(np.array([1, -0.97]), 2.0), Autoregression(np.poly([0.9, -0.5, 0.8j, -0.8j, 0.3]).real, 0.5)]


def data(model, n, ends):
    rng = np.random.default_rng(n)
    valid, design = gappy(n, rng, n // 14), np.column_stack([sinusoid(n), np.ones(n)])
    valid[:3] = valid[-4:] = not ends
    return design, design @ [1, 2, 3] + signal.lfilter([1], model.polynomial, rng.standard_normal(n)), valid


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("n", "ends"), [(300, False), (300, True), (2500, True)])
@pytest.mark.parametrize("regress", [kalman.regress, fast_regress])
def test_solver_gives_dense_gls(regress, model, n, ends):
    design, y, valid = data(model, n, ends)
    impulse = signal.lfilter([1], model.polynomial, signal.unit_impulse(6000))
    covariance = model.variance * linalg.toeplitz(signal.correlate(impulse, impulse)[5999 : 5999 + n])
    values, errors = dense_gls(covariance, design, y, valid)
    found, found_errors, _ = regress(np.vstack([design.T, y]), valid, model)
    np.testing.assert_allclose(found, values, rtol=1e-8)
    np.testing.assert_allclose(found_errors, errors, atol=1e-8 * errors.diagonal().min())


@pytest.mark.parametrize("model", MODELS)
def test_kalman_innovations_are_those_of_statsmodels(model):
    sarimax = pytest.importorskip("statsmodels.tsa.statespace.sarimax")
    design, y, valid = data(model, 400, ends=True)
    rows, theirs = np.vstack([design.T, y]), []
    for row in rows:
        state = sarimax.SARIMAX(np.where(valid, row, np.nan), order=(model.order, 0, 0), tolerance=0)
        filtered = state.filter(np.r_[-model.polynomial[1:], model.variance], return_ssm=True)
        theirs.append((filtered.forecasts_error[0] / np.sqrt(filtered.forecasts_error_cov[0, 0]))[valid])
    np.testing.assert_allclose(kalman.whiten(rows, valid, model), theirs, atol=1e-8)
    values = np.linalg.lstsq(np.transpose(theirs[:-1]), theirs[-1])[0]
    np.testing.assert_allclose(fast_regress(rows, valid, model)[0], values, rtol=1e-8)


def test_the_published_algorithm_gives_one_answer_with_either_solver_and_warns_of_its_low_order():
    rng, n = np.random.default_rng(0), 4000
    y, design = np.where(gappy(n, rng), coloured(red_psd, n, rng), np.nan), sinusoid(n, 0.01)
    slow, fast = (mc.fit(y, design, FS, "karma", options=o) for o in ({"solver": "kalman"}, {"extend": False}))
    np.testing.assert_allclose(slow.values, fast.values, rtol=1e-8)
    np.testing.assert_allclose(slow.sigmas, fast.sigmas, rtol=1e-8)
    assert "error bar may be wrong" in slow.doubts[0]
    assert "error bar" not in " ".join(mc.fit(y, design, FS, "karma").notes)


def test_the_fast_solver_does_not_hide_a_failed_solve(monkeypatch):
    rng, n = np.random.default_rng(0), 2000
    y = np.where(gappy(n, rng), coloured(red_psd, n, rng), np.nan)
    assert mc.fit(y, sinusoid(n), FS, "karma", options={"extend": False}).converged
    monkeypatch.setattr("microscope_core.numerics.gaps._MAX_STEPS", 0)
    with pytest.raises(mc.AnalysisError, match="solver=kalman"):
        mc.fit(y, sinusoid(n), FS, "karma", options={"extend": False})
