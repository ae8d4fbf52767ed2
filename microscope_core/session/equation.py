"""The measurement equation: the model of the difference between the two test masses' accelerations along x.

    Γ1x − Γ2x = Σ terms + drift + noise

Each term is a plugin that follows the `SystematicsModel` contract. Given a session (the channels of one measurement)
and the values of the parameters, it returns its acceleration and that acceleration's derivatives. Its `role` is
"instrument" if it is always in the equation, "signal" if the user asks for it, or "drift". docs/methods.md lists the
built-in terms.

This file adds the terms up and checks what they return. A plugin is called inside `term.guarded()`, and a wrong
answer raises `term.fault(...)`. Both give an error that names the plugin.
"""

from collections.abc import Collection, Container, Iterator, Mapping, Sequence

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

# A loaded plugin that supplies one term. The plugin's own object is its `instance`.
Term = Method[SystematicsModel]


@frozen
class Equation:
    """The sum of the terms, without the drift. In its methods, `values` maps each parameter's name to its value.

    terms: the terms that are added.
    parameters: the P parameters that are in use, by name.
    declared: every parameter that the terms declare, including the optional ones that are not in use.
    fixed: the names of the parameters that the user holds at a value.

    A term adds nothing to a session that lacks one of its channels, unless it declares itself `required`.
    """

    terms: tuple[Term, ...]
    parameters: Mapping[str, Parameter]
    declared: Mapping[str, Parameter]
    fixed: frozenset[str] = frozenset()

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Equation":
        """Return the sum of `terms`, with all their parameters in use. A shared parameter is as first declared."""
        parameters: dict[str, Parameter] = {}
        for term in terms:
            with term.reporting_faults():
                for parameter in term.instance.parameters:
                    if not isinstance(parameter, Parameter):
                        raise term.fault(f"lists {parameter!r} among its parameters, which is not a Parameter")
                    parameters.setdefault(parameter.name, parameter)
        return cls(tuple(terms), parameters, parameters)

    def with_optional_parameters(self, names: Collection[str]) -> "Equation":
        """Return a copy that uses every required parameter, and only those optional ones that are among `names`."""
        in_use = {name: one for name, one in self.declared.items() if name in names or not one.optional}
        return evolve(self, parameters=in_use)

    def without_terms(self, names: Collection[str]) -> "Equation":
        """Return a copy that lacks the named terms, and the parameters that only they have."""
        return evolve(Equation.of([term for term in self.terms if term.name not in names]), fixed=self.fixed)

    def terms_for(self, session: Session) -> list[Term]:
        """Return the terms that are evaluated on this session."""
        return [
            term for term in self.terms if term.declares("required") or not lacking_channels(term, session.channels)
        ]

    @property
    def signal_parameters(self) -> list[str]:
        """Return the names of the parameters that occur only in terms with the role "signal", and are not fixed."""
        other_terms = [term for term in self.terms if term.instance.role != "signal"]
        of_other_terms = {parameter.name for term in other_terms for parameter in term.instance.parameters}
        return [name for name in self.parameters if name not in of_other_terms and name not in self.fixed]

    def term_values(self, session: Session, values: Mapping[str, float]) -> Iterator[tuple[str, Floats]]:
        """Yield each term's name and its acceleration in m/s², shape (n,)."""
        for term in self.terms_for(session):
            with term.reporting_faults():
                value = term.instance.value(session, values)
            yield term.name, validate_series(term, "its value", value, session)

    def value(self, session: Session, values: Mapping[str, float]) -> Floats:
        """Return the sum of the terms in m/s², shape (n,)."""
        total = np.zeros(len(session))
        for _, value in self.term_values(session, values):
            total += value
        return total

    def partials(self, session: Session, values: Mapping[str, float]) -> Floats:
        """Return the derivative of that sum with respect to each of `parameters`, shape (P, n)."""
        rows = np.zeros((len(self.parameters), len(session)))
        row_of = {name: index for index, name in enumerate(self.parameters)}
        for term in self.terms_for(session):
            for name, partial in term_partials(term, session, values, self.declared).items():
                if name in row_of:
                    rows[row_of[name]] += partial
        return rows

    def systematics(self, session: Session, values: Mapping[str, float]) -> Iterator[Systematic]:
        """Yield the sources of systematic error that the terms declare through their optional method `systematics`."""
        for term in self.terms_for(session):
            with term.reporting_faults():
                if not hasattr(term.instance, "systematics"):
                    continue
                sources = list(term.instance.systematics(session, values))
            if not all(isinstance(source, Systematic) for source in sources):
                raise term.fault("returned something from systematics that is not a Systematic")
            yield from sources


def instrument_terms() -> list[Term]:
    """Return the installed terms with the role "instrument". A plugin that fails to load is left out with a warning."""
    terms, problems = load_all("systematic")
    for problem in problems:
        log.warning(f"{problem} It is left out.")
    return [term for term in terms if term.instance.role == "instrument"]


def lacking_channels(term: Term, channels: Container[str]) -> tuple[str, ...]:
    """Return the names of the channels that a term needs and that are not among `channels`."""
    with term.reporting_faults():
        needed = term.instance.channels
        if isinstance(needed, str):
            raise term.fault(f"gives its channels as the text {needed!r}, not as a tuple of names")
        return tuple(channel for channel in needed if channel not in channels)


def term_partials(
    term: Term, session: Session, values: Mapping[str, float], known: Collection[str] | None = None
) -> dict[str, Floats]:
    """Return one term's derivatives by the name of the parameter, each checked and of shape (n,).

    known: the only names for which the term may give a derivative. With None, any name is accepted.
    """
    with term.reporting_faults():
        partials = term.instance.partials(session, values)
    if not isinstance(partials, Mapping):
        raise term.fault(f"returned {type(partials).__name__} from partials, not a mapping of names to arrays")
    if known is not None and (unknown := partials.keys() - set(known)):
        raise term.fault(f"gave a derivative for {', '.join(map(str, unknown))}, which is not among its parameters")
    return {
        name: validate_series(term, f"the derivative for {name}", partial, session)
        for name, partial in partials.items()
    }


def validate_series(plugin: Method[object], description: str, series: Floats, session: Session) -> Floats:
    """Return a plugin's `series` unchanged if it has one finite real value for each sample. Otherwise raise an error.

    description: what the error's message calls the series, such as "its value".
    """
    if not (isinstance(series, np.ndarray) and series.shape == (len(session),) and series.dtype.kind in "biuf"):
        raise plugin.fault(f"did not return {description} as a real array of shape ({len(session)},)")
    if not np.isfinite(series.sum()):
        raise plugin.fault(f"returned {description} with entries that are not finite")
    return series


def require_channels(terms: Sequence[Term], segment_name: str, missing_files: Mapping[str, Sequence[str]]) -> None:
    """Raise InputError if one of the `terms` needs a channel that the segment lacks.

    missing_files: for each channel that the segment lacks, the names of the files that would hold it.
    """
    for term in terms:
        for channel in set(term.instance.channels) & missing_files.keys():
            raise InputError(
                f"{segment_name} lacks {', '.join(missing_files[channel])}, which the term {term.name} needs. "
                "Add the files, or give their paths under `channels` in a campaign file."
            )
