"""Several runs, a drifting clock and uneven times, against dense GLS and known answers."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support import approx, dense_conditional, rms

import microscope_core as mc
from benchmarks import irregular, runs
from benchmarks.irregular import FREQUENCY, TRUTH

RUNS, UNEVEN = irregular.in_runs(0, count=5), irregular.at_random(0, length=800)


def fitted(case, y=None, design=None, **choices):
    y, design = case.y if y is None else y, case.design if design is None else design
    return mc.fit(y, design, **{"times": case.times, "runs": case.runs, **choices})


@pytest.mark.parametrize("kind", runs.KINDS)
def test_the_fit_is_near_dense_gls(kind):
    fit, (values, sigmas) = fitted(case := runs.KINDS[kind](1)), case.best()
    assert fit.trusted and np.all(np.abs(fit.values - values) < 0.6 * sigmas)
    assert fit.sigmas == approx(sigmas, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["8 runs", "a drifting clock", "random times"])
def test_error_bars_match_the_scatter_over_seeds_and_dense_gls(kind):
    pulls, ratios, trusted = runs.against_dense(partial(runs.KINDS[kind], noise="scales"), range(100, 160))
    assert 0.85 < rms(pulls) < 1.2 and np.median(ratios) == approx(1, abs=0.15) and trusted >= 57


@pytest.mark.slow
def test_cutting_a_series_into_runs_leaves_its_answer():
    assert np.abs(runs.moved_by_cutting(0, "walk", 4)).max() < 0.3


def test_each_run_has_its_own_estimate():
    fit = fitted(RUNS)
    for run, root in zip(fit.runs, RUNS.roots, strict=True):
        own = int(run.name) == RUNS.runs
        values, sigmas = irregular.Case(RUNS.y[own], RUNS.design[own], RUNS.times[own], None, [root]).best()
        assert np.all(np.abs(run.values - values) < 0.4 * sigmas) and run.sigmas == approx(sigmas, rel=0.25)
    assert fit.agreement["column 0"].dof == 4


@pytest.mark.parametrize("excess", [3, 1000])
@pytest.mark.slow
def test_a_run_that_disagrees_is_not_taken_for_noise(excess):
    fit = fitted(RUNS, RUNS.y + excess * RUNS.design[:, 0] * (RUNS.runs == 3))
    assert not fit.trusted and "disagree on column 0" in fit.notes[0]
    assert fit.runs[3].values[0] == approx(excess + TRUTH[0], abs=1)


def test_long_runs_of_different_colours_get_their_own_spectra():
    times, y = np.r_[0:2000, 3000.3:5000], np.random.default_rng(0).standard_normal(4000)
    y[2000:] = signal.lfilter([1], [1, -0.95], y[2000:])
    fit = mc.fit(y, irregular.waves(times, 0.02), times=times, runs=times > 2500)
    assert [run.spectrum for run in fit.runs] == [1, 2]
    assert fit.sigmas == approx(np.full(2, (2 / 2000) ** 0.5), rel=0.15)


def test_duplicated_simultaneous_runs_do_not_narrow_the_error_bars():
    twice = [np.concatenate([part, part]) for part in (RUNS.y, RUNS.design, RUNS.times)]
    fit = mc.fit(*twice[:2], times=twice[2], runs=np.r_[RUNS.runs, RUNS.runs + 10])
    assert fit.sigmas == approx(fitted(RUNS).sigmas, rel=0.1) and "overlap" in fit.notes[0]


def test_a_run_of_constant_values_is_left_out():
    fit = fitted(RUNS, np.where(RUNS.runs == 2, 5.0, RUNS.y))
    assert len(fit.runs) == 4 and np.all(np.abs(fit.values - TRUTH) < 4 * fit.sigmas)


def test_regressors_constant_within_runs_measure_the_offsets_or_are_refused():
    y = RUNS.design @ TRUTH + RUNS.runs + np.random.default_rng(0).normal(0, 1e-3, len(RUNS.y))
    with_columns = partial(fitted, RUNS, y, noise="white")
    assert with_columns(np.c_[RUNS.design, np.ones(len(y))]).values[2] == approx(RUNS.runs.mean(), abs=1e-3)
    assert with_columns(np.c_[RUNS.design, np.eye(5)[RUNS.runs]]).values[2:] == approx(np.arange(5), abs=1e-3)
    with pytest.raises(mc.AnalysisError, match=r"column 2 from the runs' own offsets.*--run none"):
        with_columns(np.c_[RUNS.design, RUNS.runs])


def test_parts_that_each_lack_a_regressor_are_combined():
    case = irregular.in_runs(2, count=6, steps=3.0)
    step = (case.times > case.times[100]).astype(float)
    case = irregular.Case(case.y + 20 * step, np.c_[case.design, step], case.times, case.runs, case.roots)
    fit, (values, sigmas) = fitted(case), case.best()
    assert max(run.spectrum for run in fit.runs) > 1 and np.all(np.abs(fit.values - values) < sigmas)


@pytest.mark.slow
@pytest.mark.parametrize("case", [RUNS, UNEVEN], ids=["runs", "uneven"])
def test_an_outlier_and_a_step_are_noted_and_cleaned(case):
    y = case.y + 30 * (np.arange(len(case.y)) == 100) + 15 * (np.arange(len(case.y)) >= 300)
    assert {"outlier", "step"} <= {event.kind for event in fitted(case, y).events}
    fit, calm = fitted(case, y, clean=True), fitted(case)
    assert [event.size for event in fit.events if event.kind != "noise"] == approx([30, 15], rel=0.2)
    assert np.all(np.abs(fit.values - calm.values) < 0.4 * calm.sigmas)


def test_a_fit_at_uneven_times_reports_its_noise_model_and_distrusts_a_wrong_one():
    assert "average over named models" in fitted(UNEVEN).notes[0]
    named = fitted(UNEVEN, noise="ar1+white").noise_model
    assert named.values["white"] == approx(0.5, abs=4 * named.sigmas["white"])
    assert not fitted(UNEVEN, noise="white").trusted


def test_uneven_gaps_get_their_conditional_mean():
    valid, covariance = np.arange(len(UNEVEN.y)) % 20 != 7, UNEVEN.roots[0] @ UNEVEN.roots[0].T
    y = UNEVEN.y - UNEVEN.design @ TRUTH
    best = y.mean() + dense_conditional(covariance, y - y.mean(), valid)[0]
    filled = mc.fill(np.where(valid, y, np.nan), times=UNEVEN.times)
    assert rms(filled[~valid] - best) < 0.1 and np.array_equal(filled[valid], y[valid])


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: fitted(UNEVEN, estimator="karma"), "karma needs an even grid.*--noise"),
        (lambda: mc.fill(np.r_[np.nan, UNEVEN.y[1:]], method="icon", times=UNEVEN.times), "icon needs.*linear"),
        (lambda: fitted(RUNS, runs=[1, 2]), "one label for each"),
        (lambda: fitted(RUNS, runs=np.r_[np.nan, RUNS.runs[1:]]), "position 0, names no run"),
        (lambda: mc.scan(RUNS.y, times=RUNS.times + 1e9 * RUNS.runs), "limit.*--highest"),
    ],
)
def test_refusals_of_runs_and_uneven_times_say_what_to_do(work, message):
    with pytest.raises(mc.InputError, match=message):
        work()


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [RUNS, UNEVEN, irregular.drifting(0, length=1000, wander=1.5)], ids=["runs", "uneven", "drift"]
)
def test_a_scan_finds_a_line_as_dense_gls_does(case):
    y = case.y + case.design @ (3 * TRUTH)
    values, sigmas = irregular.Case(y, case.design, case.times, case.runs, case.roots).best()
    first, *others = mc.scan(y, times=case.times, runs=case.runs).peaks
    assert first.frequency == approx(FREQUENCY, abs=4 * first.frequency_sigma)
    aliases = [peak for peak in others if peak.false_alarm < 1e-3]
    assert all(peak.image_of == first.frequency for peak in aliases) and (aliases or case is not RUNS)
    at_it = mc.scan(y, frequencies=[FREQUENCY], times=case.times, runs=case.runs)
    assert np.all(np.abs(at_it.values[0] - values) < 0.6 * sigmas) and at_it.sigmas[0] == approx(sigmas, rel=0.2)


@pytest.mark.slow
def test_a_scan_doubts_a_line_that_it_cannot_tell_from_its_alias():
    times = np.r_[0:200, 20_000.4:20_200]
    y = 0.7 * np.cos(1.3 * times) + np.random.default_rng(0).standard_normal(400)
    scan = mc.scan(y, times=times, runs=times > 1000)
    assert not scan.trusted and "one of its aliases" in scan.notes[0]


@pytest.mark.slow
def test_a_scan_of_runs_has_the_nominal_false_alarm_rate():
    cases = (irregular.in_runs(seed, truth=np.zeros(2), count=6, length=100) for seed in range(150))
    chances = np.array([mc.scan(case.y, times=case.times, runs=case.runs).false_alarm.min() for case in cases])
    assert 0.01 <= np.mean(chances < 0.05) <= 0.1


@pytest.mark.slow
def test_separate_files_and_a_column_of_run_labels_give_the_same_fit(call, tmp_path):
    table = pd.DataFrame({"t": RUNS.times, "y": RUNS.y, "run": RUNS.runs})
    table.to_csv(tmp_path / "all.csv", index=False)
    files = [tmp_path / f"{run}.csv" for run in (3, 1, 0, 2, 4)]
    for file in files:
        table[table.run == int(file.stem)].to_csv(file, index=False)
    flags = ("--y", "y", "--time", "t", "--frequency", FREQUENCY)
    expected = fitted(RUNS).values
    for given in (files, [tmp_path / "all.csv", "--run", "run"], [tmp_path / "all.csv"]):
        document = json.loads(call("fit", *given, *flags, "--json").out)
        assert [one["value"] for one in document["parameters"].values()] == approx(expected, abs=1e-4)
        assert len(document["runs"]) == 5 and document["agreement"]["cos_0.04"]["dof"] == 4
    printed = call("fit", *files, *flags, "--plot", tmp_path / "fit.png").out
    assert "3.csv" in printed and "Agreement of the runs" in printed and (tmp_path / "fit.png").exists()
    assert "given twice" in call("fit", files[0], files[0], *flags, status=2).err
    assert "Give --time" in call("scan", *files, "--y", "y", "--fs", 1, status=2).err
    filled = call("fill", tmp_path / "all.csv", "--y", "y", "--time", "t", "--run", "run").out.splitlines()
    assert filled[0] == "time,y,filled,run" and len(filled) > len(table) and "nan" not in "".join(filled)


@pytest.mark.slow
def test_the_eotwash_torsion_balance_runs_agree_with_the_groups_method(shared):
    rows = pd.read_csv(shared / "data" / "series" / "eotwash_runs.csv").query("kept == 1")
    y, design = np.r_[rows.cosine, rows.sine], np.r_[rows.in_phase, rows.out_of_phase]
    fit = mc.fit(y, design, times=np.r_[rows.t, rows.t], runs=np.r_[rows.run, -rows.run])
    assert fit.trusted and 0.6 < fit.sigmas[0] < 1.0 and abs(fit.values[0] - 0.39) < fit.sigmas[0]
