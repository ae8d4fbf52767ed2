"""KARMA's two solvers against each other, dense GLS and statsmodels, and its own estimate of the noise."""

import numpy as np
import pytest
from scipy import linalg, signal
from support import FS, approx, coloured, dense_gls, gappy, red_psd, rms, sinusoid

import microscope_core as mc
from microscope_core.numerics import Autoregression, smoothing
from microscope_gapfill_karma import kalman, subbands
from microscope_gapfill_karma.linear_prediction import fit_band, levinson
from microscope_gapfill_karma.methods import Karma, Karma2015, fast_regress
from microscope_gapfill_mecm.methods import Mecm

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


@pytest.mark.parametrize("fast_solver_fails", [False, True])
def test_karma2015_gives_the_kalman_filters_answer_at_its_order(monkeypatch, fast_solver_fails):
    rng, n = np.random.default_rng(1), 2000
    noise = signal.lfilter([1], MODELS[1].polynomial, rng.standard_normal(n))  # of order 5
    problem = mc.Problem(noise, sinusoid(n, 0.01), gappy(n, rng), FS)
    kalman_fit = Karma(max_order=3, solver="kalman").fit(problem, rng)
    if fast_solver_fails:
        monkeypatch.setattr("microscope_core.numerics.gaps._MAX_STEPS", 0)
    published = Karma2015(max_order=3).fit(problem, rng)
    np.testing.assert_allclose(published.values, kalman_fit.values, rtol=1e-8)
    np.testing.assert_allclose(published.sigmas, kalman_fit.sigmas, rtol=1e-8)
    assert "The AR(3) model is short" in published.doubts[0]


@pytest.mark.parametrize(
    ("module", "function", "expected"),
    [(smoothing, "smooth_spectrum", (2, 1)), (subbands, "estimate_psd", (1, 2))],
    ids=["mecm", "karma"],
)
def test_a_fault_in_one_methods_spectrum_moves_only_that_methods_error_bar(monkeypatch, module, function, expected):
    rng, n = np.random.default_rng(2), 4000
    problem = mc.Problem(coloured(red_psd, n, rng), sinusoid(n, 0.1), gappy(n, rng, 10), FS)

    def own_sigmas():
        return np.array([method.fit(problem, np.random.default_rng(0)).sigmas[0] for method in (Mecm(), Karma())])

    sound, estimate = own_sigmas(), getattr(module, function)
    monkeypatch.setattr(module, function, lambda *arguments: estimate(*arguments).times(4))
    for change, factor in zip(own_sigmas() / sound, expected, strict=True):
        assert change == approx(factor, rel=0.1 if factor == 2 else 1e-12)


def test_levinson_solves_the_yule_walker_equations_of_every_order():
    autocovariances = np.fft.irfft(np.random.default_rng(3).exponential(size=(2, 33)))[:, :7]
    for row, polynomials, variances in zip(autocovariances, *levinson(autocovariances), strict=True):
        for order in range(1, 7):
            predictor = np.linalg.solve(linalg.toeplitz(row[:order]), row[1 : order + 1])
            np.testing.assert_allclose(polynomials[order], np.r_[1, -predictor, np.zeros(6 - order)], atol=1e-12)
            assert variances[order] == approx(row[0] - predictor @ row[1 : order + 1])


def test_a_bands_model_recovers_a_fractionally_integrated_autoregression():
    angles = np.pi * (np.arange(400) + 0.5) / 400
    base = np.sin(angles / 2)
    density = 3 * base**-0.7 / np.abs(np.polyval([0.6, -0.5, 1], np.exp(1j * angles))) ** 2
    dof = np.full(400, 50.0)
    np.testing.assert_allclose(np.exp(fit_band(density, dof, np.log(base))), density, rtol=0.01)
    assert np.exp(fit_band(density, dof))[0] < 0.7 * density[0]  # without the power law it levels off


FREQUENCIES = np.maximum(np.arange(4001), 1) / 8000
SPECTRA = {
    "white": np.ones(4001),
    "random walk": np.sin(np.pi * FREQUENCIES) ** -2,
    "flicker and a rise": 1 + 0.03 / FREQUENCIES + (FREQUENCIES / 0.1) ** 4,
    "twelve decades": 1 + 1e12 / (1 + (FREQUENCIES / 0.02) ** 12),
    "resonance": 1 + 1e3 / (1 + ((FREQUENCIES - 0.2) / 0.002) ** 2),
}


def sigma_errors(density, dof, seeds):
    """The error in ln σ that the estimate would give a line in each bin, for each seed."""
    periodograms = [dof * density * np.random.default_rng(seed).exponential(size=len(dof)) for seed in range(seeds)]
    estimates = [subbands.estimate_psd(power, dof, 1.0)(np.arange(len(dof))) for power in periodograms]
    return np.log(estimates / density) / 2


@pytest.mark.parametrize("name", SPECTRA)
def test_the_estimate_follows_a_spectrum_of_which_gaps_hide_a_part(name):
    errors = sigma_errors(SPECTRA[name], np.linspace(1, 0.5, 4001), seeds=4)
    assert abs(errors[:, 50:].mean()) < 0.03
    assert rms(errors[:, 50:]) < 0.1
    assert rms(errors[:, 50:200]) < 0.15


@pytest.mark.parametrize("name", ["white", "random walk"])
def test_the_estimate_needs_only_a_hundred_samples(name):
    errors = sigma_errors(SPECTRA[name][::80], np.ones(51), seeds=20)[:, 5:]
    assert abs(errors.mean()) < 0.05
    assert rms(errors) < 0.2


def test_a_line_is_modelled_without_raising_the_continuum():
    density = np.where(np.arange(4001) == 100, 1e6, 1.0)
    errors = sigma_errors(density, np.ones(4001), seeds=4)
    assert errors[:, 100].min() > -np.log(10)
    assert rms(errors[:, np.r_[20:90, 110:300]]) < 0.1


def test_bins_that_the_fit_has_emptied_do_not_lower_the_estimate():
    dof = np.where(np.arange(4001) // 40 == 2, 0.02, 1.0)
    assert rms(sigma_errors(SPECTRA["white"], dof, seeds=4)[:, 80:120]) < 0.1


def test_a_strong_line_that_is_not_fitted_hardly_widens_the_error_bar_of_a_signal_beside_it():
    rng, n = np.random.default_rng(5), 2000
    noise, design, valid = rng.standard_normal(n), sinusoid(n, 40 * FS / n), np.ones(n, bool)
    line = 10 * sinusoid(n, 45.5 * FS / n)[:, 0]
    clean, beside = (Karma().fit(mc.Problem(y, design, valid, FS), rng) for y in (noise, noise + line))
    assert beside.converged
    np.testing.assert_allclose(beside.sigmas, clean.sigmas, rtol=0.3)
