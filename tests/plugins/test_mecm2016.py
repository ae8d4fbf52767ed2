"""The published M-ECM: its smoother and its algebra against plain versions, and its weaknesses."""

import numpy as np
import pytest
from scipy import optimize
from support import FS, approx, circulant_covariance, coloured, dense_gls, gappy, red_psd, rms, sinusoid

import microscope_core as mc
from microscope_core.numerics import Regression
from microscope_gapfill_mecm.local_likelihood import fit_local_likelihood
from microscope_gapfill_mecm.published import Mecm2016

N = 600
TRUTH = np.array([3.0, -2.0])


def problem(seed, truth=TRUTH, design=None, psd=red_psd):
    rng = np.random.default_rng(seed)
    design = sinusoid(N, 0.5) if design is None else design
    valid = gappy(N, rng, count=8, longest=10)
    return mc.Problem(np.where(valid, design @ truth + coloured(psd, N, rng), np.nan), design, valid, FS)


def fit_of(given, **options):
    return Mecm2016(**options).fit(given, np.random.default_rng(99))


def test_the_smoother_maximises_the_kernel_likelihood_at_each_frequency():
    bins = np.arange(1, 3001)
    power = (1e3 / bins + (bins / 100) ** 4) * np.random.default_rng(0).exponential(size=len(bins))
    spectrum = fit_local_likelihood(np.r_[np.nan, power], spacing=0.5, frequencies=9, bandwidth=0.3)
    assert spectrum.frequencies == approx(0.5 * np.geomspace(1, 3000, 9))
    for centre, density in zip(spectrum.frequencies / 0.5, spectrum.density, strict=True):
        x = np.log(bins / centre)
        kernel = np.maximum(1 - (x / max(0.3, np.log(1 + 12 / centre))) ** 2, 0)

        def cost(line, x=x, kernel=kernel):
            log_psd = line[0] + line[1] * x
            return kernel @ (log_psd + power * np.exp(-log_psd))

        best = optimize.minimize(cost, [np.log(kernel @ power / kernel.sum()), 0], method="Nelder-Mead")
        assert density == approx(np.exp(best.x[0]), rel=0.01)


def test_the_result_is_the_hann_fit_of_conditionally_filled_data_with_the_covariance_of_gls():
    given = problem(1)
    valid, design = given.valid, given.design
    fit = fit_of(given, tolerance=0, max_iterations=6)
    size = Regression.of(given).padded_size()
    covariance = circulant_covariance(fit.psd, size, N)
    assert fit.covariance == approx(dense_gls(covariance, design, given.y, valid)[1], abs=1e-3 * fit.covariance.max())

    fill = covariance[:, valid] @ np.linalg.inv(covariance[np.ix_(valid, valid)])
    hann = np.sin(np.pi * (np.arange(N) + 0.5) / N) ** 2
    amplitude = np.sqrt(fit.psd(np.fft.fftfreq(size, 1 / FS)))
    whiten = np.fft.fft(np.diag(hann), size, axis=0) / amplitude[:, None]
    hann_fit = ((whiten @ design).conj().T @ whiten).real
    weights = np.linalg.solve(hann_fit @ fill @ design[valid], hann_fit @ fill)
    assert fit.values == approx(weights @ given.y[valid], abs=0.05 * fit.sigmas.min())
    assert fit.weights[:, valid] == approx(weights, abs=0.01 * np.abs(weights).max())


def test_the_hann_window_is_doubted_and_a_short_taper_is_not():
    (doubt,) = fit_of(problem(2), tolerance=1e-4).doubts
    assert "ignores the window" in doubt
    assert fit_of(problem(2), tolerance=1e-4, taper=0.02).trusted


def test_a_fit_that_takes_every_round_has_converged_only_if_it_has_settled():
    steep = problem(3, design=sinusoid(N, 0.2), psd=lambda f: 1e-4 + f**4)
    moving = fit_of(steep, start="ols", tolerance=0, max_iterations=2)
    settled = fit_of(problem(3), tolerance=0, max_iterations=4)
    assert (moving.converged, moving.iterations) == (False, 2)
    assert (settled.converged, settled.iterations) == (True, 4)


def test_a_large_parameter_stops_the_rounds_early_and_that_is_doubted():
    design = np.column_stack([sinusoid(N, 0.2), np.ones(N)])
    fit = fit_of(problem(4, [3, -2, 1e6], design, psd=lambda f: 1e-4 + f**4), start="ols")
    assert fit.iterations == 1
    assert any("still changing" in doubt for doubt in fit.doubts)


@pytest.mark.parametrize("start", ["windowed", "ols"])
def test_every_start_leads_to_the_same_fit(start):
    usual = fit_of(problem(5), tolerance=0, max_iterations=4)
    other = fit_of(problem(5), tolerance=0, max_iterations=4, start=start)
    assert other.values == approx(usual.values, abs=0.1 * usual.sigmas.min())
    assert other.sigmas == approx(usual.sigmas, rel=0.05)


@pytest.mark.slow
def test_the_error_bars_match_the_scatter_once_the_window_is_short():
    fits = [fit_of(problem(seed), taper=0.02, draws=3) for seed in range(100, 140)]
    assert rms([(fit.values - TRUTH) / fit.sigmas for fit in fits]) == approx(1, abs=0.25)
