"""A fit is right, or says that it is not to be trusted."""

import json

import numpy as np
import pytest
from scipy import linalg
from scipy.signal import lfilter
from support import approx, dense_gls, rms

import microscope_core as mc
from microscope_core.series import error_bar_check

N = 1500
T = np.arange(N)


def design_of(t, frequency):
    return np.c_[np.ones(len(t)), np.cos(2 * np.pi * frequency * t), np.sin(2 * np.pi * frequency * t)]


def ar1(rng, coefficient, n=N):
    return lfilter([1], [1, -coefficient], rng.standard_normal(n + 1000))[1000:]


def pulls(fits, truth=0.0):
    return np.array([(fit.values - truth) / fit.sigmas for fit in fits])


def test_the_variances_of_frequency_shifted_estimates_match_dense_algebra():
    weights, density = np.cos(0.2 * T[:200]) * np.hanning(200), 1 + 1 / (np.fft.rfftfreq(400) + 0.01) ** 2
    covariance = linalg.circulant(np.fft.irfft(density))[:200, :200]
    shifted = weights * np.exp(-2j * np.pi * np.outer(np.arange(9), T[:200]) / 200)
    variances = np.sum(shifted.conj() @ covariance * shifted, axis=1).real
    power = np.abs(np.fft.rfft(weights, 400)) ** 2
    found = error_bar_check._shifted_variances(power, power * density, np.pad(density, 16, "reflect"), density, 8)
    assert found == approx(variances[1:] / variances[0], rel=1e-3)


@pytest.mark.parametrize("method", [{}, {"estimator": "ols"}, {"estimator": "adam"}, {"noise": "white"}], ids=str)
@pytest.mark.slow
def test_an_error_bar_that_fails_is_widened(method):
    """The signal is on only while the noise is loud, which no steady noise allows for."""
    on = T < N // 8
    design = design_of(T, 0.11)[:, 1:] * on[:, None]
    series = [np.random.default_rng(seed).standard_normal(N) * np.where(on, 6, 1) for seed in range(15)]
    fits = [mc.fit(y, design, 1.0, **method) for y in series]
    first = pulls(fits) * [[check.widened for check in fit.checks] for fit in fits]
    assert rms(pulls(fits)) < 1.25 < 1.5 < rms(first)
    assert all(fit.trusted and any("widened" in note for note in fit.notes) for fit in fits)


@pytest.mark.slow
def test_sound_error_bars_are_left_alone_in_a_steep_spectrum():
    fits = [mc.fit(ar1(np.random.default_rng(seed), 0.995), design_of(T, 0.01)[:, 1:], 1.0) for seed in range(25)]
    widened = np.array([check.widened for fit in fits for check in fit.checks])
    assert np.mean(widened > 1.1) < 0.07
    assert all(fit.trusted for fit in fits)


@pytest.mark.parametrize("method", [{"estimator": "ols"}, {"noise": "white"}], ids=str)
def test_white_noise_assumed_of_a_random_walk_is_not_trusted(method):
    fit = mc.fit(np.cumsum(np.random.default_rng(0).standard_normal(N)), np.c_[T**0, T], 1.0, **method)
    assert not fit.trusted
    assert "not to be trusted" in fit.notes[0]
    assert "NOT TRUSTED" in fit._repr_html_().partition("<table>")[0]


def test_an_estimator_that_gives_no_weights_is_not_widened_for_its_gaps():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(N) < 0.02, np.nan, np.diff(rng.standard_normal(N + 2), 2) + rng.normal(0, 0.05, N))
    fit = mc.fit(y, design_of(T, 0.02)[:, 1:], 1.0, "karma", options={"solver": "kalman"})
    assert fit.checks and max(check.widened for check in fit.checks) < 1.3


def test_the_command_prints_not_trusted_first_and_strict_exits_with_1(call, tmp_path):
    np.savetxt(tmp_path / "y.txt", np.cumsum(np.random.default_rng(0).standard_normal(400)))
    flags = ("fit", tmp_path / "y.txt", "--trend", 1)
    assert call(*flags, "--noise", "white", "--plot", tmp_path / "fit.svg").out.startswith("NOT TRUSTED")
    assert json.loads(call(*flags, "--noise", "white", "--json", "--strict", status=1).out)["trusted"] is False
    assert json.loads(call(*flags, "--noise", "walk", "--json", "--strict").out)["trusted"] is True


@pytest.mark.slow
def test_measurement_uncertainties_are_assigned_to_the_white_noise():
    stated, design = np.exp(np.random.default_rng(99).normal(0, 0.8, N)), design_of(T, 0.01)
    covariance = np.diag(stated**2) + 0.09 / (1 - 0.9**2) * linalg.toeplitz(0.9**T)
    best = np.sqrt(np.diag(dense_gls(covariance, design, np.zeros(N), T >= 0)[1]))
    series = [stated * rng.standard_normal(N) + 0.3 * ar1(rng, 0.9) for rng in map(np.random.default_rng, range(10))]
    fits = [mc.fit(y, design, 1.0, sigma=stated) for y in series]
    assert np.median([fit.sigmas[1:] for fit in fits], axis=0) == approx(best[1:], rel=0.15)
    assert rms(pulls(fits)) < 1.4
    assert all(fit.trusted for fit in fits)
    assert not mc.fit(series[0], design, 1.0, "adam", sigma=stated).trusted


