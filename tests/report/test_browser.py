"""The demo; and its page, a study's and the manual's site in a real browser."""

import os
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager

import pytest
from environments import PROJECT
from printed import lines_not_printed
from support import pulls, worst_pull

import microscope_core as mc

pytestmark = pytest.mark.slow


@contextmanager
def browser_page():
    """With the addresses that it asks for. It may log no error."""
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
        yield page, requests
    assert errors == []


def fits_its_window(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def figures_shown(path):
    with browser_page() as (page, requests):
        page.goto(path.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
        drawn = page.evaluate(
            """[...document.querySelectorAll('figure')]
            .filter(f => f.querySelector('svg').clientHeight > 150 && f.querySelectorAll('path').length > 8)
            .map(f => f.dataset.figure)"""
        )
        assert fits_its_window(page)
        assert page.evaluate("[...document.querySelectorAll('.prose')].every(t => t.scrollWidth <= innerWidth)")
    assert requests == [path.as_uri()]
    return Counter(drawn)


def test_the_demo_recovers_the_truth_matches_the_readme_and_shows_every_figure(cli, tmp_path):
    printed = cli("demo", "--out", tmp_path)
    result = mc.load_result(tmp_path)
    assert len(pulls(result, result.truth)) == 13
    assert worst_pull(result, result.truth) < 4
    assert result.warnings == ()
    *_, trust, delta = lines = printed.stdout.splitlines()
    assert trust.startswith("Trusted") and delta.startswith("δ = (") and max(map(len, lines)) <= 100
    shown = (PROJECT / "README.md").read_text(encoding="utf-8").partition("```text\n")[2].partition("```")[0]
    assert shown and lines_not_printed(shown, printed.stdout) == []
    assert result.parameters["delta_x"].systematic > 0
    assert (tmp_path / "report.html").stat().st_size < 5e6
    once = dict.fromkeys(("segments", "budget", "precision", "passes", "correlations"), 1)
    each = dict.fromkeys(("spectra", "terms", "drift", "glitch", "mask_spectrum", "whitened", "events"), 12)
    checks = {"null_test": 7, "parameter_history": 6}
    assert figures_shown(tmp_path / "report.html") == once | each | checks


def test_the_site_works_offline_wide_and_narrow(tmp_path):
    build = f"-m sphinx -W -q -c docs/site -D nb_execution_mode=off . {tmp_path / 'site'}"
    subprocess.run([sys.executable, *build.split()], cwd=PROJECT, check=True)
    with browser_page() as (page, requests):
        for width in (1400, 390):
            page.set_viewport_size({"width": width, "height": 800})
            for name in ("index", "docs/methods", "docs/validation", "docs/site/api", "docs/site/commands"):
                page.goto((tmp_path / "site" / f"{name}.html").as_uri())
                assert fits_its_window(page), name
                assert name != "docs/methods" or page.locator("math").first.bounding_box()["height"] > 10
        page.goto((tmp_path / "site" / "search.html").as_uri() + "?q=inpainting")
        page.wait_for_selector("ul.search li a[href*=methods]")
    assert all(address.startswith(("file:", "data:")) for address in requests)


def test_the_page_of_a_study_shows_its_figures(cli, tmp_path):
    cli(
        "compare",
        *["--method", "karma", "--method", "zero", "--orbits", "0.5", "--seeds", "5", "--workers", "1"],
        "--out",
        tmp_path,
    )
    assert figures_shown(tmp_path / "report.html") == {"precision_against_time": 1, "pulls": 2}
