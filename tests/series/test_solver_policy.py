"""The default beside `exact`, and `exact` beside dense algebra, over spectra, masks and lengths."""

import numpy as np
import pytest
from scipy import fft, linalg
from support import approx, dense_gls

import microscope_core as mc
from benchmarks import yardstick
from microscope_core.data import accuracy
from microscope_core.numerics import Circulant, GapSolver, solver_policy

SPECTRA = {
    "white": lambda f: np.ones_like(f),
    "flicker": lambda f: 1 + 0.05 / f,
    "walk": lambda f: 1 + (0.05 / f) ** 2,
    "valley": lambda f: 1 + 1e-3 / f + (f / 0.02) ** 4,
    "low-passed": lambda f: 1e-7 + 1 / (1 + (f / 0.05) ** 10),
    "resonant": lambda f: 1 + 200 / (1 + ((f - 0.2) / 0.01) ** 2),
}
MASKS = {
    "none": lambda t, rng: t < 0,
    "scattered": lambda t, rng: rng.random(len(t)) < 0.2,
    "bursts": lambda t, rng: np.convolve(rng.random(len(t)) < 0.005, np.ones(30))[: len(t)] > 0,
    "outage": lambda t, rng: np.abs(t / len(t) - 0.4) < 0.12,
    "mostly gap": lambda t, rng: t % 200 >= 70,
}


