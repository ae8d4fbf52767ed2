"""The manual's code, run as it is written, a page at a time. A `text` block is what the code above it prints.

A block with a `title` is a file to save. Commands that need the checkout or take many minutes are in `console` blocks.
"""

import re

import pytest
from environments import PROJECT, Environment
from printed import lines_not_printed

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [PROJECT / "README.md", PROJECT / "CONTRIBUTING.md", *sorted(PROJECT.glob("docs/*.md"))]


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return found if any(language in ("sh", "python") for language, _, _ in found) else []


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path):
    environment, printed, missing = Environment(tmp_path, inherits=True), None, []
    for language, title, code in blocks(page):
        if title or language == "python":
            (tmp_path / (title or "example.py")).write_text(code, encoding="utf-8")
        if language in ("sh", "python") and not title:
            done = environment.shell("python example.py" if language == "python" else code)
            printed = done.stdout + done.stderr
        elif language == "text" and printed is not None:
            missing += lines_not_printed(code, printed)
    assert missing == []


@pytest.mark.parametrize(
    ("shown", "right"),
    [
        ("delta_x  1.092e-14  7.5e-16 …", True),
        ("delta_x  1.094e-14  …  +1.22", True),
        ("delta_x  1.192e-14  7.5e-16 …", False),
        ("delta_z  1.092e-14  7.5e-16 …", False),
        ("on 19 sessions", True),
        ("on 18 sessions", False),
    ],
)
def test_an_output_that_is_out_of_date_is_caught(shown, right):
    assert (lines_not_printed(shown, "delta_x 1.092e-14 7.5e-16 estimated +1.22\nmecm on 19\n sessions") == []) == right


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_relative_link_leads_to_a_file(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
