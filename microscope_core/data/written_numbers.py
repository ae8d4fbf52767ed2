"""Numbers as people and programs write them."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "nat", "-", "--", "#num!", "#div/0!", "#value!"}
_MISSING |= {"missing", "n.a.", "n.d.", "n/d", "?"}
# With the C runtime's spellings, and the runs of one sign that Fortran and weather services write.
_NOT_FINITE = re.compile(r"[-+−]?(nan(\(\w*\))?|inf|infinity|∞|1\.#(qnan|ind|inf)0*)|\*+(\.\*+)?|[-–—]+|\.+|/{2,}")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NAME = rf"(?<![a-z])(?:{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])\.?"
# Dates and clock times count too: this only tells data from titles.
_NUMERIC = re.compile(r"[-+−]?(?=[.,]?\d)(?:[\d.,'\u00a0\u202f]|(?<=\d) (?=\d{3}\b))+([eEdD][-+−]?\d+|[-+]\d{3})?")
_ZONE = r"( ?((UTC?|GMT) ?)?[-+][\d:]+)?( ?[\[(][^\])]+[\])]| ?[A-Z][a-z]+/[-+\w/]+| ?[A-Z]{1,5})?"
_DATE = re.compile(rf"\d{{1,4}}[-/.]\d\d?([-/.]\d{{1,4}})?([T ]+\d\d?:[\d:.,]+( ?[AP]M)?{_ZONE} ?)?|\d\d?:\d\d[\d:.,]*")
_WORDED_DATE = re.compile(
    rf"([a-z]{{3,9}},? )?(\d{{1,4}}[-/ ]?)?{MONTH_NAME}[-/ ]*\d{{1,4}}(,? \d{{4}}|[-/]\d{{2,4}})?"
    rf"([T ]+\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?{_ZONE}( \d{{4}})?)?"
    r"|\d{4}[- ]?[MQW]\d\d?|\d{4}[-:]\d{3}\b[\d:.TZ]*",
    re.IGNORECASE,
)
_TIDY = str.maketrans({"−": "-", "d": "e", "\u00a0": None, "\u202f": None, "'": None})
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def is_missing(cell: str) -> bool:
    word = cell.strip().lower()
    return word in _MISSING or bool(_NOT_FINITE.fullmatch(word))


def looks_numeric(cell: str) -> bool:
    word = cell.strip()
    return bool(_NUMERIC.fullmatch(word) or _DATE.fullmatch(word))


def looks_like_a_worded_date(cell: str) -> bool:
    """As 10 Jan 2021 or 1990-Q1. A title may look so too."""
    return bool(_WORDED_DATE.fullmatch(" ".join(cell.split())))


def parse_numbers(cells: Sequence[str], where: Callable[[int], str], decimal: str | None, delimiter: str) -> Floats:
    """A column's values, NaN where missing. `where` names a cell's place; `decimal` is ".", "," or None to infer it."""
    if decimal != ",":
        try:
            values = np.array(cells, float)
        except ValueError:
            pass
        else:
            return np.where(np.isfinite(values), values, np.nan)
    words = ["nan" if is_missing(cell) else cell.strip().lower().translate(_TIDY) for cell in cells]
    decimal = decimal or _decimal_mark(words, where, delimiter)
    thousands = "," if decimal == "." else "."
    values = np.empty(len(words))
    for index, word in enumerate(words):
        whole, mark, fraction = re.sub(r"(?<=\d) (?=\d{3}\b)", "", word).partition(decimal)
        if _GROUPED[thousands].fullmatch(whole):
            whole = whole.replace(thousands, "")
        # Fortran drops the letter of a three-digit exponent.
        plain = re.sub(r"(?<=\d)(?=[-+]\d{3}$)", "e", whole + ("." if mark else "") + fraction)
        try:
            values[index] = float("mixed marks" if thousands in whole + fraction else plain)
        except ValueError:
            raise InputError(
                f"{where(index)}: {cells[index].strip()!r} is not a number with the decimal mark {decimal!r}. "
                "Mend it, name it with --missing if it marks a gap, or start the line with # to skip it."
            ) from None
    return np.where(np.isfinite(values), values, np.nan)


def _decimal_mark(words: Sequence[str], where: Callable[[int], str], delimiter: str) -> str:
    with_commas = [index for index, word in enumerate(words) if "," in word]
    if not with_commas:
        return "."
    for word in (words[index] for index in with_commas):
        if "." in word:
            return "," if word.rindex(",") > word.rindex(".") else "."
        if word.count(",") > 1:
            return "."
    if not all(_GROUPED[","].fullmatch(words[index]) for index in with_commas):
        return ","
    if any("." in word for word in words):
        return "."
    if delimiter == ";":
        return ","
    raise InputError(
        f"{where(with_commas[0])}: in {words[with_commas[0]]!r} the comma may mark decimals or thousands. "
        "Give --decimal , or --decimal . to say which mark is the decimal one."
    )
