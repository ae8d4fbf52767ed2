"""Find the names of a text table's columns among the lines above its data. `layout.py` uses this.

Those lines may also hold titles, comments and a row of units, and the header may itself be a comment. The search goes
upwards from the data, and collects as candidates the lines that have one name for each column and do not read as prose.
The nearest candidate is the header, unless it is a row of units or a comment below a better one.

A column may have several names, such as those from two candidates. They are returned as the lines of one string, with
the main name first.
"""

import re
from collections.abc import Callable, Sequence

from attrs import frozen

from microscope_core.data.written_numbers import looks_numeric

# Matches the mark that starts a comment, perhaps after a spreadsheet's quote: "#", "%%", "!", "//". A spreadsheet's
# error value, such as #N/A, is not a comment.
COMMENT = re.compile(r"\s*\"?(#(?!N/A|NUM!|DIV/0!|VALUE!)|%|!|//)+")

# Matches a cell in a row of units, which may also be empty: "(m)", "[deg C]", "hPa", "m/s", "days".
_UNIT = re.compile(r"[(\[].*[)\]]|[-a-zA-Zµ°%]{0,3}(/\S+)?|days?|seconds?")
# Matches the first word of the name of a time column: "t", "MJD", "YYYYMMDD", "Date", "timestamp".
_TIME_NAME = re.compile(r"t|m?jd|yy(yy)?\w*|yr|doy|epoch|date\w*|time\w*|year|day|sec(onds)?", re.IGNORECASE)
# Matches what ends the first word of a name: the "_" of "time_utc", or the "(" of "t(s)".
_END_OF_WORD = re.compile(r"[\s(\[_]")
# Matches a letter, a digit or an underscore, such as the "t" of "# t". A ruler of dashes has none.
_WORD_CHARACTER = re.compile(r"\w")
# Matches the wide space between names that contain spaces: the "  " of "sea level  air pressure".
_WIDE_SPACE = re.compile(r"\s{2,}|\t")
# Matches the end of a sentence or of a lead-in: the "oved." of "gaps were removed.", or the ":" of "Columns:".
_SENTENCE_END = re.compile(r"[a-z]{4}[.!]$|:$")
# Matches the start of a line of metadata, or a line up to a web address: "Station: ", "see https:".
_METADATA = re.compile(r"\s*[A-Za-z ]+: |.*https?:")
# Matches words of which only the first has a capital, as in a title: "Monthly mean values".
_SENTENCE_CASE = re.compile(r"[A-Z][a-z]{2,}( [a-z]{3,})+")
# Words that are common in English sentences, but rare as the names of columns.
_PROSE_WORDS = set(
    "the of from and is are was were for by with this these not see "
    "in at on to has have here below follow follows please using per".split()
)


@frozen
class _Candidate:
    """A line that may be the header.

    names: the line's name for each column.
    is_comment: whether the line starts with a comment mark.
    """

    names: tuple[str, ...]
    is_comment: bool


def find_header(
    lines_above: Sequence[str], split_line: Callable[[str], list[str]], width: int, date_time_columns: Sequence[int]
) -> tuple[str, ...]:
    """Return the name of each of the table's `width` columns, or () if there is no header.

    lines_above: all the lines before the first row of data.
    split_line: splits a line into its cells.
    date_time_columns: the columns in which a date and a clock time count as one, although the header may name each.
    """
    candidates: list[_Candidate] = []
    # This stays true until a line with words or numbers has been passed.
    is_next_to_data = True
    for line in reversed(lines_above):
        comment = COMMENT.match(line)
        is_empty = not line.strip(" \t,;|")
        is_comment_without_words = comment and not _WORD_CHARACTER.search(line)
        if is_empty or is_comment_without_words:
            continue
        text = line[comment.end() :] if comment else line
        names = _names_in(text, split_line, width, date_time_columns)
        if comment and names:
            # A comment may have the right number of words by chance, so it needs more evidence.
            is_plausible = is_next_to_data or _has_time_name(names)
            if _is_prose(text, names, _splits_at_spaces(split_line)) or not is_plausible:
                names = ()
        if names:
            candidates.append(_Candidate(names, is_comment=bool(comment)))
        elif candidates and not (comment and candidates[0].is_comment):
            # Any other line ends the search, except in a block of comments whose header may stand further up.
            break
        if _WORD_CHARACTER.search(text):
            is_next_to_data = False
    return _choose_names(candidates, width)


