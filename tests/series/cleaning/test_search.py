"""The search, on short series of red noise, and its fast parts against dense algebra."""

import numpy as np
import pytest
from support import FS, approx, circulant_covariance, clean_fit, coloured, dense_gls, gappy, red_psd, sinusoid

import microscope_core as mc
from microscope_core.numerics import Circulant
from microscope_core.numerics.noise import Noise, pad_periodically
from microscope_core.series.cleaning.search import search
from microscope_core.series.cleaning.shapes import STEP, MatchedFilter, Shape
from microscope_core.series.cleaning.targets import Targets
from microscope_core.series.estimation import fit_problem
from microscope_core.series.methods import choose_methods
from microscope_core.session.cleaning.clipping import glitch_mask

N, SIGNAL = 30_000, 0.02
INDEX = np.arange(N)


def flat_psd(f):
    return 1 + 2e-3 / np.maximum(f, 1e-5)


def cleaned(added=0.0, seed=0, noise_times=1.0, method=(None, None), **targets):
    rng = np.random.default_rng(seed)
    y, valid = coloured(flat_psd, N, rng) * noise_times + added, gappy(N, rng)
    problem = mc.Problem(y, np.c_[sinusoid(N, SIGNAL), np.ones(N)], valid, FS, drift=(2,))
    fitter = choose_methods(*method, {})[0]
    targets = Targets(frequency=SIGNAL, clipped=np.zeros(N, bool), **targets)
    return clean_fit(problem, lambda one: fit_problem(one, fitter, np.random.default_rng(0)), targets)


def assert_as_calm(rough, calm, shift=0.5, growth=1.08):
    assert abs(rough.fit.values[0] - calm.fit.values[0]) < shift * calm.fit.sigmas[0]
    assert rough.fit.sigmas[0] < growth * calm.fit.sigmas[0]
    assert rough.detections.converged


@pytest.fixture(scope="module")
def calm():
    return cleaned()


@pytest.mark.parametrize("size", [640, 1024], ids=["on the missing", "on the observed"])
def test_the_residual_is_that_of_exact_gls(size):
    rng, n = np.random.default_rng(0), 500
    y, valid, design = coloured(red_psd, n, rng), gappy(n, rng, 8), np.c_[sinusoid(n), np.arange(n) > 200]
    frequencies = np.fft.rfftfreq(size, 1 / FS).clip(1e-9)
    noise = Noise.stationary(
        mc.Spectrum(frequencies, red_psd(frequencies)), mc.Problem(y, design, valid, FS), 1.0, size
    )
    columns, residual = pad_periodically(design.T, size), np.r_[y, np.zeros(size - n)]
    found = noise.residual(residual, columns, noise.gap_free_covariance(columns), 1e-12)
    assert noise.converged
    assert found == approx(dense_gls(circulant_covariance(red_psd, size, n), design, y, valid)[0], abs=1e-6)


@pytest.mark.parametrize("shape", [Shape(), Shape(4), Shape(8, 8)], ids=str)
def test_a_matched_filter_beside_a_gap_agrees_with_dense_algebra(shape):
    size, lags = 1024, np.arange(1024)
    precision = Circulant(2 / (FS * red_psd(np.fft.rfftfreq(size, 1 / FS))), size)
    valid = (lags < 500) | (lags >= 516)
    inverse = np.linalg.inv(circulant_covariance(red_psd, size, size)[np.ix_(valid, valid)])
    wave = np.exp(-lags / shape.decay) * np.cos(2 * np.pi * lags / shape.period) if shape.decay else 1.0 * (lags == 0)
    matched, weighted = MatchedFilter.of(shape, precision), np.random.default_rng(0).standard_normal(size)
    for onset in (400, 490, 499, 516, 530):
        moved = np.roll(wave, onset)
        assert matched.information_fraction(valid)[onset] * matched.information == approx(
            moved[valid] @ inverse @ moved[valid], rel=0.01
        )
        assert shape.correlate(weighted)[onset] == approx(moved @ weighted)
    assert STEP.correlate(weighted)[300] == approx(weighted[300:].sum())


@pytest.mark.slow
def test_pure_noise_rarely_gives_a_detection():
    lines = {str(f): f for f in np.arange(0.005, 0.1, 0.004)}
    assert sum(not cleaned(seed=seed, lines=lines).detections.is_empty for seed in range(20)) <= 2


LEAPS = {
    "sudden": 3.0 * (INDEX > 12_000),
    "small and down": -1.2 * (INDEX > 12_000),
    "ramp": 20 * np.clip((INDEX - 12_000) / 400, 0, 1),
    "wandering": np.cumsum(np.random.default_rng(1).normal(0.05, 1, N) * (abs(INDEX - 12_200) < 200)),
    "relaxing": 30 * (INDEX > 12_000) * (0.3 + 0.7 * np.exp(-abs(INDEX - 12_000) / 900)),
}


