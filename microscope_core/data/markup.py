"""Tables for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()) -> str:
    """A table and the notes under it, every string escaped."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    table = "<table>" + line("th", header) + "".join(line("td", row) for row in rows) + "</table>"
    return table + "".join(f"<p>{escape(note)}</p>" for note in notes)
