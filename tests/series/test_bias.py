"""The checks for bias doubt a wrong model, name its remedy, and leave sound data alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from support import approx, coloured, red_psd, rms

import microscope_core as mc
from microscope_core.series.bias.patterns import Levels, copied_samples, filled_samples, saturation_limits

N = 3000
TIMES = np.arange(N)
LINE = np.column_stack([np.cos(0.3 * TIMES), np.sin(0.3 * TIMES)])


def doubt_codes(fit):
    return [one.code for one in fit.diagnostics if one.doubt]


def pull(fit, truth):
    return (fit.values[0] - truth) / fit.sigmas[0]


def following_a_temperature(seed=0):
    """Return a series that is twice a smooth quantity, in red noise, and that quantity."""
    rng = np.random.default_rng(seed)
    quantity = coloured(lambda f: 1 / (1 + (f / 0.05) ** 4), N, rng)
    quantity /= quantity.std()
    return 2 * quantity + 0.05 * coloured(red_psd, N, rng), quantity


def with_reading_noise(quantity):
    return quantity + 0.05 * np.random.default_rng(1).standard_normal(N)


def strong_line(seed=0):
    return 10 * LINE[:, 0] + np.random.default_rng(seed).standard_normal(N)


def fill_stretches(y, how):
    gap = (TIMES % 200 > 150) & (TIMES < N - 10)
    if how == "zeros":
        return np.where(gap, 0, y + 30) - 30
    if how == "held":
        return y[np.maximum.accumulate(TIMES * ~gap)]
    return np.interp(TIMES, TIMES[~gap], y[~gap])


def test_a_noisy_regressor_is_doubted_and_the_remedy_removes_its_bias():
    y, quantity = following_a_temperature()
    exact = mc.fit(y, quantity[:, None])
    assert exact.trusted and abs(pull(exact, 2)) < 3

    biased = mc.fit(y, with_reading_noise(quantity)[:, None])
    assert doubt_codes(biased) == ["bands-disagree"] and "--remedy bands" in biased.doubts[0]
    assert pull(biased, 2) < -3

    mended = mc.fit(y, with_reading_noise(quantity)[:, None], remedy="bands")
    assert mended.trusted and abs(pull(mended, 2)) < 3 and len(mended.values) == 1
    assert "remedy" in [one.code for one in mended.diagnostics]


def test_a_regressor_that_lags_is_doubted():
    y, quantity = following_a_temperature()
    lagging = signal.lfilter([0.2], [1, -0.8], quantity - quantity[0]) + quantity[0]
    assert "bands-disagree" in doubt_codes(mc.fit(y, lagging[:, None]))


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"estimator": "karma"}, {"estimator": "adam", "gapfill": "linear"}], ids=str)
def test_every_estimator_gets_the_checks(method):
    assert "unmeasured" in doubt_codes(mc.fit(fill_stretches(strong_line(), "held"), LINE, **method))


@pytest.mark.parametrize("how", ["zeros", "held", "straight"])
def test_filled_gaps_are_doubted_and_masking_them_removes_the_bias(how):
    y = fill_stretches(strong_line(), how).round(4)
    biased = mc.fit(y, LINE, noise="white")
    assert "unmeasured" in doubt_codes(biased) and any("--remedy mask" in message for message in biased.doubts)
    mended = mc.fit(y, LINE, noise="white", remedy="mask")
    assert mended.trusted and abs(pull(mended, 10)) < 3


def test_filled_gaps_are_found_at_uneven_times_too():
    times = TIMES + np.random.default_rng(2).uniform(-0.3, 0.3, N)
    fit = mc.fit(fill_stretches(strong_line(), "held"), LINE, times=times, noise="white")
    assert "unmeasured" in doubt_codes(fit)


def test_a_saturated_sensor_is_doubted():
    fit = mc.fit(np.minimum(strong_line(), 8), LINE)
    assert "saturated" in doubt_codes(fit) and pull(fit, 10) < -4


@pytest.mark.slow
def test_a_missing_harmonic_behind_a_daily_gap_is_doubted_and_the_remedy_fits_it():
    day = 2 * np.pi * TIMES / 24
    y = 5 * np.cos(day) + 3 * np.cos(2 * day + 1) + coloured(red_psd, N, np.random.default_rng(3))
    y[TIMES % 24 < 9] = np.nan
    design = np.column_stack([np.cos(day), np.sin(day), np.ones(N)])
    biased = mc.fit(y, design, noise="white+ar1")
    assert not biased.trusted and any("--remedy lines" in message for message in biased.doubts)
    mended = mc.fit(y, design, noise="white+ar1", remedy="lines")
    assert mended.trusted and abs(pull(mended, 5)) < 3


def test_an_unknown_remedy_is_refused():
    with pytest.raises(mc.InputError, match="bands, mask, lines"):
        mc.fit(strong_line(), LINE, remedy="pray")


def test_a_replayed_block_is_found_and_its_first_copy_is_kept():
    y = strong_line()
    y[1000:1600] = np.tile(y[1000:1200], 3)
    assert np.array_equal(np.flatnonzero(copied_samples(y, Levels.of(y))), np.arange(1200, 1600))


@given(st.integers(0, 10**6), st.sampled_from(["coarse", "counts", "rainfall", "fine"]))
def test_natural_data_hold_no_unmeasured_samples(seed, kind):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.uniform(0.05, 3) * (1 + 0.6 * LINE[:, 0]))
    y = {
        "coarse": np.round(3 * np.cos(0.01 * TIMES) + rng.normal(0, rng.uniform(0.5, 1), N)),
        "counts": counts.astype(float),
        "rainfall": counts * rng.exponential(size=N),
        "fine": strong_line(seed).round(2),
    }[kind]
    levels = Levels.of(y)
    assert not (filled_samples(y, levels).any() or copied_samples(y, levels).any() or saturation_limits(levels))


class Overcautious:
    """Ordinary least squares, with a spectrum and a covariance that are 25 times too high."""

    name = "overcautious"
    handles_gaps = True

    def fit(self, problem, rng):
        fit = mc.fit(problem.y, problem.design, problem.fs, noise="white")
        frequencies = np.linspace(0, problem.fs / 2, 9)[1:]
        noise = mc.Spectrum(frequencies, 25 * fit.noise(frequencies))
        return mc.Fit(fit.values, 25 * fit.covariance, noise)


def test_a_spectrum_that_is_too_high_is_noticed():
    honest = mc.fit(strong_line(), LINE, noise="white")
    fit = mc.fit(strong_line(), LINE, estimator=Overcautious())
    assert "overstated" in [one.code for one in fit.diagnostics]
    assert "overstated" not in [one.code for one in honest.diagnostics]
    assert fit.sigmas == approx(honest.sigmas, rel=0.5)


@pytest.mark.slow
def test_a_right_error_bar_of_a_slow_line_in_a_random_walk_is_not_narrowed():
    t = np.arange(1800)
    design = np.c_[t**0, t, np.cos(2 * np.pi * t / 365), np.sin(2 * np.pi * t / 365)]
    for seed in range(15):
        rng = np.random.default_rng(seed)
        y = rng.standard_normal(len(t)) + np.cumsum(rng.normal(0, 0.15, len(t)))
        y[rng.random(len(t)) < 0.1] = np.nan
        assert "overstated" not in [one.code for one in mc.fit(y, design, 1.0).diagnostics]


def long_memory(seed, n=600):
    psd = lambda f: 1 + (0.4 / np.maximum(f, 1e-4)) ** 0.6  # noqa: E731
    return 3 + coloured(psd, 10 * n, np.random.default_rng(seed))[:n]


def offset_of(y):
    fit = mc.fit(y, np.ones((len(y), 1)))
    return fit.values[0], fit.sigmas[0]


@pytest.mark.slow
@settings(max_examples=3)
@given(st.integers(0, 10**6), st.integers(0, 400), st.integers(1, 400))
def test_neither_reversing_time_nor_missing_ends_change_an_offset(seed, before, after):
    y = long_memory(seed)
    value, sigma = offset_of(y)
    for changed in (y[::-1], np.r_[np.full(before, np.nan), y, np.full(after, np.nan)]):
        other_value, other_sigma = offset_of(changed)
        assert abs(other_value - value) < 0.01 * sigma and other_sigma == approx(sigma, rel=0.01)


@pytest.mark.slow
def test_the_offset_in_long_memory_scatters_as_its_error_says():
    series = [long_memory(seed) for seed in range(30)]
    assert 0.7 < rms([(value - 3) / sigma for value, sigma in map(offset_of, series)]) < 1.4
    # The negative control: the error of independent samples is far too small.
    assert rms([(y.mean() - 3) / y.std() * len(y) ** 0.5 for y in series]) > 2


@pytest.mark.parametrize(("mean", "told"), [(0.0, False), (3.0, True)])
def test_an_offset_is_reported_only_if_it_stands_out_from_the_fitted_noise(mean, told):
    for seed in range(3):
        y = mean + signal.lfilter([1], [1, -0.95], np.random.default_rng(seed).standard_normal(N))
        fit = mc.fit(y, LINE, noise="ar1")
        assert ("free-offset" in [one.code for one in fit.diagnostics]) == told