@pytest.mark.parametrize("name", LEAPS)
def test_a_step_is_detected_and_hardly_changes_the_value_or_its_error(calm, name):
    rough = cleaned(LEAPS[name])
    (leap,) = rough.detections.steps
    assert leap.start - 100 < 12_000 < leap.stop + 100
    assert bool(leap.relaxations) == (name == "relaxing")
    assert_as_calm(rough, calm)


def test_without_the_search_a_step_widens_the_error_bar(calm):
    assert cleaned(LEAPS["relaxing"], steps=False, glitches=False, noise=False).fit.sigmas[0] > 1.5 * calm.fit.sigmas[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", [("karma", None), ("adam", "inpainting"), ("adam", "mecm"), ("ols", None)], ids=str)
def test_a_step_is_detected_and_removed_with_every_estimator(method):
    rough = cleaned(LEAPS["ramp"], method=method)
    assert len(rough.detections.steps) == 1
    assert_as_calm(rough, cleaned(method=method), shift=0.7, growth=1.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape",
    [np.exp(-INDEX[:40] / 3), -0.5 * np.exp(-INDEX[:150] / 14), np.exp(-INDEX[:80] / 8) * np.cos(INDEX[:80] / 4)],
    ids=["quick", "slow and negative", "ringing"],
)
def test_glitches_whose_rate_follows_the_signal_give_no_false_signal(calm, shape):
    rng = np.random.default_rng(2)
    kicks = (rng.random(N) < 1.5e-3 * (1 + sinusoid(N, SIGNAL)[:, 0])) * 5 * 5 ** rng.random(N)
    added = np.convolve(kicks, shape)[:N]
    assert abs(cleaned(added, glitches=False, noise=False).fit.values[0] - calm.fit.values[0]) > 3 * calm.fit.sigmas[0]
    assert_as_calm(cleaned(added), calm, shift=1.3, growth=1.15)


@pytest.mark.slow
def test_the_search_does_not_magnify_rounding():
    """A nudge in the last digit stands for another processor. The χ² between the two residuals is about 1e-16 in
    double precision, and 1e-7 in single."""

    def apart(rng):
        y, valid = coloured(flat_psd, N, rng) + 200 * (INDEX > N // 3), gappy(N, rng)
        y[rng.choice(N, 40)] += rng.uniform(4, 80, 40)
        design, targets = np.c_[sinusoid(N, SIGNAL), np.ones(N)], Targets(frequency=SIGNAL, clipped=np.zeros(N, bool))
        one, other = (
            search(mc.Problem(series, design, valid, FS, drift=(2,)), None, targets)[1]
            for series in (y, y * (1 + 1e-15 * rng.standard_normal(N)))
        )
        difference = one.filled - other.filled
        return difference @ one.precision.apply(difference[None])[0]

    assert np.median([apart(np.random.default_rng(seed)) for seed in range(5)]) < 1e-12


def test_lines_are_fitted_and_sized(calm):
    lines = {"below": 0.0185, "above": 0.0216, "absent": 0.03}
    rough = cleaned(sinusoid(N, 0.0185)[:, 0] + 2 * sinusoid(N, 0.0216)[:, 1], lines=lines)
    assert {line.label: line.amplitude for line in rough.detections.lines} == approx({"below": 1, "above": 2}, abs=0.06)
    assert_as_calm(rough, calm)


@pytest.mark.parametrize("low_only", [False, True])
def test_louder_noise_is_weighted(calm, low_only):
    more = coloured(lambda f: 15 * flat_psd(f) / (1 + low_only * (f / 0.15) ** 8), N, np.random.default_rng(5))
    rough = cleaned(more * (INDEX > 20_000))
    assert rough.noise_scale[25_000] / rough.noise_scale[5000] == approx(4, rel=0.2)
    assert rough.fit.sigmas[0] / calm.fit.sigmas[0] == approx((2 / 3 + 1 / 48) ** -0.5, rel=0.1)
    assert rough.problem.valid.mean() > 0.98


def test_noise_that_is_louder_far_from_the_signal_is_not_weighted():
    more = coloured(lambda f: 15.0 * (f > 0.5), N, np.random.default_rng(5))
    assert cleaned(more * (INDEX > 20_000)).detections.is_empty


def test_the_clipping_spares_a_loud_stretch_but_not_its_glitches():
    from microscope_core.data.settings import MaskSettings

    y = np.random.default_rng(0).standard_normal(N) * np.where(INDEX > 20_000, 3, 1)
    y[[5000, 25_000]] += 9, 30
    alone, following = (glitch_mask(y, None, np.ones(N, bool), FS, MaskSettings(), on) for on in (False, True))
    assert alone[20_000:].mean() < 0.2 < 0.9 < following[20_000:].mean()
    assert not following[[5000, 25_000]].any()
