"""Tables as HTML, in which an answer displays itself in a notebook, and as LaTeX, for a paper."""

import unicodedata
from collections.abc import Iterable, Sequence
from html import escape

# The label that marks an answer whose values may be wrong by more than their errors say.
NOT_TRUSTED = "NOT TRUSTED"
# The label that marks every output of a blind analysis, whose δ includes a hidden offset.
BLIND = "BLIND"
# The Greek letters for which LaTeX has a command of the same name, and those whose capital has one too.
_GREEK_LETTERS = "alpha beta gamma delta epsilon eta theta kappa mu nu xi pi rho sigma tau phi chi psi omega".split()
_GREEK_CAPITALS = "gamma delta theta xi pi sigma phi psi omega".split()
# LaTeX's default input encoding can typeset the accented letters up to this code point, with the T1 fonts.
_LAST_LATIN_LETTER = 0x17E
# Among them, it has no glyph for these.
_UNTYPESET_LETTERS = "ĦħĸĿŀŉŦŧ"
# What stands in LaTeX for each character that it would take as a command, or that its default fonts lack.
_LATEX_CHARACTERS = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"${character}$" for character in "<>|"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " ", "\r": " "}
    | {"[": "{[}", "*": "{*}"}  # the line break before a row would take these for its own arguments
    | {"±": r"$\pm$", "×": r"$\times$", "−": "$-$", "√": r"$\surd$", "′": "$'$", "≈": r"$\approx$", "…": r"\dots{}"}
    | {"²": "$^2$", "³": "$^3$", "µ": r"$\mu$", "°": r"$^\circ$", "–": "--", "—": "---", "`": r"\`{}", "’": "'"}
    | {unicodedata.lookup(f"GREEK SMALL LETTER {name}"): f"$\\{name}$" for name in _GREEK_LETTERS}
    | {unicodedata.lookup(f"GREEK CAPITAL LETTER {name}"): f"$\\{name.title()}$" for name in _GREEK_CAPITALS}
)


def marks_of(*, blind: bool, trusted: bool) -> list[str]:
    """Return the labels that every output of an answer must carry. A sound, open answer has none."""
    return [label for label, applies in ((BLIND, blind), (NOT_TRUSTED, not trusted)) if applies]


def html_table(
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    notes: Iterable[str] = (),
    *,
    trusted: bool = True,
    blind: bool = False,
) -> str:
    """Return the HTML of a table, with a paragraph under it for each note. Every string is escaped.

    trusted: if this is false, a warning in bold comes before the table.
    blind: if this is true, so does another.
    """
    verdict = "".join(f"<p><strong>{mark}</strong>: see below.</p>" for mark in marks_of(blind=blind, trusted=trusted))
    head = _html_row("th", header)
    body = "".join(_html_row("td", row) for row in rows)
    paragraphs = "".join(f"<p>{escape(note)}</p>" for note in notes)
    return f"{verdict}<table>{head}{body}</table>{paragraphs}"


def latex_text(text: str) -> str:
    """Return the LaTeX that prints `text` as it is written.

    A character that pdfLaTeX cannot typeset is shown by its code point, so that the document still compiles.
    """
    return "".join(map(_typesettable, text.translate(_LATEX_CHARACTERS)))


def _typesettable(character: str) -> str:
    """Return the character if pdfLaTeX can typeset it, a space if it is white space, and otherwise its code point."""
    if character.isspace():
        return " "
    is_latin_letter = character.isalpha() and ord(character) <= _LAST_LATIN_LETTER
    if " " < character <= "~" or (is_latin_letter and character not in _UNTYPESET_LETTERS):
        return character
    return f"(U+{ord(character):04X})"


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
