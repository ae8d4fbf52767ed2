"""A study redoes exactly the draws that could have changed, and grows by the methods that are added to it."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import microscope_core as mc
from microscope_core.campaign.cache.code_digest import RunningCode
from microscope_core.campaign.cache.own_code import fingerprint_with_own_code
from microscope_core.workers.mapping import map_in_this_process

SAMPLES = Path(__file__).parents[1] / "release" / "samples"
TINY = {"orbits": 0.2, "seeds": 2, "workers": 1}

NOTEBOOK = """
import functools, logging
import attrs
import numpy as np
from scipy.interpolate import PchipInterpolator
log = logging.getLogger("mine")
TABLE = np.zeros(5000)
UNRELATED = 1
@functools.cache
def helper(x):
    return np.tanh(x) + TABLE[2500] + (helper(0) if x else 0)
@attrs.frozen
class Base:
    rng: object = np.random.default_rng(5)
class Filler(Base):
    __slots__ = ("level",)
    def __init__(self):
        super().__init__()
        object.__setattr__(self, "level", 1.0)
    def fill(self, series, rng):
        log.debug(PchipInterpolator)
        return np.where(series.valid, series.values, helper(self.level))
"""


def fingerprint_of_notebook(old="", new=""):
    variables = {"__name__": "__main__"}
    exec(compile(NOTEBOOK.replace(old, new), "<cell>", "exec"), variables)
    return fingerprint_with_own_code(CODE, variables["Filler"]())


CODE = RunningCode()


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("UNRELATED = 1", "\n\nUNRELATED = 2", False),
        ("np.tanh", "np.sin", True),
        ("UNRELATED = 1", "TABLE[2500] = 1", True),
        ('"level", 1.0', '"level", 2.0', True),
        ("default_rng(5)", "default_rng(6)", True),
    ],
)
def test_a_notebooks_method_is_known_by_its_code_its_helpers_and_its_state(old, new, matters):
    assert (fingerprint_of_notebook(old, new) != fingerprint_of_notebook()) == matters


class Slotted:
    __slots__ = ("table",)

    def __init__(self, middle):
        self.table = np.zeros(5000)
        self.table[2500] = middle

    def fill(self, series, rng):
        return np.where(series.valid, series.values, self.table[2500])


@pytest.mark.slow
def test_state_in_the_middle_of_an_array_in_a_slot_redoes_the_draws(tmp_path):
    first, same, other = (mc.compare(methods=[Slotted(value)], out=tmp_path, **TINY) for value in (0, 0, 1e-10))
    assert same.draws == first.draws  # even their times
    assert other.rows[0].mean != first.rows[0].mean


@pytest.mark.slow
def test_a_method_that_counts_its_calls_still_resumes(tmp_path):
    calls = []

    class Counting:
        def fill(self, series, rng):
            calls.append(1)
            return np.where(series.valid, series.values, 0)

    mc.compare(methods=[Counting()], out=tmp_path, **TINY)
    made = len(calls)
    mc.compare(methods=[Counting()], out=tmp_path, **TINY)
    assert len(calls) == made > 0


SCRIPT = """
import numpy as np
import microscope_core as mc
from mine.method import Packaged

class InScript:
    def fill(self, series, rng):
        return np.where(series.valid, series.values, 0.0)

mc.compare(methods=[Packaged(), InScript(), "ols"], orbits=0.2, seeds=1, workers=1, out="study")
"""


@pytest.mark.slow
def test_editing_a_helper_module_redoes_only_that_packages_draws(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "__init__.py").touch()
    (tmp_path / "mine" / "method.py").write_text(
        "import numpy as np\nfrom mine.helper import LEVEL\nclass Packaged:\n"
        "    def fill(self, series, rng):\n        return np.where(series.valid, series.values, LEVEL)\n"
    )
    (tmp_path / "script.py").write_text(SCRIPT)

    def draws_with(level):
        (tmp_path / "mine" / "helper.py").write_text(f"LEVEL = {level}\n")
        subprocess.run([sys.executable, "-B", "script.py"], cwd=tmp_path, check=True, env=os.environ)
        return mc.load_study(tmp_path / "study").draws

    before, after = draws_with(0.0), draws_with(1e-10)
    assert after[0].measures != before[0].measures and after[1:] == before[1:]


@pytest.mark.slow
def test_a_new_method_is_added_to_the_study_on_the_same_data(tmp_path, call):
    first = mc.compare(methods=["ols", Slotted(0)], scenarios=["telemetry"], out=tmp_path, **TINY)
    call("compare", "--method", "adam+zero", "--out", tmp_path, "--workers", 1)
    study = mc.load_study(tmp_path)
    table = csv.DictReader((tmp_path / "study.csv").read_text().splitlines())
    assert [(row["scenario"], row["method"]) for row in table] == [
        ("telemetry", method) for method in ("adam+zero", "ols", "adam+Slotted")
    ]
    assert study.draws[2:] == first.draws and not study.warnings

    grown = mc.compare(out=tmp_path, seeds=3, workers=1)
    assert [row.draws for row in grown.rows] == [3, 3, 2]
    other_data = mc.compare(methods=["ols"], scenarios=["telemetry"], out=tmp_path, **TINY | {"orbits": 0.3})
    assert [row.method for row in other_data.rows] == ["ols"]


@pytest.mark.slow
def test_a_released_study_opens_and_extends(tmp_path):
    shutil.copy(SAMPLES / "study.json", tmp_path)
    released = mc.load_study(tmp_path)
    study = mc.compare(methods=["adam+zero"], out=tmp_path, workers=1)
    assert study.draws[2:] == released.draws and study.differences[0].draws == 2
    assert "ols were made by other code" in study.warnings[0]


def test_an_interruption_loses_no_finished_draw(tmp_path):
    class Interrupts:
        def fill(self, series, rng):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mc.compare(methods=["ols", Interrupts()], out=tmp_path, **TINY)
    assert len(list(tmp_path.glob("draws/*.json"))) == 1


@pytest.mark.slow
def test_a_cluster_that_runs_other_code_is_reported_and_its_draws_are_not_cached(tmp_path, monkeypatch):
    from contextlib import nullcontext

    class OlderCode(RunningCode):
        def digest_of(self, module):
            return "older" if module == "microscope_gapfill_inpainting" else super().digest_of(module)

    monkeypatch.setattr("microscope_core.studies.drawing.open_mapper", lambda *_: nullcontext(map_in_this_process))
    keys = {"methods": ["inpainting"], "orbits": 0.1, "seeds": 1, "scheduler": "a stand-in"}
    assert not mc.compare(**keys, out=tmp_path / "same").warnings and list(tmp_path.glob("same/draws/*"))
    monkeypatch.setattr("microscope_core.campaign.cache.worker_code.RunningCode", OlderCode)
    study = mc.compare(**keys, out=tmp_path / "older")
    assert "microscope_gapfill_inpainting" in study.warnings[0] and not list(tmp_path.glob("older/draws/*"))
