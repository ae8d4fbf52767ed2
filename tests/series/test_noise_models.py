"""Named, known and own noise, against dense algebra and against the scatter over seeds."""

import json

import numpy as np
import pytest
from scipy import linalg, signal
from support import approx, rms

import microscope_core as mc

N = 400
T = np.arange(N)
DESIGN = np.c_[np.ones(N), T / N, np.cos(0.1 * T)]
VALID = (np.random.default_rng(0).random(N) > 0.1) & (np.abs(T - 250) > 20)


def power_law(index, n=N):
    lags = np.arange(1, n)
    root = linalg.toeplitz(np.cumprod(np.r_[1, (lags - 1 - index / 2) / lags]), np.zeros(n))
    return root @ root.T


def covariance_of(values, stated=1.0):
    parts = {
        "white": lambda: np.diag(np.ones(N) * stated**2),
        "flicker": lambda: power_law(-1),
        "walk": lambda: power_law(-2),
        "powerlaw": lambda: power_law(values["powerlaw_index"]),
        "ar1": lambda: linalg.toeplitz(values["ar1_coefficient"] ** T),
    }
    return sum(values[name] ** 2 * part() for name, part in parts.items() if name in values)


def drawn(values, seed, stated=1.0):
    noise = np.linalg.cholesky(covariance_of(values, stated)) @ np.random.default_rng(seed).standard_normal(N)
    return np.where(VALID, noise, np.nan)


def dense(y, covariance):
    """Values, errors and the restricted log-likelihood."""
    inverse, design, y = np.linalg.inv(covariance[np.ix_(VALID, VALID)]), DESIGN[VALID], y[VALID]
    normal = design.T @ inverse @ design
    values = np.linalg.solve(normal, design.T @ inverse @ y)
    residual = y - design @ values
    determinants = [np.linalg.slogdet(matrix)[1] for matrix in (normal, inverse, design.T @ design)]
    deviance = (len(y) - 3) * np.log(2 * np.pi) + np.dot([1, -1, -1], determinants) + residual @ inverse @ residual
    return values, np.sqrt(np.diag(np.linalg.inv(normal))), -deviance / 2


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        ("white", {"white": 2}),
        ("flicker+white", {"flicker": 1, "white": 1}),
        ("Walk + White", {"walk": 0.3, "white": 1}),
        ("ar1", {"ar1": 3, "ar1_coefficient": -0.6}),
        ("powerlaw", {"powerlaw": 1e-9, "powerlaw_index": -2.4}),
        ("walk+ar1", {"walk": 0.4, "ar1": 2, "ar1_coefficient": 0.3}),
    ],
)
@pytest.mark.parametrize("stated", [None, np.random.default_rng(1).uniform(0.3, 3, N)], ids=["even", "stated"])
def test_the_likelihood_is_the_dense_one_and_is_at_its_maximum(model, truth, stated):
    if stated is not None and "white" not in truth:
        stated = None
    errors = 1.0 if stated is None else stated
    y = drawn(truth, 2, errors)
    fit = mc.fit(y, DESIGN, noise=model, sigma=stated)
    found = fit.noise_model
    values, sigmas, likelihood = dense(y, covariance_of(found.values, errors))
    assert found.log_likelihood == approx(likelihood, abs=0.01)
    assert (fit.values - values) / sigmas == approx(np.zeros(3), abs=0.003)
    assert fit.sigmas == approx(sigmas, rel=0.003)
    for name, value in found.values.items():
        assert abs(value - truth[name]) < 4 * found.sigmas[name]
        for side in (-0.3, 0.3):
            moved = found.values | {name: value + side * found.sigmas[name]}
            assert dense(y, covariance_of(moved, errors))[2] < likelihood


