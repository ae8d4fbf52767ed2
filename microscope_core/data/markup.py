"""Tables for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape

NOT_TRUSTED = "NOT TRUSTED"


def html_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = (), *, trusted: bool = True
) -> str:
    """A table and the notes under it, every string escaped."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    table = "<table>" + line("th", header) + "".join(line("td", row) for row in rows) + "</table>"
    verdict = "" if trusted else f"<p><strong>{NOT_TRUSTED}</strong>: see below.</p>"
    return verdict + table + "".join(f"<p>{escape(note)}</p>" for note in notes)