def _has_time_name(names: Sequence[str]) -> bool:
    """Return whether any of the names is a usual one for a time column, which is good evidence of a header."""
    first_words = (_END_OF_WORD.split(name)[0] for name in names)
    return any(map(_TIME_NAME.fullmatch, first_words))


def _splits_at_spaces(split_line: Callable[[str], list[str]]) -> bool:
    """Return whether the table's delimiter is the space."""
    return split_line("a b") == ["a", "b"]


def _names_in(
    text: str, split_line: Callable[[str], list[str]], width: int, date_time_columns: Sequence[int]
) -> tuple[str, ...]:
    """Return the line's name for each column, or () if it has the wrong number of cells, or a cell that is a number.

    Up to half of the names may be empty. The arguments are those of `find_header`.
    """
    cells = [cell.strip() for cell in split_line(text)]
    if len(cells) < width and _splits_at_spaces(split_line):
        # The splitter takes " #" for the start of a comment, but it may start a name such as "#obs". Hide it.
        cells = [cell.replace("\0", "#") for cell in split_line(text.replace("#", "\0"))]
    if len(cells) > width and _splits_at_spaces(split_line):
        cells = _regroup_words(text, width, date_time_columns)
    names = [cell for cell in cells if cell]
    has_right_width = len(cells) >= width and not any(cells[width:])
    if has_right_width and 2 * len(names) >= width and not any(map(looks_numeric, names)):
        return tuple(cells[:width])
    return ()


def _regroup_words(text: str, width: int, date_time_columns: Sequence[int]) -> list[str]:
    """Return `width` names from a line that has more words than that, or [] if the words cannot be so grouped.

    Names may contain single spaces if wider ones separate them. A column of a date and a clock time may also have two
    names, such as DATE and TIME; it then gets the three names "DATE TIME", "DATE" and "TIME".
    """
    # The IAGA-2002 format for geomagnetic data ends each header line with a bar.
    text = text.strip().removesuffix("|")
    words = text.split()
    phrases = _WIDE_SPACE.split(text.strip())
    for names in (words, phrases):
        if len(names) == width:
            return names
    for names in (words, phrases):
        if len(names) == width + len(date_time_columns):
            for column in date_time_columns:
                date, clock = names[column : column + 2]
                names[column : column + 2] = [f"{date} {clock}\n{date}\n{clock}"]
            return names
    return []


def _is_prose(text: str, names: Sequence[str], splits_at_spaces: bool) -> bool:
    """Return whether a comment's `text`, which splits into the cells `names`, reads as a sentence or a title."""
    words = text.split()
    if _SENTENCE_END.search(text.strip()) or _METADATA.match(text):
        return True
    if len(names) > 1 and not splits_at_spaces:
        # The line contains the table's delimiter. In prose, that could only be a comma between phrases.
        return ", " in text and not _has_time_name(names) and len(words) > len(names)
    # "in" is a column's name if "out" is there too.
    has_prose_word = any(word in _PROSE_WORDS for word in words[1:]) and not {"in", "out"} <= set(words)
    starts_as_sentence = words[0] in ("The", "This", "These")
    is_title = len(words) > 2 and bool(_SENTENCE_CASE.fullmatch(text.strip())) and not _has_time_name(names)
    return has_prose_word or starts_as_sentence or is_title


def _choose_names(candidates: Sequence[_Candidate], width: int) -> tuple[str, ...]:
    """Return the columns' names from the candidates, listed upwards from the data, or () if there are none."""
    if not candidates:
        return ()
    nearest = candidates[0]
    # A comment cannot compete with a nearer line that is not a comment.
    upper = next((other for other in candidates[1:] if nearest.is_comment or not other.is_comment), None)
    if upper is None or not all(upper.names):
        return nearest.names
    nearest_is_units = width > 1 and not upper.is_comment and all(map(_UNIT.fullmatch, nearest.names))
    nearest_is_remark = nearest.is_comment and not upper.is_comment and not _has_time_name(nearest.names)
    if nearest_is_units or nearest_is_remark:
        return _stack_names(upper.names, nearest.names)
    if nearest.is_comment and _has_time_name(upper.names):
        # Either line may be the header, so the columns answer to both.
        return _stack_names(nearest.names, upper.names)
    return nearest.names


def _stack_names(main_names: Sequence[str], other_names: Sequence[str]) -> tuple[str, ...]:
    """Return each column's main name with its other name on a second line."""
    return tuple(f"{main}\n{other}" for main, other in zip(main_names, other_names, strict=True))
