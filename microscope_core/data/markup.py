"""The HTML table with which a fit, a scan or a result displays itself in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape

# The label that marks an answer whose values may be wrong by more than their errors say.
NOT_TRUSTED = "NOT TRUSTED"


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


def _html_row(tag: str, cells: Sequence[str]) -> str:
    """Return the HTML of one row. `tag` is "th" for the header's cells, and "td" for the others."""
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
