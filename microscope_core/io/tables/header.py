"""Finding the columns' names among the lines above a table's data."""

import re
from collections.abc import Callable, Sequence

from attrs import frozen

from microscope_core.data.written_numbers import looks_numeric

COMMENT = re.compile(r"\s*\"?(#(?!N/A|NUM!|DIV/0!|VALUE!)|%|!|//)+")

_UNIT = re.compile(r"[(\[].*[)\]]|[-a-zA-Zµ°%]{0,3}(/\S+)?|days?|seconds?")
_TIME_NAME = re.compile(r"t|m?jd|yy(yy)?\w*|yr|doy|epoch|date\w*|time\w*|year|day|sec(onds)?", re.IGNORECASE)
_PROSE = {"the", "of", "from", "and", "is", "are", "was", "were", "for", "by", "with", "this", "these", "not", "see"}
_PROSE |= {"in", "at", "on", "to", "has", "have", "here", "below", "follow", "follows", "please", "using", "per"}


@frozen
class _Candidate:
    names: tuple[str, ...]
    commented: bool

    @property
    def names_a_time(self) -> bool:
        return any(_TIME_NAME.fullmatch(re.split(r"[\s(\[_]", name)[0]) for name in self.names)


def header_of(
    above: Sequence[str], split: Callable[[str], list[str]], width: int, joined: Sequence[int]
) -> tuple[str, ...]:
    """The names: not a title, a sentence, or a row of units under the names. A name's other forms follow it in lines.

    joined: the columns in which a date and a clock time count as one, though the header may name each.
    """
    spaced = split("a b") == ["a", "b"]
    candidates: list[_Candidate] = []
    beside_the_data = True
    for line in reversed([line for line in above if re.search(r"\w", line) or not COMMENT.match(line)]):
        if not line.strip(" \t,;|"):
            continue
        comment = COMMENT.match(line)
        text = line[comment.end() :] if comment else line
        found = _Candidate(_names_in(text, split, width, joined), bool(comment))
        if comment and found.names and (_is_prose(text, found, spaced) or not (beside_the_data or found.names_a_time)):
            found = _Candidate((), True)
        if found.names:
            candidates.append(found)
        elif candidates and not (comment and candidates[0].commented):
            break
        beside_the_data = beside_the_data and not re.search(r"\w", text)
    return _chosen(candidates, width)


def _names_in(text: str, split: Callable[[str], list[str]], width: int, joined: Sequence[int]) -> tuple[str, ...]:
    """() unless the line has one name for each column."""
    cells = [cell.strip() for cell in split(text)]
    if len(cells) < width and split("a b") == ["a", "b"]:
        cells = [cell.replace("\0", "#") for cell in split(text.replace("#", "\0"))]  # a name, and not a comment
    if len(cells) > width and split("a b") == ["a", "b"]:
        text = text.strip().removesuffix("|")  # the frame round an IAGA header
        words, phrases = text.split(), re.split(r"\s{2,}|\t", text.strip())  # names with spaces are set wider apart
        cells = next(
            (found for size in (width, width + len(joined)) for found in (words, phrases) if len(found) == size), []
        )
        for column in joined if len(cells) > width else ():
            date, clock = cells[column : column + 2]
            cells[column : column + 2] = [f"{date} {clock}\n{date}\n{clock}"]
    named = [cell for cell in cells if cell]
    fits = len(cells) == width or (len(cells) > width and not any(cells[width:]))
    return tuple(cells[:width]) if fits and 2 * len(named) >= width and not any(map(looks_numeric, named)) else ()


def _is_prose(text: str, found: _Candidate, spaced: bool) -> bool:
    words = text.split()
    if re.search(r"[a-z]{4}[.!]$|:$", text.strip()) or re.match(r"\s*[A-Za-z ]+: |.*https?:", text):
        return True
    if len(found.names) > 1 and not spaced:
        return ", " in text and not found.names_a_time and len(words) > len(found.names)
    linked = any(word in _PROSE for word in words[1:]) and not {"in", "out"} <= set(words)
    in_sentence_case = len(words) > 2 and re.fullmatch(r"[A-Z][a-z]{2,}( [a-z]{3,})+", text.strip())
    return linked or words[0] in ("The", "This", "These") or bool(in_sentence_case and not found.names_a_time)


def _chosen(candidates: Sequence[_Candidate], width: int) -> tuple[str, ...]:
    """`candidates` go up from the data."""
    if not candidates:
        return ()
    nearest = candidates[0]
    further = next((found for found in candidates[1:] if nearest.commented or not found.commented), None)
    if further is None or not all(further.names):
        return nearest.names
    units_below = width > 1 and not further.commented and all(map(_UNIT.fullmatch, nearest.names))
    comment_below = nearest.commented and not further.commented and not nearest.names_a_time
    if units_below or comment_below:
        return tuple(f"{name}\n{other}" for name, other in zip(further.names, nearest.names, strict=True))
    if nearest.commented and further.names_a_time:
        return tuple(f"{name}\n{other}" for name, other in zip(nearest.names, further.names, strict=True))
    return nearest.names
