"""Fixtures that many test files use."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure():
    """Give each test worker one BLAS thread. The workers inherit this before they import NumPy."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")


@pytest.hookimpl(tryfirst=True)  # before the tests are selected by their markers
def pytest_collection_modifyitems(items):
    """Mark the tests that exhaustive.txt lists. A list can name single cases of a parametrised test."""
    lines = Path(__file__).with_name("exhaustive.txt").read_text(encoding="utf-8").splitlines()
    beginnings = tuple(f"tests/{line}" for line in lines if line and not line.startswith("#"))
    for item in items:
        if item.nodeid.startswith(beginnings):
            item.add_marker(pytest.mark.exhaustive)


@pytest.fixture(scope="session")
def shared():
    """The folder of outside reference code and public data. CI must not pass without the tests that need it."""
    if not SHARED.is_dir():
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("needs the shared folder beside the project")
    return SHARED


def _reference_module(shared, name):
    sys.path.append(str(shared / "reference"))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.pop()


@pytest.fixture(scope="session")
def cases(shared):
    """The outside yardstick's regression cases."""
    return _reference_module(shared, "cases")


@pytest.fixture(scope="session")
def reference(shared):
    """The outside yardstick's campaign writer."""
    return _reference_module(shared, "campaign")


@pytest.fixture(scope="session")
def cli():
    """Run `microscope ARGS` in a new process, check its exit status, and return the finished process."""

    def run(*args, status=0, env=None, **options):
        done = subprocess.run(
            [sys.executable, "-m", "microscope_core", *map(str, args)],
            capture_output=True,
            encoding="utf-8",
            env={**os.environ, **(env or {})},
            check=False,
            **options,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def campaign():
    """Six calibration sessions and two EP sessions of one orbit each, without glitches."""
    from support import small_campaign

    return small_campaign()


@pytest.fixture(scope="session")
def campaign_folder(campaign, tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    campaign.write(folder)
    return folder


@pytest.fixture(scope="session")
def result(campaign):
    from support import FAST

    import microscope_core as mc

    return mc.run(campaign.sessions, **FAST)


@pytest.fixture
def call(monkeypatch, capsys, request):
    """As `cli`, but in this process, which is much faster. Returns standard output and standard error.

    A report takes longer to draw than most runs, so it is drawn only in a test that is marked `draws_report`.
    """
    import logging

    from microscope_core.cli import main

    if not request.node.get_closest_marker("draws_report"):
        for writer in ("cli.analysis.write_or_reuse_report", "report.pages.write_study_report"):
            monkeypatch.setattr(f"microscope_core.{writer}", lambda _, folder, *__, **___: folder / "report.html")

    def run(*args, status=0):
        monkeypatch.setattr(sys, "argv", ["microscope", *map(str, args)])
        monkeypatch.setattr(logging.getLogger("microscope_core"), "handlers", [])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed

    return run
