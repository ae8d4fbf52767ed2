"""Code and files that change under a run. No later run may answer with what they were before."""

import hashlib
import os
import shutil
import subprocess
import sys

import pytest
from environments import Environment
from support import FAST, approx, small_campaign

import microscope_core as mc

PLUGIN = """
import microscope_core as mc
from kept_helper import FACTOR

class Wobble:
    role, parameters, channels = "signal", (mc.Parameter("wobble"),), ("gravity",)

    def partials(self, session, values):
        return {"wobble": 1 * FACTOR * session["gravity"][0] * session.times / 1e4}

    def value(self, session, values):
        return values["wobble"] * self.partials(session, values)["wobble"]

@mc.hookimpl
def microscope_systematics():
    return [mc.Plugin("wobble", Wobble)]
"""

# What a notebook would define. Each run prints how many fits it kept, and σ of the plugin's parameter.
NOTEBOOK = """
import logging, pathlib, sys
import microscope_core as mc

logging.basicConfig(stream=sys.stderr)

def edit(name, old, new):
    pathlib.Path(name).write_text(pathlib.Path(name).read_text().replace(old, new))

def fits():
    return {path for path in pathlib.Path("out/kept").glob("*") if '"matrix"' in path.read_text()}

def run(**options):
    before = fits()
    result = mc.run("campaign", "adam", "linear", out="out", signals=["wobble"], mask={"enabled": False}, **options)
    print(len(fits() - before), result.parameters["wobble"].sigma)
"""


def one_session(seed=0):
    return small_campaign(seed, purposes=(), science=1, orbits=0.3)


def declare(folder, name, version, **files):
    """A distribution's metadata, in place of that of its other versions."""
    for old in folder.glob(f"{name}-*.dist-info"):
        shutil.rmtree(old)
    (info := folder / f"{name}-{version}.dist-info").mkdir()
    requires = "".join(f"Requires-Dist: {need}\n" for need in files.pop("requires", ()))
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{requires}")
    for stem, text in files.items():
        (info / f"{stem}.txt").write_text(text)


class Desk:
    """A folder with a campaign and a plugin under development. Each call of `python` is a restart."""

    def __init__(self, folder):
        self.folder, self.interpreter = folder, sys.executable
        one_session().write(folder / "campaign")
        declare(folder, "wobble", 1, entry_points="[microscope]\nwobble = kept_wobble\n")
        (folder / "kept_wobble.py").write_text(PLUGIN)
        (folder / "kept_helper.py").write_text("FACTOR = 1")

    def python(self, script, first="", bytecode=False):
        """Of each run: whether it kept a new fit, and its σ. `told` gets the notices."""
        env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "" if bytecode else "1"}
        command = [self.interpreter, "-c", first + NOTEBOOK + script]
        done = subprocess.run(command, cwd=self.folder, env=env, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        self.told = done.stderr
        return [(kept != "0", float(sigma)) for kept, sigma in map(str.split, done.stdout.splitlines())]


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


@pytest.mark.slow
def test_a_plugin_edited_while_loaded_is_not_cached_until_python_restarts(desk):
    first, same, edited = desk.python("run(); run(); edit('kept_wobble.py', '1 * FACTOR', '10 * FACTOR'); run()")
    told = desk.told
    assert desk.python("run()") == [(True, approx(first[1] / 10, rel=0.01))]
    assert (first[0], same, edited) == (True, (False, first[1]), (False, first[1]))
    assert "kept_wobble may have changed since Python imported it" in told


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("import kept_wobble; edit('kept_helper.py', '1', '10'); run()", "kept_helper may have changed"),
        ("run(progress=lambda stage, *_: 'Fit' in stage and edit('kept_helper.py', '1', '1'))", "during the run"),
    ],
    ids=["before the first run", "during it"],
)
def test_editing_a_module_that_a_loaded_plugin_imports_leaves_no_fit_cached(desk, script, cause):
    assert not desk.python(script)[0][0]
    assert cause in desk.told


@pytest.mark.slow
def test_a_plugin_edited_between_commands_causes_a_refit(desk):
    ((_, sigma),) = desk.python("run()")
    assert desk.python("run()") == [(False, sigma)]
    assert "Sessions fitted anew: none" in desk.told
    assert desk.python("edit('kept_helper.py', '1', '2'); run()") == [(True, approx(sigma / 2, rel=0.01))]


