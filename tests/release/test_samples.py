"""What a release was given, run through today's commands to the numbers that it gave.

Each folder of samples/ that is named after a release holds what that release wrote, with these same commands.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import approx

import microscope_core as mc
from microscope_core.studies.store import load_study

SAMPLES = Path(__file__).parent / "samples"
FIRST, SECOND, THIRD = SAMPLES / "d37e6fd", SAMPLES / "4cbaa16", SAMPLES / "de5ac9e"
# In the released σ: how far a value, or an error bar, may move.
NEAR = 0.3


@pytest.fixture
def simulated(call, tmp_path, monkeypatch):
    """Moves to a folder with these samples' campaign file and its simulated campaign."""

    def simulate(samples):
        monkeypatch.chdir(tmp_path)
        shutil.copy(samples / "campaign.toml", tmp_path)
        call("simulate", samples / "scenario.toml", "--out", "campaign")

    return simulate


def document(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def assert_same_parameters(result, released):
    assert result.converged
    for name, then in released.parameters.items():
        now = result.parameters[name]
        assert now.status == then.status, name
        assert (now.value, now.sigma) == approx((then.value, then.sigma), abs=NEAR * then.sigma), name


def test_the_first_campaign_gives_its_result_and_product(simulated, call):
    """samples/result.json is older than the first release, which mended its fit; so it is opened, but not matched."""
    simulated(SAMPLES)
    assert document("campaign/truth.json") == approx(document(SAMPLES / "simulation.json")["truth"], rel=1e-12)
    call("run", "campaign.toml", "--out", "results", "--export", "--workers", 1)
    assert_same_parameters(mc.load_result("results"), mc.load_result(FIRST))
    (product,) = Path("results/products").iterdir()
    with h5py.File(SAMPLES / "product.h5") as then, h5py.File(product) as now:
        np.testing.assert_array_equal(now["mask"], then["mask"])
        # Sample by sample, to what 0.3σ of δ amounts to.
        allowed = NEAR * mc.load_result(FIRST).parameters["delta_x"].sigma * np.abs(then["design"][:, 0]).max()
        np.testing.assert_allclose(now["calibrated"], then["calibrated"], rtol=0, atol=allowed)


def test_the_first_study_gives_its_draws(call, tmp_path):
    call("compare", SAMPLES / "study.toml", "--out", tmp_path, "--workers", 1)
    study, released = load_study(tmp_path), load_study(SAMPLES)
    assert study.definition == released.definition
    for draw, earlier in zip(study.draws, released.draws, strict=True):
        for name, then in earlier.measures.items():
            now = draw.measures[name]
            assert (now.value, now.sigma) == approx((then.value, then.sigma), abs=NEAR * then.sigma), name


def test_the_second_campaign_gives_its_budget_scan_and_limits_beside_its_cache(simulated, call):
    simulated(SECOND)
    shutil.copytree(SECOND / "kept", "results/kept")
    assert "kept" not in call("run", "campaign.toml", "--out", "results", "--workers", 1).err
    result, released = mc.load_result("results"), mc.load_result(SECOND)
    assert_same_parameters(result, released)
    delta = released.parameters["delta_x"]
    near = {"abs": NEAR * delta.sigma}
    # That release left this campaign's uncalibrated parameters out of the budget. The rest of it is unchanged.
    uncalibrated = np.linalg.norm(
        [line.size or 0 for line in result.systematics if line.name.startswith("uncalibrated")]
    )
    assert result.parameters["delta_x"].systematic == approx(np.hypot(delta.systematic, uncalibrated), **near)
    assert {name: result.budget[name] for name in released.budget} == approx(released.budget, **near)
    lines = {line.name: line.size for line in result.systematics}
    known = {line.name: line.size for line in released.systematics if line.size is not None}
    assert known["magnetic"] and known["temperature 1"]
    assert {name: lines[name] for name in known} == approx(known, **near)

    then = document(SECOND / "limits.json")
    assert json.loads(call("limits", SECOND / "result.json", "--json").out)["bounds"] == approx(then["bounds"])
    limits = json.loads(call("limits", "results", "--json").out)
    assert (limits["delta"], limits["sigma"]) == approx((then["delta"], np.hypot(then["sigma"], uncalibrated)), **near)

    told = call("scan", "campaign.toml", "--lowest", 0.01, "--highest", 0.015, "--out", "results", "--workers", 1).err
    assert "Sessions fitted anew: none" in told
    assert_same_scan(Path("results"), SECOND)


def assert_same_scan(folder, released):
    peak, then = (document(one / "scan.json")["peaks"][0] for one in (folder, released))
    assert peak["frequency"] == approx(then["frequency"], abs=NEAR * then["frequency_sigma"])
    assert (peak["amplitude"], peak["sigma"]) == approx((then["amplitude"], then["sigma"]), abs=NEAR * then["sigma"])
    now, then = (
        np.genfromtxt(one / "scan.csv", delimiter=",", skip_header=1, names=True) for one in (folder, released)
    )
    # The grid is moved onto each maximum, of noise too, in twelfths of its step.
    assert now["frequency"] == approx(then["frequency"], abs=np.median(np.diff(then["frequency"])) / 11)
    assert np.max(np.abs(now["amplitude"] - then["amplitude"]) / then["sigma_cos"]) < NEAR
    same = now["frequency"] == then["frequency"]  # another frequency has another phase
    assert same.mean() > 0.9
    for wave in ("cos", "sin"):
        for column in (wave, f"sigma_{wave}"):
            assert np.max((np.abs(now[column] - then[column]) / then[f"sigma_{wave}"])[same]) < NEAR, column


def test_the_second_result_gives_its_limits(call):
    limits, then = json.loads(call("limits", SECOND, "--json").out), document(SECOND / "limits.json")
    assert limits["bounds"] == approx(then["bounds"])
    for row, earlier in zip(limits["couplings"], then["couplings"], strict=True):
        for key in ("mass", "spin_0", "spin_1"):
            assert row[key] == approx(earlier[key], rel=1e-3)


def test_the_third_campaign_gives_its_values_verdict_and_limits_beside_its_cache(simulated, call):
    simulated(THIRD)
    shutil.copytree(THIRD / "kept", "results/kept")
    call("run", "campaign.toml", "--out", "results", "--workers", 1)
    result, released = mc.load_result("results"), mc.load_result(THIRD)
    assert_same_parameters(result, released)
    assert result.trusted and released.trusted
    assert [session.name for session in result.sessions] == [session.name for session in released.sessions]
    limits, then = json.loads(call("limits", "results", "--json").out), document(THIRD / "limits.json")
    assert limits["bounds"] == approx(then["bounds"], abs=NEAR * then["sigma"])


def test_the_third_sky_scan_gives_its_limits_on_dark_matter(call):
    limits, then = json.loads(call("limits", THIRD / "sky", "--json").out), document(THIRD / "sky/dark_matter.json")
    assert [band["median"] for band in limits["bands"]] == approx([band["median"] for band in then["bands"]])
    assert limits["notes"] == then["notes"]


def test_an_untrusted_result_of_the_third_release_keeps_each_warning_and_its_verdict():
    result, stored = mc.load_result(THIRD / "untrusted"), document(THIRD / "untrusted/result.json")
    assert not result.trusted
    opened = [{"code": one.code, "message": one.message, "doubt": one.doubt} for one in result.warnings]
    assert opened == stored["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("release", [FIRST, SECOND, THIRD], ids=lambda release: release.name)
@pytest.mark.draws_report
def test_a_released_result_is_drawn(call, tmp_path, release):
    shutil.copy(release / "result.json", tmp_path)
    call("report", tmp_path)
    assert "<figure" in (tmp_path / "report.html").read_text(encoding="utf-8")
