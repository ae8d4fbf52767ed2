"""Which terms of the measurement equation a session cannot evaluate, because it lacks their channels.

A session is one uninterrupted measurement, and its channels are its recorded quantities. A term that declares itself
`required` makes a session without its channels unusable. Any other term is left out of such a session, and that session
then says nothing about the parameters which only that term has.
"""

from collections.abc import Container, Mapping, Sequence

from attrs import evolve, frozen

from microscope_core.errors import InputError
from microscope_core.session.equation import Term, lacking_channels
from microscope_core.session.segments import Segment, parameters_of


@frozen
class ChannelNeeds:
    """What the terms need of a session. It holds only names, so it is cheap to send to a worker and to hash.

    optional: for each term that may be left out, the channels that it needs.
    required: the same for each term that may not.
    terms_of_parameter: for each parameter, the names of the terms that have it.
    """

    optional: Mapping[str, tuple[str, ...]]
    required: Mapping[str, tuple[str, ...]]
    terms_of_parameter: Mapping[str, tuple[str, ...]]

    @classmethod
    def of(cls, terms: Sequence[Term], drift: Term | None = None) -> "ChannelNeeds":
        """Return the needs of the equation's `terms` and of the model of the `drift`, which is always required."""
        optional: dict[str, tuple[str, ...]] = {}
        required = {} if drift is None else {drift.name: tuple(drift.instance.channels)}
        terms_of_parameter: dict[str, tuple[str, ...]] = {}
        for term in terms:
            needs = required if term.declares("required") else optional
            needs[term.name] = lacking_channels(term, ())
            for parameter in term.instance.parameters:
                terms_of_parameter[parameter.name] = (*terms_of_parameter.get(parameter.name, ()), term.name)
        return cls(optional, required, terms_of_parameter)

    def require(self, session_name: str, channels: Container[str]) -> None:
        """Raise InputError if a required term needs a channel that is not among the session's `channels`."""
        for term, needed in self.required.items():
            lacking = [channel for channel in needed if channel not in channels]
            if lacking:
                raise InputError(
                    f"{session_name} has no {lacking[0]} channel, which the term {term} needs. Add its files, or give "
                    "their paths in a campaign file; `microscope inspect` lists what is missing."
                )

    def adapt(self, segment: Segment, channels: Container[str]) -> Segment:
        """Return the segment with its `omitted_terms`, less the parameters and purposes that only those serve."""
        lacking = {term: tuple(one for one in needed if one not in channels) for term, needed in self.optional.items()}
        omitted = {term: names for term, names in lacking.items() if names}
        unreachable = {name for name, terms in self.terms_of_parameter.items() if set(terms) <= omitted.keys()}
        return evolve(
            segment,
            omitted_terms=omitted,
            own_parameters=tuple(name for name in segment.own_parameters if name not in unreachable),
            purposes=tuple(purpose for purpose in segment.purposes if parameters_of([purpose]).keys() - unreachable),
        )
