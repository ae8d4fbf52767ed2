"""From `plugins new` to a real run, with no change to the core."""

import pytest
from environments import Environment
from support import worst_pull

import microscope_core as mc

SCENARIO = """preset = "paper"
disturbances.losses = 1
sessions = [{}{{purpose = "ep", orbits = 2}}]
[instrument]
a_d = [0, {}, 0]
a_c = [0, 0]
k2d = 0
offcentring = [2e-5, 0, 1e-5]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        ("gapfill", "--estimator adam --gapfill mine"),
        ("estimator", "--estimator mine"),
        ("systematic", "--signal mine --option mine.frequency=4e-4"),
        ("calibration", ""),
    ],
)
def test_a_new_plugin_installs_conforms_and_runs(tmp_path, kind, flags):
    own_session = ('{purpose = "mine"}, ', 1e-3) if kind == "calibration" else ("", 0)
    (tmp_path / "scenario.toml").write_text(SCENARIO.format(*own_session))
    Environment(tmp_path, inherits=True).shell(f"""
        microscope plugins new mine --kind {kind} --out package
        pip install -q ./package
        microscope plugins check mine
        pytest -q package
        microscope simulate scenario.toml --out campaign
        microscope run campaign --out out {flags}
    """)
    result = mc.load_result(tmp_path / "out")
    assert result.plugins["microscope-plugin-mine"] == "0.1.0"
    assert worst_pull(result, result.truth) < 4
    assert ("mine_cos" in result.parameters) == (kind == "systematic")
    assert (result.parameters["a_d12"].status == "estimated") == (kind == "calibration")


WRITE_OWN_FORMAT = """
from pathlib import Path
import microscope_core as mc
from microscope_plugin_mine.method import Method
for session in mc.simulate("scenario.toml"):
    Method().write(session, Path("own"))
"""


@pytest.mark.slow
def test_a_new_reader_installs_conforms_and_feeds_a_run(tmp_path):
    (tmp_path / "scenario.toml").write_text(SCENARIO.format("", 0))
    (tmp_path / "write.py").write_text(WRITE_OWN_FORMAT)
    Environment(tmp_path, inherits=True).shell("""
        microscope plugins new mine --kind reader --out package
        pip install -q ./package
        microscope plugins check mine
        python write.py
        microscope inspect own
        microscope run own --out out
    """)
    result = mc.load_result(tmp_path / "out")
    in_memory = mc.run(mc.simulate(tmp_path / "scenario.toml").sessions)
    assert result.parameters["delta_x"] == in_memory.parameters["delta_x"]
    assert result.plugins["microscope-plugin-mine"] == "0.1.0" and len(result.inputs) == 1
    assert any("reader mine (microscope-plugin-mine 0.1.0)" in one.message for one in result.diagnostics)


def test_plugins_new_refuses_existing_files_and_invalid_or_taken_names(call, tmp_path):
    (tmp_path / "README.md").write_text("mine")
    assert "never overwritten" in call("plugins", "new", "x", "--kind", "gapfill", "--out", tmp_path, status=2).err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("README.md", "mine")]
    for name, message in (('a"); b("', "cannot name a plugin"), ("icon", "already has")):
        assert message in call("plugins", "new", name, "--kind", "gapfill", "--out", tmp_path / "new", status=2).err
