"""Whether an output that a page shows is what the program prints."""

import re
from decimal import Decimal

NUMBER = re.compile(r"(?<![\w.:-])([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?![\w:]|\.\d|-\d)")
# Values are printed to the second digit of their errors, so this is at most 0.3σ.
UNITS_OF_LAST_DIGIT = 3


def agrees(shown, printed):
    if shown.lstrip("+-").isdigit():
        return Decimal(shown) == Decimal(printed)
    last_digit = Decimal(1).scaleb(Decimal(shown).as_tuple().exponent)
    return abs(Decimal(shown) - Decimal(printed)) <= UNITS_OF_LAST_DIGIT * last_digit


def lines_not_printed(shown, printed):
    """Of a page's block, in which … stands for anything, and spacing is free."""
    text, missing = " ".join(printed.split()), []
    for line in shown.splitlines():
        parts = NUMBER.split(" ".join(line.split()))
        words = [".{0,300}?".join(re.escape(piece) for piece in re.split(" ?… ?", part)) for part in parts[::2]]
        found = re.finditer(f"(?={NUMBER.pattern.join(words)})", text)
        if not any(all(map(agrees, parts[1::2], match.groups())) for match in found):
            missing.append(line)
    return missing
