"""Parse the numbers in the cells of a text table, in the many ways that people and programs write them.

That covers decimal commas, separators of thousands, Fortran's exponents, and the words and signs that stand for a
missing value. The reader of tables also uses the tests here to tell rows of data from titles and headers.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError

# The texts, in lower case, that spreadsheets, statistics packages and people write for a missing value.
_MISSING_WORDS = {
    "", "na", "n/a", "#n/a", "<na>", "null", "none", "nat", "-", "--", "#num!", "#div/0!", "#value!",
    "missing", "n.a.", "n.d.", "n/d", "?",
}  # fmt: skip
# The other ways, in lower case, to write a value that is not a finite number.
_NOT_FINITE = re.compile(
    r"[-+−]?(nan(\(\w*\))?|inf|infinity|∞|1\.#(qnan|ind|inf)0*)"  # with the C runtime's spellings, such as 1.#qnan
    r"|\*+(\.\*+)?"  # the asterisks that Fortran writes when a number overflows its field
    r"|[-–—]+|\.+|/{2,}"  # runs of dashes, dots or slashes, as weather services write
)
# The months' English abbreviations, in order.
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# A pattern for a month's English name as a whole word, abbreviated or in full, with an optional full stop.
MONTH_NAME = rf"(?<![a-z])(?:{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])\.?"

# The next four patterns serve only to tell data from titles. They do not check that a cell can be parsed.

# A number, with any marks for decimals and thousands.
_NUMBER = re.compile(
    r"[-+−]?(?=[.,]?\d)"  # a sign, and then a digit, perhaps after a decimal mark
    r"(?:[\d.,'\u00a0\u202f]|(?<=\d) (?=\d{3}\b))+"  # digits and marks; a plain space only before a group of three
    r"([eEdD][-+−]?\d+|[-+]\d{3})?"  # an exponent, which Fortran may write with a D or with no letter
)
# What may follow a time of day to give its time zone.
_ZONE = (
    r"( ?((UTC?|GMT) ?)?[-+][\d:]+)?"  # an offset, such as +01:00 or UTC-5
    r"( ?[\[(][^\])]+[\])]| ?[A-Z][a-z]+/[-+\w/]+| ?[A-Z]{1,5})?"  # a name, such as (CET), Europe/Paris or Z
)
# A date or a time of day that is written in digits.
_NUMERIC_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?([-/.]\d{1,4})?"  # a date, such as 2021-01, 2021-01-10 or 10/1/2021
    rf"([T ]+\d\d?:[\d:.,]+( ?[AP]M)?{_ZONE} ?)?"  # which a time of day may follow
    r"|\d\d?:\d\d[\d:.,]*"  # or a time of day alone
)
# A date with a month's name, or one that is given by a numbered period of the year.
_WORDED_DATE = re.compile(
    r"([a-z]{3,9},? )?"  # the day of the week
    rf"(\d{{1,4}}[-/ ]?)?{MONTH_NAME}[-/ ]*\d{{1,4}}(,? \d{{4}}|[-/]\d{{2,4}})?"  # 10 Jan 2021, or January 10, 2021
    rf"([T ]+\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?{_ZONE}( \d{{4}})?)?"  # a time of day, which the year may follow
    r"|\d{4}[- ]?[MQW]\d\d?"  # or a month, a quarter or a week, such as 1990-Q1
    r"|\d{4}[-:]\d{3}\b[\d:.TZ]*",  # or a day of the year, such as 2021-010
    re.IGNORECASE,
)

# Replaces the Unicode minus and Fortran's exponent letter d, and deletes the no-break spaces and the apostrophes that
# may separate thousands.
_NORMALISE_CHARACTERS = str.maketrans({"−": "-", "d": "e", "\u00a0": None, "\u202f": None, "'": None})
# For "." and for ",": a whole number in which that mark separates the thousands, such as 1,234,567.
_GROUPED_IN_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
# A plain space that separates thousands, as in 12 345.
_THOUSANDS_SPACE = re.compile(r"(?<=\d) (?=\d{3}\b)")
# The place from which Fortran drops the letter of a three-digit exponent, as in 1.5-100.
_MISSING_EXPONENT_LETTER = re.compile(r"(?<=\d)(?=[-+]\d{3}$)")


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or holds a usual word or sign for a value that is missing or not finite."""
    word = cell.strip().lower()
    return word in _MISSING_WORDS or bool(_NOT_FINITE.fullmatch(word))


