"""The results that go into one publication, each with the label under which it is shown."""

from collections import Counter
from collections.abc import Sequence

from attrs import frozen

from microscope_core.data.markup import marks_of
from microscope_core.data.result import Result
from microscope_core.data.robustness import Robustness
from microscope_core.io.mission.names import unit_of

# δ and the changes of it are typeset in this unit, which is the precision of the mission.
DELTA_UNIT = 1e-15


@frozen(eq=False)
class Entry:
    """One result of a publication.

    label: its name in the tables and figures, such as "SUEP" or "SUEP karma".
    result: the result.
    robustness: its table of variations, if one was made.
    """

    label: str
    result: Result
    robustness: Robustness | None

    @property
    def marks(self) -> str:
        """Return "BLIND", "NOT TRUSTED", both, or "" for a sound and open result."""
        return ", ".join(marks_of(blind=self.result.blind, trusted=self.result.trusted))

    @property
    def is_simulated(self) -> bool:
        """Return whether the result holds a simulation's true values. A blind result holds none, even if simulated."""
        return bool(self.result.truth)


def marks_of_all(entries: Sequence[Entry]) -> str:
    """Return the sentence that every file must carry if a result is blind or not trusted, and otherwise ""."""
    return " ".join(f"{entry.label} is {entry.marks}." for entry in entries if entry.marks)


def label_results(results: Sequence[Result]) -> list[str]:
    """Return a different label for each result: its instrument, then its method, then a number, as far as needed."""
    labels = [_instrument(result) for result in results]
    counts = Counter(labels)
    labels = [
        f"{label} {_method(result)}" if counts[label] > 1 else label
        for label, result in zip(labels, results, strict=True)
    ]
    counts = Counter(labels)
    return [f"{label} {number}" if counts[label] > 1 else label for number, label in enumerate(labels, 1)]


def _instrument(result: Result) -> str:
    """Return SUEP or SUREF, or "Result" if neither the campaign nor the sessions' names say which it is."""
    stated = result.source.campaign.get("unit") if result.source else None
    named = (unit_of(session.name.partition(" orbits ")[0]) for session in result.sessions)
    return stated or next(filter(None, named), "Result")


def _method(result: Result) -> str:
    """Return the names of the result's estimator and gap filler."""
    return "+".join(name for name in (result.settings.estimator, result.settings.gapfill) if name) or "GLS"
