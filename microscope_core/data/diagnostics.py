"""The notes, warnings and doubts that are attached to an answer, and the verdict `trusted` that follows from them.

An answer is a `Fit`, a `Scan` or a `Result`. It holds one tuple of `Diagnostic`s, and is trusted if none of them is a
doubt. The attributes `notes` and `doubts` of a fit or a scan show the same diagnostics as plain sentences. They are
also arguments of the constructors, and so of `attrs.evolve`, which is why `synchronise_sentences` has to work out which
of the two forms a caller changed.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, Protocol, TypeVar

from attrs import evolve, field, frozen, validators

from microscope_core.data.codes import Code

# How serious a diagnostic is. `Diagnostic` explains each value.
Severity = Literal["note", "warning", "doubt"]
# The key, in a field's metadata, that keeps the field out of stored files.
NOT_STORED = "not_stored"


@frozen
class Diagnostic:
    """One finding about an answer.

    code: a stable word or two for programs, such as "short-segment". docs/diagnostics.md lists ours.
    severity: a "note" says what was done. A "warning" names something to look at. A "doubt" means that the values may
        be wrong by more than their errors say, and makes the answer not `trusted`.
    message: the cause and the remedy, in plain sentences. Its wording may change from one release to the next.

    An estimator reports a doubt about its own fit like this:

    >>> import attrs
    >>> import numpy as np
    >>> import microscope_core as mc
    >>> fit = mc.fit(np.random.default_rng(0).standard_normal(100), np.ones((100, 1)), estimator="ols")
    >>> doubt = mc.Diagnostic("few-samples", "doubt", "This method needs at least 500 samples.")
    >>> fit = attrs.evolve(fit, diagnostics=(*fit.diagnostics, doubt))
    >>> fit.trusted, fit.doubts
    (False, ('This method needs at least 500 samples.',))
    """

    code: str = field(converter=str)
    severity: Severity = field(validator=validators.in_(("note", "warning", "doubt")))
    message: str

    @property
    def doubt(self) -> bool:
        """Whether this diagnostic makes the answer not trusted."""
        return self.severity == "doubt"


class _Answer(Protocol):
    """Anything that carries diagnostics: a fit, a scan or a result."""

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]: ...


Answer = TypeVar("Answer", bound=_Answer)


def note(code: str, message: str) -> Diagnostic:
    """Return a diagnostic that says what was done."""
    return Diagnostic(code, "note", message)


def warning(code: str, message: str) -> Diagnostic:
    """Return a diagnostic that names something to look at, and leaves the answer trusted."""
    return Diagnostic(code, "warning", message)


def doubt(code: str, message: str) -> Diagnostic:
    """Return a diagnostic that makes the answer not trusted. The message gives the cause, and what to try."""
    return Diagnostic(code, "doubt", message)


def has_doubt(diagnostics: Iterable[Diagnostic]) -> bool:
    """Return whether any of the diagnostics is a doubt."""
    return any(one.doubt for one in diagnostics)


def doubts_among(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return the diagnostics that are doubts."""
    return tuple(one for one in diagnostics if one.doubt)


def without_doubts(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return the notes and the warnings."""
    return tuple(one for one in diagnostics if not one.doubt)


def doubts_first(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return each diagnostic once, with the doubts first and otherwise in the given order."""
    return tuple(sorted(dict.fromkeys(diagnostics), key=lambda one: not one.doubt))


def with_prefix(prefix: str, diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return the diagnostics with `prefix`, such as the name of their data set, in front of each message."""
    return tuple(evolve(one, message=f"{prefix}: {one.message}") for one in diagnostics)


def add_diagnostics(answer: Answer, *diagnostics: Diagnostic) -> Answer:
    """Return a copy of a fit, a scan or a result that has these diagnostics too."""
    if not diagnostics:
        return answer
    untyped_answer: Any = answer  # the type checker cannot know that every answer is an attrs class
    changed: Answer = evolve(untyped_answer, diagnostics=doubts_first((*answer.diagnostics, *diagnostics)))
    return changed


def previous_diagnostics_field() -> Any:
    """Return the field in which an answer remembers its diagnostics, so that its copy can tell what was changed.

    `attrs.evolve` passes every field to the constructor, the changed and the unchanged alike.
    """
    return field(default=(), alias="_previous", kw_only=True, eq=False, repr=False, metadata={NOT_STORED: True})


def synchronise_sentences(answer: Any) -> None:
    """Make the `diagnostics`, `notes` and `doubts` of a newly built fit or scan agree with one another, in place.

    The answer's field `_previous` holds the diagnostics of the object that it was copied from, and is otherwise empty.
    """
    given = tuple(answer.diagnostics)
    if given == answer._previous:
        # The caller gave, or changed, the sentences alone. They stay exactly as they were given.
        diagnostics = _from_sentences(answer.notes, answer.doubts, known=given)
    else:
        # The caller gave, or changed, the diagnostics. The sentences are rebuilt from those, but any sentence that the
        # caller added at the same time becomes a diagnostic too.
        known_messages = {one.message for one in (*answer._previous, *given)}
        from_sentences = _from_sentences(answer.notes, answer.doubts, known=())
        added = [one for one in from_sentences if one.message not in known_messages]
        diagnostics = doubts_first((*given, *added))
        object.__setattr__(answer, "notes", tuple(one.message for one in diagnostics))
        object.__setattr__(answer, "doubts", tuple(one.message for one in doubts_among(diagnostics)))
    object.__setattr__(answer, "diagnostics", diagnostics)
    object.__setattr__(answer, "_previous", diagnostics)


def _from_sentences(notes: Sequence[str], doubts: Sequence[str], known: Sequence[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return a diagnostic for each distinct sentence, with the doubts first.

    A sentence that is the message of a `known` diagnostic keeps that one's code and severity, except that it is a doubt
    if, and only if, it is among `doubts`.
    """
    by_message = {one.message: one for one in known}
    diagnostics = []
    for message in dict.fromkeys((*doubts, *notes)):
        diagnostic = by_message.get(message) or note(Code.METHOD, message)
        if message in doubts:
            diagnostic = evolve(diagnostic, severity="doubt")
        elif diagnostic.doubt:
            diagnostic = evolve(diagnostic, severity="warning")
        diagnostics.append(diagnostic)
    return tuple(diagnostics)
