"""Clean installs, outside the checkout."""

import shlex

import pytest
from environments import PROJECT, Environment
from support import worst_pull

import microscope_core as mc

pytestmark = pytest.mark.slow

CLONE = f"git clone -q {shlex.quote(str(PROJECT))} clone"


def assert_demo_runs(environment):
    environment.shell("rm -rf clone; microscope demo --out out")
    result = mc.load_result(environment.folder / "out")
    assert worst_pull(result, result.truth) < 4
    assert result.settings.estimator == "mecm"


def test_wheels_and_then_without_mecm(tmp_path):
    environment = Environment(tmp_path, inherits=False)
    environment.shell(
        f"{CLONE}; cd clone; pip wheel -q --no-deps -w ../dist . ./plugins/*; pip install -q ../dist/*.whl"
    )
    assert len(list(tmp_path.glob("dist/*.whl"))) == 5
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


def test_git_url(tmp_path):
    environment = Environment(tmp_path, inherits=False)
    environment.shell(f'{CLONE}; pip install -q "microscope-core[all] @ git+file://localhost$PWD/clone"')
    assert_demo_runs(environment)
