"""Transliteration of scientific notation for a console that is not Unicode: δ = 1 ± 2 becomes delta = 1 +/- 2.

The command's entry point passes standard output and standard error through `with_spelling`, so that the rest of the
program can write Unicode freely. Windows, for example, gives a legacy encoding to output that is redirected.
"""

import codecs
import io
import re
import unicodedata
from typing import TextIO

# The ASCII spelling of each symbol. It is used even if the encoding has the symbol, because redirected output is
# seldom read in the encoding in which it was written.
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
# The characters of an exponent, as in s⁻² or Aᵀ.
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ᵀ"
# The translation of each superscript into its ordinary character.
SUPERSCRIPT_TO_ASCII = str.maketrans(SUPERSCRIPTS, "0123456789+-T")
# The spelling of the dots that mark time derivatives: Ω̇ becomes Omega_dot.
DERIVATIVES = {"\N{COMBINING DOT ABOVE}": "_dot", "\N{COMBINING DIAERESIS}": "_ddot"}
# Matches the Unicode name of a Greek letter. The groups are the letter's case and its own name.
GREEK_NAME = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)")


def spell_out(text: str, encoding: str) -> str:
    """Return `text` in characters that `encoding` has.

    A character with no spelling becomes a backslash escape, and not "?", so that different names stay different.
    """
    if text.isascii():
        return text
    text = unicodedata.normalize("NFC", text)  # join accents to their letters
    text = re.sub(r"√(\w+)", r"√(\1)", text)  # √Hz will read sqrt(Hz)
    text = re.sub(r"(?<=\d)(?=σ)", " ", text)  # 6σ will read 6 sigma
    text = re.sub(f"[{SUPERSCRIPTS}]+", lambda match: "^" + match[0].translate(SUPERSCRIPT_TO_ASCII), text)
    text = text.translate(SYMBOLS)
    return re.sub(r"[^\x00-\x7f]", lambda match: _spell_character(match[0], encoding), text)


def _spell_character(character: str, encoding: str) -> str:
    """Return a non-ASCII character unchanged if `encoding` has it, and otherwise its ASCII spelling.

    The spelling is the name of a derivative's dot or of a Greek letter, a Latin letter without its accent, or, failing
    those, a backslash escape.
    """
    if character.encode(encoding, "ignore"):
        return character
    if character in DERIVATIVES:
        return DERIVATIVES[character]
    base_letter = unicodedata.normalize("NFKD", character)[0]
    greek = GREEK_NAME.fullmatch(unicodedata.name(base_letter, ""))
    if greek:
        name = greek[2].lower().replace("lamda", "lambda")  # Unicode spells it without the b
        return name.capitalize() if greek[1] == "CAPITAL" else name
    if base_letter.isascii():
        return base_letter
    return ascii(character)[1:-1]  # without the quotes


class _SpellingStream(io.TextIOWrapper):
    """A text stream that spells out whatever is written to it, and sends the bytes to another stream's buffer.

    target_encoding: the other stream's encoding, which decides the characters that need spelling out.
    """

    def __init__(self, stream: io.TextIOWrapper) -> None:
        self.target_encoding = codecs.lookup(stream.encoding).name
        # click takes an ASCII stream for a misconfigured one, and would bypass it to write UTF-8. So declare Latin-1,
        # which encodes ASCII text to the same bytes.
        declared = "latin-1" if self.target_encoding == "ascii" else self.target_encoding
        super().__init__(stream.buffer, declared, line_buffering=stream.line_buffering, write_through=True)

    def write(self, text: str, /) -> int:
        """Write `text` spelt out, and return its original length, as callers expect."""
        if not isinstance(text, str):
            raise TypeError("A text stream takes str.")  # click tells text from binary streams by this error
        super().write(spell_out(text, self.target_encoding))
        return len(text)


def with_spelling(stream: TextIO) -> TextIO:
    """Return a stream that can take any text: `stream` itself if it is Unicode, or else a wrapper that spells out."""
    if not isinstance(stream, io.TextIOWrapper) or isinstance(stream, _SpellingStream):
        return stream
    if codecs.lookup(stream.encoding).name.startswith("utf"):
        stream.reconfigure(errors="backslashreplace")  # a file's name can hold bytes that are not valid Unicode
        return stream
    stream.flush()
    return _SpellingStream(stream)


def spell_for_stream(text: str, stream: TextIO) -> str:
    """Return `text` as it will appear on `stream`, so that its width can be measured before it is written."""
    if isinstance(stream, _SpellingStream):
        return spell_out(text, stream.target_encoding)
    return text
