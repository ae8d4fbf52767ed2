"""Studies on the user's own noise: the data, the bound, sweeps, their outputs, and bad input."""

import csv
import re

import numpy as np
import pytest
from attrs import evolve, frozen
from scipy import linalg, signal
from support import approx, dense_gls

import microscope_core as mc
from microscope_core.builtin.ols import Ols
from microscope_core.environment.instrument_noise import design_noise
from microscope_core.studies.differences import paired_differences
from microscope_core.studies.records import Draw, Measure
from microscope_core.studies.series_trial import best_fit
from microscope_core.studies.summary import summarise
from microscope_core.studies.user_series import read_series

WHITE = {"spectrum": {"white": 1.0}, "samples": 400}
SPECTRA = {
    "white": lambda f: 0.5 + 0 * f,
    "red": lambda f: 1e-3 + 1 / (1 + (f / 0.05) ** 2),
    "design": design_noise,
    "resonant": lambda f: 1 + 300 / (1 + ((f - 0.5) / 0.02) ** 2),
}


def study_of(methods=("ols",), series=WHITE, seeds=4, **keys):
    return mc.compare(methods=methods, series=series, seeds=seeds, workers=1, **keys)


@frozen
class Scaled(Ols):
    """Least squares, with its values and its errors multiplied by a factor."""

    name = "scaled_$x$"
    gain: float = 1.0
    error_factor: float = 1.0

    def declines(self, problem):
        return "It needs half of the samples." if problem.valid.mean() < 0.5 else None

    def fit(self, problem, rng):
        fit = Ols().fit(problem, rng)
        return mc.Fit(self.gain * fit.values, self.error_factor**2 * fit.covariance, fit.noise)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(
    "gaps", [{}, {"gap_fraction": 0.3}, {"gap_fraction": 0.5, "gap_length": 20, "gaps": "periodic"}], ids=str
)
def test_the_bound_and_the_best_value_are_those_of_dense_gls(spectrum, gaps):
    n, psd = 500, SPECTRA[spectrum]
    series = read_series({"spectrum": psd, "samples": n, "frequency": 0.11, **gaps}).draw(0)
    problem = series.problem
    # The spectrum is constant below a quarter of a cycle in the series.
    autocovariance = np.fft.irfft(psd(np.fft.rfftfreq(64 * n, 1 / 4).clip(1 / n)) * 4 / 2)[:n]
    values, covariance = dense_gls(linalg.toeplitz(autocovariance), problem.design, problem.y, problem.valid)
    best = best_fit(problem, series.spectrum)
    assert best.sigmas == approx(np.sqrt(np.diag(covariance)), rel=0.02)
    assert np.all(np.abs(best.values - values) < 0.1 * best.sigmas)


@pytest.mark.parametrize("kind", ["random", "periodic"])
def test_gaps_have_the_fraction_and_the_length_asked_for_and_leave_the_noise_alone(kind):
    complete = read_series(WHITE).draw(3).problem
    gappy = read_series(WHITE | {"gap_fraction": 0.5, "gap_length": 10, "gaps": kind}).draw(3).problem
    assert gappy.valid.sum() == 200 and np.array_equal(gappy.y[gappy.valid], complete.y[gappy.valid])
    assert np.array_equal(gappy.valid, np.roll(gappy.valid, 20)) == (kind == "periodic")


def test_every_form_of_a_spectrum_gives_the_same_bound(tmp_path):
    frequencies = np.geomspace(0.002, 2, 200)

    def psd(f):
        return (1 + 0.3**2 / (2 * np.sin(np.pi * f / 4)) ** 2) / 2

    np.savetxt(tmp_path / "psd.txt", np.c_[frequencies, psd(frequencies)])
    model = {"model": "walk+white", "white": 1, "walk": 0.3}
    forms = [psd, tmp_path / "psd.txt", "white=1+walk=3e-1", model]
    bounds = [study_of(series=WHITE | {"spectrum": form}, seeds=1).rows[0].bound for form in forms]
    assert bounds == approx([bounds[0]] * 4, rel=0.01)


