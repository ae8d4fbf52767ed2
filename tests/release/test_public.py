"""What a release promises: its names, flags and stored formats."""

import doctest
import subprocess
import sys
from pathlib import Path

import attrs
import h5py
import numpy as np
import pytest
from support import approx
from surface import MODULES, commands, defaults, names

import microscope_core as mc
from microscope_core.io.mission.campaign_file import read_campaign
from microscope_core.registry.discovery import HOOKS
from microscope_core.studies.store import load_cached_draws, load_study

HERE = Path(__file__).parent
SAMPLES = HERE / "samples"


def still_serves(old, new):
    """Whether every call that fits the signature `old` fits `new`, with the same meaning."""

    def parts(line):
        positional, _, named = line.partition("(")[2].rstrip(")").partition("*, ")
        return [name for name in positional.split(", ") if name], set(named.split(", ")) - {""}

    (old_positional, old_named), (positional, named) = parts(old), parts(new)
    added = [*positional[len(old_positional) :], *(named - old_named)]
    kept = positional[: len(old_positional)] == old_positional and old_named <= named
    return kept and all(name.endswith("=") or name.startswith("**") for name in added)


def test_the_public_surface_is_the_pinned_one():
    """public.txt only grows. A signature or a plugin that gains an argument gets a new line beside its old one."""
    pinned, current = set((HERE / "public.txt").read_text().splitlines()), set(names())
    assert current <= pinned
    signatures = {line.partition("(")[0]: line for line in current if "(" in line}
    for line in pinned - current:
        if line.startswith(tuple(HOOKS.values())):
            hook, name, *options = line.split()
            (now,) = (other.split() for other in current if other.split()[:2] == [hook, name])
            assert now[2 : 2 + len(options)] == options, line
        else:
            assert "(" in line and still_serves(line, signatures[line.partition("(")[0]]), line


def test_every_released_default_is_unchanged():
    assert set((HERE / "defaults.txt").read_text(encoding="utf-8").splitlines()) - set(defaults()) == set()


@pytest.mark.parametrize("new", ["f(b, a=, *, c=)", "f(a, b=)", "f(a, b=, *, c=, d)", "f(a, b, *, c=)"])
def test_a_broken_signature_is_noticed(new):
    assert still_serves("f(a, b=, *, c=)", "f(a, b=, e=, *, d=, c=)")
    assert not still_serves("f(a, b=, *, c=)", new)


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_every_public_name_has_an_example(module):
    """pytest runs the examples themselves as doctests."""

    def shows_output(name):
        # hookimpl is an object of pluggy's, with pluggy's docstring, so it shares the example of Plugin.
        thing = mc.Plugin if name == "hookimpl" else getattr(module, name)
        return any(example.want for example in doctest.DocTestParser().get_examples(thing.__doc__ or ""))

    assert [name for name in module.__all__ if not shows_output(name)] == []


@pytest.mark.parametrize("path", [path for path, _ in commands()], ids=" ".join)
def test_every_help_has_an_example(call, path):
    assert " ".join(["microscope", *path]) in call(*path, "--help").out.partition("Example:")[2]


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "microscope_core", "--help"]
    imported = {
        line.split()[-1]
        for line in subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    }
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "matplotlib", "h5py", "satkit"}


@pytest.mark.draws_report
def test_a_version_1_result_opens_and_draws(tmp_path, call):
    result = mc.load_result(SAMPLES)
    assert result.parameters["delta_x"].sigma == approx(result.covariance.matrix[0][0] ** 0.5)
    assert (result.settings.estimator, result.truth["delta_x"]) == ("mecm", 1e-14)
    (tmp_path / "result.json").write_bytes((SAMPLES / "result.json").read_bytes())
    call("report", tmp_path)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<figure") == 11


def test_a_version_1_product_opens():
    with h5py.File(SAMPLES / "product.h5") as file:
        assert file.attrs["format"] == 1
        valid = file["mask"][:] == 1
        np.testing.assert_array_equal(file["filled"][:][valid], file["calibrated"][:][valid])
        assert file["design"].shape == (len(valid), len(file["design"].attrs["names"]))


def test_version_1_studies_open():
    study = load_study(SAMPLES)
    assert [row.draws for row in study.rows] == [2]
    assert load_cached_draws(SAMPLES, "sample") == [study.draws[0]]


def test_version_1_scenario_and_campaign_files_open(tmp_path):
    simulation = mc.simulate(SAMPLES / "scenario.toml")
    simulation.write(tmp_path / "campaign")
    (tmp_path / "campaign.toml").write_bytes((SAMPLES / "campaign.toml").read_bytes())
    campaign = read_campaign(tmp_path / "campaign.toml")
    stored = mc.load_result(SAMPLES).settings
    assert not stored.clean.enabled  # which is how that result was made
    assert campaign.settings == attrs.evolve(stored, clean=campaign.settings.clean)
    assert campaign.sessions[0].entry.purposes == ("ep",)


def test_a_version_1_simulation_record_gives_its_truth_again():
    import json

    record = json.loads((SAMPLES / "simulation.json").read_text())
    assert record["format"] == 1
    assert mc.simulate("paper", record["seed"], **record["scenario"]).truth == approx(record["truth"], rel=1e-12)


@pytest.mark.parametrize(("code", "trusted"), [("prior", True), ("null-test", False)])
def test_a_result_stored_without_a_verdict_gets_it_from_its_warnings(tmp_path, code, trusted):
    import json

    document = json.loads((SAMPLES / "result.json").read_text(encoding="utf-8"))
    assert "trusted" not in document
    (tmp_path / "result.json").write_text(json.dumps(document | {"warnings": [{"code": code, "message": "So."}]}))
    assert mc.load_result(tmp_path).trusted is trusted
