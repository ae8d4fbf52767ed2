"""The folder for a paper: its tables and figures, results side by side, users' text, and the marks."""

import csv
import shutil
import subprocess
from pathlib import Path

import pytest
from attrs import evolve
from support import FAST, approx, known, small_campaign

import microscope_core as mc
from microscope_core.data.markup import latex_text
from microscope_core.report.publication.figures import cumulative_mean
from microscope_core.report.publication.table_files import typeset_with_error

NASTY = "=SUM(A1) \\input{secret} 100% $_# 磁"


def read(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """A blind result of the other instrument, with a declared systematic whose name needs escaping, and its key."""
    folder = tmp_path_factory.mktemp("reference")
    simulation = small_campaign(seed=1, purposes=(), unit="SUREF", instrument={"delta": 0})
    simulation.write(folder / "campaign")
    settings = {"priors": known(simulation.truth), "systematics": [mc.Systematic(NASTY, delta=1e-16, method=NASTY)]}
    mc.run(folder / "campaign", out=folder / "blind", blind=folder / "key", **settings, **FAST)
    mc.robustness(folder / "blind", folder / "variations", key=folder / "key", groups=["split"])
    return folder


@pytest.fixture(scope="module")
def both(result, reference, tmp_path_factory):
    return mc.publish([evolve(result, trusted=False), reference / "blind"], tmp_path_factory.mktemp("paper"))


@pytest.mark.slow
def test_two_instruments_stand_side_by_side_and_are_not_combined(both, result, reference):
    (row,) = read(both / "tables" / "result.csv")
    assert float(row["SUEP delta"]) == result.parameters["delta_x"].value
    assert float(row["SUREF delta"]) == mc.load_result(reference / "blind").parameters["delta_x"].value
    assert all(column.startswith(("SUEP ", "SUREF ")) for column in row if column not in ("data", "marks"))
    macros = (both / "macros.tex").read_text(encoding="utf-8")
    assert all(name in macros for name in (r"\SUEPResult", r"\SUREFDelta", r"\DeltaSignConvention"))
    assert {path.stem for path in (both / "figures").glob("*.pdf")} == {
        path.stem for path in (both / "figures").glob("*.csv")
    } == {"segments", "cumulative_mean", "spectrum", "histogram", "robustness"}  # fmt: skip
    assert "calibrated data near f_EP" in {row["curve"] for row in read(both / "figures" / "spectrum.csv")}


@pytest.mark.slow
def test_a_tiny_systematic_error_is_rounded_like_the_statistical_one_and_a_simulation_is_named(result, tmp_path):
    delta = evolve(result.parameters["delta_x"], value=1.05e-14, sigma=1.2e-15, systematic=2e-22)
    changed = evolve(result, parameters={**result.parameters, "delta_x": delta}, truth={"delta_x": 1e-14})
    paper = mc.publish([changed], tmp_path / "simulated")
    table = (paper / "tables" / "result.tex").read_text(encoding="utf-8")
    assert r"$10.5 \pm 1.2$ & $0.0$" in table and "syst. ($10^{-15}$)" in table
    assert "These data are simulated." in (paper / "README.txt").read_text(encoding="utf-8")
    real = mc.publish([evolve(changed, truth=None)], tmp_path / "real")
    assert "These data are simulated." not in (real / "README.txt").read_text(encoding="utf-8")


@pytest.mark.slow
def test_every_file_carries_the_marks(both):
    for path in (path for path in both.rglob("*") if path.is_file()):
        assert b"SUEP is NOT TRUSTED. SUREF is BLIND." in path.read_bytes(), path


@pytest.mark.slow
def test_a_users_text_stays_text(both):
    assert any(row["source"] == f"'{NASTY}" for row in read(both / "tables" / "systematic_budget.csv"))
    for path in (both / "tables").glob("*.tex"):
        assert "\\input" not in path.read_text(encoding="utf-8") and "磁" not in path.read_text(encoding="utf-8")
    assert latex_text("Δ′ χ² é 磁") == r"$\Delta$$'$ $\chi$$^2$ é (U+78C1)"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX Live")
def test_the_latex_compiles(both, tmp_path):
    shutil.copytree(both, tmp_path / "paper")
    for command in (["pdflatex", "-halt-on-error", "overview"], ["bibtex", "overview"]):
        done = subprocess.run(
            command, cwd=tmp_path / "paper", capture_output=True, check=False, stdin=subprocess.DEVNULL
        )
        assert done.returncode == 0, done.stdout[-2000:]


@pytest.mark.slow
def test_an_unblinded_result_brings_its_blind_variations_and_replaces_an_earlier_publication(
    both, reference, call, tmp_path
):
    shutil.copytree(both, tmp_path / "paper")
    opened = mc.unblind(reference / "blind", reference / "key", out=tmp_path / "open").parameters["delta_x"]
    assert "BLIND" not in call("publish", tmp_path / "open", "--out", tmp_path / "paper").out
    assert not any(b"BLIND" in path.read_bytes() for path in (tmp_path / "paper").rglob("*") if path.is_file())
    rows = read(tmp_path / "paper" / "tables" / "robustness.csv")
    assert [float(row["delta"]) - float(row["shift"]) for row in rows] == approx([opened.value] * 2)


@pytest.mark.slow
def test_two_estimators_share_the_rows_of_the_segments_and_bring_their_references(campaign, result, tmp_path):
    other = evolve(result, settings=evolve(result.settings, estimator="karma", gapfill=None))
    mc.publish([result, other], tmp_path)
    rows = read(tmp_path / "tables" / "segments.csv")
    assert len(rows) == 2 and all(row["SUEP adam+linear delta"] and row["SUEP karma delta"] for row in rows)
    references = (tmp_path / "references.bib").read_text(encoding="utf-8")
    assert "2012.06484" in references and "1503.01470" in references and "1608.08530" not in references


@pytest.mark.slow
def test_a_table_of_another_result_and_a_folder_of_other_files_are_refused(result, reference, tmp_path):
    with pytest.raises(mc.InputError, match="belongs to none"):
        mc.publish([result, reference / "variations"], tmp_path)
    (tmp_path / "references.bib").write_text("mine")
    with pytest.raises(mc.InputError, match="holds other files"):
        mc.publish(result, tmp_path)
    assert (tmp_path / "references.bib").read_text() == "mine"


@pytest.mark.slow
def test_results_of_earlier_releases_can_be_published(tmp_path):
    samples = sorted((Path(__file__).parents[1] / "release" / "samples").rglob("result.json"))
    assert read(mc.publish(samples[:2], tmp_path) / "tables" / "result.csv")


def test_the_cumulative_mean_ends_at_the_result(result):
    _, means, sigmas = cumulative_mean(result)
    delta = result.parameters["delta_x"]
    assert (means[-1], sigmas[-1]) == (approx(delta.value, abs=0.05 * delta.sigma), approx(delta.sigma))
    assert sigmas[0] == approx(result.sessions[-2].parameters["delta_x"].sigma, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "typeset"),
    [
        ((3.3217e-5, 1.3e-7), r"(3.322 \pm 0.013)\times10^{-5}"),
        ((-1.52e-15, 2.31e-15, -15), r"-1.5 \pm 2.3"),
        ((0.085, 0.0), "0.085"),
        ((14012.0, 310.0), r"(1.401 \pm 0.031)\times10^{4}"),
    ],
)
def test_a_value_is_rounded_to_the_second_digit_of_its_error(arguments, typeset):
    assert typeset_with_error(*arguments) == typeset
