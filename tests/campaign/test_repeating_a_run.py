"""A result stands by itself: it can be repeated, its products carry its verdict, and its folder holds one run."""

import json
import shutil
from importlib import metadata
from pathlib import Path

import h5py
import pytest
from deliveries import rewrite, unit_folder
from support import FAST, codes, known, small_campaign

import microscope_core as mc
from microscope_core.report import figures

FLAGS = ("--estimator", "adam", "--gapfill", "linear", "--no-mask", "--workers", 1)
SAMPLES = Path(__file__).parents[1] / "release/samples"


@pytest.fixture(scope="module")
def simulation():
    return small_campaign(purposes=(), science=2)


@pytest.fixture
def project(simulation, tmp_path, monkeypatch):
    """A folder with two EP sessions and a campaign file that cuts the first in two, as the current directory."""
    folder = tmp_path / "project"
    simulation.write(folder / "data")
    first, second = (session.name for session in simulation.sessions)
    priors = "".join(f"priors.{name}.value = {prior['value']}\n" for name, prior in known(simulation.truth).items())
    (folder / "campaign.toml").write_text(
        f'folder = "data"\n{priors}[[sessions]]\npath = "{first}"\nsegments = [[0, 0.5], [0.5, 1]]\n'
        f'[[sessions]]\npath = "{second}"\nbands = [[2e-3, 8e-3]]\n'
    )
    monkeypatch.chdir(folder)
    return folder


@pytest.mark.slow
def test_a_result_repeats_without_its_campaign_file(project, call):
    call("run", "campaign.toml", "--out", "first", *FLAGS, "--seed", 4)
    Path("campaign.toml").unlink()
    call("run", "first/result.json", "--out", "second", "--workers", 1)
    assert len(mc.load_result("second").sessions) == 3
    assert Path("second/result.json").read_text().splitlines() == Path("first/result.json").read_text().splitlines()


@pytest.mark.slow
def test_a_result_repeats_after_the_whole_project_has_moved(project, monkeypatch):
    first = mc.run("campaign.toml", out="results", **FAST)
    monkeypatch.chdir(project.parent)
    project.rename("moved")
    assert mc.run("moved/results/result.json").parameters == first.parameters


@pytest.mark.slow
def test_a_result_that_was_copied_elsewhere_finds_its_sessions(project, tmp_path):
    first = mc.run("data", out="data/results", **FAST)
    elsewhere = shutil.copytree("data/results", tmp_path / "paper/results")
    assert mc.run(elsewhere / "result.json").parameters == first.parameters


@pytest.mark.slow
def test_arguments_override_the_settings_of_a_repeated_result(project):
    mc.run("campaign.toml", out="results", **FAST)
    again = mc.run("results/result.json", propagate="none")
    assert (again.settings.propagate, again.settings.estimator) == ("none", "adam")
    assert "inputs-changed" not in codes(again)


@pytest.mark.slow
def test_changed_files_and_new_sessions_are_named(project, simulation):
    mc.run("data", out="results", **FAST)
    session = Path("data", simulation.sessions[0].name)
    shutil.copytree(session, "data/Session_99_EPR_V3DFIS1_01_SUEP")
    rewrite(unit_folder(session), ["AccDifXsca"], lambda values: values + 1e-12)
    again = mc.run("results/result.json")
    (message,) = (one.message for one in again.diagnostics if one.code == "inputs-changed")
    assert "AccDifXsca.bin" in message
    assert "new, and were not fitted: Session_99" in message
    assert len(again.sessions) == 2


@pytest.mark.slow
def test_other_versions_are_named(project):
    mc.run("data", out="results", **FAST)
    document = json.loads(Path("results/result.json").read_text())
    assert document["plugins"].keys() >= {"microscope-core", "numpy", "scipy", "python"}
    document["plugins"]["numpy"] = "1.0"
    Path("results/result.json").write_text(json.dumps(document))
    assert "numpy 1.0 is now" in mc.run("results/result.json").diagnostics[-1].message


@pytest.mark.slow
def test_a_result_that_cannot_be_repeated_says_why(project, simulation):
    with pytest.raises(mc.InputError, match="did not record where its sessions are"):
        mc.run(SAMPLES / "de5ac9e/result.json")
    mc.run(simulation.sessions, out="memory", **FAST)
    with pytest.raises(mc.InputError, match="were in memory"):
        mc.run("memory/result.json")
    mc.run("data", out="own", noise=lambda f: 1e-25 * (1 + (f / 0.013) ** 4), mask={"enabled": False})
    with pytest.raises(mc.InputError, match="Python objects as noise"):
        mc.run("own/result.json")
    shutil.rmtree("data")
    with pytest.raises(mc.InputError, match="which is gone"):
        mc.run("own/result.json")


def test_the_version_is_printed(call):
    assert call("--version").out == f"microscope {metadata.version('microscope-core')}\n"


@pytest.mark.slow
@pytest.mark.parametrize("trusted", [True, False])
def test_every_product_carries_the_verdict(project, call, trusted):
    result = mc.run("campaign.toml" if trusted else "data", out="results", export=True, **FAST)
    assert result.trusted == trusted
    with h5py.File(next(Path("results/products").iterdir())) as product:
        assert product.attrs["trusted"] == trusted
        assert ("No session or prior" in product.attrs["doubts"]) != trusted
    assert json.loads(call("limits", "results", "--json").out)["trusted"] == trusted
    assert ("NOT TRUSTED" in call("limits", "results", "--plot", "limits.svg").out) != trusted
    assert ("NOT TRUSTED" in Path("limits.svg").read_text()) != trusted
    assert any(text.get_text() == "NOT TRUSTED" for text in figures.segments(result).texts) != trusted


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and "kept" not in path.parts}


@pytest.mark.slow
@pytest.mark.draws_report
def test_a_report_that_cannot_be_written_leaves_the_earlier_run_whole(project, call, monkeypatch):
    call("run", "data", "--out", "results", *FLAGS, "--export")
    before = contents("results")

    def full_disk(path, text):
        raise mc.InputError(f"Cannot write {path}: No space left on device.")

    monkeypatch.setattr("microscope_core.report.pages.write_text", full_disk)
    told = call("run", "campaign.toml", "--out", "results", *FLAGS, "--export", status=2).err
    assert "Cannot write results/report.html" in told
    assert contents("results") == before


@pytest.mark.slow
def test_a_move_that_fails_puts_the_earlier_run_back(project, monkeypatch):
    mc.run("data", out="results", export=True, **FAST)
    before, move, calls = contents("results"), shutil.move, []

    def failing_once(source, target):
        calls.append(source)
        if len(calls) == 5:
            raise OSError(5, "Input/output error")
        move(source, target)

    monkeypatch.setattr(shutil, "move", failing_once)
    with pytest.raises(mc.InputError, match="earlier run there is unchanged"):
        mc.run("campaign.toml", out="results", export=True, **FAST)
    assert contents("results") == before


@pytest.mark.slow
def test_a_new_result_removes_the_report_and_products_of_another(project, caplog):
    mc.run("data", out="results", export=True, **FAST)
    Path("results/report.html").write_text("the first run's")
    Path("results/products/mine.h5").write_text("the user's")
    before = contents("results")
    mc.run("data", out="results", **FAST)
    assert contents("results") == before
    mc.run("campaign.toml", out="results", **FAST)
    assert sorted(path.name for path in contents("results")) == ["mine.h5", "result.json"]
    assert "Removed the report.html and products of an earlier run" in caplog.text
