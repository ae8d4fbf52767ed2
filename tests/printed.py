"""Whether an output that a page shows is what the program prints."""

import re
from decimal import Decimal

NUMBER = re.compile(r"(?<![\w.:-])([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?![\w:]|\.\d|-\d)")
# Values are printed to the second digit of their errors, so this is at most 0.3σ.
UNITS_OF_LAST_DIGIT = 3
# The most characters that … stands for.
LEFT_OUT = 100


def agrees(shown, printed):
    if shown.lstrip("+-").isdigit():
        return Decimal(shown) == Decimal(printed)
    last_digit = Decimal(1).scaleb(Decimal(shown).as_tuple().exponent)
    return abs(Decimal(shown) - Decimal(printed)) <= UNITS_OF_LAST_DIGIT * last_digit


def holds(text, pieces, within=None):
    """Whether it has these pieces in turn, the first of them `within` so many characters."""
    if not pieces:
        return True
    parts = NUMBER.split(pieces[0])
    for found in re.finditer(f"(?=({NUMBER.pattern.join(map(re.escape, parts[::2]))}))", text):
        if within is not None and found.start() > within:
            break
        if all(map(agrees, parts[1::2], found.groups()[1:])) and holds(text[found.end(1) :], pieces[1:], LEFT_OUT):
            return True
    return False


def lines_not_printed(shown, printed):
    """Of a page's block, in which … stands for anything, and spacing is free."""
    text = " ".join(printed.split())
    pieces = {
        line: [" ".join(piece.split()) for piece in line.split("…") if piece.strip()] for line in shown.splitlines()
    }
    return [line for line in pieces if not holds(text, pieces[line])]
