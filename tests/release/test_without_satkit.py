"""An Intel Mac, for which satkit has no wheel."""

import tomllib

import pytest
from environments import PROJECT
from packaging.requirements import Requirement


@pytest.mark.parametrize(
    ("system", "machine", "wanted"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True), ("win32", "AMD64", True)],
)
def test_satkit_is_required_only_where_it_has_a_wheel(system, machine, wanted):
    needs = tomllib.loads((PROJECT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    (satkit,) = (need for need in map(Requirement, needs) if need.name == "satkit")
    assert satkit.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == wanted


@pytest.mark.slow
def test_only_computing_gravity_needs_satkit(cli, campaign_folder, tmp_path):
    (tmp_path / "satkit.py").write_text("raise ModuleNotFoundError(\"No module named 'satkit'\")")
    (tmp_path / "in.csv").write_text("time,y\n" + "".join(f"{t},{'' if t == 5 else t * t % 7}\n" for t in range(200)))
    without = {"env": {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
    cli("fit", "in.csv", "--y", "y", "--trend", "0", "--estimator", "ols", **without)
    cli("fill", "in.csv", "--y", "y", "--method", "linear", **without)
    cli("run", campaign_folder, "--out", "out", "--estimator", "adam", "--gapfill", "linear", "--no-mask", **without)
    (line,) = cli("demo", status=2, **without).stderr.splitlines()
    assert "Run `pip install satkit`" in line
