"""What each filler puts in the gaps, and what a fit makes of it."""

import numpy as np
import pytest
from scipy import linalg
from support import FS, approx, coloured, dense_conditional, gappy, known, red_psd, rms, sinusoid, small_campaign

import microscope_core as mc
from microscope_core.environment.instrument_noise import design_noise
from microscope_gapfill_inpainting.dictionaries import GlobalDct, MultiscaleDct


@pytest.mark.parametrize("method", ["mecm", "karma"])
def test_fill_is_near_the_dense_conditional_mean_with_the_spectrum_unknown(method):
    rng, n = np.random.default_rng(0), 3000
    valid, y = gappy(n, rng, 40), coloured(red_psd, n, rng)
    covariance = linalg.toeplitz(np.fft.irfft(red_psd(np.fft.rfftfreq(4 * n, 1 / FS)) * FS / 2)[:n])
    mean, spread = dense_conditional(covariance, y, valid)
    sigmas, holed = np.sqrt(np.diag(spread)), np.where(valid, y, np.nan)
    assert rms((mc.fill(holed, FS, method)[~valid] - mean) / sigmas) < 0.15
    assert rms((mc.fill(holed, FS, method, options={"draw": True})[~valid] - mean) / sigmas) == approx(1, abs=0.2)
    assert rms((mc.fill(holed, FS, "zero")[~valid] - mean) / sigmas) > 0.5


@pytest.mark.parametrize("dictionary", [GlobalDct, MultiscaleDct])
def test_dictionaries_are_tight_frames(dictionary):
    series = np.random.default_rng(1).standard_normal(9000)
    frame = dictionary(len(series))
    coefficients = frame.analyse(series)
    assert coefficients @ coefficients == approx(series @ series)
    np.testing.assert_allclose(frame.synthesise(coefficients), series, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options", "most"),
    [
        ("inpainting", {}, 1.3),
        ("icon", {}, 1.3),
        ("inpainting", {"dictionary": "multiscale"}, 4),
        ("inpainting", {"rule": "hard", "iterations": 100}, 10),
    ],
)
def test_inpainting_keeps_the_noise_floor_under_an_offset_a_drift_and_lines(method, options, most):
    n, ratios = 60_000, []
    rest = 1e-5 + 1e-8 * np.linspace(0, 1, n) ** 2 + 4e-8 * sinusoid(n, 0.0101)[:, 0] + 1e-6 * sinusoid(n)[:, 1]

    def floor(values):
        return rms(np.abs(np.fft.rfft(values * np.hanning(n))[15:90]))

    for rng in map(np.random.default_rng, range(8)):  # one seed's ratio scatters by 15 %
        noise, valid = coloured(design_noise, n, rng), gappy(n, rng, 650, 3)
        filled = mc.fill(np.where(valid, noise + rest, np.nan), FS, method, options=options)
        ratios.append(floor(filled - rest) / floor(noise))
        assert floor(noise * valid) > 20 * floor(noise)
    assert rms(ratios) < most


def test_icon_gives_the_gaps_the_standard_deviation_of_the_observed_samples():
    rng, n = np.random.default_rng(3), 30_000
    y, valid = coloured(design_noise, n, rng), gappy(n, rng, 100, 30)
    plain, icon = (mc.fill(np.where(valid, y, np.nan), FS, m)[~valid].std() / y.std() for m in ("inpainting", "icon"))
    assert plain < 0.7
    assert icon == approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("gapfill", ["zero", "linear", "inpainting"])
def test_a_fit_after_filling_is_unbiased_and_its_error_bars_cover_the_scatter(gapfill):
    n, truth = 3000, np.array([2.0, -1.0])
    design, honest, naive = sinusoid(n), [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        y = np.where(gappy(n, rng, 70, 60), design @ truth + coloured(red_psd, n, rng), np.nan)
        fits = mc.fit(y, design, FS, "adam", gapfill), mc.fit(mc.fill(y, FS, "zero"), design, FS, "adam")
        for pulls, fit in zip((honest, naive), fits, strict=True):
            pulls.append((fit.values - truth) / fit.sigmas)
    assert 0.75 < rms(honest) < 1.3
    assert np.abs(np.mean(honest, axis=0)).max() < 0.6
    assert rms(naive) > 3


@pytest.mark.slow
def test_more_iterations_do_not_cancel_the_noise_under_a_heavy_mask():
    n, ratios = 3000, []
    for rng in map(np.random.default_rng, range(30)):
        y = np.where(gappy(n, rng, 70, 60), coloured(red_psd, n, rng), np.nan)
        fit = mc.fit(y, sinusoid(n), FS, "adam", "inpainting", options={"iterations": 100})
        ratios.append(fit.sigmas / mc.fit(y, sinusoid(n), FS, "mecm").sigmas)
    assert np.min(ratios) > 0.7
    assert rms(np.log(ratios)) < 0.2  # over 0.6 if a quiet group may fall below its neighbours


@pytest.mark.slow
def test_a_regressor_with_a_large_mean_does_not_inflate_the_error_bars():
    """As the centrifugal term gives the offcentring's: its mean is a hundred times its line."""
    simulation = small_campaign(purposes=(), science=1, orbits=3, disturbances={"noise": "flight", "jitter": 0})
    exact, filled = (
        mc.run(simulation.sessions, *method, priors=known(simulation.truth)).parameters["delta_x"]
        for method in (["mecm"], ["adam", "inpainting"])
    )
    assert filled.sigma == approx(exact.sigma, rel=0.15)
    assert abs(filled.value - exact.value) < 0.7 * exact.sigma