def looks_numeric(cell: str) -> bool:
    """Return whether a cell looks like data: a number, or a date or a time of day that is written in digits."""
    word = cell.strip()
    return bool(_NUMBER.fullmatch(word) or _NUMERIC_DATE.fullmatch(word))


def looks_like_a_worded_date(cell: str) -> bool:
    """Return whether a cell looks like a date such as 10 Jan 2021 or 1990-Q1. A title or a header may look so too."""
    return bool(_WORDED_DATE.fullmatch(" ".join(cell.split())))


def parse_numbers(cells: Sequence[str], where: Callable[[int], str], decimal: str | None, delimiter: str) -> Floats:
    """Return the values of a column's cells, with NaN for each that is missing or not finite.

    Raise InputError if a cell is not a number.

    where: maps a cell's index to a description of its place in the file, for error messages.
    decimal: the decimal mark, "." or ",". None infers it from the cells.
    delimiter: the table's separator of columns, which is a hint to the decimal mark.
    """
    if decimal != ",":
        # Most columns hold only plain numbers, which NumPy parses much faster than the loop below.
        try:
            values = np.array(cells, float)
        except ValueError:
            pass
        else:
            return np.where(np.isfinite(values), values, np.nan)
    words = ["nan" if is_missing(cell) else cell.strip().lower().translate(_NORMALISE_CHARACTERS) for cell in cells]
    decimal = decimal or _infer_decimal_mark(words, where, delimiter)
    values = np.empty(len(words))
    for index, word in enumerate(words):
        try:
            values[index] = _parse_number(word, decimal)
        except ValueError:
            raise InputError(
                f"{where(index)}: {cells[index].strip()!r} is not a number with the decimal mark {decimal!r}. "
                "Mend it, name it with --missing if it marks a gap, or start the line with # to skip it."
            ) from None
    return np.where(np.isfinite(values), values, np.nan)


def _parse_number(word: str, decimal: str) -> float:
    """Return the value of a cell whose characters have been normalised. Raise ValueError if it is not a number.

    decimal: the decimal mark. The other of "." and "," may only separate the thousands.
    """
    thousands = "," if decimal == "." else "."
    integer_part, mark, fraction = _THOUSANDS_SPACE.sub("", word).partition(decimal)
    if _GROUPED_IN_THOUSANDS[thousands].fullmatch(integer_part):
        integer_part = integer_part.replace(thousands, "")
    if thousands in integer_part + fraction:
        raise ValueError(f"{thousands!r} does not separate thousands in {word!r}")
    plain = f"{integer_part}.{fraction}" if mark else integer_part
    return float(_MISSING_EXPONENT_LETTER.sub("e", plain))


def _infer_decimal_mark(words: Sequence[str], where: Callable[[int], str], delimiter: str) -> str:
    """Return the decimal mark of a column, "." or ",". Raise InputError if the column could be read either way.

    words: the cells, with their characters normalised. The other arguments are those of `parse_numbers`.
    """
    with_commas = [index for index, word in enumerate(words) if "," in word]
    if not with_commas:
        return "."
    for index in with_commas:
        word = words[index]
        if "." in word:  # where a number has both marks, the last is the decimal one
            return "," if word.rindex(",") > word.rindex(".") else "."
        if word.count(",") > 1:  # a number has only one decimal mark
            return "."
    # A comma that cannot be a separator of thousands, as in 1,5 or 0,125, is a decimal mark.
    if not all(_GROUPED_IN_THOUSANDS[","].fullmatch(words[index]) for index in with_commas):
        return ","
    # Every number with a comma is now as ambiguous as 1,234. Only the other cells, or the delimiter, can decide.
    if any("." in word for word in words):
        return "."
    if delimiter == ";":  # the usual delimiter where the comma marks decimals
        return ","
    raise InputError(
        f"{where(with_commas[0])}: in {words[with_commas[0]]!r} the comma may mark decimals or thousands. "
        "Give --decimal , or --decimal . to say which mark is the decimal one."
    )