def drawn(seed, n):
    """A slow and a fast line; every other series also has an offset and a trend."""
    rng, t = np.random.default_rng([seed, n]), np.arange(n)
    psd, mask = [*SPECTRA.values()][seed % len(SPECTRA)], [*MASKS.values()][seed % len(MASKS)]
    size = fft.next_fast_len(4 * n)
    y = fft.irfft(fft.rfft(rng.standard_normal(size)) * np.sqrt(psd(fft.rfftfreq(size).clip(1 / size))), size)[:n]
    cycles = np.exp(rng.uniform(np.log([8 / n, 0.1]), np.log([0.02, 0.45])))
    design = np.c_[np.cos(2 * np.pi * np.outer(t, cycles) + 1), np.vander(t / n, 2 * (seed // 2 % 2))]
    return np.where(mask(t, rng), np.nan, y + design.sum(axis=1)), design


def beside_exact(seed, n):
    y, design = drawn(seed, n)
    default, exact = (mc.fit(y, design, 1.0, exact=exact) for exact in (False, True))
    assert default.converged and exact.converged
    return np.abs((default.values - exact.values) / exact.sigmas).max(), np.abs(default.sigmas / exact.sigmas - 1).max()


def assert_near_exact(seed, n):
    shift, ratio = beside_exact(seed, n)
    assert shift < 0.1
    assert ratio < 0.03


@pytest.mark.parametrize("seed", range(6))
def test_the_default_fit_is_close_to_the_exact_fit(seed):
    assert_near_exact(seed, [700, 3000][seed % 2])


@pytest.mark.slow
@pytest.mark.parametrize("n", [9900, 10_100, 19_900, 20_100, 99_000, 101_000])
def test_the_default_fit_is_close_to_the_exact_fit_on_both_sides_of_round_lengths(n):
    for seed in n % 31 + np.arange(4 if n < 50_000 else 2):
        assert_near_exact(seed, n)


@pytest.mark.slow
def test_the_fit_reaches_gls_when_ordinary_least_squares_is_far_from_it(cases):
    """Here plain least squares is 14σ from GLS, and a rough solve spoils a share of that step."""
    case = yardstick.make("masked-40", 7)
    fit, (values, sigmas) = mc.fit(case.y, case.design, cases.FS, noise=case.psd), cases.best_fit(case)
    assert np.abs((fit.values - values) / sigmas).max() < 0.05


def toeplitz_of(psd, n):
    fine = 2048 * n
    return linalg.toeplitz(fft.irfft(psd(fft.rfftfreq(fine)) / 2, fine)[:n])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("estimator", ["mecm", "karma", None])
def test_the_exact_fit_equals_dense_gls_under_the_same_spectrum(seed, estimator):
    y, design = drawn(seed, 600)
    noise = None if estimator else lambda f: 2 * [*SPECTRA.values()][seed](f)
    fit = mc.fit(y, design, 1.0, estimator, noise=noise, exact=True, refit=False)
    # A free offset may have been fitted without a note. The weights then sum to zero.
    free = [np.ones(len(y))] if np.all(np.abs(fit.weights.sum(axis=1)) < 1e-6 * np.abs(fit.weights).sum(axis=1)) else []
    values, covariance = dense_gls(toeplitz_of(fit.psd, len(y)), np.c_[design, *free], y, np.isfinite(y))
    values, covariance = values[: len(fit.values)], covariance[: len(fit.values), : len(fit.values)]
    assert (fit.values - values) / fit.sigmas == approx(np.zeros(len(values)), abs=3e-3)
    assert fit.sigmas / [check.widened for check in fit.checks] == approx(np.sqrt(np.diag(covariance)), rel=1e-3)
    assert fit.weights @ np.nan_to_num(y) == approx(fit.values, abs=1e-3 * fit.sigmas.min())


def test_wrap_around_does_not_shrink_a_trends_error_under_a_known_random_walk():
    """On a circle the walk would have to come back, which hides half of a trend's variance."""
    y, t = np.cumsum(np.random.default_rng(0).standard_normal(3000)), np.arange(3000)
    fit = mc.fit(y, np.c_[t**0, t], 1.0, noise=lambda f: 0.5 / np.sin(np.pi * f) ** 2)
    assert fit.sigmas[1] == approx(2999**-0.5, rel=0.02)


def test_a_fit_that_exhausts_its_compute_budget_says_so_and_keeps_its_noise_model(monkeypatch):
    y, design = drawn(16, 3000)
    monkeypatch.setattr(accuracy, "_LEAST_WORK", 0)
    monkeypatch.setattr(accuracy, "_WORK_PER_CELL", 1)
    fit = mc.fit(y, design, 1.0)
    assert not fit.converged
    assert fit.noise_model is None
    assert "--exact" in fit.notes[0]
    assert mc.fit(y, design, 1.0, exact=True).converged


def test_the_refit_of_slow_parameters_is_reported_and_can_be_turned_off():
    y, design = drawn(7, 1500)
    refitted, own = (mc.fit(y, design, 1.0, names=["a", "b", "trend", "offset"], refit=on) for on in (True, False))
    assert (refitted.refitted, own.refitted) == (("trend", "offset"), ())
    assert refitted.sigmas[2] != approx(own.sigmas[2], rel=0.01)
    assert refitted.sigmas[1] == approx(own.sigmas[1], rel=0.03)


@pytest.mark.parametrize(("excesses", "refined"), [([38], True), ([38, 0.005], True), ([0.02, 0.01], False)], ids=str)
def test_the_tolerance_is_tightened_before_the_padding_while_the_wrap_around_error_falls_with_it(excesses, refined):
    usual = accuracy.Accuracy()
    finer = solver_policy.tighter_tolerance(usual, solver_policy.final_tolerance(usual), excesses)
    assert (finer is not None) == refined


def test_a_smooth_steep_spectrum_takes_the_kaiser_band_and_gives_the_dense_solution():
    size, frequencies = 4096, fft.rfftfreq(4096)
    valid = np.random.default_rng(0).random(3800) > 0.2
    smooth = 1 / (1e-8 + 1 / (1 + (frequencies / 0.1) ** 16))
    cliff = np.where(frequencies < 0.1, 1.0, 1e8)
    assert solver_policy.rank_methods(smooth, valid, size)[0] == "kaiser"
    assert "kaiser" not in solver_policy.rank_methods(cliff, valid, size)
    precision = Circulant(smooth, size)
    series = precision.colour(np.random.default_rng(1).standard_normal((1, size)))[0, : len(valid)] * valid
    solver = GapSolver(precision, valid)
    rows = solver.pad(series)
    assert solver.fill(rows, absolute=1e-3) and solver._methods[0] == "kaiser"
    gradient = precision.apply(rows)[0, solver.missing]
    between_missing = fft.irfft(smooth, size)[solver.missing[:, None] - solver.missing]
    assert gradient @ np.linalg.solve(between_missing, gradient) < 1e-2
