"""Studies: their statistics, failures, resuming and scale."""

import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from attrs import evolve, frozen
from support import approx

import microscope_core as mc
from microscope_core.builtin.ols import Ols
from microscope_core.studies.records import Draw, Measure
from microscope_core.studies.store import load_study
from microscope_core.studies.summary import summarise

SMALL = {"methods": ["mecm", "zero"], "scenarios": ["crackles"], "orbits": 0.5, "seeds": 12}
FLAGS = ["--method", "mecm", "--method", "zero", "--scenario", "crackles", "--orbits", "0.5", "--seeds", "12"]


def numbers(study):
    return [evolve(draw, seconds=0) for draw in study.draws]


@pytest.fixture(scope="module")
def local():
    return mc.compare(**SMALL, workers=1)


def test_statistics_and_their_errors_agree_with_repeated_studies():
    rng = np.random.default_rng(0)

    def row():
        draws = [Draw("s", "m", 0, 1.0, {"p": Measure(v, 1.0, 1.0, 0.5)}) for v in rng.normal(1, 2, 100)]
        return summarise(draws, ())[0]

    rows = [row() for _ in range(300)]
    for name, true in (("bias", 0), ("scatter", 2), ("pull_rms", 2), ("coverage", 0.383), ("over_bound", 4)):
        values, errors = np.array([(getattr(r, name).value, getattr(r, name).error) for r in rows]).T
        assert values.mean() == approx(true, abs=0.25 * errors.mean())
        assert values.std() == approx(errors.mean(), rel=0.15)


@pytest.mark.slow
def test_mecm_is_near_the_best_possible_scatter_and_zero_filling_is_far_above_it(local):
    mecm, zero = local.rows
    assert (mecm.method, zero.method) == ("mecm", "adam+zero")
    assert mecm.over_bound.value < 1.7
    assert zero.over_bound.value > 10
    assert "scatter/bound" in local._repr_html_()


@pytest.mark.slow
def test_workers_do_not_change_the_numbers(local):
    assert numbers(mc.compare(**SMALL, workers=2)) == numbers(local)


@pytest.mark.slow
def test_a_failing_method_is_counted_and_its_name_stays_text(tmp_path):
    @frozen
    class Flaky(Ols):
        name = "=1+1<b>"

        def fit(self, problem, rng):
            return 1 / 0 if rng.random() < 0.5 else Ols().fit(problem, rng)

    study = mc.compare(methods=[Flaky()], orbits=0.2, seeds=10, workers=1, out=tmp_path)
    assert 0 < study.rows[0].failed == 10 - study.rows[0].draws < 10
    assert "ZeroDivisionError" in study.failures[0]
    assert "<b>" not in study._repr_html_()
    assert next(csv.DictReader((tmp_path / "study.csv").read_text().splitlines()))["method"] == "'=1+1<b>"
    assert load_study(tmp_path) == study


@pytest.mark.slow
def test_cached_draws_are_reused_only_for_the_same_study(tmp_path):
    first = mc.compare(methods=["zero"], orbits=0.3, seeds=2, workers=1, out=tmp_path)
    grown = mc.compare(methods=["zero"], orbits=0.3, seeds=3, workers=1, out=tmp_path)
    assert grown.draws[:2] == first.draws  # even their times
    other = mc.compare(methods=["zero"], orbits=0.4, seeds=2, workers=1, out=tmp_path)
    assert numbers(other) == numbers(mc.compare(methods=["zero"], orbits=0.4, seeds=2, workers=1))


@pytest.mark.slow
def test_a_study_file_recovers_a_delta_injected_into_a_campaign_on_disk(campaign_folder, tmp_path, call):
    (tmp_path / "s.toml").write_text(
        f"campaign = '{campaign_folder}'\ninject = 3e-13\nmethods = ['adam+linear']\nsettings.mask.enabled = false"
    )
    assert "injected delta_x" in call("compare", tmp_path / "s.toml", "--out", tmp_path / "out", "--workers", 1).out
    (row,) = [row for row in load_study(tmp_path / "out").rows if row.parameter == "injected delta_x"]
    assert row.mean.value == approx(3e-13, rel=2e-3)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_a_killed_study_resumes(local, tmp_path, call):
    command = [sys.executable, "-m", "microscope_core", "compare", *FLAGS, "--out", tmp_path, "--workers", "2"]
    with subprocess.Popen(command) as process:
        wait_for(lambda: len(list(tmp_path.glob("draws/*.json"))) >= 2)
        process.kill()
    kept = {path: path.read_bytes() for path in tmp_path.glob("draws/*.json")}
    assert len(kept) < 24
    call("compare", *FLAGS, "--out", tmp_path, "--workers", 1)
    assert numbers(load_study(tmp_path)) == numbers(local)
    assert all(path.read_bytes() == content for path, content in kept.items())


@pytest.mark.slow
def test_dask_gives_the_local_numbers_though_a_worker_dies(local, campaign_folder, tmp_path):
    from distributed import Client

    file, killed = tmp_path / "scheduler.json", []

    def dask(*args):
        loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        return subprocess.Popen(
            [sys.executable, "-m", "dask", *args, *loopback, "--scheduler-file", file], cwd=tmp_path
        )

    def kill_a_worker(stage, done, total):
        if done == 2:
            os.kill(processes[1].pid, signal.SIGKILL)
            killed.append(total - done)

    processes = [dask("scheduler", "--port", "0"), *(dask("worker", "--no-nanny", "--nthreads", "1") for _ in range(2))]
    try:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        with Client(address) as client:
            client.wait_for_workers(2, timeout=60)
        assert numbers(mc.compare(**SMALL, scheduler=address, progress=kill_a_worker)) == numbers(local)
        assert killed == [10]
        assert processes[1].wait() == -signal.SIGKILL
        assert mc.run(campaign_folder, "karma", scheduler=address) == mc.run(campaign_folder, "karma")
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_random_series_show_where_an_estimator_fails():
    study = mc.compare(methods=["mecm", "ols"], scenarios=["random:ar1"], seeds=24, workers=1)
    pulls = {(row.scenario, row.method): row.pull_rms.value for row in study.rows if row.parameter == "slow_cos"}
    # Over 100 seeds, the first is 2.0.
    assert pulls["random:ar1", "ols"] > 1.4 > pulls["random:ar1", "mecm"]
    with pytest.raises(mc.InputError, match="Choose from white, red"):
        mc.compare(methods=["ols"], scenarios=["random:pink"])
