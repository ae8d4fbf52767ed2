"""What a release promises: its names, flags and stored formats."""

import doctest
import inspect
import subprocess
import sys
from pathlib import Path

import attrs
import h5py
import numpy as np
import pytest
import typer
from support import approx

import microscope_core as mc
from microscope_core import numerics, testing
from microscope_core.cli import app
from microscope_core.data.settings import Settings
from microscope_core.io.mission.campaign_file import read_campaign
from microscope_core.registry.discovery import HOOKS
from microscope_core.registry.methods import load_all
from microscope_core.registry.options import options_of
from microscope_core.report import figures
from microscope_core.studies.store import kept_draws, load_study

HERE = Path(__file__).parent
SAMPLES = HERE / "samples"
MODULES = (mc, numerics, testing, figures)


def commands(command=None, path=()):
    command = command or typer.main.get_command(app)
    yield path, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, (*path, name))


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...) for p in parameters]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=")


def surface():
    for module in MODULES:
        for name in module.__all__:
            thing, full = getattr(module, name), f"{module.__name__}.{name}"
            yield full + (arguments(thing) if inspect.isfunction(thing) or attrs.has(thing) else "")
            own = [cls for cls in getattr(thing, "__mro__", ()) if cls.__module__.startswith(mc.__name__)]
            for member in {member for cls in own for member in vars(cls)}:
                if not member.startswith("_"):
                    found = getattr(thing, member)
                    yield f"{full}.{member}" + (
                        arguments(found) if inspect.isroutine(found) and callable(found) else ""
                    )
    for path, command in commands():
        for parameter in command.params:
            yield " ".join(["microscope", *path, *parameter.opts])
    for kind, hook in HOOKS.items():
        for method in load_all(kind)[0]:
            yield " ".join([hook, method.name, *options_of(method)])
    yield from (f"setting {field.name}" for field in attrs.fields(Settings))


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
    """public.txt only grows. A signature that gains an argument gets a new line beside its old one."""
    pinned, current = set((HERE / "public.txt").read_text().splitlines()), set(surface())
    assert current <= pinned
    signatures = {line.partition("(")[0]: line for line in current if "(" in line}
    for line in pinned - current:
        assert "(" in line and still_serves(line, signatures[line.partition("(")[0]]), line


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
    assert kept_draws(SAMPLES, "sample") == [study.draws[0]]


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
