"""Fits that go through a gap filler: the two routes, the noise spectrum, the filler's gain, and leakage."""

import json
import re

import numpy as np
import pytest
from attrs import frozen
from support import FS, approx, coloured, gappy, known, red_psd, rms, sinusoid, small_campaign

import microscope_core as mc
from microscope_core.environment.instrument_noise import design_noise
from microscope_core.series.methods import choose_methods
from microscope_core.series.pipeline import Steps, fit_regression

N = 2048
DESIGN = sinusoid(N)
# The error of each of DESIGN's amplitudes in complete red noise.
SIGMA = np.sqrt(red_psd(0.21) * FS / N)


def fit_without_search(y, design, gapfill, fs=FS, fill="residual", **options):
    """The estimator's own answer. The search for outliers would take longer than the fit."""
    fitter = choose_methods("adam", gapfill, options, fill=fill)[0]
    problem = mc.Problem(y, design, np.isfinite(y), fs)
    return fit_regression(problem, fitter, Steps(detect=False, check=False), np.random.default_rng(0)).fit


def noise_with_gaps(seed, count, longest, psd=red_psd, n=N):
    rng = np.random.default_rng(seed)
    return np.where(gappy(n, rng, count, longest), coloured(psd, n, rng), np.nan)


def with_code(fit, code):
    return [diagnostic for diagnostic in fit.diagnostics if diagnostic.code == code]


def test_the_data_route_gives_the_fit_of_the_filled_series():
    y = noise_with_gaps(0, 40, 30) + DESIGN @ [3 * SIGMA, 0]
    fit = mc.fit(y, DESIGN, FS, "adam", "inpainting", fill="data")
    by_hand = fit_without_search(mc.fill(y, FS, "inpainting"), DESIGN, None)
    assert fit.values == approx(by_hand.values)
    assert fit.sigmas == approx(by_hand.sigmas)
    assert not fit.trusted
    assert 'fill="residual"' in with_code(fit, "filled-data")[0].message


@pytest.mark.slow
@pytest.mark.parametrize(("gaps", "matters"), [((45, 30), True), ((6, 4), False)], ids=["29 %", "1 %"])
def test_the_data_route_reports_the_harm_that_the_seeds_show(gaps, matters):
    truth = np.array([10 * SIGMA, 0]) if matters else np.array([3 * SIGMA, 0])
    series = [noise_with_gaps(seed, *gaps) + DESIGN @ truth for seed in range(20)]
    fits = [fit_without_search(y, DESIGN, "zero", fill="data") for y in series]
    reports = [with_code(fit, "filled-data")[0] for fit in fits]
    assert [report.doubt for report in reports] == [matters] * len(fits)
    figures = [re.search(r"is (\S+) times .* by (\S+)σ", report.message).groups() for report in reports]
    error_ratio, shift = np.array(figures, float).mean(axis=0)
    values = np.array([fit.values for fit in fits])
    quoted = rms([fit.sigmas for fit in fits])
    gain = values[:, 0].mean() / truth[0]
    # Both tolerances are about three standard errors of 20 seeds.
    assert error_ratio == approx(rms(values - values.mean(axis=0)) / gain / quoted, rel=0.35)
    assert shift == approx((truth[0] - values[:, 0].mean()) / quoted, abs=0.7)


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ({"fill": "data"}, "Name a filler"),
        ({"fill": "data", "noise": "white"}, "Leave one"),
        ({"fill": "icon"}, "gapfill"),
    ],
)
def test_a_route_that_cannot_be_taken_is_refused_with_its_remedy(arguments, remedy):
    with pytest.raises(mc.InputError, match=remedy):
        mc.fit(noise_with_gaps(0, 8, 8), DESIGN, FS, **arguments)


def test_the_command_fit_takes_the_data_route(tmp_path, call):
    np.savetxt(tmp_path / "y.csv", noise_with_gaps(0, 45, 30), header="y", comments="")
    flags = ("--fs", FS, "--frequency", 0.21, "--estimator", "adam", "--gapfill", "zero", "--fill", "data", "--json")
    printed = call("fit", tmp_path / "y.csv", "--y", "y", *flags).out
    assert "adam+zero fill=data" in printed
    assert "filled-data" in [diagnostic["code"] for diagnostic in json.loads(printed)["diagnostics"]]


def test_a_study_compares_the_two_routes():
    study = mc.compare(methods=["adam+zero", "adam+zero:fill=data"], orbits=0.2, seeds=1, workers=1)
    assert {row.method for row in study.rows} == {"adam+zero", "adam+zero fill=data"}
    assert not study.failures


