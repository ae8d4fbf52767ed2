"""A whole archive has bad sessions."""

import csv
import json
import shutil
from dataclasses import replace
from datetime import datetime

import deliveries
import numpy as np
import pytest
from attrs import evolve
from support import FAST, codes, worst_pull

import microscope_core as mc

_QUICKLY = ("--estimator", "adam", "--gapfill", "linear", "--no-mask")


@pytest.fixture
def spoilt(campaign_folder, tmp_path):
    """Session 4 lacks its excitation, 6 has a file cut short, and 18 is empty."""
    folder = shutil.copytree(campaign_folder, tmp_path / "campaign")
    named = {int(path.name.split("_")[1]): path for path in folder.glob("Session_*")}
    shutil.rmtree(named[4])
    shutil.copytree(named[2], named[4])
    next(named[6].rglob("AccComYsca.bin")).write_bytes(b"\0\0")
    (folder / "Session_18_EPR_V2_01_SUEP").mkdir()
    return folder


@pytest.mark.slow
def test_all_bad_sessions_are_reported_together_before_any_fit(spoilt, call, tmp_path, monkeypatch):
    monkeypatch.setattr("microscope_core.campaign.driver.reduce_session", lambda visit: pytest.fail("it began"))
    for command in (("run", spoilt, "--out", tmp_path / "out"), ("inspect", spoilt)):
        told = call(*command, status=2).err
        for part in (
            "3 sessions cannot be used",
            "lacks the excitation",
            "cut short",
            "no accelerations",
            "--skip-bad",
        ):
            assert part in told


@pytest.mark.slow
def test_skipping_bad_sessions_is_the_same_as_excluding_them(spoilt, campaign, tmp_path):
    skipped = mc.run(spoilt, **FAST, skip_bad=True, out=tmp_path / "out")
    excluded = mc.run(spoilt, **FAST, exclude=["4-6", "*_V2_*"])
    assert skipped.parameters == excluded.parameters
    assert skipped.parameters["a_d12"].status == "prior"
    assert [session.cause for session in (*skipped.left_out, *excluded.left_out)] == ["bad"] * 3 + ["excluded"] * 3
    assert "skipped" in codes(skipped) - codes(excluded)
    assert mc.load_result(tmp_path / "out").left_out == skipped.left_out
    assert not any(path.startswith("Session_4_") for path in skipped.inputs)
    with pytest.raises(mc.InputError, match="exclude holds 5, which matches no session"):
        mc.run(spoilt, exclude=[5])


@pytest.mark.slow
def test_fits_that_fail_are_reported_together_and_can_be_skipped(campaign):
    def spiky(session):
        spikes = 1e-6 * (np.arange(len(session)) % 60 == 0)
        return evolve(session, channels=session.channels | {"half_difference": session["half_difference"] + spikes})

    sessions = [*campaign.sessions[:4], *map(spiky, campaign.sessions[4:7]), campaign.sessions[7]]
    with pytest.raises(mc.AnalysisError, match="3 sessions cannot be used"):
        mc.run(sessions, "adam", "linear")
    result = mc.run(sessions, skip_bad=True)
    assert (len(result.sessions), len(result.left_out)) == (5, 3)
    with pytest.raises(mc.AnalysisError, match="nothing to measure"):
        mc.run(sessions[:-1], "adam", "linear", skip_bad=True)


def write_timeline(shared, reference, root):
    """The mission's real sessions, cut short. Returns the truth, and the name of the one bad calibration."""
    units = {"SUEP": reference.draw_instrument(3), "SUREF": reference.draw_instrument(4)}
    x, y = reference.X, reference.Y
    plans = {plan.name[:10].rstrip("DI"): plan for plan in reference.plans(1)}
    plans |= {"CAL_K1dx": plans["CAL_K1dxDF"], "CAL_K2": reference.Plan("", 1, move=x)}
    plans |= {f"EPR_V{n}": reference.Plan("", 1, spin=spin) for n, spin in ((1, 3.5), (2, 4.5), (3, 17.5))}
    with (shared / "data" / "mission" / "sessions.csv").open() as file:
        rows = list(csv.DictReader(file))
    heated = {"name": "TSPF_MNOF_01_SUEP", "start_utc": "2017-09-25T08:00:00", "duration_orbits": 2.4}
    rows += [heated | {"session": number} for number in (314, 316)]
    for row in rows:
        name, unit = f"Session_{row['session']}_{row['name']}", row["name"].rpartition("_")[2]
        plan = next((p for start, p in plans.items() if row["name"].startswith(start)), reference.Plan("", 1))
        plan = replace(plan, orbits=0.5 if unit == "SUEP" else 0.35)
        plan = (
            replace(plan, orbits=1.7) if "EPI" in name else replace(plan, push=y) if row["session"] == "232" else plan
        )
        if not float(row["duration_orbits"]):
            (root / f"session_{row['session']}" / "N1N2" / name).mkdir(parents=True)
            continue
        data = reference.simulate(plan, units[unit], "design", 0, np.random.default_rng(int(row["session"])))
        start = (datetime.fromisoformat(row["start_utc"]) - datetime(2000, 1, 1)).total_seconds()
        reference.write_session(root / name, plan, data, round(1000 * start))
        folder = deliveries.unit_folder(root / name)
        folder.rename(folder.with_name(unit))
        deliveries.zipped_level(deliveries.two_trees(root / name), version=3 + int(row["session"]) // 2 % 2)
    return units["SUEP"].truth(), "Session_232_CAL_K1dxDFIS2_01_SUEP"


@pytest.mark.slow
def test_the_missions_timeline_runs_with_only_its_bad_sessions_left_out(shared, reference, tmp_path, call):
    truth, bad = write_timeline(shared, reference, tmp_path / "archive")
    listed = json.loads(call("inspect", tmp_path / "archive", "--json", "--write", tmp_path / "c.toml").out)["sessions"]
    assert len(listed) == 135
    assert sorted(int(s["name"].split("_")[1]) for s in listed if s["problems"]) == [130, 134, 140, 232, 314, 316]
    call("run", tmp_path / "archive", "--unit", "SUEP", "--skip-bad", "--out", tmp_path / "out", *_QUICKLY)
    result = mc.load_result(tmp_path / "out")
    assert {s.name for s in result.left_out if s.cause == "bad"} == {bad, "Session_140_CAL_K1dxDFIS1_01_SUEP"}
    # Half an orbit at the slower spin holds under three cycles of f_EP.
    short = [one.name for one in result.left_out if one.cause == "short"]
    assert (len(short), all("EPR_V2" in name for name in short)) == (6, True)
    assert sum(session.science for session in result.sessions) == 15
    assert worst_pull(result, {"delta_x": truth["delta_x"]}) < 4