@pytest.mark.slow
def test_errors_match_the_scatter_and_the_criterion_picks_the_true_model():
    truth, series = {"walk": 0.2, "white": 1}, []
    for seed in range(60):
        series.append(drawn(truth, seed))
    right, wrong = ([mc.fit(y, DESIGN, noise=model) for y in series] for model in ("walk+white", "white"))
    assert all(0.75 < rms(pulls) < 1.3 for pulls in np.transpose([fit.values / fit.sigmas for fit in right]))
    for name, value in truth.items():
        assert (
            0.75 < rms([(fit.noise_model.values[name] - value) / fit.noise_model.sigmas[name] for fit in right]) < 1.4
        )
    assert rms([fit.values[1] / fit.sigmas[1] for fit in wrong]) > 5
    assert all(one.noise_model.bic < other.noise_model.bic for one, other in zip(right, wrong, strict=True))


def test_an_undetected_noise_component_widens_the_error_and_adds_a_note():
    y = drawn({"white": 1}, 0)
    plain, wary = (mc.fit(y, DESIGN, noise=model) for model in ("white", "walk+white"))
    assert wary.sigmas[1] > 1.2 * plain.sigmas[1]
    assert any("hardly show any walk" in note for note in wary.notes)


def ar1_psd(frequencies, size=3.0, coefficient=0.8):
    return 2 * size**2 * (1 - coefficient**2) / np.abs(1 - coefficient * np.exp(2j * np.pi * frequencies)) ** 2


def test_a_known_spectrum_gives_dense_gls_and_a_wrong_level_is_not_trusted(call, tmp_path):
    truth = {"ar1": 3, "ar1_coefficient": 0.8}
    y = drawn(truth, 3)
    values, sigmas, _ = dense(y, covariance_of(truth))
    frequencies = np.linspace(0, 0.5, 400)
    for noise in (ar1_psd, mc.Spectrum(frequencies[1:], ar1_psd(frequencies[1:]))):
        fit = mc.fit(y, DESIGN, 1.0, noise=noise)
        assert (fit.values - values) / sigmas == approx(np.zeros(3), abs=0.03)
        assert fit.sigmas == approx(sigmas, rel=0.01)
        assert not fit.notes
    assert "not to be trusted" in mc.fit(y, DESIGN, 1.0, noise=lambda f: ar1_psd(f) / 2).notes[0]
    np.savetxt(tmp_path / "psd.txt", np.c_[frequencies, ar1_psd(frequencies)])
    np.savetxt(tmp_path / "y.txt", np.c_[y, DESIGN[:, 2]])
    flags = ("fit", tmp_path / "y.txt", "--y", 1, "--regressor", 2, "--trend", 1)
    found = json.loads(call(*flags, "--noise", tmp_path / "psd.txt", "--json").out)
    assert found["parameters"]["trend_0"]["sigma"] == approx(sigmas[0], rel=0.01)
    assert "ar1_coefficient" in call(*flags, "--noise", "ar1").out
    assert "each of white" in call(*flags, "--noise", "pink", status=2).err


def test_a_users_parametric_psd_agrees_with_the_same_named_model():
    class Own:
        def __init__(self):
            self.parameters = {"size": 1.0, "coefficient": 0.5}

        def psd(self, frequencies, size, coefficient):
            return ar1_psd(frequencies, size, min(coefficient, 0.999))

    y = drawn({"ar1": 3, "ar1_coefficient": 0.8}, 4)
    own, named = mc.fit(y, DESIGN, 1.0, noise=Own()), mc.fit(y, DESIGN, 1.0, noise="ar1")
    assert own.converged
    assert own.sigmas == approx(named.sigmas, rel=0.1)
    assert own.noise_model.values["coefficient"] == approx(named.noise_model.values["ar1_coefficient"], abs=0.02)
    assert own.noise_model.sigmas["coefficient"] == approx(named.noise_model.sigmas["ar1_coefficient"], rel=0.25)


@pytest.mark.parametrize("estimator", ["ols", None])
def test_stated_errors_weight_the_fit(estimator):
    stated = np.where(np.random.default_rng(5).random(N) < 0.5, 0.1, 3.0)
    y = drawn({"white": 2}, 5, stated)
    values, sigmas, _ = dense(y, covariance_of({"white": 2}, stated))
    fit = mc.fit(y, DESIGN, estimator=estimator, sigma=stated)
    assert np.all(np.abs(fit.values - values) < 0.7 * sigmas)
    assert fit.sigmas[2] == approx(sigmas[2], rel=0.2)
    assert any("times as much as the stated errors" in note for note in fit.notes)
    assert not fit.events