@pytest.mark.slow
def test_a_run_stores_its_route_repeats_it_and_does_not_take_the_other_from_the_cache(tmp_path, call):
    simulation = small_campaign(purposes=(), science=1, orbits=0.5, disturbances={"noise": "flight", "jitter": 0})
    simulation.write(tmp_path / "data")
    out = tmp_path / "out"
    settings = {"priors": known(simulation.truth), "clean": {"enabled": False}}
    default = mc.run(tmp_path / "data", "adam", "inpainting", out=out, **settings)
    assert "as if they were complete" not in str(default.diagnostics)
    assert default.null_tests[0].passed
    printed = call("run", out / "result.json", "--out", out, "--fill", "data", "--workers", 1).out
    assert "adam+inpainting fill=data" in printed
    published = mc.load_result(out)
    assert "as if they were complete" in str(published.diagnostics)
    assert published.parameters["delta_x"].sigma < default.parameters["delta_x"].sigma
    assert mc.run(out / "result.json", out=out).settings.fill == "data"


@pytest.mark.parametrize(
    ("gapfill", "options"),
    [
        ("inpainting", {}),
        ("linear", {}),
        pytest.param("icon", {}, marks=pytest.mark.slow),
        pytest.param("mecm", {"draw": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_spectrum_after_filling_is_that_of_the_true_noise(gapfill, options):
    n = 16384
    y = noise_with_gaps(1, 550, 30, n=n)
    assert np.isnan(y).mean() == approx(0.4, abs=0.02)
    fit = fit_without_search(y, sinusoid(n), gapfill, **options)
    for low, high in ((0.02, 0.1), (0.1, 0.4), (0.4, 2.0)):
        frequencies = np.geomspace(low, high, 30)
        assert np.mean(fit.psd(frequencies) / red_psd(frequencies)) == approx(1, rel=0.15)


def walk_psd(f):
    return 1e-2 + 1e-2 / (1e-6 + f**2)


@pytest.mark.parametrize("seed", [13, 15])
def test_the_hard_rule_is_not_refused_on_a_short_series_with_few_gaps(seed):
    """With these seeds, a single probe measures a gain near zero."""
    y = noise_with_gaps(seed, 7, 30, walk_psd)
    design = sinusoid(N, 0.02)
    fit = fit_without_search(y, design, "inpainting", rule="hard")
    assert fit.sigmas == approx(np.full(2, np.sqrt(walk_psd(0.02) * FS / N)), rel=0.4)


@frozen
class BandCanceller:
    """Chooses the missing samples so that the band round DESIGN's frequency is empty."""

    def fill(self, series, rng):
        values = np.where(series.valid, series.values, 0.0)
        frequencies = np.fft.rfftfreq(N, 1 / FS)
        band = np.hstack([sinusoid(N, f) for f in frequencies[(frequencies > 0.18) & (frequencies < 0.24)]]).T
        gaps = band[:, ~series.valid]
        values[~series.valid] = -gaps.T @ np.linalg.solve(gaps @ gaps.T + np.eye(len(band)), band @ values)
        return values


def test_a_filler_that_erases_the_signal_is_refused_or_on_the_data_route_doubted():
    y = noise_with_gaps(0, 1000, 1)
    with pytest.raises(mc.AnalysisError, match="erases the signal"):
        fit_without_search(y, DESIGN, BandCanceller())
    (report,) = with_code(fit_without_search(y, DESIGN, BandCanceller(), fill="data"), "filled-data")
    assert report.doubt and "erases the signal" in report.message


def test_leakage_is_doubted_with_its_factor_and_a_good_filler_is_not():
    n = 8192
    y = noise_with_gaps(0, 20, 3, design_noise, n)
    design = sinusoid(n, 0.05)
    best = np.sqrt(design_noise(np.array([0.05]))[0] * FS / n)
    leaky = fit_without_search(y, design, "linear")
    (report,) = with_code(leaky, "leakage")
    assert report.doubt and "mecm" in report.message
    assert float(re.search(r"× ([\d.]+\d)", report.message)[1]) == approx(leaky.sigmas[0] / best, rel=0.3)
    assert not with_code(fit_without_search(y, design, "inpainting"), "leakage")


@pytest.mark.slow
def test_inpainting_keeps_the_noise_floor_of_the_ligo_strain(shared):
    n, fs = 16384, 4096.0
    strain = np.load(shared / "data/series/ligo_H1_GW150914_4096Hz.npy")
    design = sinusoid(n, 141.3 * FS / fs)
    for seed in range(2):
        y = strain[seed * n : (seed + 1) * n].astype(float)
        holed = y.copy()
        for start in np.random.default_rng(seed).integers(0, n, 26):
            holed[start : start + 32] = np.nan
        filled = mc.fill(holed, fs, "inpainting")
        gap_free, after_filling = (fit_without_search(series, design, None, fs) for series in (y, filled))
        assert after_filling.sigmas == approx(gap_free.sigmas, rel=0.15)
