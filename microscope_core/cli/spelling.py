"""The field's notation, spelt out for a console that is not Unicode: δ = 1 ± 2 becomes delta = 1 +/- 2."""

import codecs
import io
import re
import unicodedata
from typing import TextIO

# Spelt even where the code page has them: redirected output is seldom read in the code page it was written in.
SYMBOLS = str.maketrans(
    {
        "±": "+/-",
        "−": "-",
        "–": "-",
        "—": "--",
        "×": "x",
        "·": "*",
        "…": "...",
        "′": "'",
        "≤": "<=",
        "≥": ">=",
        "≈": "~",
        "≠": "!=",
        "→": "->",
        "∞": "inf",
        "∂": "d",
        "√": "sqrt",
        "°": "deg",
        "\N{MICRO SIGN}": "u",
    }
)
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ᵀ"
ON_THE_LINE = str.maketrans(SUPERSCRIPTS, "0123456789+-T")
DERIVATIVES = {"\N{COMBINING DOT ABOVE}": "_dot", "\N{COMBINING DIAERESIS}": "_ddot"}
GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)")


def spelt(text: str, encoding: str) -> str:
    """`text` in characters that `encoding` has. What has no spelling is escaped, so that no two names become "?"."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFC", text)
    text = re.sub(r"√(\w+)", r"√(\1)", text)
    text = re.sub(r"(?<=\d)(?=σ)", " ", text)
    text = re.sub(f"[{SUPERSCRIPTS}]+", lambda found: "^" + found[0].translate(ON_THE_LINE), text)
    return re.sub(r"[^\x00-\x7f]", lambda found: _letter(found[0], encoding), text.translate(SYMBOLS))


def _letter(letter: str, encoding: str) -> str:
    if letter.encode(encoding, "ignore"):
        return letter
    if letter in DERIVATIVES:
        return DERIVATIVES[letter]
    bare = unicodedata.normalize("NFKD", letter)[0]
    if greek := GREEK.fullmatch(unicodedata.name(bare, "")):
        name = greek[2].lower().replace("lamda", "lambda")  # Unicode's own spelling
        return name.capitalize() if greek[1] == "CAPITAL" else name
    return bare if bare.isascii() else ascii(letter)[1:-1]


class _SpellingStream(io.TextIOWrapper):
    def __init__(self, stream: io.TextIOWrapper) -> None:
        self.repertoire = codecs.lookup(stream.encoding).name
        # click takes ASCII for a mistake, and would write UTF-8 past this stream. Latin-1 gives the same bytes.
        declared = "latin-1" if self.repertoire == "ascii" else self.repertoire
        super().__init__(stream.buffer, declared, line_buffering=stream.line_buffering, write_through=True)

    def write(self, text: str, /) -> int:
        if not isinstance(text, str):
            raise TypeError("A text stream takes str.")  # click tells text from binary streams by this error
        super().write(spelt(text, self.repertoire))
        return len(text)


def readable(stream: TextIO) -> TextIO:
    """`stream` if it is Unicode, or else one that spells what is written to it."""
    if not isinstance(stream, io.TextIOWrapper) or isinstance(stream, _SpellingStream):
        return stream
    if codecs.lookup(stream.encoding).name.startswith("utf"):
        stream.reconfigure(errors="backslashreplace")  # a file's name can hold bytes that are no character
        return stream
    stream.flush()
    return _SpellingStream(stream)


def as_shown(text: str, stream: TextIO) -> str:
    """What `stream` will make of `text`."""
    return spelt(text, stream.repertoire) if isinstance(stream, _SpellingStream) else text
