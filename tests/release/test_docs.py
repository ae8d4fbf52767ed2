"""The manual's code, run as it is written, a page at a time.

A block with a `title` is a file to save. Commands that need the checkout or take many minutes are in `console` blocks.
"""

import re

import pytest
from environments import PROJECT, Environment

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [PROJECT / "README.md", PROJECT / "CONTRIBUTING.md", *sorted(PROJECT.glob("docs/*.md"))]


def blocks(page):
    return [b for b in BLOCK.findall(page.read_text(encoding="utf-8")) if b[1] or b[0] in ("sh", "python")]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path):
    environment = Environment(tmp_path, inherits=True)
    for language, title, code in blocks(page):
        if title or language == "python":
            (tmp_path / (title or "example.py")).write_text(code, encoding="utf-8")
        if not title:
            environment.shell("python example.py" if language == "python" else code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
