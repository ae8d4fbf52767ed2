import logging
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
from support import FAST, approx, small_campaign

import microscope_core as mc
from microscope_calibrations.pushing import ScaleFactor
from microscope_core.builtin.adam import Adam
from microscope_core.campaign import driver
from microscope_core.io.mission import selection


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A campaign, and the output of its first run."""
    folder = tmp_path_factory.mktemp("kept")
    small_campaign(purposes=("a_d11", "a_d12"), science=3, orbits=0.6).write(folder / "campaign")
    return folder / "campaign", folder / "out", mc.run(folder / "campaign", out=folder / "out", **FAST)


@pytest.fixture
def again(written, tmp_path, monkeypatch):
    """Run with a copy of the kept work. Returns the result, and the numbers of the sessions that were fitted."""
    shutil.copytree(written[1], tmp_path / "out")
    fitted, reduce_session = [], driver.reduce_session
    monkeypatch.setattr(driver, "reduce_session", lambda job: fitted.append(job.segment.name) or reduce_session(job))

    def run(path=written[0], **settings):
        fitted.clear()
        return mc.run(path, out=tmp_path / "out", **FAST | settings), {int(name.split("_")[1]) for name in fitted}

    return run


ALL = {2, 4, 6, 8, 10}


def farthest(first, second):
    pairs = ((one, second.parameters[name]) for name, one in first.parameters.items() if one.sigma)
    return max(max(abs(one.value - other.value), abs(one.sigma - other.sigma)) / one.sigma for one, other in pairs)


@pytest.mark.slow
def test_the_same_run_fits_nothing_and_says_so(written, again, caplog):
    with caplog.at_level(logging.WARNING):
        assert again() == (written[2], set())
    assert "Sessions fitted anew: none" in caplog.text
    assert again(fresh=True) == (written[2], ALL)


@pytest.mark.slow
def test_adding_a_budget_line_or_excluding_a_session_refits_nothing(written, again):
    result, fitted = again(systematics=[{"name": "magnetic", "delta": 1e-15}], exclude=[10])
    assert fitted == set()
    assert result.parameters["delta_x"].systematic >= 1e-15
    assert farthest(result, mc.run(written[0], exclude=[10], **FAST)) < 0.05


@pytest.mark.slow
def test_adding_a_session_fits_only_that_session(written, again, tmp_path):
    shutil.rmtree(tmp_path / "out")
    again(exclude=[8])
    result, fitted = again()
    assert fitted == {8}
    assert farthest(result, written[2]) < 0.05


@pytest.mark.slow
def test_excluding_a_calibration_refits_all_the_other_sessions(written, again):
    result, fitted = again(exclude=[2])
    assert fitted == ALL - {2}
    assert farthest(result, mc.run(written[0], exclude=[2], **FAST)) < 0.05


@pytest.mark.parametrize(
    "change", [{"band_bins": 9}, {"options": {"degree": 2}}, {"priors": {"k2c": {"value": 1}}}, {"estimator": "ols"}]
)
@pytest.mark.slow
def test_a_changed_setting_refits_every_session(again, change):
    assert again(**change)[1] == ALL


@pytest.mark.slow
def test_an_event_in_one_session_refits_that_one(again):
    assert again(clean={"add": [{"session": 8, "kind": "glitch", "time": 100, "duration": 1}]})[1] == {8}


@pytest.mark.slow
def test_a_changed_file_refits_its_session_even_with_the_same_size_and_date(written, again, tmp_path):
    campaign = shutil.copytree(written[0], tmp_path / "campaign")
    again(campaign)
    (channel,) = campaign.glob("Session_6_*/*/*/Acc_gravite3.bin")
    shutil.copy2(channel, original := tmp_path / "original")
    content = bytearray(channel.read_bytes())
    content[-8000] ^= 1
    channel.write_bytes(content)
    shutil.copystat(original, channel)
    assert again(campaign)[1] == {6}


@pytest.mark.slow
def test_damaged_entries_are_computed_again(written, again, tmp_path):
    entries = sorted((tmp_path / "out" / "kept").iterdir())
    spoilers = (
        lambda text: text[: len(text) // 2],
        lambda text: text.replace("1", "2").replace('"format": 2', '"format": 1'),
        lambda text: text.replace('"format": 1', '"format": 2'),
        lambda text: entries[-1].read_text(),
        lambda text: "",
    )
    for index, entry in enumerate(entries):
        entry.write_text(spoilers[index % len(spoilers) if entry != entries[-1] else 0](entry.read_text()))
    assert again() == (written[2], ALL)


@pytest.mark.slow
def test_fits_by_a_users_own_object_are_never_cached(again, caplog):
    with caplog.at_level(logging.WARNING):
        assert again(estimator=Adam())[1] == again(estimator=Adam())[1] == ALL
    assert "your own estimator" in caplog.text


def test_each_file_is_hashed_once_however_many_segments_read_it(written, tmp_path, monkeypatch):
    hashed, digest = [], selection.digest
    monkeypatch.setattr(selection, "digest", lambda path: hashed.append(path) or digest(path))
    (session,) = written[0].glob("Session_6_*")
    (tmp_path / "c.toml").write_text(f"[[sessions]]\npath = '{session}'\nsegments = [[0, 0.3], [0.3, 0.6]]")
    result = mc.run(tmp_path / "c.toml", out=tmp_path / "out", **FAST)
    assert len(result.sessions) == 2
    assert len(hashed) == len(set(hashed)) == len(result.inputs)


@pytest.mark.slow
def test_a_scan_reuses_the_fits_of_a_run_and_accepts_methods_as_objects(written, again, tmp_path, caplog):
    band = {"lowest": 5e-3, "highest": 6e-3, "out": tmp_path / "out"}
    named = mc.scan_campaign(written[0], **band, **FAST)
    assert "Sessions fitted anew: none" in caplog.text
    own = {"estimator": Adam(), "calibrations": [ScaleFactor()]}
    given = mc.scan_campaign(written[0], **band, **FAST | own)
    assert "your own calibration" in caplog.text
    assert given.values == approx(named.values, abs=1e-6 * named.sigmas.min())


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_numbers(cli, tmp_path):
    mc.simulate("demo", sessions=[{"purpose": p, "orbits": 2} for p in ("a_d11", "ep", "ep", "ep")]).write(
        tmp_path / "c"
    )
    command = [sys.executable, "-m", "microscope_core", "run", tmp_path / "c", "--out", tmp_path / "killed"]
    with subprocess.Popen(command) as process:
        while process.poll() is None and len(list(tmp_path.glob("killed/kept/*.jsonl"))) < 7:
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not (tmp_path / "killed" / "result.json").exists()
    assert "Reused" in cli("run", tmp_path / "c", "--out", tmp_path / "killed").stderr
    cli("run", tmp_path / "c", "--out", tmp_path / "whole", "--workers", "1")
    for name in ("result.json", "report.html"):
        assert (tmp_path / "killed" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.slow
def test_an_unchanged_file_is_not_hashed_again_but_an_edited_one_is(written, tmp_path, monkeypatch):
    monkeypatch.setattr("microscope_core.campaign.cache.checksums._SETTLING_TIME", 0)
    (session,) = written[0].glob("Session_6_*")
    campaign = shutil.copytree(session, tmp_path / "campaign" / session.name).parent
    first = mc.run(campaign, out=tmp_path / "out", **FAST)
    hashed, digest = [], selection.digest
    monkeypatch.setattr(selection, "digest", lambda path: hashed.append(path) or digest(path))
    assert mc.run(campaign, out=tmp_path / "out", **FAST).inputs == first.inputs and not hashed
    edited = next(campaign.rglob("Temperature*.bin"))
    content, status = edited.read_bytes(), edited.stat()
    edited.write_bytes(content[:-8] + bytes([content[-8] ^ 1]) + content[-7:])
    os.utime(edited, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert mc.run(campaign, out=tmp_path / "out", **FAST).inputs != first.inputs and hashed == [edited]


@pytest.mark.slow
def test_another_process_reuses_every_fit_and_the_report(cli, tmp_path):
    mc.simulate("paper", sessions=[{"purpose": "a_c12", "orbits": 0.5}]).write(tmp_path / "campaign")
    command = ("run", tmp_path / "campaign", "--out", tmp_path / "out", "--estimator", "adam", "--workers", 1)
    cli(*command, env={"PYTHONHASHSEED": "1"})
    page = tmp_path / "out" / "report.html"
    drawn = page.read_bytes()
    for seed in "234":
        done = cli(*command, env={"PYTHONHASHSEED": seed, "PYTHONPROFILEIMPORTTIME": "1"})
        assert "fitted anew: none" in done.stderr and "matplotlib" not in done.stderr
    assert page.read_bytes() == drawn
    page.write_text("spoilt")
    cli("report", tmp_path / "out")
    assert page.read_bytes() == drawn
