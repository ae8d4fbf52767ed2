"""The estimator `taper`: its window, and error bars that include the leakage that the window leaves."""

import numpy as np
import pytest
from support import FS, approx, coloured, gappy, rms, sinusoid

import microscope_core as mc
from microscope_core.builtin import taper
from microscope_core.builtin.taper import Taper, gap_window

N = 3000
DESIGN = sinusoid(N, 0.06)


def blue_psd(f):
    return 1 + (f / 0.1) ** 4


def walk_psd(f):
    return 1 + (0.2 / np.maximum(f, 1e-4)) ** 2


def fit_noise(psd, valid, seed, **options):
    y = np.where(valid, coloured(psd, N, np.random.default_rng(seed)), np.nan)
    return Taper(**options).fit(mc.Problem(y, DESIGN, valid, FS), None)


def true_sigmas(fit, psd):
    """The scatter of weights @ y in the noise that `coloured` draws."""
    size = 4 * N
    density = psd(np.abs(np.fft.fftfreq(size, 1 / FS)))
    return np.sqrt(np.abs(np.fft.fft(fit.weights, size)) ** 2 @ density * FS / (2 * size))


def quoted_over_true(psd, valid, **options):
    fits = [fit_noise(psd, valid, seed, **options) for seed in range(4)]
    return np.mean([fit.sigmas / true_sigmas(fit, psd) for fit in fits])


def test_the_window_is_the_product_of_a_ramp_from_each_side():
    valid = gappy(200, np.random.default_rng(0), count=8, longest=5)
    edges = np.r_[-1, np.flatnonzero(~valid), 200]
    expected = []
    for index in range(200):
        distances = (index - edges[edges <= index].max(), edges[edges >= index].min() - index)
        expected.append(np.prod([np.sin(np.pi / 2 * min(distance / 10, 1)) ** 2 for distance in distances]))
    assert gap_window(valid, 10) == approx(expected, abs=1e-14)


def test_the_weights_give_the_values_and_ignore_the_gaps_the_residuals_and_an_offset():
    rng = np.random.default_rng(1)
    valid = gappy(N, rng)
    y = coloured(blue_psd, N, rng) + DESIGN @ [30, -20] + 500
    fit = Taper().fit(mc.Problem(np.where(valid, y, np.nan), DESIGN, valid, FS), None)
    assert not fit.weights[:, ~valid].any()
    assert fit.weights @ y == approx(fit.values, abs=0.01 * fit.sigmas.min())
    assert np.abs(fit.weights @ fit.residuals / fit.sigmas).max() < 0.01
    assert np.abs(fit.weights.sum(axis=1)).max() < 1e-5


def test_leakage_makes_the_error_bar_large_and_is_counted_once(monkeypatch):
    valid = gappy(N, np.random.default_rng(2), count=40, longest=3)
    assert fit_noise(blue_psd, valid, 0, ramp=1).sigmas[0] > 5 * fit_noise(blue_psd, valid, 0).sigmas[0]
    assert quoted_over_true(blue_psd, valid) == approx(1, abs=0.15)
    assert 0.9 < quoted_over_true(blue_psd, valid, ramp=1) < 1.4  # under strong leakage it errs on the large side
    monkeypatch.setattr(taper, "_DECONVOLUTION_STEPS", 0)
    assert quoted_over_true(blue_psd, valid, ramp=1) > 1.6


def rms_pull_in_a_random_walk(valid):
    fits = [fit_noise(walk_psd, valid, seed) for seed in range(40)]
    return rms([fit.values / fit.sigmas for fit in fits])


@pytest.mark.slow
def test_error_bars_match_the_scatter_in_a_random_walk():
    assert rms_pull_in_a_random_walk(gappy(N, np.random.default_rng(3))) == approx(1, abs=0.3)


@pytest.mark.slow
def test_error_bars_are_not_too_small_if_the_gaps_recur_at_the_signal_frequency():
    assert rms_pull_in_a_random_walk(DESIGN[:, 0] < 0.9) < 1.3


def test_a_window_that_leaves_too_little_is_refused():
    valid = np.arange(N) % 10 > 0
    valid[1000:1030] = True
    with pytest.raises(mc.AnalysisError, match="shorter ramp"):
        fit_noise(blue_psd, valid, 0, ramp=64)