def trends_in_a_walk(walk, seeds):
    """Fits by default, and by the same estimator without the average over noise models."""
    design = np.c_[DESIGN[:, :2], np.cos(T)]
    series = [drawn({"walk": walk, "white": 1}, seed) for seed in range(seeds)]
    return ([mc.fit(y, design, 1.0, refit=refit) for y in series] for refit in (True, False))


def trend_pull_rms(fits):
    return rms([fit.values[1] / fit.sigmas[1] for fit in fits])


@pytest.mark.slow
def test_the_refit_gives_a_trend_in_a_random_walk_its_true_error_and_leaves_a_lines_error():
    fits, plain = trends_in_a_walk(0.3, 60)
    assert 0.75 < trend_pull_rms(fits) < 1.27  # three times the error of an rms over 60
    assert trend_pull_rms(plain) > 1.7
    assert [fit.sigmas[2] for fit in fits] == approx([fit.sigmas[2] for fit in plain], rel=0.03)
    assert fits[0].weights @ (VALID * np.array([T**0, T / N, np.cos(T)])).T == approx(np.eye(3), abs=0.02)


@pytest.mark.slow
def test_in_a_faint_random_walk_the_refit_improves_a_trends_error_and_advises_naming_the_noise():
    fits, plain = trends_in_a_walk(0.1, 40)
    assert trend_pull_rms(fits) < 0.55 * trend_pull_rms(plain)
    assert sum(any("--noise" in note for note in fit.notes) for fit in fits) > 35


def smooth(n, seed):
    rng = np.random.default_rng(seed)
    noise = signal.fftconvolve(rng.standard_normal(n + 400), signal.windows.gaussian(401, 14) / 5, "valid")
    return np.where(rng.random(n) < 0.05, np.nan, noise + 1e-3 * rng.standard_normal(n))


@pytest.mark.slow
def test_the_estimated_spectrum_has_no_false_line_at_the_signal():
    line = np.sin(0.2 * np.pi * np.arange(1024))
    assert max(mc.fit(smooth(1024, seed), line, 1.0).sigmas[0] for seed in range(12)) < 1.4e-3 * np.sqrt(2 / 970)


@pytest.mark.slow
def test_a_record_too_short_for_its_spectrum_says_so():
    def doubted(n, seed):
        fit = mc.fit(smooth(n, seed), np.sin(np.pi / 30 * np.arange(n)), 1.0)
        return any("not to be trusted" in note for note in fit.notes)

    assert all(doubted(300, seed) for seed in range(5))
    assert not doubted(2000, 0)


def test_series_that_are_mostly_gap_get_the_right_value_and_error():
    rng = np.random.default_rng(0)
    for times in (np.r_[0:1000, 90_000:91_000], np.flatnonzero(np.arange(30_000) % 100 < 10)):
        y = 2 * np.cos(0.3 * times) + rng.standard_normal(len(times))
        fit = mc.fit(y, np.cos(0.3 * times), times=times * 1.0)
        assert fit.values[0] == approx(2, abs=0.12)
        assert fit.sigmas[0] == approx(np.sqrt(2 / len(times)), rel=0.15)
        assert fit.converged
        assert fit.noise_model is None


def test_a_zero_count_is_not_used_in_a_row_that_lacks_its_regressor():
    rng = np.random.default_rng(0)
    wave = np.cos(np.arange(3000) / 7)
    counts = rng.poisson(4 + 2 * wave).astype(float)
    lacking = np.arange(3000) % 3 == 0
    design = np.column_stack([np.where(lacking, np.nan, wave), np.ones(3000)])
    fit = mc.fit(counts, design, sigma=np.sqrt(counts), noise="white")
    assert "stated-errors" in [one.code for one in fit.diagnostics]
    assert np.any(counts[lacking] == 0)
    assert not fit.weights[:, lacking].any()
