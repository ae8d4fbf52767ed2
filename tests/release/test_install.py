"""Clean installs, outside the checkout."""

import json
import shlex
import tomllib
import zipfile
from email import message_from_string

import pytest
from environments import PROJECT, Environment
from packaging.requirements import Requirement
from packaging.version import Version
from support import worst_pull

import microscope_core as mc

pytestmark = pytest.mark.slow

CLONE = f"git clone -q {shlex.quote(str(PROJECT))} clone"


def assert_demo_runs(environment):
    environment.shell("rm -rf clone; microscope demo --out out")
    result = mc.load_result(environment.folder / "out")
    assert worst_pull(result, result.truth) < 4
    assert result.settings.estimator == "mecm"


def test_the_wheels_install_and_runs_fall_back_when_plugins_are_removed(tmp_path):
    environment = Environment(tmp_path, inherits=False)
    environment.shell(
        f"{CLONE}; cd clone; pip wheel -q --no-deps -w ../dist . ./plugins/*; pip install -q ../dist/*.whl"
    )
    assert len(list(tmp_path.glob("dist/*.whl"))) == 6
    assert list(tmp_path.glob("venv/lib/*/site-packages/microscope_core/py.typed"))
    assert_demo_runs(environment)
    (tmp_path / "s.toml").write_text("preset = 'demo'\nsessions = [{purpose = 'ep', orbits = 1}]")
    done = environment.shell("""
        microscope plugins new mine --kind gapfill --out package
        pip uninstall -qy microscope-gapfill-mecm
        microscope simulate s.toml --out campaign
        microscope run campaign --out less
        microscope run campaign --out none --estimator mecm || test $? = 2
        pip uninstall -qy microscope-gapfill-karma microscope-gapfill-inpainting microscope-calibrations
        microscope run campaign --out bare
    """)
    assert "mecm is not installed, so adam is used" in done.stderr
    assert "To get mecm, run `pip install ./plugins/gapfill_mecm`" in done.stderr
    assert [mc.load_result(tmp_path / name).settings.gapfill for name in ("less", "bare")] == ["karma", "linear"]


def test_an_install_from_a_git_url_runs_the_demo(tmp_path):
    environment = Environment(tmp_path, inherits=False)
    environment.shell(f'{CLONE}; pip install -q "microscope-core[all] @ git+file://localhost$PWD/clone"')
    assert_demo_runs(environment)


def test_the_wheel_holds_no_local_path_and_no_index_can_supply_its_plugins(tmp_path):
    environment = Environment(tmp_path, inherits=False)
    environment.shell(f"{CLONE}; pip wheel -q --no-deps -w dist ./clone")
    (path,) = tmp_path.glob("dist/*.whl")
    with zipfile.ZipFile(path) as wheel:
        assert not [name for name in wheel.namelist() if tmp_path.name.encode() in wheel.read(name)]
        (metadata,) = (wheel.read(name).decode() for name in wheel.namelist() if name.endswith("/METADATA"))
    needs = [Requirement(need) for need in message_from_string(metadata).get_all("Requires-Dist")]
    plugins = [need for need in needs if need.name.startswith("microscope")]
    assert len(plugins) == 5
    for need in plugins:
        # An index takes no version with a local label, so a stranger can offer only the bare one.
        (pin,) = need.specifier
        assert need.url is None
        assert pin.operator == "=="
        assert not pin.contains(Version(pin.version).public)


@pytest.mark.parametrize("flag", ["", "-e"])
def test_the_extra_finds_the_plugins_in_a_source_tree(tmp_path, flag):
    done = Environment(tmp_path, inherits=True).shell(f"""
        {CLONE}; mv clone "a clone"; cd "a clone"
        pip install -q --dry-run --report - {flag} ".[all]"
    """)
    sources = {item["download_info"]["url"] for item in json.loads(done.stdout)["install"]}
    plugins = {folder.as_uri() for folder in tmp_path.glob("a clone/plugins/*")}
    assert len(plugins & sources) == 5


def test_the_oldest_typer_enforces_required_options(tmp_path):
    needs = tomllib.loads((PROJECT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    (oldest,) = (need.replace(">=", "==") for need in needs if need.startswith("typer"))
    done = Environment(tmp_path, inherits=True).shell(f"""
        pip install -q --upgrade "{oldest}" click
        microscope run campaign || test $? = 2
    """)
    assert "Missing option '--out'" in done.stderr
