"""The demo, and its page and a study's in a real browser."""

import os
import shutil
from collections import Counter

import pytest
from support import pulls, worst_pull

import microscope_core as mc

pytestmark = pytest.mark.slow


def figures_shown(path):
    chromium = shutil.which("chromium")
    if chromium is None and not os.environ.get("CI"):
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    errors, requests = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
        drawn = page.evaluate(
            """[...document.querySelectorAll('figure')]
            .filter(f => f.querySelector('svg').clientHeight > 150 && f.querySelectorAll('path').length > 8)
            .map(f => f.dataset.figure)"""
        )
    assert errors == []
    assert requests == [path.as_uri()]
    return Counter(drawn)


def test_the_demo(cli, tmp_path):
    printed = cli("demo", "--out", tmp_path)
    result = mc.load_result(tmp_path)
    assert len(pulls(result, result.truth)) == 12
    assert worst_pull(result, result.truth) < 4
    assert result.warnings == ()
    assert "pull" in printed.stdout
    assert (tmp_path / "report.html").stat().st_size < 5e6
    once = dict.fromkeys(("segments", "budget", "precision", "passes", "correlations"), 1)
    each = dict.fromkeys(("spectra", "terms", "drift", "glitch", "mask_spectrum", "whitened", "events"), 10)
    checks = {"null_test": 8, "parameter_history": 4}
    assert figures_shown(tmp_path / "report.html") == once | each | checks


def test_a_study(cli, tmp_path):
    cli(
        "compare",
        *["--method", "karma", "--method", "zero", "--orbits", "0.5", "--seeds", "5", "--workers", "1"],
        "--out",
        tmp_path,
    )
    assert figures_shown(tmp_path / "report.html") == {"precision_against_time": 1, "pulls": 2}