@pytest.mark.slow
def test_a_sweep_gives_the_measures_of_each_cell_and_writes_them(tmp_path):
    sweep = {"gap_fraction": np.array([0, 0.6]), "error_factor": [1, 0.25]}
    study = study_of(["ols", Scaled()], sweep=sweep, seeds=12, out=tmp_path)
    rows = {(row.method[:3], *row.cell.values()): row for row in study.rows}
    assert len(rows) == 8 and mc.load_study(tmp_path) == study

    ols = rows["ols", 0.6, 1]
    assert ols.bound == approx((2 / 160) ** 0.5, rel=0.03) and ols.excess.value < 0.05
    assert ols.leakage.value == approx(1, rel=0.15) and ols.sigma == rows["ols", 0.6, 0.25].sigma
    overconfident = rows["sca", 0, 0.25]
    assert overconfident.sigma.value == approx(0.25 * ols.bound * 0.4**0.5, rel=0.1)
    assert overconfident.checked_sigma.value > 3 * overconfident.sigma.value
    assert (rows["sca", 0.6, 1].skipped, rows["sca", 0.6, 1].failed) == (12, 0) and "12 skipped" in repr(study)
    assert "not trusted" not in repr(evolve(study, rows=(evolve(ols, doubted=0),)))
    assert "5 of 12" in repr(evolve(study, rows=(evolve(ols, doubted=5),)))

    table = list(csv.DictReader((tmp_path / "study.csv").read_text().splitlines()))
    assert {"gap_fraction", "error_factor", "bound", "excess", "leakage"} <= table[0].keys() and len(table) == 8
    assert r"scaled\_\$x\$" in (tmp_path / "study.tex").read_text()
    for name in ("scatter_gap_fraction", "leakage_error_factor", "spectra"):
        assert (tmp_path / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_fill_that_leaks_shows_in_the_leakage_and_in_the_paired_difference():
    series = {"spectrum": "design", "samples": 1000, "frequency": 0.04, "gap_fraction": 0.05}
    study = study_of(["mecm", "adam+zero"], series)
    mecm, zero = study.rows
    assert mecm.leakage.value < 3 and zero.leakage.value > 10 and zero.excess.value > 5 * mecm.excess.value
    assert study.differences[0].rms_ratio.value < 0.2


def test_paired_differences_and_their_errors_agree_with_repeated_studies():
    rng = np.random.default_rng(0)

    def difference():
        shared, extra = rng.standard_normal((2, 60))
        values = {"a": shared + 0.5 * extra, "b": shared}
        draws = [Draw("s", m, i, 0, {"p": Measure(v, 1, 0)}) for m in values for i, v in enumerate(values[m])]
        return paired_differences(draws, ())[0]

    differences = [difference() for _ in range(200)]
    for name, true in (("mean", 0), ("rms_ratio", 1.25**0.5)):
        values, errors = np.array([(getattr(d, name).value, getattr(d, name).error) for d in differences]).T
        assert values.mean() == approx(true, abs=0.3 * errors.mean())
        assert values.std() == approx(errors.mean(), rel=0.2)


@pytest.mark.slow
def test_the_errors_allow_for_overlapping_segments_of_a_real_series():
    rng = np.random.default_rng(0)

    def rows():
        dataset = read_series({"background": rng.standard_normal(640), "samples": 128, "amplitude": 0})
        draws = []
        for seed in range(30):
            series = dataset.draw(seed)
            value = series.problem.design[:, 0] @ series.problem.y / 64
            draws.append(Draw("s", "m", seed, 0, {"p": Measure(value, 1 / 8, 0)}, span=series.span))
        independent = [Draw("s", "m", draw.seed, 0, draw.measures) for draw in draws]
        return summarise(draws, ())[0], summarise(independent, ())[0]

    aware, naive = zip(*(rows() for _ in range(150)), strict=True)
    for name in ("bias", "pull_rms"):
        scatter = np.std([getattr(row, name).value for row in aware])
        assert np.mean([getattr(row, name).error for row in aware]) == approx(scatter, rel=0.25)
        assert np.mean([getattr(row, name).error for row in naive]) < 0.7 * scatter  # the negative control


def test_a_study_file_takes_a_real_series_and_a_mask_from_files(tmp_path, call):
    noise = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).standard_normal(3000))
    noise[100:110] = -9999
    (tmp_path / "noise.csv").write_text("time,Level\n" + "".join(f"{i},{v}\n" for i, v in enumerate(noise + 0)))
    np.savetxt(tmp_path / "mask.txt", np.arange(500) % 50 > 4, "%d")
    (tmp_path / "s.toml").write_text(
        "methods = ['adam+linear']\nseeds = 6\n[series]\nbackground = 'noise.csv'\ncolumn = 'level'\nmask = 'mask.txt'"
    )
    call("compare", tmp_path / "s.toml", "--out", tmp_path / "out", "--workers", 1)
    study = mc.load_study(tmp_path / "out")
    (row,) = study.rows
    assert [draw.span[0] for draw in study.draws] == list(range(0, 3000, 500))
    assert row.bound is None and row.pull_rms.value < 2 and row.leakage.value == approx(1, rel=0.5)


