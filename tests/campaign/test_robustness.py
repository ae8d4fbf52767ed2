"""The table of variations: its shifts against real reruns, their scatter, failures, and blindness."""

import csv

import numpy as np
import pytest
from attrs import evolve
from support import FAST, approx, known, small_campaign

import microscope_core as mc
from benchmarks import robustness as benchmark
from microscope_core.campaign import driver
from microscope_core.session.neighbours import neighbouring_errors
from microscope_core.session.violation import inject_violation

SUBSETS = ["leave-one-out", "split"]


@pytest.fixture(scope="module")
def simulation():
    spins = [{"purpose": "ep", "orbits": 1, "spin": spin} for spin in (17.5, 17.5, 4.5, 4.5)]
    calibrations = [{"purpose": "a_d11", "orbits": 1}] * 2 + [{"purpose": "a_d12", "orbits": 1}]
    return mc.simulate("paper", 3, sessions=calibrations + spins)


@pytest.fixture(scope="module")
def settings(simulation):
    return {**FAST, "priors": known(simulation.truth, but=("delta_x",))}


@pytest.fixture(scope="module")
def folder(simulation, settings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("robustness")
    simulation.write(folder / "campaign")
    mc.run(folder / "campaign", out=folder / "results", **settings)
    return folder


@pytest.mark.slow
def test_the_fits_of_the_default_estimator_are_reused(tmp_path, monkeypatch):
    small_campaign(purposes=(), orbits=0.5).write(tmp_path / "campaign")
    mc.run(tmp_path / "campaign", out=tmp_path / "results", max_passes=1)
    monkeypatch.setattr(driver, "reduce_session", lambda request: pytest.fail("a segment was fitted again"))
    assert len(mc.robustness(tmp_path / "results", groups=["leave-one-out"]).rows) == 2


@pytest.mark.slow
def test_leaving_sessions_out_needs_no_fit_and_gives_what_a_rerun_gives(folder, settings, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(driver, "reduce_session", lambda request: pytest.fail("a segment was fitted again"))
        table = mc.robustness(folder / "results", groups=SUBSETS)
    rows = {row.variant: row for row in table.rows}
    # The only calibration of a_d12 is not left out.
    assert sum(row.group == "leave-one-out" for row in table.rows) == 6
    assert sum("spin rate" in name for name in rows) == sum("dates" in name for name in rows) == 2
    main = mc.load_result(folder / "results")
    left_out = main.sessions[-1].name
    rerun = mc.run(folder / "campaign", exclude=[left_out], **settings).parameters["delta_x"]
    row = rows[f"without {left_out}"]
    assert (row.delta, row.sigma) == (approx(rerun.value, abs=0.03 * rerun.sigma), approx(rerun.sigma, rel=0.01))
    # For nested subsets of independent data, the variance of the shift is the difference of the variances.
    assert row.shift_sigma == approx(np.sqrt(row.sigma**2 - table.sigma**2), rel=0.02)
    assert not table.outliers and not table.notes


@pytest.mark.slow
def test_a_session_with_a_false_signal_stands_out(simulation, settings):
    *others, last = simulation.sessions
    sessions = [*others, inject_violation(last, 4e-14)]
    table = mc.robustness(mc.run(sessions, **settings), sessions=sessions, groups=["leave-one-out"])
    assert max(table.outliers, key=lambda row: abs(row.pull)).variant == f"without {last.name}"


@pytest.mark.slow
def test_the_command_takes_own_variants_shows_a_failure_and_writes_its_files(folder, call, tmp_path):
    variants = ("polynomial.degree=5", "exclude=[2, 4], joint=True", "estimator==cmd")
    flags = [part for text in variants for part in ("--variant", text)]
    printed = call("robustness", folder / "results", "--out", tmp_path, "--group", "none", "--workers", 1, *flags).out
    with (tmp_path / "robustness.csv").open(encoding="utf-8") as file:
        degree, fewer, failed = csv.DictReader(file)
    assert list(degree)[:5] == ["variant", "delta", "sigma", "shift", "shift_sigma"]
    assert 0 < abs(float(degree["shift"])) < 4 * float(degree["shift_sigma"]) < 4 * float(degree["sigma"])
    assert fewer["status"] != "failed"
    assert (failed["status"], failed["delta"]) == ("failed", "") and "FAILED" in printed
    assert (tmp_path / "robustness.pdf").exists() and (folder / "results" / "robustness.json").exists()
    for wrong in (("--variant", "mask.aftr=3"), ("--variant", "joint"), ("--group", "masks"), ("--key", "k")):
        call("robustness", folder / "results", "--out", tmp_path, *wrong, status=2)


@pytest.mark.slow
def test_another_estimator_does_not_inherit_the_options_of_the_main_one():
    simulation = small_campaign(purposes=(), science=1)
    options = {"karma.order": 20, "polynomial.degree": 2}
    result = mc.run(simulation.sessions, "karma", options=options, priors=known(simulation.truth))
    variants = {"plain": {"estimator": "adam", "gapfill": "linear"}}
    (row,) = mc.robustness(result, sessions=simulation.sessions, groups=[], variants=variants).rows
    assert row.status != "failed" and row.methods == ("adam", "linear")


@pytest.mark.slow
def test_a_blind_result_needs_its_key_and_its_variants_stay_blind(folder, settings, tmp_path):
    key = tmp_path / "secret.key"
    blind = mc.run(folder / "campaign", out=tmp_path / "blind", blind=key, exclude=[2, 4, 6, 8, 10], **settings)
    with pytest.raises(mc.InputError, match="--key"):
        mc.robustness(tmp_path / "blind")
    table = mc.robustness(tmp_path / "blind", tmp_path / "out", key=key, groups=["combination", "split"])
    delta = blind.parameters["delta_x"]
    assert table.blind and all(abs(row.delta - delta.value) < 4 * delta.sigma for row in table.rows)
    assert all(line.endswith("BLIND") for line in (tmp_path / "out" / "robustness.csv").read_text().splitlines()[1:])
    with pytest.raises(mc.InputError, match="no single δ"):
        mc.robustness(evolve(blind, headline=None), key=key)


def test_the_neighbouring_frequencies_give_the_scatter_of_a_difference_of_estimators():
    rng, samples = np.random.default_rng(0), 4000
    signal = np.cos(2 * np.pi * 100 * np.arange(samples) / samples)
    masked = signal * (rng.random(samples) > 0.1)
    weights = np.array([signal / (signal @ signal), masked / (masked @ masked)])
    draws = np.array([neighbouring_errors(weights, rng.standard_normal(samples), cycles=100) for _ in range(40)])
    assert np.std(draws[:, 0] - draws[:, 1]) == approx(np.linalg.norm(weights[0] - weights[1]), rel=0.06)
    assert np.std(draws[:, 0]) == approx(np.linalg.norm(weights[0]), rel=0.06)


@pytest.mark.slow
def test_on_calm_campaigns_the_shifts_scatter_as_stated_and_far_less_than_sigma():
    rows = [row for seed in range(6) for row in benchmark.calm_table(seed).rows]
    assert 0.6 < np.sqrt(np.mean([row.pull**2 for row in rows])) < 1.3
    # The control takes σ itself for the scatter.
    assert np.sqrt(np.mean([(row.shift / row.sigma) ** 2 for row in rows])) < 0.6
