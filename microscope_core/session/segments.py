"""What is to be fitted: each session or segment, with its calibrations."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from attrs import evolve, frozen

from microscope_core.builtin import SCIENCE
from microscope_core.data.arrays import Band
from microscope_core.data.diagnostics import Diagnostic
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration
from microscope_core.io.mission.files import SessionFiles
from microscope_core.io.mission.reader import read_with_notes
from microscope_core.registry.methods import Method
from microscope_core.session.frequencies import measured_frequencies, samples_per_orbit

Purpose = Method[Calibration]

_FEWEST_SAMPLES = 64


@frozen(eq=False)
class LoadedSegment:
    """offset: seconds from the whole session's first sample to this one's. diagnostics: the reader's."""

    session: Session
    offset: float
    diagnostics: tuple[Diagnostic, ...]


@frozen(eq=False)
class Segment:
    """A session, or the part of it that is fitted in one piece.

    orbits: from and to, since the session's first sample. `own` lists the parameters it estimates.

    alter: what a study does to the session before the analysis sees it. most_samples: keep only so many valid ones.
    """

    source: SessionFiles | Session
    purposes: tuple[Purpose, ...]
    own: tuple[str, ...]
    orbits: Band | None = None
    bands: tuple[Band, ...] = ()
    alter: Callable[[Session], Session] | None = None
    most_samples: int | None = None

    @property
    def name(self) -> str:
        return self.source.name + (f" orbits {self.orbits[0]:g}-{self.orbits[1]:g}" if self.orbits else "")

    @property
    def science(self) -> bool:
        return any(purpose.name == SCIENCE for purpose in self.purposes)

    @property
    def optional(self) -> bool:
        return are_optional(self.purposes)

    def load(self) -> LoadedSegment:
        """The segment, from its first valid sample to its last."""
        session, notes = (self.source, ()) if isinstance(self.source, Session) else read_with_notes(self.source)
        origin = session.start
        if self.orbits:
            orbit = samples_per_orbit(session, measured_frequencies(session))
            if self.orbits[1] > len(session) / orbit + 0.1:
                raise InputError(
                    f"{self.name}: the session has only {len(session) / orbit:.2f} orbits. Mend `segments`."
                )
            session = session.cut(*(round(end * orbit) for end in self.orbits))
        observed = np.flatnonzero(session.valid)[: self.most_samples]
        if len(observed) < _FEWEST_SAMPLES:
            raise InputError(f"{self.name} has only {len(observed)} valid samples. Leave it out in a campaign file.")
        session = evolve(session.cut(observed[0], observed[-1] + 1), name=self.name)
        return LoadedSegment(self.alter(session) if self.alter else session, float(session.start - origin), notes)


def parameters_of(purposes: Iterable[Method[Any]]) -> dict[str, float | None]:
    """What these calibrations estimate, with the required precision of each."""
    parameters: dict[str, float | None] = {}
    for purpose in purposes:
        with purpose.guarded():
            parameters |= {
                name: None if need is None else float(need) for name, need in purpose.instance.parameters.items()
            }
    return parameters


def are_optional(purposes: Iterable[Purpose]) -> bool:
    """Whether a session that cannot serve them is merely left out, as most technical sessions are."""
    return all(getattr(purpose.instance, "optional", False) for purpose in purposes)


def headline_of(segments: Iterable[Segment]) -> str | None:
    """The parameter that is δ; None without an EP session."""
    return next((segment.own[0] for segment in segments if segment.science), None)