@pytest.mark.parametrize(
    ("series", "sweep", "message"),
    [
        ({"spectrum": "short.txt"}, {}, "covers 0.1 to 1 Hz, but the series' band is 0.01 to 2 Hz"),
        ({"mask": np.ones(300)}, {}, "length of 300, but the series has 400"),
        ({"mask": np.full(400, 2)}, {}, "only 1 for a valid sample"),
        ({"gap_fractoin": 0.1}, {}, "Did you mean gap_fraction"),
        ({}, {"gap_fractoin": [0.1]}, "Unknown key 'gap_fractoin' in the sweep"),
        ({}, {"gap_fraction": [0.1, 20]}, "not a percentage"),
        ({}, {"gap_fraction": []}, "has no values"),
        ({"gap_fraction": 0.01, "gap_length": 50}, {}, "cannot make up"),
        ({"frequency": 3}, {}, "Nyquist"),
        ({"spectrum": "walk+white"}, {}, "a noise model with its values"),
        ({"spectrum": {"ar1": 1}}, {}, "both ar1 and ar1_coefficient"),
        ({"spectrum": lambda f: 1 - f}, {}, "Make it positive"),
        ({"background": np.arange(999.0)}, {}, "not both"),
        ({"spectrum": None, "background": np.arange(99.0)}, {}, "has 99 samples"),
    ],
)
def test_bad_input_is_refused_before_any_work(series, sweep, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "short.txt").write_text("0.1 1\n1 1\n")
    with pytest.raises(mc.InputError, match=re.escape(message)):
        study_of(series=WHITE | series, sweep=sweep, out="out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_noise_setting_applies_to_a_case_and_an_idle_setting_is_reported():
    def study(**settings):
        return mc.compare(methods=["mecm"], scenarios=["complete"], orbits=0.2, seeds=1, workers=1, settings=settings)

    assert study(noise="white").rows[0].sigma.value > 10 * study().rows[0].sigma.value
    assert "max_passes" in study(max_passes=2).warnings[0]


@pytest.mark.slow
def test_the_benchmark_says_where_a_method_is_worse_or_wrong(monkeypatch):
    monkeypatch.setattr("microscope_core.studies.benchmark.RIVALS", ("ols", "not-installed"))
    sweep = {"gap_fraction": [0.1], "gap_length": [2], "spectrum": ["white=1"]}
    lossy, overconfident, sound = Scaled(gain=0.7), Scaled(error_factor=0.3), Scaled()
    study = mc.compare("benchmark", methods=[lossy, overconfident, sound], sweep=sweep, seeds=30, workers=1)
    assert re.search(r"WRONG \(a bias of -\d.*worse than .*ols", study.verdicts[0])
    assert "times too small" in study.verdicts[1]
    assert "WRONG" not in study.verdicts[2] and "better than scaled_$x$ (1)" in study.verdicts[2]
