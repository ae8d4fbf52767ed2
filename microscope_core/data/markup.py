"""Tables as HTML, in which an answer displays itself in a notebook, and as LaTeX, for a paper."""

from collections.abc import Iterable, Sequence
from html import escape

# The label that marks an answer whose values may be wrong by more than their errors say.
NOT_TRUSTED = "NOT TRUSTED"
# What stands in LaTeX for each character that it would take as a command, or that its default fonts lack.
_LATEX_CHARACTERS = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"${character}$" for character in "<>|"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " ", "\r": " "}
    | {"[": "{[}", "*": "{*}"}  # the line break before a row would take these for its own arguments
    | {"±": r"$\pm$", "×": r"$\times$", "−": "$-$", "σ": r"$\sigma$", "δ": r"$\delta$", "η": r"$\eta$"}
)


def html_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = (), *, trusted: bool = True
) -> str:
    """Return the HTML of a table, with a paragraph under it for each note. Every string is escaped.

    trusted: if this is false, a warning in bold comes before the table.
    """
    verdict = "" if trusted else f"<p><strong>{NOT_TRUSTED}</strong>: see below.</p>"
    head = _html_row("th", header)
    body = "".join(_html_row("td", row) for row in rows)
    paragraphs = "".join(f"<p>{escape(note)}</p>" for note in notes)
    return f"{verdict}<table>{head}{body}</table>{paragraphs}"


def latex_text(text: str) -> str:
    """Return the LaTeX that prints `text` as it is written."""
    return text.translate(_LATEX_CHARACTERS)


def latex_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a `tabular` environment that needs no package. Every string is escaped."""
    head, *body = (" & ".join(map(latex_text, cells)) + r" \\" for cells in (header, *rows))
    lines = [
        rf"\begin{{tabular}}{{{'l' * len(header)}}}",
        r"\hline",
        head,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _html_row(tag: str, cells: Sequence[str]) -> str:
    """Return the HTML of one row. `tag` is "th" for the header's cells, and "td" for the others."""
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
