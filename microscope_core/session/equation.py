"""The measurement equation, as the sum of the registered terms."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.calibration import Parameter
from microscope_core.data.session import Session
from microscope_core.data.systematic import Systematic
from microscope_core.errors import InputError
from microscope_core.interfaces import SystematicsModel
from microscope_core.registry.methods import Method, load_all
from microscope_core.series.methods import log

Term = Method[SystematicsModel]


@frozen
class Equation:
    """Γ1x − Γ2x = Σ terms + drift + noise.

    declared: every parameter of the terms. parameters: those in use.
    """

    terms: tuple[Term, ...]
    parameters: Mapping[str, Parameter]
    declared: Mapping[str, Parameter]

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Equation":
        parameters: dict[str, Parameter] = {}
        for term in terms:
            with term.guarded():
                for parameter in term.instance.parameters:
                    if not isinstance(parameter, Parameter):
                        raise term.fault(f"lists {parameter!r} among its parameters, which is not a Parameter")
                    parameters.setdefault(parameter.name, parameter)
        return cls(tuple(terms), parameters, parameters)

    def using(self, names: Collection[str]) -> "Equation":
        """Without the optional parameters that are not among `names`."""
        return evolve(self, parameters={n: p for n, p in self.declared.items() if n in names or not p.optional})

    @property
    def signals(self) -> list[str]:
        """The parameters that only the user's signals bring."""
        known = {p.name for term in self.terms if term.instance.role != "signal" for p in term.instance.parameters}
        return [name for name in self.parameters if name not in known]

    def each(self, session: Session, values: Mapping[str, float]) -> Iterator[tuple[str, Floats]]:
        for term in self.terms:
            with term.guarded():
                value = term.instance.value(session, values)
            yield term.name, checked_signal(term, "its value", value, session)

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        total = np.zeros(len(session))
        for _, value in self.each(session, values):
            total += value
        return total

    def partials(self, session: Session, values: Mapping[str, float]) -> Floats:
        """∂value/∂parameter, one row for each of `parameters`: shape (P, n)."""
        rows = np.zeros((len(self.parameters), len(session)))
        places = {name: index for index, name in enumerate(self.parameters)}
        for term in self.terms:
            for name, partial in term_partials(term, session, values, self.declared).items():
                if name in places:
                    rows[places[name]] += partial
        return rows

    def systematics(self, session: Session, values: Mapping[str, float]) -> Iterator[Systematic]:
        """The lines that the terms bring to the budget; a term need not have the method."""
        for term in self.terms:
            with term.guarded():
                lines = (
                    list(term.instance.systematics(session, values)) if hasattr(term.instance, "systematics") else []
                )
            if not all(isinstance(line, Systematic) for line in lines):
                raise term.fault("returned something from systematics that is not a Systematic")
            yield from lines


def instrument_terms() -> list[Term]:
    terms, problems = load_all("systematic")
    for problem in problems:
        log.warning(f"{problem} It is left out.")
    return [term for term in terms if term.instance.role == "instrument"]


def term_partials(
    term: Term, session: Session, values: Mapping[str, float], known: Collection[str] | None = None
) -> dict[str, Floats]:
    with term.guarded():
        partials = term.instance.partials(session, values)
    if not isinstance(partials, Mapping):
        raise term.fault(f"returned {type(partials).__name__} from partials, not a mapping of names to arrays")
    if known is not None and (strangers := partials.keys() - set(known)):
        raise term.fault(f"gave a derivative for {', '.join(map(str, strangers))}, which is not among its parameters")
    return {name: checked_signal(term, f"the derivative for {name}", part, session) for name, part in partials.items()}


def checked_signal(method: Method[object], what: str, signal: Floats, session: Session) -> Floats:
    if not (isinstance(signal, np.ndarray) and signal.shape == (len(session),) and signal.dtype.kind in "biuf"):
        raise method.fault(f"did not return {what} as a real array of shape ({len(session)},)")
    if not np.isfinite(signal.sum()):
        raise method.fault(f"returned {what} with entries that are not finite")
    return signal


def require_channels(terms: Sequence[Term], name: str, lacking: Mapping[str, Sequence[str]]) -> None:
    for term in terms:
        for channel in set(term.instance.channels) & lacking.keys():
            raise InputError(
                f"{name} lacks {', '.join(lacking[channel])}, which the term {term.name} needs. "
                "Add the files, or give their paths under `channels` in a campaign file."
            )
