"""How Sphinx builds the site: from the README, the manual's pages and the docstrings, with nothing from the network."""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from jupyter_client.manager import AsyncKernelManager
from latex2mathml.converter import convert
from sphinx.application import Sphinx

sys.path.insert(0, str(Path(__file__).parent))
import reference

project = html_title = "MICROSCOPE pipeline"
extensions = ["myst_nb", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.ipynb", "docs/site/*.md"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 300, True
nb_execution_in_temp = True
# A notebook's kernel warns if its connection is not encrypted, and myst-nb has no setting that passes this on.
AsyncKernelManager.transport_encryption = "auto"  # type: ignore[assignment]
autodoc_typehints, autodoc_member_order = "none", "bysource"
add_module_names = False
html_theme, html_math_renderer = "furo", "mathml"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_show_search_summary = False  # it fetches each page, which a browser refuses on a disk

_FILE = re.compile(r'^```(\w+) title="(.+?)"$', re.MULTILINE)


def _navigation(readme: str) -> str:
    """The README's lists of pages, each under its own heading."""
    trees = []
    for group in readme.partition("## Manual")[2].partition("\n## ")[0].split("\n### ")[1:]:
        caption, _, rows = group.partition("\n")
        pages = [f"{title} <{page}>" for title, page in re.findall(r"^\| \[(.+?)\]\((.+?)\.\w+\)", rows, re.MULTILINE)]
        trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"]))
    return "\n\n".join(trees)


def _completed(app: Sphinx, name: str, source: list[str]) -> None:
    # The caption is set as code, since Markdown would read the underscores of __init__.py as bold type.
    text = _FILE.sub(r"```{code-block} \1\n:caption: '`\2`'", source[0])
    more = {
        "README": lambda: _navigation(text),
        "docs/site/api": reference.api,
        "docs/site/commands": reference.commands,
    }
    source[0] = f"{text}\n\n{more[name]()}\n" if name in more else text


def _typeset(writer: Any, node: nodes.Element) -> None:
    """As MathML, which browsers draw themselves."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _add_index(app: Sphinx, failure: Exception | None) -> None:
    if failure is None:
        shutil.copyfile(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.connect("source-read", _completed)
    app.connect("autodoc-process-docstring", reference.as_markup)
    app.connect("build-finished", _add_index)