@pytest.mark.slow
def test_a_core_that_is_installed_after_python_started_caches_its_fits(desk):
    install = f"import shutil; shutil.copytree({mc.__path__[0]!r}, 'microscope_core')"
    ((kept, _),) = desk.python("assert pathlib.Path(mc.__path__[0]).samefile('microscope_core'); run()", install)
    assert kept


@pytest.mark.slow
def test_stale_bytecode_is_reported_and_its_fits_are_not_cached(desk):
    ((_, sigma),), helper = desk.python("run()", bytecode=True), desk.folder / "kept_helper.py"
    then = helper.stat()
    helper.write_text("FACTOR = 2")
    os.utime(helper, ns=(then.st_atime_ns, then.st_mtime_ns))
    assert desk.python("run()", bytecode=True) == [(False, sigma)]
    assert "old copy of" in desk.told


@pytest.mark.slow
@pytest.mark.parametrize("imported", ["gauge", "front"], ids=["imported", "required by one that is"])
def test_an_upgraded_library_causes_a_refit_even_under_another_import_name(desk, imported):
    desk.interpreter = Environment(desk.folder, inherits=True).bin / "python"
    (site,) = desk.folder.glob("venv/lib/*/site-packages")

    def install(version):
        declare(site, "pygauge", version, top_level="gauge\n")
        (site / "gauge.py").write_text(f"FACTOR = {version}")

    declare(site, "pyfront", 1, top_level="front\n", requires=["PyGauge>=1"])
    (site / "front.py").write_text("from gauge import FACTOR")
    (desk.folder / "kept_helper.py").write_text(f"from {imported} import FACTOR")
    install(1)
    (_, sigma), same = desk.python("run(); run()")
    assert same == (False, sigma)
    install(10)
    assert desk.python("run()") == [(True, approx(sigma / 10, rel=0.01))]


@pytest.mark.slow
def test_fits_from_a_dask_worker_with_an_old_plugin_are_not_cached(desk):
    script = """
import subprocess
from distributed import LocalCluster
with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
    def command():
        flags = "run campaign --out out --signal wobble --estimator adam --no-mask --scheduler".split()
        flags.append(cluster.scheduler_address)
        subprocess.run([sys.executable, "-m", "microscope_core", *flags], stdout=2, check=True)
        print(len(fits()), mc.load_result("out").parameters["wobble"].sigma)
    command()
    pathlib.Path("out").rename("first")
    edit("kept_helper.py", "1", "10")
    command()
"""
    first, second = desk.python(script)
    assert (first[0], second) == (True, (False, first[1]))
    assert "on a Dask worker, kept_helper may have changed" in desk.told


@pytest.fixture
def versions(tmp_path):
    """A campaign, and a function that syncs it with one of two others, keeping the files' sizes and dates."""
    for seed in (0, 1):
        one_session(seed).write(tmp_path / str(seed))

    def sync(seed):
        shutil.copytree(tmp_path / str(seed), tmp_path / "campaign", dirs_exist_ok=True)
        for path in tmp_path.glob("campaign/**/*.bin"):
            os.utime(path, (1e9, 1e9))

    sync(0)
    return tmp_path / "campaign", sync


@pytest.mark.slow
@pytest.mark.parametrize(("stage", "workers"), [("Fitting at", 1), ("Fitting again", 2)])
def test_replacing_files_during_a_run_restarts_it_and_caches_nothing_stale(versions, tmp_path, caplog, stage, workers):
    (campaign, sync), waiting = versions, [1]
    old = mc.run(campaign, **FAST)

    def progress(name, done, total):
        if name.startswith(stage) and waiting:
            sync(waiting.pop())

    new = mc.run(campaign, out=tmp_path / "out", progress=progress, workers=workers, **FAST)
    settled, hashes = mc.run(campaign, **FAST), {n: hashlib.sha256((campaign / n).read_bytes()) for n in new.inputs}
    sync(0)
    assert mc.run(campaign, out=tmp_path / "out", **FAST).parameters == old.parameters != settled.parameters
    assert new.parameters == settled.parameters
    assert new.inputs == {name: found.hexdigest() for name, found in hashes.items()}
    assert "changed during the run" in caplog.text


def test_files_that_never_settle_are_refused(versions, tmp_path):
    campaign, sync = versions
    with pytest.raises(mc.InputError, match=r"\.bin keeps changing"):
        mc.run(campaign, out=tmp_path / "out", progress=lambda *_: sync(1), **FAST)
    assert not (tmp_path / "out").exists()