def test_measurement_uncertainties_scale_all_the_noise_if_the_data_show_it():
    stated, design = np.exp(1.2 * np.sin(T / 150)), design_of(T, 0.01)[:, 1:]
    y = stated * ar1(np.random.default_rng(0), 0.9)
    covariance = np.outer(stated, stated) * linalg.toeplitz(0.9**T) / (1 - 0.9**2)
    fit = mc.fit(y, design, 1.0, sigma=stated)
    assert fit.sigmas == approx(np.sqrt(np.diag(dense_gls(covariance, design, y, T >= 0)[1])), rel=0.2)
    assert any("coloured noise too" in note for note in fit.notes)


@pytest.mark.parametrize("estimator", ["mecm", "ols"])
@pytest.mark.parametrize("mean", [4, 1000])
def test_square_roots_of_counts_as_uncertainties_do_not_bias_the_fit(estimator, mean):
    design, truth = design_of(T, 0.02), mean * np.array([1, 0.3, 0])
    counts = np.random.default_rng(mean).poisson(design @ truth)
    fit = mc.fit(counts, design, 1.0, estimator, sigma=np.sqrt(counts))
    assert np.abs(pulls([fit], truth)).max() < 3.5
    assert fit.sigmas[1] == approx(np.sqrt(2 * mean / N), rel=0.15)
    assert fit.trusted


def test_the_tail_of_skewed_noise_is_not_cleaned_away():
    y = np.random.default_rng(0).gamma(0.2, size=4000) / 0.2
    y[1000] = -300.0
    fit = mc.fit(y, np.ones(4000), clean=True)
    assert abs(fit.values[0] - 1) < 3 * fit.sigmas[0] < 0.2
    assert fit.trusted
    assert any("skewed" in note for note in fit.notes)
    assert 1000 in [event.sample for event in fit.events]


@pytest.mark.parametrize("seed", range(3))
def test_huge_spikes_of_both_signs_do_not_hide_that_the_noise_is_skewed(seed):
    y = np.random.default_rng(seed).gamma(0.2, size=2000) / 0.2
    y[[333, 1000, 1900]] += [900, -1500, 700]
    fit = mc.fit(y, np.ones(2000), clean=True)
    assert abs(fit.values[0] - 1) < 3 * fit.sigmas[0] < 0.3
    assert fit.trusted


def test_at_uneven_times_cleaning_away_a_skewed_tail_is_doubted_despite_huge_spikes():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 1000, 1000))
    for noise, trusted in ((rng.gamma(0.2, size=1000) / 0.2, False), (rng.standard_normal(1000), True)):
        noise[[166, 500, 900]] += [900, -1500, 700]
        assert mc.fit(noise, np.ones(1000), times=times, noise="white", clean=True).trusted == trusted


def test_many_outliers_of_one_sign_are_masked_but_doubted_and_of_both_signs_are_not():
    rng = np.random.default_rng(1)
    y, sizes = rng.standard_normal(4000), np.zeros(4000)
    sizes[rng.choice(4000, 31, replace=False)] = np.geomspace(9, 90, 31)
    one_sided, even = (mc.fit(y + s, np.ones(4000), clean=True) for s in (sizes, sizes * rng.choice([-1, 1], 4000)))
    assert (one_sided.trusted, even.trusted) == (False, True)
    assert "Without it, column 0 = 0.2" in one_sided.notes[0]
    assert max(abs(one_sided.values[0]), abs(even.values[0])) < 0.05


@pytest.mark.slow
def test_each_signal_is_weighted_by_the_noise_at_its_own_frequency():
    rng, t = np.random.default_rng(2), np.arange(8000)
    modes, slow = np.fft.rfft(rng.standard_normal(8000)), np.fft.rfftfreq(8000) < 0.05
    y = np.fft.irfft(modes * ~slow) + np.fft.irfft(modes * slow) * np.where(t < 4000, 6, 1)
    design = np.c_[np.cos(2 * np.pi * 0.02 * t), np.cos(2 * np.pi * 0.3 * t)]
    plain, cleaned = (mc.fit(y, design, 1.0, clean=clean) for clean in (False, True))
    assert cleaned.sigmas[0] < 0.5 * plain.sigmas[0]
    assert cleaned.sigmas[1] == approx(np.sqrt(2 / 8000), rel=0.1)


@pytest.mark.slow
def test_the_mean_of_a_short_record_with_a_long_memory_has_the_right_error():
    fits = [mc.fit(ar1(np.random.default_rng(seed), 0.98, 600), np.ones(600), 1.0) for seed in range(200, 260)]
    assert rms(pulls([fit for fit in fits if fit.trusted])) < 1.35
    assert sum(fit.trusted for fit in fits) > 50


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "flags", "right"),
    [("counts.csv", ("--y", "n", "--sigma", "err"), (1000, 300)), ("rain.csv", ("--y", "y", "--clean"), (2.5, 1.5))],
)
def test_counts_and_skewed_rainfall_give_trusted_true_values(call, shared, name, flags, right):
    flags += ("--time", "t", "--trend", 0, "--frequency", 0.02, "--json", "--strict")
    found = json.loads(call("fit", shared / "inputs" / name, *flags).out)["parameters"]
    for parameter, value in zip(("trend_0", "cos_0.02"), right, strict=True):
        assert abs(found[parameter]["value"] - value) < 3 * found[parameter]["sigma"] < value


@pytest.mark.slow
@pytest.mark.parametrize("clean", [False, True])
def test_the_slow_noise_of_grace_data_makes_no_false_line(shared, clean):
    y = np.load(shared / "data" / "series" / "grace_fo_20200702.npy")
    fit = mc.fit(y, design_of(2.0 * np.arange(len(y)), 0.10454052)[:, 1:], 0.5, clean=clean)
    assert fit.trusted
    assert np.hypot(*fit.values / fit.sigmas) < 3
